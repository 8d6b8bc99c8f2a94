"""What a file of named arrays holds, described without reading it, and turning that into matrices."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.sparse as sp

from ...polynomials.indices import is_sound_compressed
from ...runtime.types import Array, Matrix
from .allowance import Allowance
from .input_file import InputFile

Kind = Literal["numeric", "logical", "cell", "struct", "other"]
BYTES_PER_MEMBER = 2000  # a `Variable`, with its name and the functions that read it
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


def working_bytes(shape: Sequence[int], is_complex: bool) -> int:
    return math.prod(shape) * (16 if is_complex else 8)


def in_double_precision(values: Matrix) -> Matrix:
    with np.errstate(all="ignore"):  # what overflows is refused later, as not finite
        return values.astype(np.complex128 if values.dtype.kind == "c" else np.float64, copy=False)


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
    misfit = file.error(f"{name} is a damaged sparse matrix: its parts do not fit its size")
    if len(shape) != 2:
        raise misfit
    line_count, line_length = shape if form == "csr" else shape[::-1]
    check_compressed_indices(file, name, pointers, indices, line_length)
    count = int(pointers[-1])
    if len(pointers) != line_count + 1 or values.ndim != 1 or len(values) < count:
        raise misfit
    # Values, 32-bit indices and pointers, each by columns and by rows.
    needed = 2 * working_bytes([count], values.dtype.kind == "c") + 8 * (count + sum(shape))
    allowance.require(needed, f"{file.name}: reading {name}")
    index_type = np.int32 if max(count, *shape) < 2**31 else np.int64
    parts = (
        in_double_precision(values[:count]),
        indices[:count].astype(index_type),
        pointers.astype(index_type),
    )
    matrix = (sp.csr_array if form == "csr" else sp.csc_array)(parts, shape=tuple(shape)).tocsr()
    matrix.sort_indices()
    if not matrix.has_canonical_format:
        raise file.error(f"{name} is a damaged sparse matrix: it lists an entry twice")
    return matrix
