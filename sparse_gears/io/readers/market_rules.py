"""What the entries that a text file lists mean: duplicates, and which triangle is stored.

The rules act on blocks of rows, and give the same matrix however the rows are divided.
"""

from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from ...runtime.types import Array, Matrix
from .entry_list import EntryList
from .matrix_market import MatrixMarketFile

EntryFile: TypeAlias = MatrixMarketFile | EntryList

# The two triangles of a computed matrix may differ by rounding.
_AGREEMENT = 1e-12


class EntryRules:
    """The rules for one file. Each warning is given once.

    A block is rows `first_row`, `first_row + 1`, … of a matrix, with all of its columns. Pass the
    stored rows, and the same rows of the stored matrix's transpose, through `merge_duplicates`, then
    both to `complete_rows`. Keep stored zeros until then: a zero can contradict its mirror image.
    """

    def __init__(self, source: EntryFile) -> None:
        self._source = source
        self._file = source.file
        self._warned_of_duplicates = False
        self._has_pairs = self._has_singles = False

    def merge_duplicates(self, block: Matrix, first_row: int = 0, *, transposed: bool = False) -> Matrix:
        """A COO block as sorted CSR. Repeated entries add up, as in assembly; in a pattern they stay 1."""
        merged = sp.csr_array(block.tocsr())
        if merged.nnz == block.nnz:
            return merged
        if self._source.is_pattern:
            merged.data[:] = 1
            return merged

        def position(matrix: Matrix, where: Array) -> tuple[int, int]:
            entry = int(np.argmax(where))
            row, column = first_row + int(matrix.tocoo().row[entry]), int(matrix.indices[entry])
            return (column, row) if transposed else (row, column)

        if not np.isfinite(merged.data).all():
            row, column = position(merged, ~np.isfinite(merged.data))
            raise self._file.error(
                f"the duplicates of entry ({row + 1}, {column + 1}) add up to more than a double holds",
                self._source.line_of(row, column, 1),
            )
        if not self._warned_of_duplicates:
            self._warned_of_duplicates = True
            repeats = sp.csr_array((np.ones(block.nnz, np.float32), block.coords), shape=block.shape)
            row, column = position(repeats, repeats.data > 1)
            self._file.warn(
                f"entry ({row + 1}, {column + 1}) is listed more than once; duplicate entries are added up",
                self._source.line_of(row, column, 1),
            )
        return merged

    def complete_rows(self, stored: Matrix, transposed: Matrix, first_row: int = 0) -> Matrix:
        """The rows of the whole matrix. The arguments are left as they are.

        An entry may be stored in either triangle. Where it is stored in both, the two must agree,
        and the lower one counts.
        """
        if self._source.symmetry == "general":
            return stored
        own, mirrored = stored.data.copy(), self.mirror(transposed.data)
        own_offsets, mirrored_offsets = (
            _diagonal_offsets(stored, first_row),
            _diagonal_offsets(transposed, first_row),
        )
        diagonal = np.flatnonzero(own_offsets == 0)
        own[diagonal] = self.checked_diagonal(own[diagonal], stored.indices[diagonal])
        mirrored[mirrored_offsets == 0] = 0

        paired = 0
        if any((side * own_offsets > 0).any() and (side * mirrored_offsets > 0).any() for side in (1, -1)):
            here, there = (
                _positions_shared_with(stored, transposed),
                _positions_shared_with(transposed, stored),
            )
            here, there = here[own_offsets[here] != 0], there[mirrored_offsets[there] != 0]
            if (differs := _differ(own[here], mirrored[there])).any():
                first = np.argmax(differs)
                column = int(stored.indices[here[first]])
                row = column - int(own_offsets[here[first]])
                raise self._disagreement(row, column, own[here[first]], transposed.data[there[first]])
            paired = int(np.count_nonzero(own[here]))
        singles = np.count_nonzero(own) - np.count_nonzero(own[diagonal]) - paired
        self._note_pairing(paired > 0, bool(singles))
        if paired:
            own[here[own_offsets[here] > 0]] = 0
            mirrored[there[mirrored_offsets[there] < 0]] = 0
        return _with_data(stored, own) + _with_data(transposed, mirrored)

    def mirror(self, values: Array) -> Array:
        """A new array of the values that `values` imply across the diagonal."""
        if self._source.symmetry == "skew-symmetric":
            return -values
        return np.conjugate(values) if self._source.symmetry == "hermitian" else values.copy()

    def checked_diagonal(self, values: Array, indices: Array) -> Array:
        """Diagonal entries, which must be their own mirror images."""
        is_hermitian = self._source.symmetry == "hermitian"
        if (differs := _differ(values, self.mirror(values))).any():
            first = np.argmax(differs)
            index = int(indices[first])
            raise self._file.error(
                f"diagonal entry ({index + 1}, {index + 1}) is {values[first]}, but the diagonal of a "
                f"{self._source.symmetry} matrix is {'real' if is_hermitian else 'zero'}",
                self._source.line_of(index, index),
            )
        return values.real if is_hermitian else values

    def _note_pairing(self, has_pairs: bool, has_singles: bool) -> None:
        was_mixed = self._has_pairs and self._has_singles
        self._has_pairs |= has_pairs
        self._has_singles |= has_singles
        if self._has_pairs and self._has_singles and not was_mixed:
            self._file.warn(
                f"the file is declared {self._source.symmetry} and lists some entries in both triangles, "
                "others in one; each pair is counted once, and the others are mirrored"
            )

    def _disagreement(self, row: int, column: int, value: complex, opposite: complex) -> Exception:
        return self._file.error(
            f"entry ({row + 1}, {column + 1}) is {value} and entry ({column + 1}, {row + 1}) on line "
            f"{self._source.line_of(column, row)} is {opposite}, so the triangles disagree with the banner's "
            f"'{self._source.symmetry}'; list one triangle, or declare the matrix 'general'",
            self._source.line_of(row, column),
        )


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
