"""Which variables of a file are the coefficients, and in what order. Ambiguity is refused."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from .input_file import InputFile
from .variables import Variable

RESULT_MARKER = "sparse_gears_format"
_NUMBERED = re.compile(r"(.*?)(\d{1,9})", re.ASCII | re.DOTALL)
_DEEPEST_STRUCT = 4
_MOST_LISTED = 12
# Conventional names whose order and signs are likely, but not certain enough to assume.
_CONVENTIONS = [("K", "C", "M"), ("K", "D", "M"), ("K", "G", "M"), ("K", "-M"), ("A", "-E"), ("A", "-M")]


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
    if any(variable.name == RESULT_MARKER for variable in variables):
        raise file.error("this is a saved result, not a polynomial; read it with load_result()")
    candidates = _candidates(variables)
    if not candidates:
        if len(variables) == 1:
            return [Choice(part) for part in _parts(file, variables[0])]
        raise file.error(f"no square matrix found; it holds {_listing(variables)}")

    by_name = {_short_name(variable): variable for variable in variables}
    names = {_short_name(variable) for variable in candidates}
    for first, second in ("AB", "ab"):
        if names <= {first, second} <= by_name.keys():
            A, B = by_name[first], by_name[second]
            if A.is_array and B.is_array and len(A.shape) == 2 and A.shape == B.shape:
                return [Choice(A), Choice(B, is_negated=True)]
            if len(names) == 1 and first in names and first.isupper():
                file.warn(f"{A.name} is read alone, not as a pencil, because {B.name} is a {B.describe()}")
    if family := _numbered_family(file, variables, candidates):
        return [Choice(variable) for variable in family]
    if len(candidates) > 1 and "coeffs" in names and (nlevp := by_name["coeffs"]).kind == "cell":
        others = [variable for variable in candidates if variable is not nlevp]
        file.warn(f"{nlevp.name} is read as the polynomial, and {_listing(others)} left out")
        candidates = [nlevp]
    if len(candidates) > 1:
        raise _ambiguous(file, candidates)

    (variable,) = candidates
    if variable.kind != "struct":
        return [Choice(part) for part in _parts(file, variable)]
    fields = {_short_name(member): member for member in variable.members()}
    if _short_name(variable) == "Problem" and "A" in fields and "B" not in fields:  # SuiteSparse
        return [Choice(part) for part in _parts(file, fields["A"])]
    return choose(file, variable.members())


def _is_square(shape: Sequence[int], smallest: int = 1) -> bool:
    """A square matrix, or a stack of them along the first or last axis."""
    if len(shape) not in (2, 3) or 0 in shape:
        return False
    return shape[1] >= smallest and (shape[0] == shape[1] or (len(shape) == 3 and shape[1] == shape[2]))


def _candidates(variables: Sequence[Variable]) -> list[Variable]:
    """Masks and scalars lie beside the coefficients in many files, so they count only on their own."""
    found = [variable for variable in variables if _holds_matrices(variable)]
    if found or any(variable.kind == "numeric" and not _is_square(variable.shape) for variable in variables):
        return found
    masks = [variable for variable in variables if _holds_matrices(variable, ("logical",))]
    return masks or [
        variable for variable in variables if _holds_matrices(variable, ("numeric", "logical"), 1)
    ]


def _holds_matrices(
    variable: Variable, kinds: tuple[str, ...] = ("numeric",), smallest: int = 2, depth: int = 0
) -> bool:
    if variable.is_array:
        return variable.kind in kinds and _is_square(variable.shape, smallest)
    return depth < _DEEPEST_STRUCT and any(
        _holds_matrices(member, kinds, smallest, depth + 1) for member in variable.members()
    )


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
        raise _ambiguous(file, family)
    for variable in family:
        _parts(file, variable)
    if numbers == list(range(len(family))):
        return family
    if len(set(numbers)) < len(numbers) or numbers[-1] > 2 * _MOST_LISTED:
        raise _ambiguous(file, family)
    names = {number: variable.name for number, variable in zip(numbers, family, strict=True)}
    with_zeros = ",".join(names.get(power, "0") for power in range(numbers[-1] + 1))
    missing = min(set(range(numbers[-1])) - set(numbers))
    raise file.error(
        f"it holds {', '.join(names.values())} but no number {missing}, so their powers are unclear; set "
        f"the `variables` option to '{','.join(names.values())}' if they are powers 0, 1, …, or to "
        f"'{with_zeros}' if the missing ones are zero"
    )


def _ambiguous(file: InputFile, candidates: Sequence[Variable]) -> Exception:
    names = [variable.name for variable in candidates]
    example: Sequence[str] = names[:2]
    for convention in _CONVENTIONS:
        if {name.removeprefix("-") for name in convention} == set(names):
            example = convention
    return file.error(
        f"it is unclear which of {_listing(candidates)} are the coefficients, and in what order; "
        f"name them in ascending powers with the `variables` option, such as '{','.join(example)}'"
    )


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
