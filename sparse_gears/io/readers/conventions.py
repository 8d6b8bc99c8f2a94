"""Which variables of a file are the coefficients, and in what order, if the caller does not name them.

Ambiguity is refused, and so is leaving out what may be a coefficient.
"""

import math
import re
from collections.abc import Sequence

from .hints import hints
from .selection import Choice, Selection
from .variables import Variable, arrays_in, by_letter, identity, listing

HIGHEST_LIKELY_POWER = 24  # A larger number in a name is a size or a date.
_NUMBERED = re.compile(r"(.*?)(\d{1,9})", re.ASCII | re.DOTALL)
_PENCILS = ("A", "B"), ("a", "b"), ("A", "E"), ("a", "e")
# What people call a coefficient. The small c, d, e and g are left out: they mostly are loads and solutions.
_USUAL_NAME = re.compile(
    r"[KMCDEG](\d*|[a-z]|_.*|diag|vec)|[km](_?diag)?|diag_?[KMCDEG]|(?i:.*(mass|stiff|damp|lump|inertia|capacit).*)"
)


def by_convention(selection: Selection) -> list[Choice]:
    choices = _choose_among(selection, selection.variables)
    chosen = [choice.variable for choice in choices if choice.variable]
    explained = {variable.name for variable in (*chosen, *choices[0].beside)}
    explained.add("Problem.Zeros")  # SuiteSparse marks the zeros that A stores in a matrix of its own.
    others = (array for array in arrays_in(selection.variables) if array.name not in explained)
    if left_out := [array for array in others if _may_be_a_coefficient(selection, array, chosen)]:
        cause = f"{listing(left_out)} may belong to the polynomial"
        if not all(array.is_square for array in left_out):
            cause += " (save a lumped matrix as a diagonal one)"
        own = ",".join(("-" if c.is_negated else "") + c.variable.name for c in choices if c.variable)
        raise _unclear(selection, cause, own)
    return choices


def _may_be_a_coefficient(selection: Selection, array: Variable, chosen: list[Variable]) -> bool:
    shape, name = selection.shape(chosen[0]), array.short_name
    if [variable.short_name for variable in chosen] == ["A"] and name in ("B", "E"):
        return 0 not in array.shape  # MATLAB's E = [] says that there is none.
    if max(shape) == 1:
        return False
    has_usual_name = bool(_USUAL_NAME.fullmatch(name))
    if selection.is_matrix(array) and selection.shape(array) == shape:
        is_in_family = _stem(array) is not None and _stem(array) == _stem(chosen[0])
        return array.kind == "numeric" or is_in_family or name in ("A", "B") or has_usual_name
    is_vector = math.prod(array.shape) == shape[0] and shape[0] in array.shape
    return is_vector and has_usual_name


def _choose_among(selection: Selection, variables: Sequence[Variable]) -> list[Choice]:
    if any(variable.name == "sparse_gears_format" for variable in variables):
        raise selection.file.error("this is a saved result, not a polynomial; read it with load_result()")
    candidates = _candidates(selection, variables)
    if system := _state_space(selection, variables, candidates):
        return system
    if not candidates:
        if len(variables) == 1:
            return [Choice(part) for part in selection.parts(variables[0])]
        raise selection.file.error(f"no square matrix found; it holds {listing(variables)}")
    if found := _pencil(selection, variables, candidates) or _numbered(selection, variables, candidates):
        return found

    nlevp = [
        variable for variable in candidates if (variable.short_name, variable.kind) == ("coeffs", "cell")
    ]
    variable, *others = nlevp or candidates
    if others:
        raise _ambiguous(selection, candidates)
    if variable.kind != "struct":
        return [Choice(part) for part in selection.parts(variable)]
    fields = {member.short_name: member for member in variable.members()}
    if variable.short_name == "Problem" and "A" in fields:  # SuiteSparse, whose other fields are notes
        selection.parts(fields["A"])
        return _choose_among(selection, [fields[name] for name in "ABCDE" if name in fields])
    return _choose_among(selection, variable.members())


def _candidates(selection: Selection, variables: Sequence[Variable]) -> list[Variable]:
    """Masks and scalars lie beside the coefficients in many files, so they count only on their own."""

    def holding(*kinds: str, smallest: int = 2) -> list[Variable]:
        return [variable for variable in variables if selection.holds_matrices(variable, kinds, smallest)]

    if any(variable.kind == "numeric" and not selection.is_matrix(variable) for variable in variables):
        return holding("numeric")
    return holding("numeric") or holding("logical") or holding("numeric", "logical", smallest=1)


