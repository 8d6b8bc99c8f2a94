"""How a text file is written: the separator between its cells, and the decimal mark of its numbers."""

import cmath
import csv
import re
from collections.abc import Iterable, Sequence
from itertools import chain

from .input_file import InputFile
from .spelling import decimal_mark, is_number, parse_number

BLANKS = " "
_SEPARATORS = (",", ";", "|", BLANKS, "\t")
# The sample that a dialect is told from: more lines than a title takes, and the first few cells of each.
SAMPLE_LINES = 60
_SAMPLE_CHARACTERS = 400
_SAMPLE_CELLS = 7
_PLAIN_CHARACTERS = {mark: re.compile(rf"[-+0-9eEij(){mark}]*") for mark in ".,"}
# A comment fills its line, or follows the cells. A spreadsheet's #DIV/0! and #N/A are damaged cells instead.
_NO_DAMAGED_CELL = r"(?!#[A-Z/0]+[!?]|#N/A)"
_COMMENT = re.compile(
    rf'^[\s"]*{_NO_DAMAGED_CELL}(?:[#%!]|//)|(?:\s[#%!]\s|(?<=\d)\s+{_NO_DAMAGED_CELL}[#%!][A-Za-z])[^"]*$'
)
# A row as MATLAB and Python print it, such as `A = [1 2;` or `[[1, 2],`.
_BRACKETED_ROW = re.compile(r"\s*+(?:(?:\w+\s*=\s*)?\[[\[\s]*+)?([^\[\]]*+)[\]\s,;]*")
# Between blanks, a cell may still hold some: in parentheses, or as in MATLAB's 1 + 2i.
_BLANK_SEPARATED_CELL = re.compile(r"\([^()]*\)(?!\S)|\S+ +[-+] +\S+(?:[ijIJ]|im)(?!\S)|\S+")
# Fortran writes a complex number as (1.5,2), and does not quote it.
_FORTRAN_COMPLEX = re.compile(r"(?<![^\s,;|])\([-+\s\d.,;eEdD]*\)(?=\s*(?:[,;|\t]|$))")

Number = float | complex


class Dialect:
    """The separator and the decimal mark of one file, told from a `sample` of its first numbered lines.

    `mark` stays None until a number shows it. `width` is the number of cells on a line, if a banner says it.
    """

    def __init__(
        self, file: InputFile, sample: Sequence[tuple[int, str]], mark: str | None, width: int | None = None
    ) -> None:
        self._file, self._sample, self.mark = file, sample, mark
        self.separator = _find_separator([text for _, text in sample], width)
        # Spreadsheets write these separators where 1.500 may be fifteen hundred. They write no banner.
        self.presumed_mark = None if self.separator in ";\t" and not width else "."

    def cells(self, text: str, following: Iterable[str] = ()) -> list[str]:
        """A quoted cell that is open at the end of `text` goes on in the `following` lines."""
        return _split_cells(text, self.separator, following)

    def settle_mark(self) -> None:
        """By the sample. Not on construction, since it refuses an ambiguous number in any kind of file."""
        rows = ((line, self.cells(text)) for line, text in self._sample if "." in text or "," in text)
        # A title's "version 2.1" says nothing of the mark.
        cells = ((line, cell) for line, row in rows if all(map(is_number, row[-2:])) for cell in row)
        self.mark = self.mark or decimal_mark(self._file, cells, self.presumed_mark)

    def numbers(self, line: int, cells: list[str]) -> list[Number]:
        """The values of cells in any spelling, with NaN for a cell that is no number."""
        if (plain := self.plain_numbers(cells)) is not None:
            return plain
        self.mark = self.mark or decimal_mark(
            self._file, ((line, cell) for cell in cells), self.presumed_mark
        )
        values = (parse_number(cell, self.mark or ".") for cell in cells)
        return [cmath.nan if value is None else value for value in values]

    def plain_numbers(self, cells: list[str]) -> list[Number] | None:
        """The quick way, for finite numbers that Python itself reads. Otherwise None."""
        joined = "".join(cells)
        if not _PLAIN_CHARACTERS[self.mark or "."].fullmatch(joined) or (self.mark is None and "." in joined):
            return None
        convert = _plain_complex if "i" in joined or "j" in joined else float
        if "," in joined:
            cells = [cell.replace(",", ".") for cell in cells]
        try:
            values: list[Number] = list(map(convert, cells))
        except ValueError:
            return None
        return values if cmath.isfinite(sum(values)) else None


