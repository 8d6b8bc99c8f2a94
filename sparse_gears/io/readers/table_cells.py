"""How a text table is written: the separator between its cells, and the decimal mark of its numbers."""

import csv
import re
from collections.abc import Iterable, Sequence

import numpy as np

from ...runtime.types import Array
from .input_file import InputFile
from .spelling import decimal_mark, finite_number, is_number

BLANKS = " "
_SEPARATORS = (",", ";", "|", BLANKS, "\t")
# The sample that a dialect is told from: more lines than a title takes, and the first few cells of each.
SAMPLE_LINES = 60
_SAMPLE_CHARACTERS = 400
_SAMPLE_CELLS = 7
_PLAIN_CHARACTERS = {mark: re.compile(rf"[-+0-9eEij(){mark}]*") for mark in ".,"}
# A spreadsheet's #DIV/0! and #N/A are damaged cells, not comments.
_COMMENT = re.compile(r"^[\s\"]*(?!#[A-Z/0]+[!?]|#N/A)(?:[#%!]|//)|\s[#%]\s")
# Between blanks, a cell may still hold some: in quotes, in parentheses, or as in MATLAB's 1 + 2i.
_BLANK_SEPARATED_CELL = re.compile(r'"([^"]*)"|(\([^()]*\)(?!\S)|\S+ +[-+] +\S+(?:[ijIJ]|im)(?!\S)|\S+)')
_PARENTHESISED_PAIR = re.compile(r"(\([^()\"]*\))")


class Dialect:
    """The separator and the decimal mark of one file, told from a `sample` of its first numbered lines.

    `mark` stays None until a number shows it.
    """

    def __init__(self, file: InputFile, sample: Sequence[tuple[int, str]], mark: str | None) -> None:
        self._file, self.mark = file, mark
        self.separator = _find_separator([text for _, text in sample])
        self._sample = sample

    def cells(self, text: str) -> list[str]:
        return _split_cells(text, self.separator)

    def numbers(self, line: int, cells: list[str]) -> Array:
        """The values of cells in any spelling. What is not a finite number is refused."""
        if self.mark is None:
            self.settle_mark_by_sample()
            self._settle_mark((line, cell) for cell in cells)
        return np.array([finite_number(self._file, line, cell, self.mark or ".") for cell in cells])

    def settle_mark_by_sample(self) -> None:
        """Not done on construction: it refuses an ambiguous number, in a file that may be no table."""
        sample, self._sample = self._sample, []
        self._settle_mark((number, cell) for number, text in sample for cell in self._data_cells(text))

    def plain_numbers(self, cells: list[str]) -> Array | None:
        """The quick way, for finite numbers that Python itself reads. Otherwise None."""
        joined = "".join(cells)
        if not _PLAIN_CHARACTERS[self.mark or "."].fullmatch(joined) or (self.mark is None and "." in joined):
            return None
        convert = _plain_complex if "i" in joined or "j" in joined else float
        try:
            values = np.array([convert(cell.replace(",", ".")) for cell in cells])
        except ValueError:
            return None
        return values if np.isfinite(values).all() else None

    def _data_cells(self, text: str) -> list[str]:
        """The cells of a line that ends as a row does. A title's "version 2.1" says nothing of the mark."""
        cells = self.cells(text) if "." in text or "," in text else []
        return cells if len(cells) > 1 and all(map(is_number, cells[-2:])) else []

    def _settle_mark(self, cells: Iterable[tuple[int, str]]) -> None:
        # Spreadsheets write these separators where 1.500 may be fifteen hundred.
        presumed = None if self.separator in ";\t" else "."
        self.mark = self.mark or decimal_mark(self._file, cells, presumed)


def _plain_complex(cell: str) -> complex:
    # Python alone would take the title j, and an accountant's negative (1500), for complex numbers.
    is_imaginary = len(cell) > 1 and ("i" in cell or "j" in cell)
    return complex(cell.replace("i", "j")) if is_imaginary else float(cell)


def without_comment(line: str) -> str:
    may_have_one = "#" in line or "%" in line or "!" in line or "//" in line  # much quicker than the search
    comment = _COMMENT.search(line) if may_have_one else None
    return line[: comment.start()] if comment else line


def _split_cells(line: str, separator: str) -> list[str]:
    """The stripped cells of a line, without a comment and without empty cells at the end."""
    line = without_comment(line)
    if "[" in line or "]" in line or (separator != ";" and line.rstrip().endswith(";")):
        line = _without_brackets(line)
    if separator == BLANKS:
        if any(sign in line for sign in ('"', "(", " + ", " - ")):
            return [(quoted or plain).strip() for quoted, plain in _BLANK_SEPARATED_CELL.findall(line)]
        return line.split()
    if "(" in line and '"' not in line:
        line = _PARENTHESISED_PAIR.sub(r'"\1"', line)
    cells = [
        cell.strip() for cell in (_split_quoted(line, separator) if '"' in line else line.split(separator))
    ]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _find_separator(lines: Sequence[str]) -> str:
    """The separator that makes numbers of the most text; among equals, the most numbers."""

    def score(separator: str) -> tuple[int, int]:
        cells = [cell for line in lines for cell in _split_cells(line[:_SAMPLE_CHARACTERS], separator)]
        # In "1, 2, 0.5" the commas must not count for blanks, as the marks of numbers without decimals.
        numbers = ["".join(cell.split()).rstrip(",") for cell in cells if is_number(cell)]
        return sum(len(number) + 1 for number in numbers), len(numbers)

    best = max(_SEPARATORS, key=score)
    return "\t" if best == BLANKS and _is_tab_separated(lines) else best


def _is_tab_separated(lines: Sequence[str]) -> bool:
    """Whether single tabs divide most lines into numbers, after a label that may hold blanks."""
    rows = [_split_cells(line, "\t")[1 : 1 + _SAMPLE_CELLS] for line in lines if "\t" in line]
    return 2 * sum(bool(cells) and all(map(is_number, cells)) for cells in rows) > len(rows) > 1


def _without_brackets(line: str) -> str:
    """The bare numbers of a row as MATLAB and Python print it, such as `A = [1 2;` or `[[1, 2],`."""
    return re.sub(r"^\s*(?:\w+\s*=\s*)?\[[\[\s]*", "", line).rstrip().rstrip(",;").rstrip("] ")


def _split_quoted(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # a cell too long to be a number
        return [line]
