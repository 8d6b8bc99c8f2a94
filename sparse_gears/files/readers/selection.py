"""Which variables of a file are the coefficients, and in what order. Ambiguity is refused."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .input_file import InputFile
from .variables import Variable

RESULT_MARKER = "sparse_gears_format"
_NUMBERED = re.compile(r"(.*?)(\d{1,9})", re.ASCII | re.DOTALL)
_DEEPEST_STRUCT = 4  # deeper than people nest their data; it ends the search in a file that refers to itself
_MOST_LISTED = 12  # variables in a message
_HIGHEST_LIKELY_POWER = 24  # a larger number in a name is a size or a date
# The pencils A − λB and A − λE, each with the matrices that may stand beside it. In the descriptor system
# Ex' = Ax + Bu, y = Cx + Du, these are no part of the pencil.
_PENCILS = [("A", "B", ""), ("a", "b", ""), ("A", "E", "BCD"), ("a", "e", "bcd")]
# Conventional names whose order and signs are likely, but not certain enough to assume.
_CONVENTIONS = ["K,C,M", "K,D,M", "K,G,M", "K,-M", "K,C", "K,D", "A,-E", "A,-B", "A,-M"]


class Choice(NamedTuple):
    """A matrix or a stack of them. Without a variable it is a zero coefficient."""

    variable: Variable | None
    is_negated: bool = False


def choose_named(file: InputFile, variables: Sequence[Variable], names: Sequence[str]) -> list[Choice]:
    choices = []
    for name in names:
        if name == "0":
            choices.append(Choice(None))
        else:
            variable = _find(file, variables, name.removeprefix("-").strip())
            choices += [Choice(part, name.startswith("-")) for part in _parts(file, variable)]
    return choices


def choose(file: InputFile, variables: Sequence[Variable]) -> list[Choice]:
    """The coefficients by the file's own conventions, with a warning for each likely one that is left out."""
    choices = _choose_among(file, variables)
    chosen = {choice.variable.name: choice.variable for choice in choices if choice.variable}
    size = next(iter(chosen.values())).shape[1]
    left_out = [
        array
        for array in _square_arrays(variables)
        # SuiteSparse marks the zeros that A stores in a matrix of its own.
        if array.shape[1] == size > 1 and array.name not in (*chosen, "Problem.Zeros")
    ]
    if left_out:
        file.warn(
            f"{_listing(left_out)} left out, though of the polynomial's size; to choose the coefficients "
            "yourself, name them in ascending powers with the `variables` option"
        )
    return choices


def _choose_among(file: InputFile, variables: Sequence[Variable]) -> list[Choice]:
    if any(variable.name == RESULT_MARKER for variable in variables):
        raise file.error("this is a saved result, not a polynomial; read it with load_result()")
    candidates = _candidates(variables)
    if not candidates:
        if len(variables) == 1:
            return [Choice(part) for part in _parts(file, variables[0])]
        raise file.error(f"no square matrix found; it holds {_listing(variables)}")

    if pencil := _pencil(file, variables, candidates):
        return pencil
    if family := _numbered_family(file, variables, candidates):
        return [Choice(variable) for variable in family]
    nlevp = [
        variable for variable in candidates if _short_name(variable) == "coeffs" and variable.kind == "cell"
    ]
    if len(nlevp or candidates) > 1:
        raise _ambiguous(file, variables, candidates)

    (variable,) = nlevp or candidates
    if variable.kind != "struct":
        return [Choice(part) for part in _parts(file, variable)]
    fields = {_short_name(member): member for member in variable.members()}
    if _short_name(variable) == "Problem" and "A" in fields:  # SuiteSparse, whose other fields are notes
        _parts(file, fields["A"])
        return _choose_among(file, [fields[name] for name in "ABE" if name in fields])
    return _choose_among(file, variable.members())


def _pencil(file: InputFile, variables: Sequence[Variable], candidates: Sequence[Variable]) -> list[Choice]:
    by_name = {_short_name(variable): variable for variable in variables}
    names = {_short_name(variable) for variable in candidates}
    for first, second, beside in _PENCILS:
        if {first, second} <= by_name.keys() and names <= {first, second, *beside}:
            A, B = by_name[first], by_name[second]
            if A.is_array and B.is_array and A.shape == B.shape and len(A.shape) == 2 and _is_square(A.shape):
                return [Choice(A), Choice(B, is_negated=True)]
    for other in (by_name[name] for name in "BE" if name in by_name and names == {"A"}):
        if 0 not in other.shape:  # MATLAB's E = [] says that there is none
            alone = by_name["A"].name
            file.warn(f"{alone} is read alone, not as a pencil, because {other.name} is a {other.describe()}")
    return []


def _square_arrays(variables: Sequence[Variable], depth: int = 0) -> Iterator[Variable]:
    """Also logical ones, and those inside structs and cell arrays."""
    for variable in variables:
        if variable.is_array and _is_square(variable.shape):
            yield variable
        elif depth < _DEEPEST_STRUCT:
            yield from _square_arrays(variable.members(), depth + 1)


def _is_square(shape: Sequence[int]) -> bool:
    """A square matrix, or a stack of them along the first or last axis."""
    if len(shape) not in (2, 3) or 0 in shape:
        return False
    return shape[0] == shape[1] or (len(shape) == 3 and shape[1] == shape[2])


