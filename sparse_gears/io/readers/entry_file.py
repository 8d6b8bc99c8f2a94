"""Files that list entries, as a stream in bounded memory: Matrix Market files and plain lists.

They differ only in how their `FileLayout` is found. SciPy's `mmread` is not used. In SciPy 1.17 it reads
1.5D+03 as 1.5 and 1,5 as 1, fills a cut array with zeros, and crashes the process on a line that ends in a
space.
"""

import cmath
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...polynomials.checks import LARGEST_SIZE
from ...runtime.threads import thread_map
from ...runtime.types import Array
from .dialect import BLANKS, Dialect, Number, is_mostly_numbers
from .input_file import InputFile
from .options import IF_RECTANGULAR
from .spelling import is_number, number_fault
from .text import TextBlock, quoted, read_blocks, refuse_endless_filler

CHUNK_BYTES = 1 << 23  # of text parsed at a time: enough to share among threads
LONGEST_LINE = 1 << 20  # far over any entry or comment, and small beside any memory limit
_BLOCK_BYTES = 1 << 18  # One unusual line, such as a footer, sends its whole block to the parser in Python.
_COMPILED_FROM = 100_000  # Fewer entries are parsed in Python sooner than the compiled parser is loaded.


@dataclass(frozen=True)
class FileLayout:
    """How the entries are written, from `first_line` on, with `width` cells on a line."""

    dialect: Dialect
    first_line: int
    width: int
    index_cells: tuple[int, ...]
    """The cells of the row and the column. An array has none: it lists its values column by column."""
    value_cells: tuple[int, ...]
    """The cell of the value, or those of its real and imaginary parts. A pattern has none."""
    is_complex: bool = True
    shape: tuple[int, int] = LARGEST_SIZE, LARGEST_SIZE
    first_index: int = 0
    count: int | None = None
    symmetry: str = "general"
    """Or "symmetric", "skew-symmetric" or "hermitian", if the file declares that it lists one triangle."""
    is_market: bool = False


class ParsedBlock(NamedTuple):
    """`indices` count from 0, and have a row for each of the layout's index cells."""

    block: TextBlock
    indices: Array
    values: Array


