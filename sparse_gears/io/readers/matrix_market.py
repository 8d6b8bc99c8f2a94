"""Matrix Market files as a stream of checked entries, in bounded memory.

SciPy's `mmread` is not used. In SciPy 1.17 it reads 1.5D+03 as 1.5 and 1,5 as 1, fills a cut
array with zeros, and crashes the process on a last line that ends in a space.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import numpy as np

from ...runtime.threads import thread_count, thread_map
from ...runtime.types import Array
from .input_file import InputFile
from .market_header import read_header
from .market_lines import Entries, data_lines, guess_mark, parse_carefully, parse_quickly
from .text import Block, read_blocks, refuse_endless_filler

CHUNK_BYTES = 1 << 23  # of text parsed at a time: enough to share among threads
LONGEST_LINE = 1 << 20  # far over any entry or comment, and small beside any memory limit
_SAMPLE_BYTES = 1 << 16  # read at a time in search of the size line and the decimal mark
_SAMPLE_BLOCKS = 4  # ten thousand entries or so, among which a mark shows if any does
_SMALLEST_SHARE = 1 << 18  # a thread parses less than this sooner than it is handed over
_SHARES_PER_THREAD = 4  # so that a slow share holds nobody up
# Fewer entries are parsed in Python sooner than the compiled parser is loaded.
_COMPILED_FROM = 100_000


class MatrixMarketFile:
    """A square matrix whose header has been read. Each call of `chunks` reads the file anew.

    `symmetry` is "general", "symmetric", "skew-symmetric" or "hermitian". `chunk_bytes` of text are
    parsed at a time, which takes up to 12 times as much memory.
    """

    def __init__(self, file: InputFile, chunk_bytes: int = CHUNK_BYTES, decimal: str | None = None) -> None:
        self.file = file
        self.header = read_header(file, read_blocks(file, _SAMPLE_BYTES, LONGEST_LINE))
        self.size = self.header.size
        self.symmetry = self.header.symmetry
        self.is_pattern = self.header.field == "pattern"
        self.declared_entries = self.header.entries
        self.dtype = np.dtype(np.complex128 if self.header.field == "complex" else np.float64)
        self.chunk_bytes = chunk_bytes
        self._decimal = decimal

    def chunks(self) -> Iterator[tuple[Array, Array, Array]]:
        """Zero-based `(rows, columns, values)` as stored: zeros and duplicates too, nothing mirrored."""
        for entries, rows, columns in self._placed_entries():
            yield rows, columns, entries.values

    def entries(self) -> Iterator[Entries]:
        """The parsed blocks. The last one is followed by a check that their total is the declared one."""
        counts = self._possible_counts()
        found = bytes_read = 0
        last_line = self.header.size_line
        for entries in self._parsed_blocks():
            block, count = entries.block, len(entries.values)
            if found + count > max(counts):
                raise self.file.error(
                    f"there are more entries than the {max(counts)} that the size line allows",
                    self._line_in(block, max(counts) - found),
                )
            found, bytes_read = found + count, bytes_read + len(block.content)
            last_line = block.first_line + block.line_count - 1
            refuse_endless_filler(self.file, bytes_read, found, last_line)
            if count:
                yield entries
        if found not in counts:
            cause = "it is cut short" if found < self.declared_entries else "that is no triangle or square"
            raise self.file.error(
                f"the file ends after {found} entries, but its size line declares "
                f"{self.declared_entries}; {cause}",
                last_line,
            )

    def line_of(self, row: int, column: int, occurrence: int = 0) -> int | None:
        """Where an entry is listed. It reads the file again, so it is for messages only."""
        for entries, rows, columns in self._placed_entries():
            matches = np.flatnonzero((rows == row) & (columns == column))
            if occurrence < len(matches):
                return self._line_in(entries.block, int(matches[occurrence]))
            occurrence -= len(matches)
        return None

    def impossible_count(self) -> str:
        """Why the file cannot hold what it declares, where its length alone shows that."""
        shortest_line = 2 * (self.header.index_count + self.header.value_count)
        if self.file.is_packed or self.declared_entries * shortest_line <= self.file.stored_bytes:
            return ""
        return (
            f"a file of {self.file.stored_bytes} bytes cannot hold the {self.declared_entries} entries that "
            "its size line declares, so that line is wrong or the file is cut short"
        )

    def refuse_impossible_count(self) -> None:
        if cause := self.impossible_count():
            raise self.file.error(cause, self.header.size_line)

    def _possible_counts(self) -> set[int]:
        """Writers of symmetric arrays also list a skew matrix's diagonal, or both triangles."""
        if self.header.layout == "coordinate" or self.symmetry == "general":
            return {self.declared_entries}
        return {self.declared_entries, self.size * (self.size + 1) // 2, self.size**2}

    @cached_property
    def _column_starts(self) -> Array:
        """Where each column begins among an array file's values. Only their number tells the shape."""
        count = self.declared_entries
        if len(self._possible_counts()) > 1:
            count = sum(len(entries.values) for entries in self.entries())
        return array_column_starts(self.size, count)

    def _placed_entries(self) -> Iterator[tuple[Entries, Array, Array]]:
        done = 0
        for entries in self.entries():
            if self.header.layout == "coordinate":
                rows, columns = entries.indices
            else:
                ordinals = np.arange(done, done := done + len(entries.values))
                if self.symmetry == "general":
                    columns, rows = np.divmod(ordinals, self.size)
                else:
                    columns = np.searchsorted(self._column_starts, ordinals, side="right") - 1
                    rows = self.size - (self._column_starts[columns + 1] - ordinals)
            yield entries, rows.astype(np.int32, copy=False), columns.astype(np.int32, copy=False)

    def _data_blocks(self, block_bytes: int) -> Iterator[Block]:
        size_line = self.header.size_line
        for block in read_blocks(self.file, block_bytes, LONGEST_LINE):
            if block.first_line > size_line:
                yield block
            elif block.first_line + block.line_count > size_line + 1:
                yield block.after(size_line)

    @cached_property
    def _mark(self) -> str:
        if self._decimal:
            return self._decimal
        sample = list(islice(self._data_blocks(_SAMPLE_BYTES), _SAMPLE_BLOCKS))
        joined = Block(b"".join(block.content for block in sample), self.header.size_line + 1, 0)
        return guess_mark(self.file, self.header, joined)

    def _parsed_blocks(self) -> Iterator[Entries]:
        header, mark = self.header, self._mark
        is_large = self.declared_entries >= _COMPILED_FROM
        shares = max(1, min(_SHARES_PER_THREAD * thread_count(), self.chunk_bytes // _SMALLEST_SHARE))
        blocks = self._data_blocks(self.chunk_bytes // shares)
        while batch := list(islice(blocks, shares)):
            parsed = thread_map(lambda block: parse_quickly(header, block, mark) if is_large else None, batch)
            for block, entries in zip(batch, parsed, strict=True):
                yield entries or parse_carefully(self.file, header, block, mark)

    def _line_in(self, block: Block, ordinal: int) -> int:
        return next(islice(data_lines(self.header, block, self._mark), ordinal, None))[0]


def array_column_starts(size: int, count: int) -> Array:
    """For `count` values that fill a square or its lower triangle, with or without the diagonal."""
    if count == size**2:
        return size * np.arange(size + 1)
    longest = size if count == size * (size + 1) // 2 else size - 1
    return np.concatenate([[0], np.cumsum(longest - np.arange(size))])
