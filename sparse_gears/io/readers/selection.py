"""Which variables of a file are the coefficients, and in what order.

Ambiguity is refused, and so is leaving out what may be a coefficient, unless the caller names them.
"""

import math
import re
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...runtime.types import Matrix
from .hints import hints
from .input_file import InputFile
from .options import IF_RECTANGULAR
from .variables import Variable, arrays_in

RESULT_MARKER = "sparse_gears_format"
HIGHEST_LIKELY_POWER = 24  # A larger number in a name is a size or a date.
_MOST_LISTED = 12  # variables or hints in a message
_NUMBERED = re.compile(r"(.*?)(\d{1,9})", re.ASCII | re.DOTALL)
_PENCILS = ("A", "B"), ("a", "b"), ("A", "E"), ("a", "e")
# What people call a coefficient. The small c, d, e and g are left out: they mostly are loads and solutions.
_USUAL_NAME = re.compile(
    r"[KMCDEG](\d*|[a-z]|_.*|diag|vec)|[km](_?diag)?|diag_?[KMCDEG]|(?i:.*(mass|stiff|damp|lump|inertia|capacit).*)"
)


class Choice(NamedTuple):
    """A matrix or a stack of them. Without a variable it is a zero coefficient."""

    variable: Variable | None
    is_negated: bool = False
    beside: tuple[Variable, ...] = ()
    """The B, C and D of a state-space model, if this is its A. They are no coefficients."""

    @property
    def is_state_matrix(self) -> bool:
        return bool(self.beside)