class EntryFile:
    """Each pass over the entries reads the file anew.

    `chunk_bytes` of text are parsed at a time, which takes up to 12 times as much memory. `symmetry` is the
    declared one, or else the caller's.
    """

    def __init__(
        self, file: InputFile, layout: FileLayout, chunk_bytes: int, symmetry: str | None = None
    ) -> None:
        self.file, self.layout, self.chunk_bytes = file, layout, chunk_bytes
        self.symmetry = symmetry if symmetry and layout.symmetry == "general" else layout.symmetry
        self.dtype = np.dtype(np.complex128 if layout.is_complex else np.float64)
        self.count = layout.count or 0
        # Other zeros set a list's size or fill the empty triangle, and are no duplicates or mirror images.
        self.keeps_zeros = layout.is_market and self.symmetry == layout.symmetry

    def chunks(self) -> Iterator[tuple[Array, Array, Array]]:
        """`(rows, columns, values)` as they are listed: duplicates too, and nothing mirrored."""
        for entries, rows, columns in self._placed_entries():
            kept = self._kept(entries.values)
            yield rows[kept], columns[kept], entries.values[kept].astype(self.dtype, copy=False)

    def entries(self) -> Iterator[ParsedBlock]:
        """The parsed blocks. The last one is followed by a check that their total is the declared one."""
        counts = self._possible_counts()
        found, bytes_read, last_line = 0, 0, self.layout.first_line
        for entries in self._parsed_blocks():
            if counts and found + len(entries.values) > max(counts):
                raise self.file.error(
                    f"there are more entries than the {max(counts)} that the file declares",
                    self._line_in(entries.block, max(counts) - found),
                )
            found += len(entries.values)
            bytes_read += len(entries.block.content)
            last_line = entries.block.last_line
            refuse_endless_filler(self.file, bytes_read, found, last_line)
            if len(entries.values):
                yield entries
        if counts and found not in counts:
            cause = "it is cut short" if found < self.count else "that is no triangle or square"
            raise self.file.error(
                f"the file ends after {found} entries, but declares {self.count}; {cause}", last_line
            )

    def line_of(self, row: int, column: int, occurrence: int = 0) -> int | None:
        """Where an entry is listed. It reads the file again, so it is for messages only."""
        for entries, rows, columns in self._placed_entries():
            kept = self._kept(entries.values)
            matches = np.arange(len(rows))[kept][(rows[kept] == row) & (columns[kept] == column)]
            if occurrence < len(matches):
                return self._line_in(entries.block, int(matches[occurrence]))
            occurrence -= len(matches)
        return None

    def _kept(self, values: Array) -> Array | slice:
        return slice(None) if self.keeps_zeros or values.all() else values != 0

    def _possible_counts(self) -> set[int]:
        """Writers of symmetric arrays also list a skew matrix's diagonal, or both triangles."""
        if self.layout.index_cells or self.layout.symmetry == "general":
            return set() if self.layout.count is None else {self.count}
        size = self.layout.shape[0]
        return {self.count, size * (size + 1) // 2, size**2}

    @cached_property
    def _column_starts(self) -> Array:
        """Only the number of an array's values tells which part of a symmetric matrix they fill."""
        is_known = len(self._possible_counts()) == 1
        count = self.count if is_known else sum(len(entries.values) for entries in self.entries())
        return array_column_starts(self.layout.shape, count)

    def _placed_entries(self) -> Iterator[tuple[ParsedBlock, Array, Array]]:
        done = 0
        for entries in self.entries():
            if self.layout.index_cells:
                rows, columns = entries.indices
            else:
                ordinals = done + np.arange(len(entries.values))
                columns = np.searchsorted(self._column_starts, ordinals, side="right") - 1
                rows = self.layout.shape[0] - (self._column_starts[columns + 1] - ordinals)
            done += len(entries.values)
            yield entries, rows.astype(np.int32, copy=False), columns.astype(np.int32, copy=False)

    def _parsed_blocks(self) -> Iterator[ParsedBlock]:
        block_bytes = min(self.chunk_bytes, _BLOCK_BYTES)
        blocks = read_blocks(self.file, block_bytes, LONGEST_LINE, self.layout.first_line)
        # A list is parsed twice, and before its count is known. Its length bounds the numbers in it.
        is_large = (self.count if self.layout.is_market else self.file.stored_bytes // 2) >= _COMPILED_FROM
        words: list[tuple[int, str]] = []
        while batch := list(islice(blocks, self.chunk_bytes // block_bytes)):
            parsed = thread_map(self._parse_compiled, batch) if is_large else [None] * len(batch)
            for block, entries in zip(batch, parsed, strict=True):
                yield entries if entries and not words else self._parse_in_python(block, words)

    def _parse_compiled(self, block: TextBlock) -> ParsedBlock | None:
        """None unless each line is plain real numbers."""
        from .text_numbers import POWERS_OF_FIVE, parse_lines

        dialect, width = self.layout.dialect, self.layout.width
        mark = dialect.mark or dialect.presumed_mark
        if mark == dialect.separator or (mark is None and b"." in block.content):
            return None
        content, separators = block.content, 0
        if b'"' in content:
            content = content.replace(b'"', b"")
        if dialect.separator != BLANKS:
            separators = content.count(dialect.separator.encode())
            content = content.replace(dialect.separator.encode(), b" ")
        cells = np.empty((width, block.line_count))
        count = parse_lines(np.frombuffer(content, np.uint8), ord(mark or "."), POWERS_OF_FIVE, cells)
        has_empty_cells = dialect.separator != BLANKS and separators != (width - 1) * count
        return None if count < 0 or has_empty_cells else self._entries(block, cells[:, :count])

    def _parse_in_python(self, block: TextBlock, words: list[tuple[int, str]]) -> ParsedBlock:
        """This defines what is accepted, and words every refusal.

        Lines of words are skipped if the entries are counted. Otherwise they end the list, since a second
        list after them would be added to the first; the first such line is kept in `words`.
        """
        dialect, numbers = self.layout.dialect, []
        for line, text in block.lines():
            cells = dialect.cells(text)
            plain = dialect.plain_numbers(cells) if len(cells) == self.layout.width else None
            if plain is None and not _is_entry(cells):
                if cells and not words and self.layout.count is None:
                    words.append((line, text))
                continue
            if words:
                line, text = words[0]
                raise self.file.error(
                    f"{quoted(text)} interrupts the list of entries; give each matrix a file of its own", line
                )
            numbers += plain or self._spelt_numbers(line, text, cells)
        return self._entries(block, np.array(numbers).reshape(-1, self.layout.width).T)

    def _spelt_numbers(self, line: int, text: str, cells: list[str]) -> list[Number]:
        layout = self.layout
        numbers = layout.dialect.numbers(line, cells)
        for cell, number in zip(cells, numbers, strict=True):
            if cell and not cmath.isfinite(number):
                raise self.file.error(f"{quoted(cell)} {number_fault(cell, layout.dialect.mark)}", line)
        if len(layout.value_cells) == 2 and len(cells) == layout.width - 1 and cells[-1].startswith("("):
            numbers[-1:] = numbers[-1].real, numbers[-1].imag  # Fortran's (1.5,2)
        if len(numbers) != layout.width or not all(cells):
            advice = "; is it complex, or a comma in a number?" if len(cells) == layout.width + 1 else ""
            raise self.file.error(
                f"{quoted(text)} does not have the {layout.width} fields of an entry{advice}", line
            )
        return numbers

    def _entries(self, block: TextBlock, cells: Array) -> ParsedBlock:
        """`cells` has a row for each cell of a line."""
        layout = self.layout
        indices = np.empty((len(layout.index_cells), cells.shape[1]), np.int32)
        for axis, cell in enumerate(layout.index_cells):
            self._convert_indices(block, cells[cell], layout.shape[axis], out=indices[axis])
        parts = [cells[cell] for cell in layout.value_cells]
        if np.iscomplexobj(cells) and (len(parts) == 2 or not layout.is_complex):
            raise self.file.error(
                "an entry is not a real number; write the real and imaginary parts as two numbers, "
                "in Matrix Market under a 'complex' banner",
                self._line_in(block, int(np.argmax(cells.imag.any(axis=0)))),
            )
        if len(parts) < 2:
            return ParsedBlock(block, indices, parts[0] if parts else np.ones(cells.shape[1]))
        values = np.empty(cells.shape[1], np.complex128)
        values.real, values.imag = parts
        return ParsedBlock(block, indices, values)

    def _convert_indices(self, block: TextBlock, written: Array, length: int, out: Array) -> None:
        lowest, highest = self.layout.first_index, self.layout.first_index + length - 1
        with np.errstate(invalid="ignore"):
            out[:] = written.real
        is_whole = out == written
        if out.size and not (is_whole.all() and lowest <= out.min() and out.max() <= highest):
            wrong = int(np.argmin(is_whole & (lowest <= out) & (out <= highest)))
            advice = "; is the file zero-based?" if written[wrong] == 0 else ""
            raise self.file.error(
                f"{written[wrong]:.15g} is not a row or column index from {lowest} to {highest}{advice}",
                self._line_in(block, wrong),
            )
        out -= lowest

    def _line_in(self, block: TextBlock, ordinal: int) -> int:
        lines = (line for line, text in block.lines() if _is_entry(self.layout.dialect.cells(text)))
        return next(islice(lines, ordinal, None), block.first_line)


def array_column_starts(shape: tuple[int, int], count: int) -> Array:
    """For `count` values that fill a matrix or its lower triangle, with or without the diagonal."""
    rows, columns = shape
    if count == rows * columns:
        return rows * np.arange(columns + 1)
    longest = rows if count == rows * (rows + 1) // 2 else rows - 1
    return np.concatenate([[0], np.cumsum(longest - np.arange(rows))])


def require_shape(
    file: InputFile, shape: tuple[int, int], rectangular: bool, line: int | None = None
) -> None:
    """Refuse a declared shape that no coefficient can have."""
    rows, columns = shape
    if rows != columns and not rectangular:
        raise file.error(f"the matrix is {rows}×{columns}, not square; {IF_RECTANGULAR}", line)
    if not all(0 < length <= LARGEST_SIZE for length in shape):
        raise file.error(
            f"the matrix is declared {rows}×{columns}; the size limit is 1 to {LARGEST_SIZE}", line
        )


def _is_entry(cells: list[str]) -> bool:
    return bool(cells) and (is_number(cells[0]) or is_mostly_numbers(cells))
