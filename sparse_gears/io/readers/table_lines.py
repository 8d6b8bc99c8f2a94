"""The lines of a text table, split into cells and held against the memory limit as they arrive."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from ...runtime.types import Array
from .allowance import Allowance
from .dialect import SAMPLE_LINES, Dialect
from .input_file import InputFile
from .spelling import is_number
from .text import quoted, read_blocks, refuse_endless_filler

_BLOCK_BYTES = 1 << 16  # small beside any memory limit
_LONGEST_LINE = 1 << 24  # half a million entries in full precision; no memory holds that table
_BYTES_PER_CHARACTER = 32  # of a line, while each of its cells is a Python string
_BYTES_PER_STRING = 64  # beside its characters
_MOST_SURPLUS_LINES = 10_000  # beyond the number of columns; more than titles and footers explain
_MATLAB_DISPLAY = re.compile(r"\s*(?:\d\.0+e[-+]\d+\s*\*|Columns? \d+ (?:through|and) \d+:?)\s*")


class Line(NamedTuple):
    """A line that is no comment. Its cells fill the columns from `indent` to `width`, counted from 0."""

    number: int
    indent: int
    width: int
    cells: list[str]
    """From `indent` on. If `values` holds those after the first, only the first and the last may be kept."""
    values: Array | None
    is_row: bool
    """Whether it holds numbers, after a first cell that may be a label."""

    @property
    def span(self) -> tuple[int, int]:
        return self.indent, self.width

    @property
    def first(self) -> str:
        return self.cells[0]

    @property
    def is_complete(self) -> bool:
        return len(self.cells) == self.width - self.indent

    def cell(self, column: int) -> str:
        """For a number that was not kept, the last one stands in."""
        if not self.indent <= column < self.width:
            return ""
        return self.cells[min(column - self.indent, len(self.cells) - 1)]


def read_lines(
    file: InputFile, allowance: Allowance, decimal: str | None, rectangular: bool
) -> tuple[Dialect, list[Line]]:
    lines: list[Line] = []
    texts = _numbered_texts(file, allowance, lines)
    sample = list(islice(texts, SAMPLE_LINES))
    dialect = Dialect(file, sample, decimal)
    dialect.settle_mark()
    texts = chain(sample, texts)
    kinds: set[tuple[int, int, bool]] = set()
    needed = widest = 0
    for number, text in texts:
        if _MATLAB_DISPLAY.fullmatch(text):
            raise file.error(
                f"{quoted(text)} is from MATLAB's display, which scales and splits a matrix; "
                "write it with writematrix or save",
                number,
            )
        if not (cells := dialect.cells(text, (following for _, following in texts))):
            continue
        line = _classified(dialect, number, cells)
        kind = *line.span, is_number(line.first)
        if line.values is not None and kind in kinds:  # The first row of its kind may be a header.
            line = line._replace(cells=[line.first, line.cells[-1]])
        if line.is_row:
            kinds.add(kind)
            widest = max(widest, line.width)
        lines.append(line)
        needed += sum(_BYTES_PER_STRING + len(cell) for cell in line.cells)
        needed += 2 * (8 * line.width if line.values is None else line.values.nbytes)  # also in the matrix
        allowance.require(needed, f"{file.place(number)}: reading the table up to here")
        if len(lines) > widest + _MOST_SURPLUS_LINES and not rectangular:
            raise file.error(
                f"the table has {len(lines)} lines so far and {widest} columns, not square", number
            )
    return dialect, lines


def _numbered_texts(file: InputFile, allowance: Allowance, lines: list[Line]) -> Iterator[tuple[int, str]]:
    """`lines` is what the caller has found so far, which tells a long table from endless filler."""
    longest = min(_LONGEST_LINE, max(_BLOCK_BYTES, allowance.left // _BYTES_PER_CHARACTER))
    bytes_read = entries = counted = 0
    for block in read_blocks(file, _BLOCK_BYTES, longest):
        yield from block.lines()
        bytes_read += len(block.content)
        entries += sum(line.width for line in lines[counted:] if line.is_row)
        counted = len(lines)
        refuse_endless_filler(file, bytes_read, entries, block.first_line)


def _classified(dialect: Dialect, number: int, cells: list[str]) -> Line:
    indent = next(column for column, cell in enumerate(cells) if cell)
    others = cells[indent + 1 :]
    plain = dialect.plain_numbers(others) if others else None
    is_row = plain is not None or all(map(is_number, others or cells[indent:]))
    return Line(
        number, indent, len(cells), cells[indent:], None if plain is None else np.array(plain), is_row
    )
