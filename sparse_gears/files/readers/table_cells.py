"""Splitting the lines of a text table into cells."""

import csv
import re
from collections.abc import Sequence

from .spelling import is_number

BLANKS = " "
_SEPARATORS = (",", ";", "|", BLANKS, "\t")
_SAMPLE_CHARACTERS = 400
# A spreadsheet's #DIV/0! and #N/A are damaged cells, not comments.
_COMMENT = re.compile(r"^[\s\"]*(?!#[A-Z/0]+[!?]|#N/A)(?:[#%!]|//)|\s[#%]\s")
# Between blanks, a cell may still hold some: in quotes, in parentheses, or as in MATLAB's 1 + 2i.
_BLANK_SEPARATED_CELL = re.compile(r'"([^"]*)"|(\([^()]*\)(?!\S)|\S+ +[-+] +\S+(?:[ijIJ]|im)(?!\S)|\S+)')
_PARENTHESISED_PAIR = re.compile(r"(\([^()\"]*\))")


def split_cells(line: str, separator: str) -> list[str]:
    """The stripped cells of a line, without a comment and without empty cells at the end."""
    if ("#" in line or "%" in line or "!" in line or "//" in line) and (comment := _COMMENT.search(line)):
        line = line[: comment.start()]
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


def find_separator(lines: Sequence[str]) -> str:
    """The separator that makes numbers of the most text; among equals, the most numbers."""

    def score(separator: str) -> tuple[int, int]:
        cells = [cell for line in lines for cell in split_cells(line[:_SAMPLE_CHARACTERS], separator)]
        numbers = ["".join(cell.split()) for cell in cells if is_number(cell)]
        return sum(len(number) + 1 for number in numbers), len(numbers)

    best = max(_SEPARATORS, key=score)
    return "\t" if best == BLANKS and _is_tab_separated(lines) else best


def _is_tab_separated(lines: Sequence[str]) -> bool:
    """Whether single tabs divide most lines into numbers, after a label that may hold blanks."""
    rows = [split_cells(line, "\t")[1:8] for line in lines if "\t" in line]
    return 2 * sum(bool(cells) and all(map(is_number, cells)) for cells in rows) > len(rows) > 1


def _without_brackets(line: str) -> str:
    """The bare numbers of a row as MATLAB and Python print it, such as `A = [1 2;` or `[[1, 2],`."""
    return re.sub(r"^\s*(?:\w+\s*=\s*)?\[[\[\s]*", "", line).rstrip().rstrip(",;").rstrip("] ")


def _split_quoted(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # a cell too long to be a number
        return [line]
