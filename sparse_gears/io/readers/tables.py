"""CSV and plain text tables that hold one matrix.

The body is the rows whose cells fill the commonest span of columns. A header above it and a first column
may be labels (`table_labels`), and the other lines are titles and footers. What remains must be square. That
makes those guesses safe: a row that was mistaken for anything else leaves a table that is refused. A
rectangular table has no such test, so it may have no other line that could be a row.
"""

import re
from collections import Counter

import numpy as np

from ...polynomials.labels import Labels
from ...runtime.types import Array
from .allowance import Allowance
from .dialect import BLANKS, Dialect, is_mostly_numbers
from .input_file import InputFile
from .list_header import ADD_A_HEADER
from .options import IF_RECTANGULAR, ReadOptions
from .spelling import is_number, number_fault
from .table_labels import (
    column_labels,
    find_header,
    first_cells,
    first_column_is_labels,
    first_row_is_header,
    has_corner,
    has_text_labels,
    lines_like_labels,
    repeats_labels,
)
from .table_lines import Line, read_lines
from .text import quoted

_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|mean|average)\b", re.IGNORECASE)


def read_table(file: InputFile, allowance: Allowance, options: ReadOptions) -> tuple[Array, Labels]:
    dialect, lines = read_lines(file, allowance, options.decimal, options.rectangular)
    table = _Table(file, dialect, lines, options.rectangular)
    table.refuse_stray_rows()
    table.refuse_wrong_shape()
    table.refuse_totals()
    table.refuse_entries_not_finite()
    table.refuse_labels_among_entries()
    return table.matrix, (table.row_labels, table.column_labels)