def _candidates(variables: Sequence[Variable]) -> list[Variable]:
    """Masks and scalars lie beside the coefficients in many files, so they count only on their own."""
    found = [variable for variable in variables if _holds_matrices(variable)]
    if found or any(variable.kind == "numeric" and not _is_square(variable.shape) for variable in variables):
        return found
    masks = [variable for variable in variables if _holds_matrices(variable, ("logical",))]
    return masks or [
        variable for variable in variables if _holds_matrices(variable, ("numeric", "logical"), 1)
    ]


def _holds_matrices(variable: Variable, kinds: tuple[str, ...] = ("numeric",), smallest: int = 2) -> bool:
    return any(array.kind in kinds and array.shape[1] >= smallest for array in _square_arrays([variable]))


def _parts(file: InputFile, variable: Variable) -> Sequence[Variable]:
    """The variable itself or a cell array's members, checked to be square."""
    parts: Sequence[Variable] = [variable]
    if variable.kind == "cell":
        if 0 in variable.shape or sum(length > 1 for length in variable.shape) > 1:
            raise file.error(
                f"{variable.name} is a {variable.describe()}; coefficients form one row or column"
            )
        parts = variable.members()
    for part in parts:
        name = part.name or "the content"
        if not part.is_array:
            raise file.error(f"{name} is a {part.describe()}, not a numeric matrix")
        if not _is_square(part.shape) or (part is not variable and len(part.shape) != 2):
            raise file.error(f"{name} is a {part.describe()}, not a square matrix")
    return parts


def _numbered_family(
    file: InputFile, variables: Sequence[Variable], candidates: Sequence[Variable]
) -> list[Variable]:
    """A0, A1, …, if every candidate is among them. A misshapen member is refused, not skipped."""
    stems = {_stem(variable) for variable in candidates}
    if len(stems) > 1 or None in stems:
        return []
    family = sorted((variable for variable in variables if _stem(variable) in stems), key=_number)
    if len(family) == 1:
        return []
    numbers = [_number(variable) for variable in family]
    if any(len(variable.shape) != 2 or variable.kind == "cell" for variable in family):
        raise _ambiguous(file, variables, family)
    for variable in family:
        _parts(file, variable)
    if numbers == list(range(len(family))):
        return family
    is_one_size = len({variable.shape for variable in family}) == 1
    if len(set(numbers)) < len(numbers) or numbers[-1] > _HIGHEST_LIKELY_POWER or not is_one_size:
        raise _ambiguous(file, variables, family)
    names = {number: variable.name for number, variable in zip(numbers, family, strict=True)}
    with_zeros = ",".join(names.get(power, "0") for power in range(numbers[-1] + 1))
    missing = min(set(range(numbers[-1])) - set(numbers))
    raise file.error(
        f"it holds {', '.join(names.values())} but no number {missing}, so their powers are unclear; set "
        f"the `variables` option to '{','.join(names.values())}' if they are powers 0, 1, …, or to "
        f"'{with_zeros}' if the missing ones are zero"
    )


def _ambiguous(file: InputFile, variables: Sequence[Variable], candidates: Sequence[Variable]) -> Exception:
    """The refusal, with a value of `variables` for each size of matrix that names all of that size."""
    by_size: dict[int, list[Variable]] = {}
    for array in _square_arrays(variables):
        by_size.setdefault(array.shape[1], []).append(array)
    sizes = sorted(by_size, reverse=True)
    sizes = [size for size in sizes if size > 1][:_MOST_LISTED] or sizes
    examples = [
        f"'{_in_likely_order(by_size[size])}'" + f" for size {size}" * (len(sizes) > 1) for size in sizes
    ]
    return file.error(
        f"it is unclear which of {_listing(candidates)} are the coefficients, and in what order; "
        f"name them in ascending powers with the `variables` option, such as {' or '.join(examples)}"
    )


def _in_likely_order(arrays: Sequence[Variable]) -> str:
    by_letter = {_short_name(array).upper(): array.name for array in arrays}
    for convention in _CONVENTIONS:
        letters = convention.replace("-", "").split(",")
        if len(letters) == len(arrays) and set(letters) == by_letter.keys():
            return re.sub(r"\w", lambda letter: by_letter[letter[0]], convention)
    if len({_stem(array) for array in arrays}) == 1 and _stem(arrays[0]) is not None:
        arrays = sorted(arrays, key=_number)
    return ",".join(array.name for array in arrays)


def _find(file: InputFile, variables: Sequence[Variable], name: str) -> Variable:
    for variable in variables:
        if variable.name == name:
            return variable
    for variable in variables:
        if name.startswith((variable.name + ".", variable.name + "{")) and variable.members():
            return _find(file, variable.members(), name)
    raise file.error(f"there is no variable {name!r}, only {_listing(variables)}")


def _listing(variables: Sequence[Variable]) -> str:
    shown = [f"{variable.name} ({variable.describe()})" for variable in variables[:_MOST_LISTED]]
    if len(variables) > _MOST_LISTED:
        shown.append(f"{len(variables) - _MOST_LISTED} more")
    return ", ".join(shown) or "nothing"


def _short_name(variable: Variable) -> str:
    return variable.name.rpartition(".")[2]


def _stem(variable: Variable) -> str | None:
    match = _NUMBERED.fullmatch(variable.name)
    return match[1] if match else None


def _number(variable: Variable) -> int:
    return int(variable.name.removeprefix(_stem(variable) or ""))
