"""What listed entries mean: duplicates add up, and one triangle may stand for both.

The rules act on blocks of rows, and give the same matrix however the rows are divided.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ...runtime.types import Array, Matrix
from .allowance import Allowance
from .entry_file import EntryFile
from .input_file import InputFile
from .options import ReadOptions
from .variables import floating_type

_AGREEMENT = 1e-12  # The two triangles of a computed matrix may differ by rounding.
_ONE_TRIANGLE = "list one triangle, or read it as 'general', without `mirror`"


def mirrored(file: InputFile, matrix: Matrix, options: ReadOptions, allowance: Allowance) -> Matrix:
    """A matrix in memory, completed from its triangle if the options ask for that."""
    if not options.mirrors:
        return matrix
    rows, columns = matrix.shape
    if rows != columns:
        raise file.error(f"a {rows}×{columns} matrix cannot be mirrored")
    count = matrix.nnz if sp.issparse(matrix) else matrix.size
    dtype = np.result_type(floating_type(matrix.dtype), np.float32)  # SciPy has no half precision.
    allowance.require(mirroring_bytes(count, dtype, rows), f"{file.name}: mirroring it")
    stored = sp.csr_array(matrix if sp.issparse(matrix) else matrix.astype(dtype, copy=False))
    stored.eliminate_zeros()
    whole = EntryRules(file, str(options.symmetry)).complete_rows(stored, stored.T.tocsr())
    return allowance.hold(
        whole if sp.issparse(matrix) else whole.toarray().astype(floating_type(matrix.dtype), copy=False)
    )


def mirroring_bytes(count: int, dtype: np.dtype, size: int) -> int:
    """The entries are held as listed, by rows, transposed, mirrored, and in their sum with that image."""
    return count * (6 * dtype.itemsize + 32) + 32 * size


class EntryRules:
    """The rules for one file. `line_of` finds an entry in it, for messages.

    A block is rows `first_row`, `first_row + 1`, … of a matrix, with all of its columns. Pass the
    stored rows, and the same rows of the stored matrix's transpose, through `merge_duplicates`, then
    both to `complete_rows`. Keep stored zeros until then: a zero can contradict its mirror image.
    """

    def __init__(
        self,
        file: InputFile,
        symmetry: str,
        line_of: Callable[..., int | None] = lambda *_: None,
        is_pattern: bool = False,
    ) -> None:
        self._file, self._symmetry, self._line_of, self._is_pattern = file, symmetry, line_of, is_pattern
        self._has_duplicates = self._has_pairs = self._has_singles = False

    @classmethod
    def of(cls, source: EntryFile) -> "EntryRules":
        return cls(source.file, source.symmetry, source.line_of, is_pattern=not source.layout.value_cells)

    def merge_duplicates(self, block: Matrix, first_row: int = 0, *, transposed: bool = False) -> Matrix:
        """A COO block as sorted CSR. Repeated entries add up, as in assembly; in a pattern they stay 1."""
        merged = sp.csr_array(block.tocsr())
        if merged.nnz == block.nnz:
            return merged
        if self._is_pattern:
            merged.data[:] = 1
            return merged
        if not np.isfinite(merged.data).all():
            raise self._file.error("the duplicates of an entry add up to more than a double holds")
        if not self._has_duplicates:
            self._has_duplicates = True
            repeats = sp.csr_array((np.ones(block.nnz, np.float32), block.coords), shape=block.shape).tocoo()
            row, column = (int(axis[np.argmax(repeats.data > 1)]) for axis in repeats.coords)
            row, column = (column, first_row + row) if transposed else (first_row + row, column)
            self._file.warn(
                f"entry ({row + 1}, {column + 1}) is listed more than once; duplicate entries are added up",
                self._line_of(row, column, 1),
            )
        return merged

    def complete_rows(self, stored: Matrix, transposed: Matrix, first_row: int = 0) -> Matrix:
        """The rows of the whole matrix. The arguments are left as they are.

        Each entry is stored in either triangle, or all are stored in both. Then the two must agree, and the
        lower one counts.
        """
        if self._symmetry == "general":
            return stored
        own, image = stored.data.copy(), self.mirror(transposed.data)
        own_offsets = _diagonal_offsets(stored, first_row)
        image_offsets = _diagonal_offsets(transposed, first_row)
        diagonal = np.flatnonzero(own_offsets == 0)
        own[diagonal] = self.checked_diagonal(own[diagonal], stored.indices[diagonal])
        image[image_offsets == 0] = 0

        paired = 0
        if any((side * own_offsets > 0).any() and (side * image_offsets > 0).any() for side in (1, -1)):
            here = _positions_shared_with(stored, transposed)
            there = _positions_shared_with(transposed, stored)
            here, there = here[own_offsets[here] != 0], there[image_offsets[there] != 0]
            if (differs := _differ(own[here], image[there])).any():
                first = np.argmax(differs)
                column = int(stored.indices[here[first]])
                row = column - int(own_offsets[here[first]])
                raise self._file.error(
                    f"the triangles disagree for a {self._symmetry} matrix, at entry ({row + 1}, "
                    f"{column + 1}); {_ONE_TRIANGLE}",
                    self._line_of(row, column),
                )
            paired = int(np.count_nonzero(own[here]))
        self._has_pairs |= paired > 0
        self._has_singles |= bool(np.count_nonzero(own) > np.count_nonzero(own[diagonal]) + paired)
        if self._has_pairs and self._has_singles:
            raise self._file.error(
                "it has some entries in both triangles and others in one, so it is neither a whole "
                f"{self._symmetry} matrix nor half of one; {_ONE_TRIANGLE}"
            )
        if paired:
            own[here[own_offsets[here] > 0]] = 0
            image[there[image_offsets[there] < 0]] = 0
        return _with_data(stored, own) + _with_data(transposed, image)

    def mirror(self, values: Array) -> Array:
        """A new array of the values that `values` imply across the diagonal."""
        if self._symmetry == "skew-symmetric":
            return -values
        return np.conjugate(values) if self._symmetry == "hermitian" else values.copy()

    def checked_diagonal(self, values: Array, indices: Array) -> Array:
        """Diagonal entries, which must be their own mirror images."""
        is_hermitian = self._symmetry == "hermitian"
        if (differs := _differ(values, self.mirror(values))).any():
            first = np.argmax(differs)
            index = int(indices[first])
            raise self._file.error(
                f"diagonal entry ({index + 1}, {index + 1}) is {values[first]}, but the diagonal of a "
                f"{self._symmetry} matrix is {'real' if is_hermitian else 'zero'}",
                self._line_of(index, index),
            )
        return values.real if is_hermitian else values


def _differ(first: Array, second: Array) -> Array:
    differs = first != second
    first, second = first[differs] / 4, second[differs] / 4  # so that nothing overflows
    differs[differs.nonzero()] = np.abs(first - second) > _AGREEMENT * np.abs(first)
    return differs


def _diagonal_offsets(block: Matrix, first_row: int) -> Array:
    """Column minus row, for each stored entry."""
    rows = np.arange(first_row, first_row + block.shape[0], dtype=block.indices.dtype)
    return block.indices - np.repeat(rows, np.diff(block.indptr))


def _positions_shared_with(block: Matrix, other: Matrix) -> Array:
    """The positions in `block.data` of the entries that `other` stores too."""
    numbered = _with_data(block, np.arange(1, block.nnz + 1, dtype=block.indptr.dtype))
    return numbered.multiply(_with_data(other, np.ones(other.nnz, np.int8))).data - 1


def _with_data(block: Matrix, data: Array) -> Matrix:
    return sp.csr_array((data, block.indices, block.indptr), shape=block.shape)
