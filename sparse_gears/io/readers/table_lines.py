"""The lines of a text table, sorted into rows of numbers and captions."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple

from ...runtime.types import Array
from .allowance import Allowance
from .input_file import InputFile
from .spelling import is_number
from .table_cells import SAMPLE_LINES, Dialect
from .text import quoted, read_blocks, refuse_endless_filler

_BLOCK_BYTES = 1 << 16  # small beside any memory limit
_LONGEST_LINE = 1 << 24  # half a million entries in full precision; no memory holds that table
_BYTES_PER_CHARACTER = 32  # of a line, while each of its cells is a Python string
_BYTES_PER_CELL = 64  # of a caption, which is kept as Python strings
_MOST_SURPLUS_LINES = 10_000  # beyond the number of columns; more than titles and footers explain
_MATLAB_DISPLAY = re.compile(r"\s*(?:\d\.0+e[-+]\d+\s*\*|Columns? \d+ (?:through|and) \d+:?)\s*")


class Row(NamedTuple):
    """A line of numbers. They begin after `indent` cells, which are empty but for a `label` in the last."""

    line: int
    indent: int
    label: str
    values: Array

    @property
    def span(self) -> range:
        """The columns of the file that the numbers stand in, counted from 0."""
        return range(self.indent, self.indent + len(self.values))


class Caption(NamedTuple):
    """Any other line: a title, a header or a footer. If it may be a damaged row, `flaw` says why."""

    line: int
    cells: list[str]
    flaw: str = ""

    @property
    def indent(self) -> int:
        return _count_empty(self.cells)


def sorted_lines(
    file: InputFile, allowance: Allowance, decimal: str | None
) -> tuple[list[Row], list[Caption]]:
    """All lines but comments and empty ones, held against the memory limit as they arrive."""
    rows: list[Row] = []
    captions: list[Caption] = []
    needed = widest = 0
    lines = _numbered_lines(file, allowance, rows)
    sample = list(islice(lines, SAMPLE_LINES))
    dialect = Dialect(file, sample, decimal)
    for number, text in chain(sample, lines):
        if _MATLAB_DISPLAY.fullmatch(text):
            raise file.error(
                f"{quoted(text)} is from MATLAB's display, which scales and splits a matrix; "
                "write it with writematrix or save",
                number,
            )
        if not any(cells := dialect.cells(text)):
            continue
        line = _classified(dialect, number, cells)
        if isinstance(line, Row):
            rows.append(line)
            widest = max(widest, len(line.values))
            needed += 2 * line.values.nbytes  # the row, and its place in the matrix
        else:
            captions.append(line)
            needed += len(text) + _BYTES_PER_CELL * len(cells)
        allowance.require(needed, f"{file.place(number)}: reading the table up to here")
        if (count := len(rows) + len(captions)) > widest + _MOST_SURPLUS_LINES:
            raise file.error(f"the table has {count} lines so far and {widest} columns, not square", number)
    return rows, captions


def _numbered_lines(file: InputFile, allowance: Allowance, rows: list[Row]) -> Iterator[tuple[int, str]]:
    """`rows` is what the caller has found so far, which tells a long table from endless filler."""
    longest = min(_LONGEST_LINE, max(_BLOCK_BYTES, allowance.left // _BYTES_PER_CHARACTER))
    bytes_read = entries = counted = 0
    for block in read_blocks(file, _BLOCK_BYTES, longest):
        yield from block.lines()
        bytes_read += len(block.content)
        entries += sum(len(row.values) for row in rows[counted:])
        counted = len(rows)
        refuse_endless_filler(file, bytes_read, entries, block.first_line)


def _classified(dialect: Dialect, line: int, cells: list[str]) -> Row | Caption:
    label, indent = "", _count_empty(cells)
    if indent < len(cells) - 1 and not is_number(cells[indent]):
        label, indent = cells[indent], indent + 1
    entries = cells[indent:]
    if (values := dialect.plain_numbers(entries)) is not None:
        return Row(line, indent, label, values)

    wrong_columns = [column for column, cell in enumerate(entries, indent) if not is_number(cell)]
    if len(wrong_columns) == len(entries):
        return Caption(line, cells)
    if wrong_columns:
        return Caption(line, cells, cell_flaw(cells[wrong_columns[0]], wrong_columns[0]))
    if label and len(entries) == 1:  # "Version 2.1" must not settle or contradict the decimal mark
        return Caption(line, cells)
    return Row(line, indent, label, dialect.numbers(line, entries))


def cell_flaw(cell: str, column: int) -> str:
    """Why this cell, in a column counted from 0, is no entry."""
    if cell:
        return f"{quoted(cell)} in column {column + 1} is not a number"
    return f"column {column + 1} is empty; write 0 for a zero"


def _count_empty(cells: list[str]) -> int:
    return next(index for index, cell in enumerate(cells) if cell)
