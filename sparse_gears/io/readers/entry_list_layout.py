"""Whether a text file is a list of entries "row column value", and what its first lines say about it."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from ...polynomials.checks import LARGEST_SIZE
from .input_file import InputFile
from .market_header import whole_number
from .spelling import is_number
from .table_cells import SAMPLE_LINES, Dialect, without_comment
from .text import head_lines, quoted

_MOST_CELLS = 5  # a line number, two indices and two parts; a wide table is not looked at beyond them
_ROW_NAME = re.compile(r"i|r|rows?([ ._]?(index|idx|ind|id))?|from|source|src")
_COLUMN_NAME = re.compile(r"j|c|col(umn)?s?([ ._]?(index|idx|ind|id))?|to|target|dst")
_VALUE_NAME = re.compile(r"x|v|s|w|val(ue)?s?|data|weight|entry|a_?ij")
_REAL_NAME = re.compile(r"(.*[ ._])?re(al)?([ ._(].*)?")
_IMAGINARY_NAME = re.compile(r"(.*[ ._])?im(ag|aginary)?([ ._(].*)?")
_LINE_NUMBER_NAMES = "", "id", "index", "unnamed: 0"
_PETSC_SIZE = re.compile(r"^\s*% Size = (\d{1,18}) (\d{1,18})\b", re.MULTILINE)
_PETSC_COUNT = re.compile(r"zzz = zeros\((\d{1,18}),")
_R_TITLE = re.compile(r'(\d{1,18}) x (\d{1,18}) sparse Matrix of class "\w(\w)\w+", with (\d{1,18}) entr')


class Declaration(NamedTuple):
    """What PETSc and R state above the entries. A symmetric matrix lists one triangle."""

    size: int
    entry_count: int
    is_symmetric: bool


class _Roles(NamedTuple):
    cells: tuple[int, ...]
    """Which cells of a line hold the row, the column, the value, and an imaginary part if there is one."""
    are_named: bool = False
    unclear_header: str = ""
    """A header over four cells that does not call the last two a real and an imaginary part."""


@dataclass(frozen=True)
class ListLayout:
    dialect: Dialect
    first_line: int
    cell_count: int
    sampled_entries: int
    roles: _Roles
    declaration: Declaration | None

    @property
    def is_certain(self) -> bool:
        """Whether a header or title says that this is a list of entries."""
        return self.roles.are_named or self.declaration is not None

    @property
    def may_be_a_table(self) -> bool:
        """A table has as many lines of numbers as columns, give or take one for its labels."""
        return not self.is_certain and self.sampled_entries <= self.cell_count + 1


def list_layout(file: InputFile, decimal: str | None) -> ListLayout | None:
    """None unless the first lines of numbers are each two indices and a value."""
    lines = head_lines(file)
    content = [(number, text) for number, text in lines if without_comment(text).strip()][:SAMPLE_LINES]
    dialect = Dialect(file, content, decimal)
    starts = ((number, dialect.cells(text)[: _MOST_CELLS + 1]) for number, text in content)
    entries = [(number, cells) for number, cells in starts if is_mostly_numbers(cells)]
    if not entries or len(entries[0][1]) > _MOST_CELLS:
        return None
    first_line, first = entries[0]
    above = [text for number, text in lines if number < first_line]
    roles = _roles(dialect, above, len(first))
    alike = [cells for _, cells in entries if len(cells) == len(first) and is_number(cells[0])]
    if len(roles.cells) not in (3, 4) or not alike:
        return None

    layout = ListLayout(dialect, first_line, len(first), len(alike), roles, _declaration(file, above))
    sound = sum(_has_indices(cells, roles) for cells in alike)
    # A long list may have some damaged lines, which its reader will name.
    is_list = sound == len(entries) if layout.may_be_a_table else 2 * sound > len(entries)
    return layout if is_list or layout.is_certain else None


def is_mostly_numbers(cells: list[str]) -> bool:
    """Such a line is an entry, if perhaps a damaged one, and is never skipped as a title."""
    return 2 * sum(map(is_number, cells)) > len(cells)


def _has_indices(cells: list[str], roles: _Roles) -> bool:
    indices = [whole_number(cells[cell].replace(",", ".")) for cell in roles.cells[:2]]
    return all(index is not None and index >= 0 for index in indices)


def _roles(dialect: Dialect, above: list[str], cell_count: int) -> _Roles:
    """By the nearest header that names a row and a column, or else by position. A table gets no cells."""
    by_position = _Roles(tuple(range(cell_count)))
    for text in reversed(above):
        names = [name.casefold() for name in dialect.cells(text.lstrip("#% "))]
        rows, columns = _matching(names, _ROW_NAME), _matching(names, _COLUMN_NAME)
        if len(rows) == len(columns) == 1 and len(names) in (cell_count, cell_count - 1):
            # R leaves out the name above its line numbers.
            return _named_roles([""] * (cell_count - len(names)) + names) or _unclear(by_position, text)
        if len(names) == cell_count and without_comment(text).strip():
            return _unclear(by_position, text) if names[0] else _Roles(())
    return by_position


def _named_roles(names: list[str]) -> _Roles | None:
    indices = _matching(names, _ROW_NAME) + _matching(names, _COLUMN_NAME)
    first_cell = 1 if names[0] in _LINE_NUMBER_NAMES else 0
    values = [cell for cell in range(first_cell, len(names)) if cell not in indices]
    if len(values) <= 1:
        return _Roles((*indices, *values), any(_VALUE_NAME.fullmatch(names[cell]) for cell in values))
    real, imaginary = _matching(names, _REAL_NAME), _matching(names, _IMAGINARY_NAME)
    is_complex = len(real) == len(imaginary) == 1 and sorted(real + imaginary) == values
    return _Roles((*indices, *real, *imaginary), True) if is_complex else None


def _unclear(by_position: _Roles, header: str) -> _Roles:
    return by_position._replace(unclear_header=header) if len(by_position.cells) == 4 else by_position


def _matching(names: list[str], pattern: re.Pattern[str]) -> list[int]:
    return [cell for cell, name in enumerate(names) if pattern.fullmatch(name)]


def _declaration(file: InputFile, above: list[str]) -> Declaration | None:
    text = "\n".join(above)
    if title := _R_TITLE.search(text):
        rows, columns, structure, count = title.groups()
        if structure not in "gs":  # a triangular matrix may leave out its unit diagonal
            raise file.error(f'{quoted(title[0])} may not list all entries; use as(A, "generalMatrix") first')
    elif (size := _PETSC_SIZE.search(text)) and (start := _PETSC_COUNT.search(text)):
        rows, columns, structure, count = size[1], size[2], "g", start[1]
    else:
        return None
    if int(rows) != int(columns):
        raise file.error(f"the matrix is {rows}×{columns}, not square")
    if not 0 < int(rows) <= LARGEST_SIZE:
        raise file.error(f"the matrix is declared {rows}×{rows}; the size limit is 1 to {LARGEST_SIZE}")
    return Declaration(int(rows), int(count), structure == "s")
