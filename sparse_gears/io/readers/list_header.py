"""Whether a text file is a list of entries "row column value", and what its first lines say about it."""

import re
from collections import Counter
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

from .dialect import SAMPLE_LINES, Dialect, is_mostly_numbers, without_comment
from .entry_file import FileLayout, require_shape
from .input_file import InputFile
from .options import ReadOptions
from .spelling import is_spelt_whole, whole_number
from .text import head_lines, quoted

ADD_A_HEADER = "add the header 'row column value', or 'row column real imag'"
LINE_NUMBER_NAMES = "", "id", "index", "unnamed: 0"
_MOST_CELLS = 5  # a line number, two indices and two parts; a wide table is not looked at beyond them
_MOST_STACKED_ROWS = 24  # six 4×4 coefficients, one under another; a longer table of whole numbers is a list
_ROW_NAME = re.compile(r"i|r|rows?([ ._]?(index|idx|ind|id))?|from|source|src")
_COLUMN_NAME = re.compile(r"j|c|col(umn)?s?([ ._]?(index|idx|ind|id))?|to|target|dst")
_VALUE_NAME = re.compile(r"x|v|s|w|val(ue)?s?|data|weight|entry|a_?ij")
_REAL_NAME = re.compile(r"(.*[ ._])?re(al)?([ ._(].*)?")
_IMAGINARY_NAME = re.compile(r"(.*[ ._])?im(ag|aginary)?([ ._(].*)?")
_NOTED_SIZES = re.compile(r"^\s*[#%]+\s*(\d{1,18})[ ,x]+(\d{1,18})(?:[ ,]+\d+)?\s*$", re.MULTILINE)
_PETSC_SIZE = re.compile(r"^\s*% Size = (\d{1,18}) (\d{1,18})\b", re.MULTILINE)
_PETSC_COUNT = re.compile(r"zzz = zeros\((\d{1,18}),")
_R_TITLE = re.compile(r'(\d{1,18}) x (\d{1,18}) sparse Matrix of class "\w(\w)\w+", with (\d{1,18}) entr')


class ListHeader(NamedTuple):
    layout: FileLayout
    is_named: bool
    """Whether a header or title says what each cell of a line is."""
    declares_symmetry: bool = False
    noted_shape: tuple[int, int] | None = None
    """What a comment of sizes says."""


class _Roles(NamedTuple):
    cells: tuple[int, ...]
    """Which cells of a line hold the row, the column, the value, and an imaginary part if there is one."""
    header: str = ""
    is_named: bool = False


def list_header(file: InputFile, options: ReadOptions) -> ListHeader | None:
    """None for a table."""
    lines = head_lines(file)
    sample = [(line, text) for line, text in lines if without_comment(text).strip()][:SAMPLE_LINES]
    dialect = Dialect(file, sample, options.decimal)
    starts = {line: dialect.cells(text)[: _MOST_CELLS + 1] for line, text in sample}
    numeric = {line: cells for line, cells in starts.items() if is_mostly_numbers(cells)}
    if not numeric or not numeric[min(numeric)][0]:  # An empty corner is above the labels of a table's rows.
        return None
    ((width, _),) = Counter(map(len, reversed(numeric.values()))).most_common(1)
    entries = {line: cells for line, cells in numeric.items() if len(cells) == width}
    first_line = min(entries)
    above = [text for line, text in lines if line < first_line]
    roles = _roles(dialect, above, width)
    if len(roles.cells) not in (3, 4):
        return None

    layout = FileLayout(dialect, first_line, width, roles.cells[:2], roles.cells[2:])
    header = _with_declaration(file, ListHeader(layout, roles.is_named), "\n".join(above), options)
    if not header.is_named:
        has_header = any(len(starts[line]) in (width - 1, width) for line in starts if line < first_line)
        listed = [[cells[cell] for cell in roles.cells] for cells in entries.values()]
        has_four_names = bool(roles.header) and len(roles.cells) == 4
        if has_four_names and len(listed) <= width:
            return None
        if _is_table(file, listed, has_header, options, first_line):
            return None
        if has_four_names:
            raise file.error(
                f"{quoted(roles.header)} heads four columns, but a list of entries holds one matrix, as "
                "'row column value' or 'row column real imag'"
            )
    if min(numeric) < first_line:
        raise file.error(
            f"the line does not have the {width} numbers of the entries below it; if it is a header of "
            "sizes, as FreeFem and hypre write one, remove it, and list an entry in the last corner, "
            "if only a zero",
            min(numeric),
        )
    dialect.settle_mark()
    return header


def _is_table(
    file: InputFile, lines: list[list[str]], has_header: bool, options: ReadOptions, first_line: int
) -> bool:
    """For lines of three or four numbers under no header that names them. Doubt is refused."""
    width = len(lines[0])
    indexed = [cells for cells in lines if None not in map(_index, cells[:2])]
    if len(lines) > width + 1 and 2 * len(indexed) > len(lines):
        lines = indexed  # The others are damaged entries, which the reader will name.
    elif len(indexed) < len(lines):
        return True
    if len(lines) == width + 1 and lines[0] == [str(column) for column in range(width)]:
        lines = lines[1:]  # pandas's names for unnamed columns
    pattern = _Pattern(lines)

    is_square = len(lines) == width or (has_header and len(lines) == width - 1)
    is_short = len(lines) <= width + 1
    if is_square or (is_short and options.rectangular):
        if pattern.is_like_a_list():
            raise file.error(
                f"it can be a table or a list of entries; for a list {ADD_A_HEADER}, "
                "and for a table put a name before each row",
                first_line,
            )
        return True
    may_be_stacked = len(lines) <= _MOST_STACKED_ROWS and (len(lines) % width == 0 or options.rectangular)
    return (is_short or may_be_stacked) and not pattern.may_be_a_list()