def is_mostly_numbers(cells: list[str]) -> bool:
    """Such a line holds entries, if perhaps damaged ones, and is never skipped as a title."""
    return 2 * sum(map(is_number, cells)) > len(cells)


def without_comment(line: str) -> str:
    may_have_one = "#" in line or "%" in line or "!" in line or "//" in line  # much quicker than the search
    comment = _COMMENT.search(line) if may_have_one else None
    return line[: comment.start()] if comment else line


def _plain_complex(cell: str) -> complex:
    # Python alone would take the title j, and an accountant's negative (1500), for complex numbers.
    is_imaginary = len(cell) > 1 and ("i" in cell or "j" in cell)
    return complex(cell.replace("i", "j")) if is_imaginary else float(cell)


def _split_cells(line: str, separator: str, following: Iterable[str] = ()) -> list[str]:
    """The stripped cells of a line, without a comment and without empty cells at the end."""
    line = without_comment(line)
    may_be_source_code = "[" in line or "]" in line or (separator != ";" and line.rstrip().endswith(";"))
    if may_be_source_code and (row := _BRACKETED_ROW.fullmatch(line)):
        line = row[1].rstrip().rstrip(",;")
    if '"' in line:
        cells = _split_quoted(line, separator, following)
    elif separator == BLANKS:
        has_blanks_inside = "(" in line or " + " in line or " - " in line
        return _BLANK_SEPARATED_CELL.findall(line) if has_blanks_inside else line.split()
    elif "(" in line:
        cells = _split_quoted(_FORTRAN_COMPLEX.sub(r'"\g<0>"', line), separator, ())
    else:
        cells = line.split(separator)
    cells = list(map(str.strip, cells))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _split_quoted(line: str, separator: str, following: Iterable[str]) -> list[str]:
    lines: Iterable[str] = chain([line], following)
    if separator == BLANKS:
        lines = (text.replace("\t", " ").strip() for text in lines)
    try:
        return next(csv.reader((text + "\n" for text in lines), delimiter=separator, skipinitialspace=True))
    except csv.Error:  # a cell too long to be a number or a label
        return [line]


def _find_separator(lines: Sequence[str], width: int | None) -> str:
    """The one that gives lines of the known width, then makes numbers of the most text, then most numbers."""
    starts = [line[:_SAMPLE_CHARACTERS] for line in lines]

    def score(separator: str) -> tuple[int, int, int]:
        rows = [_split_cells(start, separator) for start in starts]
        # In "1, 2, 0.5" the commas must not count for blanks, as the marks of numbers without decimals.
        numbers = ["".join(cell.split()).rstrip(",") for row in rows for cell in row if is_number(cell)]
        return (
            sum(len(row) == width for row in rows),
            sum(len(number) + 1 for number in numbers),
            len(numbers),
        )

    text = "".join(starts)
    present = [separator for separator in _SEPARATORS if separator in text or separator == BLANKS]
    best = max(present, key=score) if len(present) > 1 else BLANKS
    return "\t" if best == BLANKS and not width and _is_tab_separated(lines) else best


def _is_tab_separated(lines: Sequence[str]) -> bool:
    """Whether single tabs divide most lines into numbers, after a label that may hold blanks."""
    rows = [_split_cells(line, "\t")[1 : 1 + _SAMPLE_CELLS] for line in lines if "\t" in line]
    return 2 * sum(bool(cells) and all(map(is_number, cells)) for cells in rows) > len(rows) > 1
