"""What a MATLAB or NumPy file holds, described without reading it, and turning that into matrices."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.sparse as sp

from ...coefficients.indices import is_sound_compressed
from ...runtime.types import Array, Matrix
from .budget import Budget
from .input_file import InputFile

Kind = Literal["numeric", "logical", "cell", "struct", "other"]
BYTES_PER_MEMBER = 2000


@dataclass(frozen=True)
class Variable:
    """`name` is the full name, such as Problem.A or coeffs{2}; `what` describes an "other" kind.

    `read` gives the values of a numeric or logical variable, `members` the parts of a cell array or struct.
    """

    name: str
    kind: Kind
    shape: tuple[int, ...]
    what: str = ""
    read: Callable[[], Matrix] = tuple
    members: Callable[[], Sequence["Variable"]] = tuple

    @property
    def is_array(self) -> bool:
        return self.kind in ("numeric", "logical")

    def describe(self) -> str:
        noun = self.what or {"numeric": "array", "struct": "struct"}.get(self.kind, f"{self.kind} array")
        return f"{'×'.join(map(str, self.shape))} {noun}".strip()


def working_bytes(shape: Sequence[int], is_complex: bool) -> int:
    return math.prod(shape) * (16 if is_complex else 8)


def in_double_precision(values: Matrix) -> Matrix:
    with np.errstate(all="ignore"):  # what overflows is refused later, as not finite
        return values.astype(np.complex128 if values.dtype.kind == "c" else np.float64, copy=False)


def check_compressed_indices(file: InputFile, name: str, pointers: Array, indices: Array, bound: int) -> None:
    """Refuse the index arrays of a CSR or CSC matrix that SciPy would follow out of bounds."""
    if not is_sound_compressed(pointers, indices, bound):
        raise file.error(f"{name} is a damaged sparse matrix: its indices are out of range")


def sparse_from_columns(
    file: InputFile,
    budget: Budget,
    name: str,
    shape: Sequence[int],
    pointers: Array,
    rows: Array,
    values: Array,
) -> Matrix:
    """A CSR array from MATLAB's compressed columns, which may have spare room at their end."""
    check_compressed_indices(file, name, pointers, rows, shape[0])
    count = int(pointers[-1])
    if len(shape) != 2 or len(pointers) != shape[1] + 1 or values.ndim != 1 or len(values) < count:
        raise file.error(f"{name} is a damaged sparse matrix: its parts do not fit its size")
    needed = 2 * working_bytes([count], values.dtype.kind == "c") + 8 * (count + sum(shape))
    budget.require(needed, f"{file.name}: reading {name}")
    index_type = np.int32 if max(count, *shape) < 2**31 else np.int64
    parts = in_double_precision(values[:count]), rows[:count].astype(index_type), pointers.astype(index_type)
    matrix = sp.csc_array(parts, shape=tuple(shape)).tocsr()
    if not matrix.has_canonical_format:
        raise file.error(f"{name} is a damaged sparse matrix: it lists an entry twice")
    return matrix
