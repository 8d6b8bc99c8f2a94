"""Taking a file's variables by name, and checking that they are matrices or stacks of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...runtime.types import Matrix
from .input_file import InputFile
from .options import IF_RECTANGULAR
from .variables import Variable, arrays_in, by_letter, identity, listing


class Choice(NamedTuple):
    """A matrix or a stack of them. Without a variable it is a zero coefficient."""

    variable: Variable | None
    is_negated: bool = False
    beside: tuple[Variable, ...] = ()
    """The B, C and D of a state-space model, if this is its A. They are no coefficients."""


class Selection:
    def __init__(
        self, file: InputFile, variables: Sequence[Variable], is_matlab: bool, rectangular: bool
    ) -> None:
        self.file, self.variables = file, variables
        self.is_matlab, self._rectangular = is_matlab, rectangular

    def named(self, names: Sequence[str]) -> list[Choice]:
        unsigned = [name.removeprefix("-").strip() for name in names]
        parts = {name: self.parts(self._find(name)) for name in unsigned if name not in ("0", "I")}
        if "I" in unsigned:
            parts["I"] = self._named_identity([self.shape(found[0])[0] for found in parts.values()])
        return [
            Choice(part, name.startswith("-"))
            for name, key in zip(names, unsigned, strict=True)
            for part in parts.get(key, [None])
        ]

    def system(self, names: Sequence[str] | None) -> list[Variable | None]:
        """A, B, C, D and E, by these names or by their letters. A missing or empty D or E is None."""
        if names:
            parts = [None if name == "0" else self._find(name) for name in names]
        else:
            parts = list(map(by_letter(list(arrays_in(self.variables))).get, "ABCDE"))
        are_arrays = all(parts[:3]) and all(part.is_array for part in parts if part)
        if not (are_arrays and 3 <= len(parts) <= 5):
            raise self.file.error(
                f"a system needs the matrices A, B, C, and any D and E, but it holds "
                f"{listing(self.variables)}; name them in that order with the `variables` option"
            )
        return parts[:3] + [part if part and 0 not in part.shape else None for part in parts[3:]]

    def parts(self, variable: Variable) -> Sequence[Variable]:
        """The variable itself or a cell array's members, checked to be matrices."""
        is_list = variable.kind == "cell" and max(variable.shape) == len(variable.members()) > 0
        parts = variable.members() if is_list else [variable]
        for part in parts:
            described = f"{part.name or 'the content'} is a {part.describe()}"
            if not part.is_array:
                raise self.file.error(f"{described}, not a numeric matrix or a row of cells that hold such")
            if not self.is_matrix(part) or (is_list and len(part.shape) != 2):
                expected = "a matrix" if self._rectangular else f"a square matrix; {IF_RECTANGULAR}"
                raise self.file.error(f"{described}, not {expected}")
        return parts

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

    def shape(self, variable: Variable) -> tuple[int, ...]:
        """That of each of its matrices."""
        if len(variable.shape) == 2:
            return variable.shape
        return variable.shape[:2] if self._power_axis(variable.shape) else variable.shape[1:]

    def is_matrix(self, variable: Variable) -> bool:
        """Or a stack of them."""
        if self._rectangular:
            return variable.is_array and len(variable.shape) in (2, 3) and 0 not in variable.shape
        return variable.is_square

    def holds_matrices(self, variable: Variable, kinds: Sequence[str], smallest: int = 2) -> bool:
        arrays = (array for array in arrays_in([variable]) if array.kind in kinds and self.is_matrix(array))
        return any(min(self.shape(array)) >= smallest for array in arrays)

    def _power_axis(self, shape: tuple[int, ...]) -> int:
        """The odd axis out of a stack of square matrices. Otherwise MATLAB's last axis, and NumPy's first."""
        first, middle, last = shape
        if self._rectangular or first == middle == last:
            return 2 if self.is_matlab else 0
        return 2 if first == middle else 0

    def _named_identity(self, sizes: list[int]) -> Sequence[Variable]:
        """A matrix that the file itself calls I comes first, but not a current or a moment of inertia."""
        own = [variable for variable in self.variables if variable.name == "I"]
        if not sizes or (own and self.holds_matrices(own[0], ("numeric", "logical"), min(2, *sizes))):
            return self.parts(self._find("I"))
        return [identity(sizes[0])]

    def _find(self, name: str, variables: Sequence[Variable] | None = None) -> Variable:
        variables = variables or self.variables
        for variable in variables:
            if variable.name == name:
                return variable
        for variable in variables:
            if name.startswith((variable.name + ".", variable.name + "{")) and variable.members():
                return self._find(name, variable.members())
        raise self.file.error(f"there is no variable {name!r}, only {listing(variables)}")