class _Pattern:
    """What a few lines of numbers would be as a list of entries."""

    def __init__(self, lines: list[list[str]]) -> None:
        positions = [(_index(cells[0]) or 0, _index(cells[1]) or 0) for cells in lines]
        rows, columns = zip(*positions, strict=True)
        used = {*rows, *columns}
        self._ends_agree = max(rows) == max(columns)
        self._skips_no_index = min(used) <= 1 and len(used) == max(used) - min(used) + 1
        self._is_sorted = list(rows) == sorted(rows) or list(columns) == sorted(columns)
        self._is_symmetric_table = lines == [list(column) for column in zip(*lines, strict=True)]

        values = [cell for cells in lines for cell in cells[2:]]
        if all(is_spelt_whole(cell) for cells in lines for cell in cells[:2]):
            self._has_fractions = not all(map(is_spelt_whole, values))
        else:
            self._has_fractions = None in map(whole_number, values)
        # A sparse matrix lists each place once, and no zero but the one that may set its size.
        are_zero = [all(whole_number(cell) == 0 for cell in cells[2:]) for cells in lines]
        zeros = set(compress(positions, are_zero))
        self._is_sparse = len(set(positions)) == len(positions) and zeros <= {(max(rows), max(columns))}

    def may_be_a_list(self) -> bool:
        return self._has_fractions or (self._is_sparse and (self._ends_agree or self._skips_no_index))

    def is_like_a_list(self) -> bool:
        """Small whole numbers often look like indices, so they must do so in every way."""
        if self._has_fractions:
            return (self._ends_agree or self._skips_no_index) and (self._is_sparse or self._is_sorted)
        has_indices = self._ends_agree and self._skips_no_index and self._is_sorted
        return has_indices and self._is_sparse and not self._is_symmetric_table


def _index(cell: str) -> int | None:
    number = whole_number(cell)
    return number if number is not None and number >= 0 else None


def _roles(dialect: Dialect, above: list[str], width: int) -> _Roles:
    """By the nearest header that names a row and a column, or else by position. A table gets no cells."""
    by_position = tuple(range(width))
    for text in reversed(above):
        names = [name.casefold() for name in dialect.cells(text.lstrip("#% "))]
        rows, columns = _matching(names, _ROW_NAME), _matching(names, _COLUMN_NAME)
        if len(rows) == len(columns) == 1 and len(names) in (width, width - 1):
            # R leaves out the name above its line numbers.
            return _named_roles([""] * (width - len(names)) + names) or _Roles(by_position, text)
        if len(names) == width and without_comment(text).strip():
            return _Roles(by_position if names[0] else (), text)
    return _Roles(by_position)


def _named_roles(names: list[str]) -> _Roles | None:
    indices = _matching(names, _ROW_NAME) + _matching(names, _COLUMN_NAME)
    first_cell = 1 if names[0] in LINE_NUMBER_NAMES else 0
    values = [cell for cell in range(first_cell, len(names)) if cell not in indices]
    if len(values) <= 1:
        return _Roles(
            (*indices, *values), is_named=any(_VALUE_NAME.fullmatch(names[cell]) for cell in values)
        )
    real, imaginary = _matching(names, _REAL_NAME), _matching(names, _IMAGINARY_NAME)
    is_complex = len(real) == len(imaginary) == 1 and sorted(real + imaginary) == values
    return _Roles((*indices, *real, *imaginary), is_named=True) if is_complex else None


def _matching(names: list[str], pattern: re.Pattern[str]) -> list[int]:
    return [cell for cell, name in enumerate(names) if pattern.fullmatch(name)]


def _with_declaration(file: InputFile, header: ListHeader, above: str, options: ReadOptions) -> ListHeader:
    """R and PETSc state the size and the count above the entries, and R the symmetry."""
    if title := _R_TITLE.search(above):
        rows, columns, structure, count = title.groups()
        if structure not in "gs":  # a triangular matrix may leave out its unit diagonal
            raise file.error(f'{quoted(title[0])} may not list all entries; use as(A, "generalMatrix") first')
    elif (size := _PETSC_SIZE.search(above)) and (start := _PETSC_COUNT.search(above)):
        rows, columns, structure, count = size[1], size[2], "g", start[1]
    elif note := _NOTED_SIZES.search(above):
        return header._replace(noted_shape=(int(note[1]), int(note[2])))
    else:
        return header
    shape = int(rows), int(columns)
    require_shape(file, shape, options.rectangular and structure == "g")
    symmetry = "symmetric" if structure == "s" else "general"
    layout = replace(header.layout, shape=shape, first_index=1, count=int(count), symmetry=symmetry)
    return ListHeader(layout, is_named=True, declares_symmetry=title is not None)
