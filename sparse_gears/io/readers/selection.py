"""Which variables of a file are the coefficients, and in what order. Ambiguity is refused."""

import re
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import scipy.sparse as sp

from .hints import hints
from .input_file import InputFile
from .variables import Variable, square_arrays

RESULT_MARKER = "sparse_gears_format"
_NUMBERED = re.compile(r"(.*?)(\d{1,9})", re.ASCII | re.DOTALL)
_MOST_LISTED = 12  # variables or hints in a message
_HIGHEST_LIKELY_POWER = 24  # a larger number in a name is a size or a date
# The pencils A − λB and A − λE, each with the matrices that may stand beside it. In the descriptor system
# Ex' = Ax + Bu, y = Cx + Du, these are no part of the pencil.
_PENCILS = [("A", "B", ""), ("a", "b", ""), ("A", "E", "BCD"), ("a", "e", "bcd")]


class Choice(NamedTuple):
    """A matrix or a stack of them. Without a variable it is a zero coefficient."""

    variable: Variable | None
    is_negated: bool = False
    beside: tuple[str, ...] = ()
    """The variables that are known to be no coefficients."""


def choose_named(file: InputFile, variables: Sequence[Variable], names: Sequence[str]) -> list[Choice]:
    unsigned = [name.removeprefix("-").strip() for name in names]
    parts = {name: _parts(file, _find(file, variables, name)) for name in unsigned if name not in ("0", "I")}
    if "I" in unsigned:
        parts["I"] = _named_identity(file, variables, [found[0].shape[1] for found in parts.values()])
    return [
        Choice(part, part is not None and name.startswith("-"))
        for name, key in zip(names, unsigned, strict=True)
        for part in parts.get(key, [None])
    ]


def _named_identity(file: InputFile, variables: Sequence[Variable], sizes: list[int]) -> Sequence[Variable]:
    """A matrix that the file itself calls I comes first, but not a current or a moment of inertia."""
    own = [variable for variable in variables if variable.name == "I"]
    if not sizes or (own and _holds_matrices(own[0], ("numeric", "logical"), min(2, *sizes))):
        return _parts(file, _find(file, variables, "I"))
    return [_identity(sizes[0])]


def _identity(size: int) -> Variable:
    return Variable("I", "numeric", (size, size), read=partial(sp.eye_array, size, format="csr"))


