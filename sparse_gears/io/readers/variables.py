"""What a file of named arrays holds, described without reading it, and turning that into matrices."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import scipy.sparse as sp

from ...polynomials.indices import is_sound_compressed
from ...runtime.types import Array, Matrix
from .allowance import Allowance
from .input_file import InputFile

Kind = Literal["numeric", "logical", "cell", "struct", "other"]
_MOST_LISTED = 12  # variables in a message
_DEEPEST_STRUCT = 4  # deeper than people nest their data; it ends the search in a file that refers to itself


@dataclass(frozen=True)
class Variable:
    """`name` is the full name, such as Problem.A or coeffs{2}; `what` describes an "other" kind.

    `read` gives the values of a numeric or logical variable, `members` the parts of a cell array or struct.
    `is_identity` marks the I that stands in for a matrix that the file lacks.
    """

    name: str
    kind: Kind
    shape: tuple[int, ...]
    what: str = ""
    read: Callable[[], Matrix] = tuple
    members: Callable[[], Sequence["Variable"]] = tuple
    is_identity: bool = False

    @property
    def is_array(self) -> bool:
        return self.kind in ("numeric", "logical")

    @property
    def is_square(self) -> bool:
        """A square matrix, or a stack of them along the first or last axis. Its size is `shape[1]`."""
        if not self.is_array or len(self.shape) not in (2, 3) or 0 in self.shape:
            return False
        return self.shape[1] in self.shape[::2]

    @property
    def short_name(self) -> str:
        return self.name.rpartition(".")[2]

    def describe(self) -> str:
        noun = self.what or {"numeric": "array", "struct": "struct"}.get(self.kind, f"{self.kind} array")
        return f"{'×'.join(map(str, self.shape))} {noun}".strip()


def arrays_in(variables: Sequence[Variable], depth: int = 0) -> Iterator[Variable]:
    """The numeric and logical arrays, also inside structs and cell arrays."""
    for variable in variables:
        if variable.is_array:
            yield variable
        elif depth < _DEEPEST_STRUCT:
            yield from arrays_in(variable.members(), depth + 1)


def identity(size: int) -> Variable:
    read = partial(sp.eye_array, size, format="csr")
    return Variable("I", "numeric", (size, size), read=read, is_identity=True)


def by_letter(variables: Sequence[Variable]) -> dict[str, Variable]:
    """The arrays by their names in capitals. Of a and A, the capital counts."""
    arrays = sorted((variable for variable in variables if variable.is_array), key=lambda array: array.name)
    return {array.short_name.upper(): array for array in reversed(arrays)}


def listing(variables: Sequence[Variable]) -> str:
    shown = [f"{variable.name} ({variable.describe()})" for variable in variables[:_MOST_LISTED]]
    if len(variables) > _MOST_LISTED:
        shown.append(f"{len(variables) - _MOST_LISTED} more")
    return ", ".join(shown) or "nothing"


def working_bytes(shape: Sequence[int], is_complex: bool) -> int:
    return math.prod(shape) * (16 if is_complex else 8)


def floating_type(dtype: np.dtype) -> np.dtype:
    """Double precision, unless the type has fewer digits: its rounding tells how exact the entries are."""
    double = np.dtype(np.complex128 if dtype.kind == "c" else np.float64)
    return dtype.newbyteorder("=") if dtype.kind in "fc" and dtype.itemsize < double.itemsize else double


def as_floating(values: Matrix, copy: bool = False) -> Matrix:
    with np.errstate(all="ignore"):  # what overflows is refused later, as not finite
        return values.astype(floating_type(values.dtype), copy=copy)


def check_compressed_indices(file: InputFile, name: str, pointers: Array, indices: Array, bound: int) -> None:
    """Refuse the index arrays of a CSR or CSC matrix that SciPy would follow out of bounds."""
    if not is_sound_compressed(pointers, indices, bound):
        raise file.error(f"{name} is a damaged sparse matrix: its indices are out of range")


def sparse_from_compressed(
    file: InputFile,
    allowance: Allowance,
    name: str,
    shape: Sequence[int],
    pointers: Array,
    indices: Array,
    values: Array,
    form: Literal["csc", "csr"] = "csc",
) -> Matrix:
    """A CSR array from compressed columns or rows. MATLAB's may have spare room at their end."""
    _, line_length = shape if form == "csr" else shape[::-1]
    check_compressed_indices(file, name, pointers, indices, line_length)
    count = int(pointers[-1])
    # Values, 32-bit indices and pointers, each by columns and by rows.
    needed = 2 * working_bytes([count], values.dtype.kind == "c") + 8 * (count + sum(shape))
    allowance.require(needed, f"{file.name}: reading {name}")
    index_type = np.int32 if max(count, *shape) < 2**31 else np.int64
    parts = as_floating(values[:count]), indices[:count].astype(index_type), pointers.astype(index_type)
    matrix = (sp.csr_array if form == "csr" else sp.csc_array)(parts, shape=tuple(shape)).tocsr()
    matrix.sort_indices()
    if not matrix.has_canonical_format:
        raise ValueError(f"{name} lists an entry twice")
    return matrix
