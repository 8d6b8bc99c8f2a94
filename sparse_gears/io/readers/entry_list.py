"""Lists of entries "row column value" as a stream, in bounded memory.

Such a file rarely states its size, or whether it counts from 0 or 1. So it is read twice: a survey finds
those out, and then `chunks` gives the entries as a Matrix Market file does.
"""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...polynomials.checks import LARGEST_SIZE
from ...runtime.types import Array
from .allowance import Allowance
from .entry_list_layout import ListLayout, is_mostly_numbers
from .input_file import InputFile
from .matrix_market import LONGEST_LINE
from .spelling import is_number
from .table_cells import BLANKS
from .text import Block, quoted, read_blocks, refuse_endless_filler

_COMPILED_FROM_BYTES = 200_000  # a shorter file is parsed in Python sooner than the compiled parser is loaded
_LARGEST_BLOCK = 1 << 18  # one unusual line, such as a footer, sends its whole block the slow way
_BYTES_PER_ENTRY = 28  # the least that `load` takes for an entry
_MOST_STACKED_ROWS = 24  # six 4×4 coefficients, one under another; a longer table of whole numbers is a list


class _Entries(NamedTuple):
    """Those of one block, with their indices as they are written."""

    block: Block
    rows: Array
    columns: Array
    values: Array


