"""CSV and plain text tables that hold one square matrix.

Titles, headers, labels and footers are set aside. That is safe because what remains must be
square: a data row mistaken for any of them leaves a table that is refused.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from ...runtime.types import Array
from .budget import Budget
from .input_file import InputFile
from .spelling import decimal_mark, finite_number, is_number
from .table_cells import find_separator, split_cells
from .text import quoted, read_blocks, refuse_endless_filler

_BLOCK_BYTES = 1 << 16
_LONGEST_LINE = 1 << 24
_SAMPLE_LINES = 60
_MOST_SURPLUS_LINES = 10_000
_PLAIN_CHARACTERS = {mark: re.compile(rf"[-+0-9eEij(){mark}]*") for mark in ".,"}
_SCALE_FACTOR = re.compile(r"\s*(?:\d\.0+e[-+]\d+\s*\*|Columns? \d+ (?:through|and) \d+:?)\s*")
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|mean|average)\b", re.IGNORECASE)


class _Row(NamedTuple):
    """A line of numbers after `indent` cells that are empty or a `label`."""

    line: int
    indent: int
    label: str
    values: Array

    @property
    def form(self) -> tuple[int, int]:
        return self.indent, len(self.values)


class _Text(NamedTuple):
    """Any other line, after `indent` empty cells. `flaw` says why it is no row, if it looks meant as one."""

    line: int
    indent: int
    cell_count: int
    flaw: str = ""


def read_table(file: InputFile, budget: Budget, decimal: str | None) -> Array:
    rows, texts = _Scanner(file, budget, decimal).scan()
    # A lone number among other text is more likely a remnant than a 1×1 matrix.
    if not rows or (texts and max(len(row.values) for row in rows) == len(rows) == 1):
        if flawed := next((text for text in texts if text.flaw), None):
            raise file.error(flawed.flaw, flawed.line)
        raise file.error("no table of numbers found, and it is no Matrix Market, MATLAB or NumPy file")
    body, header = _split_body(file, rows, texts)
    body = _without_numeric_labels(file, body, [text for text in texts if text.line < body[0].line] + header)
    if len(body) != len(body[0].values):
        raise _not_square(file, body, texts)
    for row in body:
        if _TOTAL.match(row.label):
            raise file.error(f"the row labelled {quoted(row.label)} looks like totals; remove them", row.line)
    return np.array([row.values for row in body])


class _Scanner:
    """Sorts the lines into rows of numbers and others."""

    def __init__(self, file: InputFile, budget: Budget, decimal: str | None) -> None:
        self._file, self._budget, self._mark = file, budget, decimal
        self._entries = 0
        lines = self._numbered_lines()
        sample = list(islice(lines, _SAMPLE_LINES))
        self._separator = find_separator([line for _, line in sample])
        self._lines = chain(sample, lines)
        self._settle_mark((number, cell) for number, line in sample for cell in self._data_cells(line))

    def scan(self) -> tuple[list[_Row], list[_Text]]:
        rows: list[_Row] = []
        texts: list[_Text] = []
        held = widest = 0
        for number, line in self._lines:
            if _SCALE_FACTOR.fullmatch(line):
                raise self._file.error(
                    f"{quoted(line)} is from MATLAB's display, which scales and splits a matrix; "
                    "write it with writematrix or save",
                    number,
                )
            if len(rows) + len(texts) > widest + _MOST_SURPLUS_LINES:
                raise self._file.error(
                    f"the table has over {len(rows) + len(texts) - 1} lines and {widest} columns, so it "
                    "is not square; a list of entries needs a Matrix Market banner and size line",
                    number,
                )
            if not any(cells := split_cells(line, self._separator)):
                continue
            item = self._classify(number, cells)
            if isinstance(item, _Text):
                texts.append(item)
                continue
            rows.append(item)
            widest, held = max(widest, len(item.values)), held + item.values.nbytes
            self._entries += len(item.values)
            self._budget.require(2 * held, f"{self._file.place(number)}: reading the table up to here")
        return rows, texts

    def _numbered_lines(self) -> Iterator[tuple[int, str]]:
        bytes_read = 0
        longest = min(_LONGEST_LINE, max(_BLOCK_BYTES, self._budget.left // 32))
        for block in read_blocks(self._file, _BLOCK_BYTES, longest):
            yield from block.lines()
            bytes_read += len(block.content)
            refuse_endless_filler(self._file, bytes_read, self._entries, block.first_line)

    def _data_cells(self, line: str) -> list[str]:
        """The cells of a line that ends as a row does. A title's "version 2.1" says nothing of the mark."""
        cells = split_cells(line, self._separator) if "." in line or "," in line else []
        return cells if len(cells) > 1 and all(map(is_number, cells[-2:])) else []

    def _settle_mark(self, cells: Iterable[tuple[int, str]]) -> None:
        # Spreadsheets write these separators where 1.500 may be fifteen hundred.
        presumed = None if self._separator in ";\t" else "."
        self._mark = self._mark or decimal_mark(self._file, cells, presumed)

    def _classify(self, line: int, cells: list[str]) -> _Row | _Text:
        empty = indent = next(index for index, cell in enumerate(cells) if cell)
        label = ""
        if indent < len(cells) - 1 and not is_number(cells[indent]):
            label, indent = cells[indent], indent + 1
        entries = cells[indent:]
        if (values := self._plain_values(entries)) is not None:
            return _Row(line, indent, label, values)
        wrong = [index for index, cell in enumerate(entries) if not is_number(cell)]
        if entries and not wrong:
            # A title such as "Version 2.1" must not settle or contradict the decimal mark.
            if label and len(entries) == 1:
                return _Text(line, empty, len(cells))
            self._settle_mark((line, cell) for cell in entries)
            numbers = [finite_number(self._file, line, cell, self._mark or ".") for cell in entries]
            return _Row(line, indent, label, np.array(numbers))
        flaw = ""
        if len(wrong) < len(entries):
            cell, column = entries[wrong[0]], indent + wrong[0] + 1
            flaw = (
                f"{quoted(cell)} in column {column} is not a number"
                if cell
                else f"column {column} is empty; write 0 for a zero"
            )
        return _Text(line, empty, len(cells), flaw)

    def _plain_values(self, cells: list[str]) -> Array | None:
        """The quick way for a row of numbers that Python itself reads."""
        joined = "".join(cells)
        if not cells or not _PLAIN_CHARACTERS[self._mark or "."].fullmatch(joined):
            return None
        if self._mark is None and "." in joined:
            return None
        try:
            convert = _plain_complex if "i" in joined or "j" in joined else float
            values = np.array([convert(cell.replace(",", ".")) for cell in cells])
        except ValueError:
            return None
        return values if np.isfinite(values).all() else None


