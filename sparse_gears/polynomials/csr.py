"""Coefficients held as CSR arrays."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from ..linalg.csr_product import multiply_rows
from ..linalg.csr_skew import is_skew
from ..linalg.jit import read_only
from ..linalg.tall import frobenius_norm
from ..runtime.threads import thread_map
from ..runtime.types import Array, Matrix
from .protocol import Coefficients, Structure

INDEX_BYTES = 4  # of a column index
_TASK_ENTRIES = 1 << 18  # about a millisecond: long beside a thread's waking, short enough to share evenly
_ENTRIES_PER_ROW = 3  # what starting a row costs, counted in entries


class CsrCoefficients(Coefficients):
    """Shares its values with an input that is already skew, canonical and of the working dtype."""

    def __init__(self, polynomial: Sequence[Matrix], dtype: np.dtype, structure: Structure = "skew") -> None:
        self.degree, self.dtype, self.structure = len(polynomial) - 1, dtype, structure
        form = _embed if structure == "general" else _split
        parts = thread_map(lambda coefficient: form(canonical_csr(coefficient, dtype)), polynomial)
        self._skew = [skew for skew, _ in parts]
        self.size = self._skew[0].shape[0]
        self._arrays = [
            (skew.indptr.astype(np.int64, copy=False), skew.indices.astype(np.int32, copy=False), skew.data)
            for skew in self._skew
        ]
        self._set_norms([(frobenius_norm(skew.data), symmetric_norm) for skew, symmetric_norm in parts])
        self.entry_count = sum(skew.nnz for skew in self._skew)
        self._tasks = balanced_rows([indptr for indptr, _, _ in self._arrays])

    def _multiply(self, block: Array, sources: list[slice], out: Array, targets: list[slice]) -> None:
        def fill(rows: slice) -> None:
            for (indptr, indices, data), source, target in zip(self._arrays, sources, targets, strict=True):
                pointers = indptr[rows.start : rows.stop + 1]
                multiply_rows(pointers, indices, data, self.scale, block, source, out[rows], target.start)

        thread_map(fill, self._tasks)

    def matrices(self) -> list[Matrix]:
        return list(self._skew)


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


def _split(matrix: Matrix) -> tuple[Matrix, float]:
    """The skew part, and the norm of the symmetric part."""
    indptr = matrix.indptr.astype(np.int64, copy=False)
    if is_skew(read_only(indptr), read_only(matrix.indices), read_only(matrix.data), indptr.copy()):
        return matrix, 0.0
    # Halve first: the difference of two finite entries may overflow.
    half = sp.csr_array((matrix.data * 0.5, matrix.indices, matrix.indptr), shape=matrix.shape)
    transpose = half.T.tocsr()
    symmetric_norm = frobenius_norm((half + transpose).data)
    return half - transpose, symmetric_norm


def _embed(matrix: Matrix) -> tuple[Matrix, float]:
    """[[0, P], [−Pᵀ, 0]], which has no symmetric part. `block_array` would go by way of triplets."""
    m, count, transpose = matrix.shape[0], matrix.nnz, matrix.T.tocsr()
    index = sp.get_index_dtype(maxval=2 * max(m, count))
    data = np.concatenate([matrix.data[:count], transpose.data])
    indices = np.concatenate([matrix.indices[:count], transpose.indices], dtype=index)
    indptr = np.concatenate([matrix.indptr, transpose.indptr[1:]], dtype=index)
    data[count:] *= -1
    indices[:count] += m
    indptr[m + 1 :] += count
    return sp.csr_array((data, indices, indptr), shape=(2 * m, 2 * m)), 0.0
