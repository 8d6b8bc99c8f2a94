"""Coefficients held as CSR arrays."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from ..linalg.csr_product import multiply_rows
from ..linalg.csr_skew import is_skew
from ..linalg.jit import read_only
from ..linalg.tall import frobenius_norm
from ..runtime.threads import thread_map
from ..runtime.types import Array, Matrix
from .protocol import Coefficients, RowBlocks, Structure

INDEX_BYTES = 4  # of a column index
_TASK_ENTRIES = 1 << 18  # about a millisecond: long beside a thread's waking, short enough to share evenly
_ENTRIES_PER_ROW = 3  # what starting a row costs, counted in entries


class CsrCoefficients(Coefficients):
    """Shares its values with an input that is canonical, of the working dtype, and of the structure.

    The product goes by rows, so the transposes of a general K are formed, when they are first needed.
    """

    def __init__(self, polynomial: Sequence[Matrix], dtype: np.dtype, structure: Structure = "skew") -> None:
        def form(given: Matrix) -> tuple[Matrix, float]:
            matrix = canonical_csr(given, dtype)
            return _skew_part(matrix) if structure == "skew" else (matrix, 0.0)

        self.degree, self.dtype, self.structure = len(polynomial) - 1, dtype, structure
        self.shape = polynomial[0].shape
        parts = thread_map(form, polynomial)
        self._matrices = [matrix for matrix, _ in parts]
        self._set_norms([(frobenius_norm(matrix.data), symmetric_norm) for matrix, symmetric_norm in parts])
        self.entry_count = sum(matrix.nnz for matrix, _ in parts)

    def matrices(self) -> list[Matrix]:
        return list(self._matrices)

    def transposed_row_blocks(self, power: int) -> RowBlocks:
        yield 0, self._transposes[power]

    def _multiply(self, block: Array, sources: list[slice], out: Array, targets: list[slice]) -> None:
        self._rows.multiply(self.scale, block, sources, out, targets)

    def _multiply_transposed(
        self, block: Array, sources: list[slice], out: Array, targets: list[slice]
    ) -> None:
        self._transposed_rows.multiply(self.scale, block, sources, out, targets)

    @cached_property
    def _rows(self) -> "_Rows":
        return _Rows(self._matrices)

    @cached_property
    def _transposed_rows(self) -> "_Rows":
        return _Rows(self._transposes)

    @cached_property
    def _transposes(self) -> list[Matrix]:
        return thread_map(_transpose, self._matrices)


class _Rows:
    """CSR matrices of one shape, with their rows shared out among the threads."""

    def __init__(self, matrices: list[Matrix]) -> None:
        self._arrays = [
            (A.indptr.astype(np.int64, copy=False), A.indices.astype(np.int32, copy=False), A.data)
            for A in matrices
        ]
        self._tasks = balanced_rows([indptr for indptr, _, _ in self._arrays])

    def multiply(
        self, scale: float, block: Array, sources: list[slice], out: Array, targets: list[slice]
    ) -> None:
        def fill(rows: slice) -> None:
            for (indptr, indices, data), source, target in zip(self._arrays, sources, targets, strict=True):
                pointers = indptr[rows.start : rows.stop + 1]
                multiply_rows(pointers, indices, data, scale, block, source, out[rows], target.start)

        thread_map(fill, self._tasks)


def balanced_rows(row_pointers: Sequence[Array]) -> list[slice]:
    """Ranges of rows with about equally many entries; equally many rows would give one thread the hubs."""
    rows = len(row_pointers[0]) - 1
    work = sum((indptr - indptr[0] for indptr in row_pointers), _ENTRIES_PER_ROW * np.arange(rows + 1))
    cuts = np.searchsorted(work, np.arange(0, work[-1], _TASK_ENTRIES))
    return [slice(*edges) for edges in pairwise(np.unique([*cuts, rows]).tolist())]


def canonical_csr(matrix: Matrix, dtype: np.dtype) -> Matrix:
    """Sorted rows without duplicates, leaving `matrix` as it is."""
    if not sp.issparse(matrix):
        return sp.csr_array(np.asarray(matrix, dtype))
    if matrix.format == "coo":  # cast before duplicates are summed: small integers would wrap around
        matrix = sp.coo_array((matrix.data.astype(dtype, copy=False), matrix.coords), shape=matrix.shape)
    csr = matrix.tocsr()
    arrays = np.ascontiguousarray(csr.data, dtype), *map(np.ascontiguousarray, (csr.indices, csr.indptr))
    csr = sp.csr_array(arrays, shape=csr.shape)
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    return csr


def compact_copy(matrix: Matrix) -> Matrix:
    """Of a CSR matrix, with the narrow indices that the product takes, and without spare room."""
    index = sp.get_index_dtype(maxval=max(matrix.nnz, *matrix.shape))
    data, indices = matrix.data[: matrix.nnz].copy(), matrix.indices[: matrix.nnz].astype(index)
    return sp.csr_array((data, indices, matrix.indptr.astype(index)), shape=matrix.shape)


def is_exactly_skew(matrix: Matrix) -> bool:
    """For a canonical CSR matrix of a working dtype. It takes one pass, and no copy of the entries."""
    indptr = matrix.indptr.astype(np.int64, copy=False)
    return is_skew(read_only(indptr), read_only(matrix.indices), read_only(matrix.data), indptr.copy())


def _skew_part(matrix: Matrix) -> tuple[Matrix, float]:
    """The skew part, and the norm of the symmetric part."""
    if is_exactly_skew(matrix):
        return matrix, 0.0
    # Halve first: the difference of two finite entries may overflow.
    half = sp.csr_array((matrix.data * 0.5, matrix.indices, matrix.indptr), shape=matrix.shape)
    transpose = half.T.tocsr()
    symmetric_norm = frobenius_norm((half + transpose).data)
    return half - transpose, symmetric_norm


def _transpose(matrix: Matrix) -> Matrix:
    """In CSR format. A symmetric matrix is not held twice."""
    transpose = matrix.T.tocsr()
    arrays = "indptr", "indices", "data"
    is_same = all(np.array_equal(getattr(matrix, name), getattr(transpose, name)) for name in arrays)
    return matrix if is_same and matrix.shape == transpose.shape else transpose