class EntryList:
    """A surveyed list. With a `allowance`, the survey stops at a list too long to be loaded."""

    is_pattern = False

    def __init__(
        self, file: InputFile, layout: ListLayout, chunk_bytes: int, allowance: Allowance | None = None
    ) -> None:
        self.file, self._layout = file, layout
        self.chunk_bytes = min(chunk_bytes, _LARGEST_BLOCK)
        declaration = layout.declaration
        self.symmetry = "symmetric" if declaration and declaration.is_symmetric else "general"
        if header := layout.roles.unclear_header:
            raise file.error(
                f"{quoted(header)} heads four columns, but a list of entries holds one matrix, as "
                "'row column value' or 'row column real imag'"
            )
        layout.dialect.settle_mark_by_sample()
        survey = _Survey()
        for entries in self._parsed_blocks():
            survey.add(entries)
            if allowance:
                place = file.place(entries.block.first_line + entries.block.line_count - 1)
                advice = "`sparse-gears convert` reads it in pieces"
                allowance.require(
                    _BYTES_PER_ENTRY * survey.count, f"{place}: reading the list up to here", advice
                )
        if declaration and declaration.entry_count != survey.count:
            raise file.error(
                f"it lists {survey.count} entries but declares {declaration.entry_count}; is it cut short?"
            )
        self._first_index = 0 if survey.has_index_zero else 1
        last_index = declaration.size if declaration else max(survey.last_row, survey.last_column)
        self.size = last_index + 1 - self._first_index
        self.declared_entries = survey.count
        self.dtype = np.dtype(np.complex128 if survey.is_complex else np.float64)
        if not layout.is_certain:
            self._doubt_the_first_line(survey)
        if not declaration:
            self._voice_doubts(survey)

    def chunks(self) -> Iterator[tuple[Array, Array, Array]]:
        """Zero-based `(rows, columns, values)`. Zeros are dropped: one that sets the size is no duplicate."""
        count = 0
        for _, rows, columns, values in self._parsed_blocks():
            count += len(values)
            rows, columns = rows - self._first_index, columns - self._first_index
            is_inside = min(rows.min(), columns.min()) >= 0 and max(rows.max(), columns.max()) < self.size
            if count > self.declared_entries or not is_inside:
                break
            kept = values != 0
            yield rows[kept], columns[kept], values[kept].astype(self.dtype, copy=False)
        else:
            if count == self.declared_entries:
                return
        raise self.file.error("the file changed while it was read")

    def line_of(self, row: int, column: int, occurrence: int = 0) -> int | None:
        """Where an entry is listed. It reads the file again, so it is for messages only."""
        for block, rows, columns, values in self._parsed_blocks():
            is_there = (rows == row + self._first_index) & (columns == column + self._first_index)
            matches = np.flatnonzero(is_there & (values != 0))
            if occurrence < len(matches):
                return self._line_in(block, int(matches[occurrence]))
            occurrence -= len(matches)
        return None

    def _doubt_the_first_line(self, survey: "_Survey") -> None:
        file, line = self.file, self._layout.first_line
        row, column, value = survey.first
        spans_the_rest = survey.count > 1 and (row, column) == (survey.last_row, survey.last_column)
        if spans_the_rest and value.real >= 1 and value == round(value.real):
            doubt = (
                "the first line looks like the size line of a Matrix Market file; if it is, the banner is "
                "missing, and if it is an entry, add the header 'row column value'"
            )
            if value == survey.count - 1 or file.is_named_as_market:
                raise file.error(doubt, line)
            file.warn(doubt, line)
        elif survey.first in [(0, 1, 2), (0, 1, 2 + 3j)]:  # pandas's names for unnamed columns
            file.warn("the first line is read as an entry, but may be the columns' labels", line)

    def _voice_doubts(self, survey: "_Survey") -> None:
        """What else a file that declares no size may mean, in one warning."""
        layout, doubts = self._layout, []
        ends_in_fractions = len(layout.roles.cells) == 3 and not survey.has_whole_values
        if layout.may_be_a_table and not ends_in_fractions and survey.last_row != survey.last_column:
            raise self.file.error(
                f"it is not square, as a {survey.count}×{layout.cell_count} table or as a list of entries; "
                "if it is a list, add the header 'row column value', or 'row column real imag'",
                layout.first_line,
            )
        if not layout.is_certain:
            if layout.may_be_a_table or (survey.has_whole_values and survey.count <= _MOST_STACKED_ROWS):
                doubts.append(f"it may be meant as a {survey.count}×{layout.cell_count} table, not square")
            if len(layout.roles.cells) == 4 and survey.has_three_indices:
                doubts.append("its third column is read as real parts, but may be another index")
        if survey.last_row != survey.last_column:
            doubts.append(f"its rows end at {survey.last_row} and its columns at {survey.last_column}")
        if survey.has_lower != survey.has_upper:
            doubts.append("it lists only one triangle, which is not mirrored")
        if doubts:
            size = self.size
            self.file.warn(f"read as a list of the entries of a {size}×{size} matrix; {'; '.join(doubts)}")

    def _parsed_blocks(self) -> Iterator[_Entries]:
        """Words end the list, since a second list after them would be added to the first."""
        first_line, is_large = self._layout.first_line, self.file.stored_bytes >= _COMPILED_FROM_BYTES
        footer: tuple[int, str] | None = None
        count = bytes_read = 0
        for block in read_blocks(self.file, self.chunk_bytes, LONGEST_LINE):
            if block.first_line + block.line_count <= first_line:
                continue
            if block.first_line < first_line:
                block = block.after(first_line - 1)
            table = self._parse_quickly(block) if is_large and not footer else None
            if table is None:
                table, footer = self._parse_carefully(block, footer)
            count, bytes_read = count + len(table), bytes_read + len(block.content)
            refuse_endless_filler(self.file, bytes_read, count, block.first_line)
            if len(table):
                yield self._entries(block, table)

    def _parse_quickly(self, block: Block) -> Array | None:
        """A row for each line, if all are plain real numbers."""
        from .text_numbers import POWERS_OF_FIVE, parse_lines

        dialect, width = self._layout.dialect, self._layout.cell_count
        separator, content = dialect.separator.encode(), block.content.replace(b'"', b"")
        if dialect.mark == dialect.separator or (dialect.mark is None and b"." in content):
            return None
        text = np.frombuffer(content.replace(separator, b" "), np.uint8)
        no_indices, bits = (
            np.empty((0, block.line_count), np.int32),
            np.empty((block.line_count, width), np.uint64),
        )
        count = parse_lines(text, ord(dialect.mark or "."), 0, POWERS_OF_FIVE, no_indices, bits)
        has_all_separators = dialect.separator == BLANKS or content.count(separator) == (width - 1) * count
        return bits[:count].view(np.float64) if count >= 0 and has_all_separators else None

    def _parse_carefully(
        self, block: Block, footer: tuple[int, str] | None
    ) -> tuple[Array, tuple[int, str] | None]:
        """A row for each line, and the first line of words in this block or an earlier one."""
        dialect, width = self._layout.dialect, self._layout.cell_count
        table, count = np.empty((block.line_count, width)), 0
        for line, text in block.lines():
            if not any(cells := dialect.cells(text)):
                continue
            if not (is_number(cells[0]) or is_mostly_numbers(cells)):
                footer = footer or (line, text)
                continue
            if footer:
                raise self.file.error(
                    f"{quoted(footer[1])} interrupts the list of entries; give each matrix a file of its own",
                    footer[0],
                )
            if len(cells) != width or not all(cells):
                first_line = self._layout.first_line
                raise self.file.error(f"{quoted(text)} is not {width} numbers, as line {first_line} is", line)
            numbers = dialect.plain_numbers(cells)
            numbers = dialect.numbers(line, cells) if numbers is None else numbers
            table = table.astype(np.result_type(table, numbers), copy=False)
            table[count] = numbers
            count += 1
        return table[:count], footer

    def _entries(self, block: Block, table: Array) -> _Entries:
        rows, columns, *parts = (table[:, cell] for cell in self._layout.roles.cells)
        declaration = self._layout.declaration
        lowest, highest = (1, declaration.size) if declaration else (0, LARGEST_SIZE - 1)
        for indices in rows, columns:
            is_index = indices == np.clip(np.round(indices.real), lowest, highest)
            if not is_index.all():
                wrong = int(np.argmin(is_index))
                raise self.file.error(
                    f"{indices[wrong]:.15g} is not a row or column index from {lowest} to {highest}",
                    self._line_in(block, wrong),
                )
        if len(parts) == 2 and np.iscomplexobj(table):
            raise self.file.error(
                "a complex number stands where a real or imaginary part belongs",
                self._line_in(block, int(np.argmax(table.imag.any(axis=1)))),
            )
        values = parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]
        return _Entries(block, rows.real.astype(np.int32), columns.real.astype(np.int32), values)

    def _line_in(self, block: Block, ordinal: int) -> int:
        lines = (line for line, text in block.lines() if any(self._layout.dialect.cells(text)))
        return next(islice(lines, ordinal, None), block.first_line)


class _Survey:
    """What one pass over the entries shows."""

    def __init__(self) -> None:
        self.count = self.last_row = self.last_column = 0
        self.first: tuple[int, int, complex] = 0, 0, math.nan
        self.has_index_zero = self.has_lower = self.has_upper = self.is_complex = False
        self.has_whole_values = self.has_three_indices = True

    def add(self, entries: _Entries) -> None:
        _, rows, columns, values = entries
        if self.count == 0:
            self.first = int(rows[0]), int(columns[0]), complex(values[0])
        self.count += len(values)
        self.last_row = max(self.last_row, int(rows.max()))
        self.last_column = max(self.last_column, int(columns.max()))
        self.has_index_zero |= not (rows.all() and columns.all())
        self.has_lower |= bool(np.any(rows > columns))
        self.has_upper |= bool(np.any(rows < columns))
        self.is_complex |= np.iscomplexobj(values)
        self.has_whole_values &= bool(np.all(values == np.trunc(values.real) + 1j * np.trunc(values.imag)))
        self.has_three_indices &= bool(np.all(values.real == np.abs(np.trunc(values.real))))