class Selection:
    def __init__(
        self, file: InputFile, variables: Sequence[Variable], is_matlab: bool, rectangular: bool
    ) -> None:
        self._file, self._variables = file, variables
        self.is_matlab, self._rectangular = is_matlab, rectangular

    def named(self, names: Sequence[str]) -> list[Choice]:
        unsigned = [name.removeprefix("-").strip() for name in names]
        parts = {name: self._parts(self._find(name)) for name in unsigned if name not in ("0", "I")}
        if "I" in unsigned:
            parts["I"] = self._named_identity([self._shape(found[0])[0] for found in parts.values()])
        return [
            Choice(part, part is not None and name.startswith("-"))
            for name, key in zip(names, unsigned, strict=True)
            for part in parts.get(key, [None])
        ]

    def by_convention(self) -> list[Choice]:
        choices = self._choose_among(self._variables)
        chosen = [choice.variable for choice in choices if choice.variable]
        explained = {variable.name for variable in (*chosen, *choices[0].beside)}
        explained.add("Problem.Zeros")  # SuiteSparse marks the zeros that A stores in a matrix of its own.
        left_out = [
            array
            for array in arrays_in(self._variables)
            if array.name not in explained and self._may_be_a_coefficient(array, chosen)
        ]
        if left_out:
            own = ",".join(("-" if c.is_negated else "") + c.variable.name for c in choices if c.variable)
            has_vectors = any(not array.is_square for array in left_out)
            raise self._unclear(
                f"{_listing(left_out)} may belong to the polynomial",
                [*hints(self._variables), own],
                "; save a lumped matrix as a diagonal one" if has_vectors else "",
            )
        return choices

    def system(self, names: Sequence[str] | None) -> list[Variable | None]:
        """A, B, C, D and E, by these names or by their letters. A missing or empty D or E is None."""
        if names:
            parts = [None if name == "0" else self._find(name) for name in names]
        else:
            by_letter = _by_letter(list(arrays_in(self._variables)))
            parts = [by_letter.get(letter) for letter in "ABCDE"]
        if (
            not 3 <= len(parts) <= 5
            or not all(parts[:3])
            or any(part and not part.is_array for part in parts)
        ):
            raise self._file.error(
                f"a system needs the matrices A, B, C, and any D and E, but it holds "
                f"{_listing(self._variables)}; name them in that order with the `variables` option"
            )
        return parts[:3] + [part if part and 0 not in part.shape else None for part in parts[3:]]

    def unstacked(self, values: Matrix, name: str) -> list[tuple[Matrix, str]]:
        """The matrices of a variable, each with its name."""
        if values.ndim == 2:
            return [(values, name)]
        axis = self._power_axis(values.shape)
        if self.is_matlab:
            subscript, first = "(:,:,{})" if axis else "({},:,:)", 1
        else:
            subscript, first = "[:, :, {}]" if axis else "[{}]", 0
        matrices = enumerate(np.moveaxis(values, axis, 0), first)
        return [(matrix, name + subscript.format(number)) for number, matrix in matrices]

    def _power_axis(self, shape: tuple[int, ...]) -> int:
        """The odd axis out of a stack of square matrices. Otherwise MATLAB's last axis, and NumPy's first."""
        first, middle, last = shape
        if self._rectangular or first == middle == last:
            return 2 if self.is_matlab else 0
        return 2 if first == middle else 0

    def _shape(self, variable: Variable) -> tuple[int, ...]:
        """That of each of its matrices."""
        if len(variable.shape) == 2:
            return variable.shape
        return variable.shape[:2] if self._power_axis(variable.shape) else variable.shape[1:]

    def _is_matrix(self, variable: Variable) -> bool:
        """Or a stack of them."""
        if self._rectangular:
            return variable.is_array and len(variable.shape) in (2, 3) and 0 not in variable.shape
        return variable.is_square

    def _holds_matrices(
        self, variable: Variable, kinds: Sequence[str] = ("numeric",), smallest: int = 2
    ) -> bool:
        arrays = (array for array in arrays_in([variable]) if array.kind in kinds and self._is_matrix(array))
        return any(min(self._shape(array)) >= smallest for array in arrays)

    def _named_identity(self, sizes: list[int]) -> Sequence[Variable]:
        """A matrix that the file itself calls I comes first, but not a current or a moment of inertia."""
        own = [variable for variable in self._variables if variable.name == "I"]
        if not sizes or (own and self._holds_matrices(own[0], ("numeric", "logical"), min(2, *sizes))):
            return self._parts(self._find("I"))
        return [_identity(sizes[0])]

    def _may_be_a_coefficient(self, array: Variable, chosen: list[Variable]) -> bool:
        shape, name = self._shape(chosen[0]), array.short_name
        if [variable.short_name for variable in chosen] == ["A"] and name in ("B", "E"):
            return 0 not in array.shape  # MATLAB's E = [] says that there is none.
        if max(shape) == 1:
            return False
        if self._is_matrix(array) and self._shape(array) == shape:
            is_in_family = _stem(array) is not None and _stem(array) == _stem(chosen[0])
            return (
                array.kind == "numeric"
                or is_in_family
                or name in ("A", "B")
                or bool(_USUAL_NAME.fullmatch(name))
            )
        is_vector = math.prod(array.shape) == shape[0] and shape[0] in array.shape
        return is_vector and bool(_USUAL_NAME.fullmatch(name))

    def _choose_among(self, variables: Sequence[Variable]) -> list[Choice]:
        if any(variable.name == RESULT_MARKER for variable in variables):
            raise self._file.error("this is a saved result, not a polynomial; read it with load_result()")
        candidates = self._candidates(variables)
        if system := self._state_space(variables, candidates):
            return system
        if not candidates:
            if len(variables) == 1:
                return [Choice(part) for part in self._parts(variables[0])]
            raise self._file.error(f"no square matrix found; it holds {_listing(variables)}")
        if pencil := self._pencil(variables, candidates):
            return pencil
        if family := self._numbered_family(variables, candidates):
            return [Choice(variable) for variable in family]

        nlevp = [
            variable for variable in candidates if variable.short_name == "coeffs" and variable.kind == "cell"
        ]
        if len(nlevp or candidates) > 1:
            raise self._ambiguous(variables, candidates)
        (variable,) = nlevp or candidates
        if variable.kind != "struct":
            return [Choice(part) for part in self._parts(variable)]
        fields = {member.short_name: member for member in variable.members()}
        if variable.short_name == "Problem" and "A" in fields:  # SuiteSparse, whose other fields are notes
            self._parts(fields["A"])
            return self._choose_among([fields[name] for name in "ABCDE" if name in fields])
        return self._choose_among(variable.members())

    def _candidates(self, variables: Sequence[Variable]) -> list[Variable]:
        """Masks and scalars lie beside the coefficients in many files, so they count only on their own."""
        found = [variable for variable in variables if self._holds_matrices(variable)]
        if found or any(
            variable.kind == "numeric" and not self._is_matrix(variable) for variable in variables
        ):
            return found
        masks = [variable for variable in variables if self._holds_matrices(variable, ("logical",))]
        return masks or [
            variable for variable in variables if self._holds_matrices(variable, ("numeric", "logical"), 1)
        ]

    def _state_space(self, variables: Sequence[Variable], candidates: Sequence[Variable]) -> list[Choice]:
        """A − λE of the model Ex′ = Ax + Bu, y = Cx + Du. A missing or empty E is the identity."""
        A, B, C, D, E = map(_by_letter(variables).get, "ABCDE")
        if not (A and A.is_square and len(A.shape) == 2):
            return []
        size = A.shape[0]
        others = [other for other in candidates if other not in (A, B, C, D, E)]
        if any(not other.is_square or other.shape[1] > size for other in others):  # They are the model then.
            return []
        if B and C and D and _share_case(B, C, D):  # A, b, c, d is usual for one input.
            if not _is_state_space(size, B, C, D):
                raise self._unclear(
                    f"the shapes of {_listing([A, B, C, D])} do not show a state-space model",
                    hints(variables),
                    "; `sparse-gears check --system` and system_pencil test a system",
                )
            beside: tuple[Variable, ...] = B, C, D
        else:
            ports = [port for port in (B, C) if port and _share_case(A, port) and size in port.shape]
            is_right_side = A.short_name == "a" and len(ports) == 1 and math.prod(ports[0].shape) == size
            if is_right_side or all(port.shape == A.shape or len(port.shape) > 2 for port in ports):
                return []
            beside = tuple(ports)
        if E and (0 in E.shape or (E.shape != A.shape and not _share_case(A, E))):
            E = None
        if E and E.shape != A.shape:
            raise self._file.error(
                f"it holds a state-space model, but {E.name} is a {E.describe()} and {A.name} a "
                f"{A.describe()}; if {E.name} is no part of it, set the `variables` option to '{A.name},-I'"
            )
        return [Choice(A, beside=beside), Choice(E or _identity(size), is_negated=True)]

    def _pencil(self, variables: Sequence[Variable], candidates: Sequence[Variable]) -> list[Choice]:
        """A − λB or A − λE. The second may be logical, as the E of a semi-explicit model is."""
        by_name = {variable.short_name: variable for variable in variables}
        names = {variable.short_name for variable in candidates}
        for first, second in _PENCILS:
            if names <= {first, second} <= by_name.keys():
                A, B = by_name[first], by_name[second]
                if self._is_matrix(A) and self._is_matrix(B) and A.shape == B.shape and len(A.shape) == 2:
                    return [Choice(A), Choice(B, is_negated=True)]
        return []

    def _numbered_family(
        self, variables: Sequence[Variable], candidates: Sequence[Variable]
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
            raise self._ambiguous(variables, family)
        for variable in family:
            self._parts(variable)
        if numbers == list(range(len(family))):
            return family
        is_one_size = len({variable.shape for variable in family}) == 1
        if len(set(numbers)) < len(numbers) or numbers[-1] > HIGHEST_LIKELY_POWER or not is_one_size:
            raise self._ambiguous(variables, family)
        names = {number: variable.name for number, variable in zip(numbers, family, strict=True)}
        with_zeros = ",".join(names.get(power, "0") for power in range(numbers[-1] + 1))
        missing = min(set(range(numbers[-1])) - set(numbers))
        raise self._file.error(
            f"it holds {', '.join(names.values())} but no number {missing}, so their powers are unclear; set "
            f"the `variables` option to '{','.join(names.values())}' if they are powers 0, 1, …, or to "
            f"'{with_zeros}' if the missing ones are zero"
        )

    def _parts(self, variable: Variable) -> Sequence[Variable]:
        """The variable itself or a cell array's members, checked to be matrices."""
        parts: Sequence[Variable] = [variable]
        if variable.kind == "cell":
            if 0 in variable.shape or sum(length > 1 for length in variable.shape) > 1:
                raise self._file.error(
                    f"{variable.name} is a {variable.describe()}; coefficients form one row or column"
                )
            parts = variable.members()
        for part in parts:
            described = f"{part.name or 'the content'} is a {part.describe()}"
            if not part.is_array:
                raise self._file.error(f"{described}, not a numeric matrix")
            if not self._is_matrix(part) or (part is not variable and len(part.shape) != 2):
                expected = "a matrix" if self._rectangular else f"a square matrix; {IF_RECTANGULAR}"
                raise self._file.error(f"{described}, not {expected}")
        return parts

    def _find(self, name: str, variables: Sequence[Variable] | None = None) -> Variable:
        variables = variables or self._variables
        for variable in variables:
            if variable.name == name:
                return variable
        for variable in variables:
            if name.startswith((variable.name + ".", variable.name + "{")) and variable.members():
                return self._find(name, variable.members())
        raise self._file.error(f"there is no variable {name!r}, only {_listing(variables)}")

    def _ambiguous(self, variables: Sequence[Variable], candidates: Sequence[Variable]) -> Exception:
        cause = f"it is unclear which of {_listing(candidates)} are the coefficients, and in what order"
        return self._unclear(cause, hints(variables))

    def _unclear(self, cause: str, suggestions: list[str], advice: str = "") -> Exception:
        examples = " or ".join(f"'{names}'" for names in list(dict.fromkeys(suggestions))[:_MOST_LISTED])
        how = (
            f"such as {examples}"
            if examples
            else "with commas between, any minus signs, and I for the identity"
        )
        return self._file.error(
            f"{cause}; name the coefficients in ascending powers with the `variables` option, {how}{advice}"
        )


def _identity(size: int) -> Variable:
    return Variable(
        "I", "numeric", (size, size), read=partial(sp.eye_array, size, format="csr"), is_identity=True
    )


def _by_letter(variables: Sequence[Variable]) -> dict[str, Variable]:
    """The arrays by their names in capitals. Of a and A, the capital counts."""
    arrays = sorted((variable for variable in variables if variable.is_array), key=lambda array: array.name)
    return {array.short_name.upper(): array for array in reversed(arrays)}


def _is_state_space(size: int, B: Variable, C: Variable, D: Variable) -> bool:
    """With as many inputs and outputs as states, all could be coefficients. D may be a plain 0."""
    if not all(size in port.shape or 0 in port.shape for port in (B, C)):
        return False
    inputs, outputs = math.prod(B.shape) // size, math.prod(C.shape) // size
    return math.prod(D.shape) in (0, 1, inputs * outputs) and not inputs == outputs == size > 1


def _share_case(*variables: Variable) -> bool:
    return len({variable.short_name.isupper() for variable in variables}) == 1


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