def _state_space(
    selection: Selection, variables: Sequence[Variable], candidates: list[Variable]
) -> list[Choice]:
    """A − λE of the model Ex′ = Ax + Bu, y = Cx + Du. A missing or empty E is the identity."""
    A, B, C, D, E = map(by_letter(variables).get, "ABCDE")
    if not (A and A.is_square and len(A.shape) == 2):
        return []
    size = A.shape[0]
    others = [other for other in candidates if other not in (A, B, C, D, E)]
    if any(not other.is_square or other.shape[1] > size for other in others):  # They are the model then.
        return []
    if B and C and D and _share_case(B, C, D):  # A, b, c, d is usual for one input.
        if not _is_state_space(size, B, C, D):
            raise _unclear(
                selection,
                f"the shapes of {listing([A, B, C, D])} do not show a state-space model "
                "(`sparse-gears check --system` and system_pencil test a system)",
            )
        beside: tuple[Variable, ...] = B, C, D
    else:
        beside = tuple(port for port in (B, C) if port and _share_case(A, port) and size in port.shape)
        is_right_side = A.short_name == "a" and len(beside) == 1 and math.prod(beside[0].shape) == size
        if is_right_side or all(port.shape == A.shape or len(port.shape) > 2 for port in beside):
            return []
    if E and E.shape != A.shape:
        if 0 not in E.shape and _share_case(A, E):
            raise selection.file.error(
                f"it holds a state-space model, but {E.name} is a {E.describe()}, unlike {A.name}; if it is "
                f"no part of the model, set the `variables` option to '{A.name},-I'"
            )
        E = None
    return [Choice(A, beside=beside), Choice(E or identity(size), is_negated=True)]


def _is_state_space(size: int, B: Variable, C: Variable, D: Variable) -> bool:
    """With as many inputs and outputs as states, all could be coefficients. D may be a plain 0."""
    if not all(size in port.shape or 0 in port.shape for port in (B, C)):
        return False
    inputs, outputs = math.prod(B.shape) // size, math.prod(C.shape) // size
    return math.prod(D.shape) in (0, 1, inputs * outputs) and not inputs == outputs == size > 1


def _share_case(*variables: Variable) -> bool:
    return len({variable.short_name.isupper() for variable in variables}) == 1


def _pencil(selection: Selection, variables: Sequence[Variable], candidates: list[Variable]) -> list[Choice]:
    """A − λB or A − λE. The second may be logical, as the E of a semi-explicit model is."""
    matrices = {variable.short_name: variable for variable in variables if selection.is_matrix(variable)}
    names = {variable.short_name for variable in candidates}
    for first, second in _PENCILS:
        if names <= {first, second} <= matrices.keys():
            A, B = matrices[first], matrices[second]
            if A.shape == B.shape and len(A.shape) == 2:
                return [Choice(A), Choice(B, is_negated=True)]
    return []


def _numbered(
    selection: Selection, variables: Sequence[Variable], candidates: list[Variable]
) -> list[Choice]:
    """A0, A1, …, if every candidate is among them. A misshapen member is refused, not skipped."""
    stem, *other_stems = {_stem(variable) for variable in candidates}
    family = [variable for variable in variables if _stem(variable) == stem]
    if other_stems or stem is None or len(family) == 1:
        return []
    by_power = {int(variable.name.removeprefix(stem)): variable for variable in family}
    powers = sorted(by_power)
    if len(powers) < len(family) or any(len(part.shape) != 2 or part.kind == "cell" for part in family):
        raise _ambiguous(selection, family)
    if powers == list(range(len(powers))):
        return [Choice(part) for power in powers for part in selection.parts(by_power[power])]
    if powers[-1] > HIGHEST_LIKELY_POWER:
        raise _ambiguous(selection, family)
    names = [by_power[power].name if power in by_power else "0" for power in range(powers[-1] + 1)]
    cause = f"it holds {listing(family)} but no number {names.index('0')}, so their powers are unclear"
    raise _unclear(selection, cause, ",".join(by_power[power].name for power in powers), ",".join(names))


def _stem(variable: Variable) -> str | None:
    match = _NUMBERED.fullmatch(variable.name)
    return match[1] if match else None


def _ambiguous(selection: Selection, candidates: list[Variable]) -> Exception:
    return _unclear(selection, f"it is unclear which of {listing(candidates)} are the coefficients")


def _unclear(selection: Selection, cause: str, *suggestions: str) -> Exception:
    examples = " or ".join(map(repr, dict.fromkeys([*hints(selection.variables), *suggestions])))
    how = (
        f"such as {examples}" if examples else "with commas between, any minus signs, and I for the identity"
    )
    return selection.file.error(
        f"{cause}; name the coefficients in ascending powers with the `variables` option, {how}"
    )
