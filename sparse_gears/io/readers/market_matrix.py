"""A whole Matrix Market file or list of entries in memory."""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from ...runtime.types import Array, Matrix
from .allowance import Allowance
from .entry_list import EntryList
from .entry_list_layout import ListLayout
from .input_file import InputFile
from .market_rules import EntryFile, EntryRules
from .matrix_market import CHUNK_BYTES, MatrixMarketFile, array_column_starts

_BUFFERS_PER_CHUNK = 6  # the text, its copies with other line ends, and the parsed numbers
_CHUNKS_PER_LIMIT = 100  # so that those buffers take a small part of the memory limit
_SMALLEST_CHUNK = 1 << 12
_IN_PIECES = "convert() or `sparse-gears convert` reads it in pieces"


def read_matrix_market(file: InputFile, allowance: Allowance, decimal: str | None) -> Matrix:
    """A CSR array from the coordinate format, a dense one from the array format."""
    source = MatrixMarketFile(file, _chunk_bytes(allowance), decimal)
    is_sparse = source.header.layout == "coordinate"
    _require(
        source,
        allowance,
        _sparse_bytes(source, source.declared_entries) if is_sparse else _dense_bytes(source),
    )
    source.refuse_impossible_count()
    return _read_sparse(source, source.declared_entries) if is_sparse else _read_dense(source, allowance)


def read_entry_list(file: InputFile, layout: ListLayout, allowance: Allowance) -> Matrix:
    source = EntryList(file, layout, _chunk_bytes(allowance), allowance)
    size, count = source.size, source.declared_entries
    purpose = f"{file.name}: reading its {size}×{size} matrix of {count} entries"
    allowance.require(_with_buffers(source, _sparse_bytes(source, count)), purpose, _IN_PIECES)
    return _read_sparse(source, count)


def _chunk_bytes(allowance: Allowance) -> int:
    return min(CHUNK_BYTES, max(allowance.left // _CHUNKS_PER_LIMIT, _SMALLEST_CHUNK))


def _with_buffers(source: EntryFile, needed: int) -> int:
    return needed + _BUFFERS_PER_CHUNK * min(source.chunk_bytes, needed)


def _require(source: MatrixMarketFile, allowance: Allowance, needed: int) -> None:
    allowance.require(
        _with_buffers(source, needed),
        f"{source.file.place(source.header.size_line)}: reading the declared {source.size}×{source.size} "
        f"matrix of {source.declared_entries} entries",
        source.impossible_count() or _IN_PIECES,
    )


def _sparse_bytes(source: EntryFile, count: int) -> int:
    """The entries as COO and as CSR. One triangle is also transposed, mirrored and added to its image."""
    width = source.dtype.itemsize
    if source.symmetry == "general":
        return count * (2 * width + 12) + 8 * source.size
    return count * (6 * width + 32) + 32 * source.size


def _dense_bytes(source: MatrixMarketFile) -> int:
    return source.size**2 * source.dtype.itemsize * (1 if source.symmetry == "general" else 2)


def _read_sparse(source: EntryFile, count: int) -> Matrix:
    rules = EntryRules(source)
    stored = rules.merge_duplicates(_stored_entries(source, count))
    return stored if source.symmetry == "general" else rules.complete_rows(stored, stored.T.tocsr())


def _stored_entries(source: EntryFile, count: int) -> Matrix:
    rows, columns, values = (
        np.empty(count, np.int32),
        np.empty(count, np.int32),
        np.empty(count, source.dtype),
    )
    done = 0
    for chunk in source.chunks():
        part = slice(done, done := done + len(chunk[0]))
        rows[part], columns[part], values[part] = chunk
    return sp.coo_array((values[:done], (rows[:done], columns[:done])), shape=(source.size, source.size))


def _read_dense(source: MatrixMarketFile, allowance: Allowance) -> Array:
    size = source.size
    values, count = np.empty(size**2, source.dtype), 0
    for entries in source.entries():
        values[count : (count := count + len(entries.values))] = entries.values
    if source.symmetry == "general":
        return values.reshape(size, size).T
    if count == size**2:
        del values
        _require(source, allowance, _sparse_bytes(source, count))
        return _read_sparse(source, count).toarray()

    rules = EntryRules(source)
    matrix = np.zeros((size, size), source.dtype)
    for index, (start, stop) in enumerate(pairwise(array_column_starts(size, count))):
        rows = slice(size - (stop - start), size)
        matrix[index, rows] = rules.mirror(values[start:stop])
        matrix[rows, index] = values[start:stop]
    np.fill_diagonal(matrix, rules.checked_diagonal(matrix.diagonal(), np.arange(size)))
    return matrix