def choose(file: InputFile, variables: Sequence[Variable]) -> list[Choice]:
    """The coefficients by the file's own conventions, with a warning for each likely one that is left out."""
    choices = _choose_among(file, variables)
    chosen = [choice.variable for choice in choices if choice.variable]
    explained = {name for choice in choices for name in choice.beside}
    explained.add("Problem.Zeros")  # SuiteSparse marks the zeros that A stores in a matrix of its own
    left_out = [
        array
        for array in square_arrays(variables)
        if array.shape[1] == chosen[0].shape[1] > 1
        and array.name not in {*explained, *(variable.name for variable in chosen)}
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
    if system := _state_space(file, variables, candidates):
        return system
    if not candidates:
        if len(variables) == 1:
            return [Choice(part) for part in _parts(file, variables[0])]
        raise file.error(f"no square matrix found; it holds {_listing(variables)}")

    if pencil := _pencil(file, variables, candidates):
        return pencil
    if family := _numbered_family(file, variables, candidates):
        return [Choice(variable) for variable in family]
    nlevp = [
        variable for variable in candidates if variable.short_name == "coeffs" and variable.kind == "cell"
    ]
    if len(nlevp or candidates) > 1:
        raise _ambiguous(file, variables, candidates)

    (variable,) = nlevp or candidates
    if variable.kind != "struct":
        return [Choice(part) for part in _parts(file, variable)]
    fields = {member.short_name: member for member in variable.members()}
    if variable.short_name == "Problem" and "A" in fields:  # SuiteSparse, whose other fields are notes
        _parts(file, fields["A"])
        return _choose_among(file, [fields[name] for name in "ABE" if name in fields])
    return _choose_among(file, variable.members())


def _state_space(
    file: InputFile, variables: Sequence[Variable], candidates: Sequence[Variable]
) -> list[Choice]:
    """A − λE of the model Ex′ = Ax + Bu, y = Cx + Du, where E is the identity if it is missing or empty."""
    arrays = sorted((variable for variable in variables if variable.is_array), key=lambda array: array.name)
    by_letter = {array.short_name.upper(): array for array in reversed(arrays)}  # of a and A, the capital
    A, B, C, D, E = map(by_letter.get, "ABCDE")
    if not (A and B and C and A.is_square and len(A.shape) == 2):
        return []
    size = A.shape[0]
    if E and (0 in E.shape or (E.shape != A.shape and not _share_case(A, E))):
        E = None
    others = [other for other in candidates if other not in (A, B, C, D, E)]
    if D:  # A, b, c, d is usual for one input and one output
        fits = _share_case(B, C, D) and all(size in part.shape or 0 in part.shape for part in (B, C))
    else:  # neither a quadratic, nor a matrix with vectors b and c
        fits = _share_case(A, B, C) and B.shape[:1] == C.shape[1:] == (size,) and not others
        fits &= not B.shape == C.shape == A.shape
    # Gramians may lie beside it. A larger matrix, a mass or a stiffness tells of another model.
    if not fits or any(
        not other.is_square or other.shape[1] > size or other.short_name.upper().startswith(("E", "K", "M"))
        for other in others
    ):
        return []
    if E and E.shape != A.shape:
        raise file.error(
            f"it holds a state-space model, but {E.name} is a {E.describe()} and {A.name} a {A.describe()}; "
            f"if {E.name} is no part of it, set the `variables` option to '{A.name},-I'"
        )
    # With as many inputs and outputs as states, all could be coefficients.
    beside = (B.name, C.name, D.name) if D and not B.shape == C.shape == A.shape else ()
    return [Choice(A, beside=beside), Choice(E or _identity(size), is_negated=True)]


def _share_case(*variables: Variable) -> bool:
    return len({variable.short_name.isupper() for variable in variables}) == 1


def _pencil(file: InputFile, variables: Sequence[Variable], candidates: Sequence[Variable]) -> list[Choice]:
    by_name = {variable.short_name: variable for variable in variables}
    names = {variable.short_name for variable in candidates}
    for first, second, beside in _PENCILS:
        if {first, second} <= by_name.keys() and names <= {first, second, *beside}:
            A, B = by_name[first], by_name[second]
            if A.is_square and B.is_square and A.shape == B.shape and len(A.shape) == 2:
                return [Choice(A), Choice(B, is_negated=True)]
    for other in (by_name[name] for name in "BE" if name in by_name and names == {"A"}):
        if 0 not in other.shape:  # MATLAB's E = [] says that there is none
            alone = by_name["A"].name
            file.warn(
                f"{alone} is read alone, not as a pencil, because {other.name} is a {other.describe()}; "
                f"for a state-space model, set the `variables` option to '{alone},-I'"
            )
    return []


def _candidates(variables: Sequence[Variable]) -> list[Variable]:
    """Masks and scalars lie beside the coefficients in many files, so they count only on their own."""
    found = [variable for variable in variables if _holds_matrices(variable)]
    if found or any(variable.kind == "numeric" and not variable.is_square for variable in variables):
        return found
    masks = [variable for variable in variables if _holds_matrices(variable, ("logical",))]
    return masks or [
        variable for variable in variables if _holds_matrices(variable, ("numeric", "logical"), 1)
    ]


def _holds_matrices(variable: Variable, kinds: tuple[str, ...] = ("numeric",), smallest: int = 2) -> bool:
    return any(array.kind in kinds and array.shape[1] >= smallest for array in square_arrays([variable]))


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
        if not part.is_square or (part is not variable and len(part.shape) != 2):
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
    examples = " or ".join(f"'{hint}'" for hint in hints(variables)[:_MOST_LISTED])
    return file.error(
        f"it is unclear which of {_listing(candidates)} are the coefficients, and in what order; "
        "name them in ascending powers with the `variables` option, "
        + (
            f"such as {examples}"
            if examples
            else "with commas between, any minus signs, and I for the identity"
        )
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


def _stem(variable: Variable) -> str | None:
    match = _NUMBERED.fullmatch(variable.name)
    return match[1] if match else None


def _number(variable: Variable) -> int:
    return int(variable.name.removeprefix(_stem(variable) or ""))