def _plain_complex(cell: str) -> complex:
    # Python alone would take the title j, and an accountant's negative (1500), for complex numbers.
    is_imaginary = len(cell) > 1 and ("i" in cell or "j" in cell)
    return complex(cell.replace("i", "j")) if is_imaginary else float(cell)


def _split_body(file: InputFile, rows: list[_Row], texts: list[_Text]) -> tuple[list[_Row], list[_Text]]:
    """The rows of the commonest form, and a header above them that counts the columns."""
    weights: Counter[tuple[int, int]] = Counter()
    for row in rows:
        weights[row.form] += len(row.values)
    ((form, _),) = weights.most_common(1)
    body = [row for row in rows if row.form == form]
    first, last = body[0], body[-1]
    for text in texts:
        if text.flaw and first.line < text.line < last.line and text.cell_count == sum(form):
            raise file.error(text.flaw, text.line)
    if any(row.label for row in body[1:]) and not all(row.label for row in body[1:]):
        raise _stray_label(file, next(row for row in body if row.label))
    header = []
    for row in rows:
        if row.form == form:
            continue
        is_above = row.line < first.line
        if is_above and len(row.values) >= max(2, len(body)) and _counts_up(row.values):
            header = [_Text(row.line, row.indent - bool(row.label), sum(row.form))]
        elif row.label:
            if sum(row.form) == sum(form) and len(body) < form[1]:
                raise _stray_label(file, row)
        elif not (is_above and len(row.values) <= 2 and all(row.values == len(body))):  # a size line
            raise file.error(
                f"the row has {len(row.values)} numbers from column {row.indent + 1} on, but "
                f"line {first.line} has {form[1]} from column {form[0] + 1} on",
                row.line,
            )
    return body, header


def _without_numeric_labels(file: InputFile, body: list[_Row], above: list[_Text]) -> list[_Row]:
    """Drop a first column or row that only counts, as pandas and R write them.

    An empty corner above the column proves it to be labels; otherwise only the shape suggests so.
    """
    first, (indent, width) = body[0], body[0].form
    if width > 2 and _counts_up(np.array([row.values[0] for row in body])):
        has_corner = any(text.indent == indent + 1 and text.cell_count == indent + width for text in above)
        has_header = any(text.cell_count >= len(body) for text in above)
        if has_corner or (has_header and width == len(body) + 1):
            if not has_corner:
                file.warn("the first column counts the rows, so it is taken as their labels", first.line)
            return [row._replace(values=row.values[1:]) for row in body]
    if len(body) == width + 1 > 2 and _counts_up(first.values):
        if first.label or not body[1].label:
            file.warn("the first row counts the columns, so it is taken as their labels", first.line)
        return body[1:]
    return body


def _stray_label(file: InputFile, row: _Row) -> Exception:
    return file.error(f"{quoted(row.label)} in column {row.indent} is not a number", row.line)


def _counts_up(values: Array) -> bool:
    return any(np.array_equal(values, np.arange(start, start + len(values))) for start in (0, 1))


def _not_square(file: InputFile, body: list[_Row], texts: list[_Text]) -> Exception:
    height, width = len(body), len(body[0].values)
    if height < width:
        for text in texts:
            if text.flaw and text.cell_count >= width:
                return file.error(text.flaw, text.line)
    if width in (3, 4) and height > width + 1 and all(np.all(row.values[:2].real % 1 == 0) for row in body):
        hint = "a list of entries needs a Matrix Market banner and size line"
    elif height > width and height % width == 0:
        hint = "give each coefficient a file of its own"
    else:
        hint = "is a row or column missing, or one too many?"
    return file.error(
        f"the table from here to line {body[-1].line} is {height}×{width}, not square; {hint}", body[0].line
    )