class _Table:
    """The lines, sorted into a body and a header, and the body's entries with NaN for those at fault."""

    def __init__(self, file: InputFile, dialect: Dialect, lines: list[Line], rectangular: bool) -> None:
        self._file, self._dialect, self._lines, self._rectangular = file, dialect, lines, rectangular
        body = self._find_body()
        header = self._find_header(body)
        values = np.array([self._values_after_first(row) for row in body])
        is_headed = header is not None and header.width == body[0].width
        if not (is_headed or rectangular) and first_row_is_header(body, values):
            header, body, values = body[0], body[1:], values[1:]
        self.body = body

        if first_column_is_labels(header, body, values, rectangular):
            self.row_labels: list[str] | None = first_cells(body)
            self.matrix = values
        else:
            self.row_labels = None
            self.matrix = np.hstack([[dialect.numbers(row.number, [row.first]) for row in body], values])
        width = self.matrix.shape[1]
        self.header = header if header and len(header.cells) >= width else None
        self.column_labels = column_labels(self.header, width) if self.header else None

    def _find_body(self) -> list[Line]:
        rows = [line for line in self._lines if line.is_row]
        if not rows:
            raise self._no_table_error()
        numbers_in: Counter[tuple[int, int]] = Counter()
        for row in reversed(
            rows
        ):  # Of two spans with as many numbers the lower counts, since titles are above.
            first_number = row.indent if is_number(row.first) else row.indent + 1
            numbers_in[row.span] += row.width - first_number
        ((span, count),) = numbers_in.most_common(1)
        body = [row for row in rows if row.span == span]

        header = self._find_header(body)
        if header and (has_corner(header, body) or repeats_labels(header, body)):
            return body
        # A lone number among other text is more likely a remnant than a 1×1 matrix.
        if count == 1 and (len(self._lines) > 1 or has_text_labels(body)):
            raise self._no_table_error()
        # Among rows without labels, one that begins with a word is a title, or damaged.
        return body if has_text_labels(body) else [row for row in body if is_number(row.first)]

    def _find_header(self, body: list[Line]) -> Line | None:
        above = [line for line in self._lines if line.number < body[0].number]
        return find_header(above, body, has_separators=self._dialect.separator != BLANKS)

    def _values_after_first(self, row: Line) -> Array:
        if row.values is not None:
            return row.values
        return np.array(self._dialect.numbers(row.number, row.cells[1:]))

    def refuse_stray_rows(self) -> None:
        used = {row.number for row in self.body}
        for line in self._lines:
            is_header = self.header is not None and line.cells == self.header.cells  # It may be repeated.
            if line.number not in used and not is_header and self._holds_entries(line):
                raise self._row_error(line)

    def _holds_entries(self, line: Line) -> bool:
        """Whether a line outside the body is a damaged row, and no title or footer."""
        first, last = self.body[0], self.body[-1]
        if not any(map(is_number, line.cells)) or self._is_size_line(line):
            return False
        if line.is_row and is_number(line.first):
            return True
        height, width = self.matrix.shape
        if self._rectangular or height < width:  # A row may be missing, so only a short title is safe.
            return line.number > (self.header or first).number or line.width >= first.width - 1
        is_full, is_numeric = line.width == first.width, is_mostly_numbers(line.cells)
        if first.number < line.number < last.number:
            return is_full or is_numeric
        return line.number > last.number and is_full and is_numeric

    def refuse_wrong_shape(self) -> None:
        height, width = self.matrix.shape
        if height != width and not self._rectangular:
            raise self._file.error(
                f"the table from here to line {self.body[-1].number} is {height}×{width}, not square; "
                f"{self._shape_advice()}; {IF_RECTANGULAR}",
                self.body[0].number,
            )

    def _is_size_line(self, line: Line) -> bool:
        height, width = map(str, self.matrix.shape)
        return line.number < self.body[0].number and line.cells in ([height], [height, width])

    def _shape_advice(self) -> str:
        height, width = self.matrix.shape
        if height + 1 == width and not self.row_labels:
            return "if its first column is labels, add a header with an empty first cell"
        if height == width + 1 and not self.header:
            return "if its first row is labels, remove it or begin it with #"
        if height > width and width in (3, 4):
            return f"give each coefficient a file of its own, or for a list of entries {ADD_A_HEADER}"
        if height > width + 1 and width == 2:
            return "a list of entries needs a value after each row and column"
        return "a row or column may be missing, or several coefficients be in one file"

    def refuse_totals(self) -> None:
        labelled = list(zip(self.row_labels or [], self.body, strict=False))
        if self._rectangular and self.header:
            labelled.append((self.header.cells[-1], self.header))
        for label, line in labelled:
            if _TOTAL.match(label):
                raise self._file.error(
                    f"what is labelled {quoted(label)} looks like totals; remove them", line.number
                )

    def refuse_entries_not_finite(self) -> None:
        for row, values in zip(self.body, self.matrix, strict=True):
            for entry in np.flatnonzero(~np.isfinite(values))[:1]:
                raise self._entry_error(row, row.width - len(values) + entry, self._place(row, entry))

    def refuse_labels_among_entries(self) -> None:
        suspects = lines_like_labels(self.matrix, self.body, self.header, self.row_labels, self._rectangular)
        if suspects:
            raise self._file.error(
                f"the {suspects} can be labels or entries; remove labels, or leave the first cell of their "
                "header empty; for entries, put a name before each row and above each column",
                self.body[0].number,
            )

    def _no_table_error(self) -> Exception:
        for line in self._lines:
            wrong = [column for column, cell in enumerate(line.cells, line.indent) if not is_number(cell)]
            if wrong and is_mostly_numbers(line.cells):
                return self._entry_error(line, wrong[0], "")
        return self._file.error(
            "no table of numbers found, and it is no Matrix Market, MATLAB, NumPy or PETSc file"
        )

    def _row_error(self, line: Line) -> Exception:
        """Why a line is no row of the body."""
        first = self.body[0]
        start = first.width - self.matrix.shape[1]
        if line.width <= first.width:
            for column in range(start, first.width):
                if not is_number(line.cell(column)):
                    return self._entry_error(line, column, self._place(line, column - start))
        return self._file.error(
            f"the row fills columns {line.indent + 1} to {line.width}, but line {first.number} fills "
            f"{first.indent + 1} to {first.width}; a note must begin with #",
            line.number,
        )

    def _place(self, line: Line, entry: int) -> str:
        labels = [f"row {quoted(line.first)}"] if self.row_labels else []
        labels += [f"column {quoted(self.column_labels[entry])}"] if self.column_labels else []
        return f" ({', '.join(labels)})" if labels else ""

    def _entry_error(self, line: Line, column: int, place: str) -> Exception:
        cell = line.cell(column)
        if not cell:
            return self._file.error(f"column {column + 1} is empty{place}; write 0 for a zero", line.number)
        fault = number_fault(cell, self._dialect.mark)
        return self._file.error(f"{quoted(cell)} in column {column + 1}{place} {fault}", line.number)
