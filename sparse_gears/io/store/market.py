"""A Matrix Market file or a list of entries as the source of one coefficient of a store."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ...runtime.types import Matrix
from ..readers.entry_file import CHUNK_BYTES, EntryFile
from ..readers.entry_rules import EntryRules
from ..readers.formats import open_entries
from ..readers.input_file import InputFile
from ..readers.options import ReadOptions
from .sort import Triplets
from .sources import Source

_BYTES_PER_CHARACTER = 16  # while a chunk of text is parsed
_LEAST_WINDOW = 1 << 12  # rows; fewer would spend the time in SciPy's constructors


def streamed_source(file: InputFile, options: ReadOptions, limit: int) -> Source | None:
    """None for a table. Entries are read as the source is used, by `load`'s rules."""
    opened = open_entries(file, options, min(CHUNK_BYTES, limit // _BYTES_PER_CHARACTER))
    if opened is None:
        return None
    return Source(
        opened.layout.shape,
        opened.dtype,
        opened.count,
        (Triplets(*chunk) for chunk in opened.chunks()),
        _Completion(opened),
        least_entries=opened.count if opened.keeps_zeros else 0,
    )


class _Completion:
    """`EntryRules` for sorted entries: from what is stored to what is meant."""

    def __init__(self, file: EntryFile) -> None:
        self._size, self._is_general = max(file.layout.shape), file.symmetry == "general"
        self._rules = EntryRules.of(file)

    def __call__(self, stored: Triplets, transposed: Triplets) -> tuple[Triplets, Triplets]:
        if self._is_general and not (_has_duplicates(stored) or _has_duplicates(transposed)):
            return stored, transposed
        windows = [self._complete(*window) for window in _windows(stored, transposed)]
        return _joined([whole for whole, _ in windows]), _joined([mirrored for _, mirrored in windows])

    def _complete(self, rows: range, stored: Triplets, transposed: Triplets) -> tuple[Triplets, Triplets]:
        own = self._rules.merge_duplicates(self._block(stored, rows), rows.start)
        other = self._rules.merge_duplicates(self._block(transposed, rows), rows.start, transposed=True)
        whole = _entries(self._rules.complete_rows(own, other, rows.start), rows.start)
        if self._is_general:
            return whole, _entries(other, rows.start)
        return whole, whole._replace(values=self._rules.mirror(whole.values))

    def _block(self, entries: Triplets, rows: range) -> Matrix:
        coordinates = entries.rows - rows.start, entries.columns
        return sp.coo_array((entries.values, coordinates), shape=(len(rows), self._size))


def _has_duplicates(entries: Triplets) -> bool:
    rows, columns, _ = entries
    return bool(np.any((columns[1:] == columns[:-1]) & (rows[1:] == rows[:-1])))


def _windows(*sides: Triplets) -> Iterator[tuple[range, Triplets, Triplets]]:
    """Ranges of rows with their entries. A CSR block costs memory for each row, even an empty one."""
    height = max(_LEAST_WINDOW, sum(len(side.rows) for side in sides))
    while filled := [side.rows for side in sides if len(side.rows)]:
        first = min(int(rows[0]) for rows in filled)
        last = min(first + height - 1, max(int(rows[-1]) for rows in filled))
        ends = [int(side.rows.searchsorted(np.int32(last), "right")) for side in sides]
        yield range(first, last + 1), sides[0].part(0, ends[0]), sides[1].part(0, ends[1])
        sides = tuple(side.part(end, len(side.rows)) for side, end in zip(sides, ends, strict=True))


def _entries(block: Matrix, first_row: int) -> Triplets:
    rows = np.repeat(np.arange(first_row, first_row + block.shape[0], dtype=np.int32), np.diff(block.indptr))
    return Triplets(rows, block.indices.astype(np.int32, copy=False), block.data)


def _joined(parts: list[Triplets]) -> Triplets:
    return parts[0] if len(parts) == 1 else Triplets(*map(np.concatenate, zip(*parts, strict=True)))
