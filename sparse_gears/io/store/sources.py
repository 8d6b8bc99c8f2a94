"""The entries of a coefficient, a chunk at a time, wherever it is."""

from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ...polynomials.checks import check_entries, is_dask_array, working_dtype
from ...polynomials.labels import Labels
from ...polynomials.stored import StoredMatrix
from ...polynomials.streaming import read_tile, slices
from ...runtime.errors import InputTypeError
from ...runtime.memory import require_memory
from ...runtime.types import Array, Matrix
from .sort import Triplets

_BYTES_PER_ENTRY = 128  # of a chunk on its way to the sort
_LARGEST_CHUNK = 1 << 19  # entries; as two records each, they fill the sort's largest batch


class Source(NamedTuple):
    shape: tuple[int, int]
    dtype: np.dtype
    entry_count: int
    """An estimate, for showing progress."""
    chunks: Iterable[Triplets]
    """Finite values within `shape`, in any order; duplicates add up."""
    complete: Callable[[Triplets, Triplets], tuple[Triplets, Triplets]] | None = None
    """Where the chunks leave entries implied: what a range of them and of their transpose stands for."""
    labels: Labels = None, None
    least_entries: int = 0
    """How many entries the chunks are sure to give."""


def matrix_source(matrix: Matrix, power: int, limit: int, labels: Labels = (None, None)) -> Source:
    dtype = working_dtype([matrix])
    step = min(_LARGEST_CHUNK, max(1, limit // _BYTES_PER_ENTRY))
    chunks: Iterator[Triplets]
    if isinstance(matrix, StoredMatrix):
        blocks = matrix.entries.row_blocks()
        chunks = (chunk for first, rows in blocks for chunk in _compressed_chunks(rows, step, first))
    elif isinstance(matrix, LinearOperator):
        raise InputTypeError(f"coefficient {power} is an operator, which has no entries to store")
    elif sp.issparse(matrix):
        chunks = _sparse_chunks(matrix, power, step, limit)
    elif is_dask_array(matrix):
        chunks = _dask_chunks(matrix, power, dtype, step)
    else:
        chunks = _dense_chunks(matrix, power, dtype, step)
    p, q = map(int, matrix.shape)
    if hasattr(matrix, "nnz"):
        return Source((p, q), dtype, matrix.nnz, chunks, labels=labels, least_entries=matrix.nnz)
    return Source((p, q), dtype, p * q, chunks, labels=labels)


def _sparse_chunks(matrix: Matrix, power: int, step: int, limit: int) -> Iterator[Triplets]:
    if matrix.format not in ("csr", "csc", "coo"):
        purpose = f"copying coefficient {power} out of the {matrix.format.upper()} format"
        require_memory(matrix.nnz * (matrix.dtype.itemsize + 8), limit, purpose, "pass it as CSR, CSC or COO")
        matrix = matrix.tocoo()
    check_entries(matrix, power)
    if matrix.format == "coo":
        for part in slices(matrix.nnz, step):
            yield Triplets(matrix.row[part], matrix.col[part], matrix.data[part])
    else:
        for chunk in _compressed_chunks(matrix, step):
            yield chunk if matrix.format == "csr" else Triplets(chunk.columns, chunk.rows, chunk.values)


def _compressed_chunks(matrix: Matrix, step: int, first_row: int = 0) -> Iterator[Triplets]:
    """The entries of a CSR matrix, or of a CSC matrix's transpose, at most `step` at a time."""
    for lines in slices(len(matrix.indptr) - 1, step):
        indptr, numbers = matrix.indptr[lines.start : lines.stop + 1], np.arange(lines.start, lines.stop)
        for first, last in pairwise([*range(indptr[0], indptr[-1], step), indptr[-1]]):
            rows = np.repeat(first_row + numbers, np.diff(indptr.clip(first, last)))
            yield Triplets(rows, matrix.indices[first:last], matrix.data[first:last])


def _dense_chunks(
    matrix: Array, power: int, dtype: np.dtype, step: int, corner: tuple[int, int] = (0, 0)
) -> Iterator[Triplets]:
    """The nonzero entries, in the order of their storage. `corner` is the matrix's place in a larger one."""
    by_columns = abs(matrix.strides[0]) < abs(matrix.strides[1])
    stored = matrix.T if by_columns else matrix
    for down in slices(stored.shape[0], max(1, step // stored.shape[1])):
        for across in slices(stored.shape[1], step):
            tile, offset = read_tile(stored[down, across], dtype), (down.start, across.start)
            if by_columns:
                tile, offset = tile.T, offset[::-1]
            top, left = corner[0] + offset[0], corner[1] + offset[1]
            check_entries(tile, power, (top, left))
            rows, columns = np.nonzero(tile)
            yield Triplets(top + rows, left + columns, tile[rows, columns])


def _dask_chunks(array: Matrix, power: int, dtype: np.dtype, step: int) -> Iterator[Triplets]:
    tops, lefts = (np.cumsum([0, *lengths]).tolist() for lengths in array.chunks)
    for (down, across), delayed in np.ndenumerate(array.to_delayed()):
        chunk = np.asarray(delayed.compute())
        if chunk.size:
            yield from _dense_chunks(chunk, power, dtype, step, (tops[down], lefts[across]))
