"""A whole Matrix Market file or list of entries in memory."""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from ...runtime.types import Array, Matrix
from .allowance import Allowance
from .entry_file import CHUNK_BYTES, EntryFile, array_column_starts
from .entry_rules import EntryRules, mirroring_bytes
from .list_survey import IN_PIECES

_BUFFERS_PER_CHUNK = 6  # the text, its copies with other line ends, and the parsed numbers
_CHUNKS_PER_LIMIT = 100  # so that those buffers take a small part of the memory limit
_SMALLEST_CHUNK = 1 << 12


def chunk_bytes_within(allowance: Allowance) -> int:
    return min(CHUNK_BYTES, max(allowance.left // _CHUNKS_PER_LIMIT, _SMALLEST_CHUNK))


def read_entries(source: EntryFile, allowance: Allowance) -> Matrix:
    """A dense array from Matrix Market's array format, and otherwise a CSR array."""
    if source.layout.index_cells:
        return _read_sparse(source, source.count, allowance)
    (rows, columns), is_general = source.layout.shape, source.symmetry == "general"
    _require(source, allowance, rows * columns * source.dtype.itemsize * (1 if is_general else 2))
    values, count = np.empty(rows * columns, source.dtype), 0
    for entries in source.entries():
        values[count : count + len(entries.values)] = entries.values
        count += len(entries.values)
    if is_general:
        return values.reshape(columns, rows).T
    if count < rows * columns:
        return _from_lower_triangle(source, values[:count])
    del values  # Both triangles are listed, and must be compared.
    return _read_sparse(source, count, allowance).toarray()


def _read_sparse(source: EntryFile, count: int, allowance: Allowance) -> Matrix:
    row_count = source.layout.shape[0]
    if source.symmetry == "general":  # the entries as COO and as CSR
        _require(source, allowance, count * (2 * source.dtype.itemsize + 12) + 8 * row_count)
    else:
        _require(source, allowance, mirroring_bytes(count, source.dtype, row_count))
    rules = EntryRules.of(source)
    stored = rules.merge_duplicates(_listed_entries(source, count))
    return stored if source.symmetry == "general" else rules.complete_rows(stored, stored.T.tocsr())


def _listed_entries(source: EntryFile, count: int) -> Matrix:
    rows, columns, values = (np.empty(count, dtype) for dtype in (np.int32, np.int32, source.dtype))
    done = 0
    for chunk in source.chunks():
        part = slice(done, done + len(chunk[0]))
        rows[part], columns[part], values[part] = chunk
        done = part.stop
    return sp.coo_array((values[:done], (rows[:done], columns[:done])), shape=source.layout.shape)


def _from_lower_triangle(source: EntryFile, values: Array) -> Array:
    rules, shape = EntryRules.of(source), source.layout.shape
    matrix, size = np.zeros(shape, source.dtype), shape[0]
    for column, (start, stop) in enumerate(pairwise(array_column_starts(shape, len(values)))):
        rows = slice(size - (stop - start), size)
        matrix[column, rows] = rules.mirror(values[start:stop])
        matrix[rows, column] = values[start:stop]
    np.fill_diagonal(matrix, rules.checked_diagonal(matrix.diagonal(), np.arange(size)))
    return matrix


def _require(source: EntryFile, allowance: Allowance, needed: int) -> None:
    rows, columns = source.layout.shape
    purpose = f"{source.file.name}: reading its {rows}×{columns} matrix of {source.count} entries"
    allowance.require(needed + _BUFFERS_PER_CHUNK * min(source.chunk_bytes, needed), purpose, IN_PIECES)
