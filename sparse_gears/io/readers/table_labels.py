"""The labels of a table's rows and columns: finding the header, and telling numeric labels from entries.

Whole numbers are labels if the table shows it: by the empty corner that pandas and R write, by heading both
the rows and the columns, or by being one line too many and unlike the entries. Otherwise they are entries,
unless they stand out among them; then the table is refused.
"""

import re
from collections.abc import Sequence

import numpy as np

from ...runtime.types import Array
from .list_header import LINE_NUMBER_NAMES
from .spelling import is_number, is_spelt_whole, whole_number
from .table_lines import Line

_FEWEST_SUSPECT_LABELS = 3  # Two entries ascend by chance too often.
_TITLE_WORDS = {"matrix", "table", "coefficient", "of", "the", "for"}
_UNIT = re.compile(
    r"[-1]|[\[(].*[\])]|.*[/^°%²³·].*|[kMGcmµunp]?(?:[mgsAKNJWVFHSΩ]|mol|Pa|Hz|Nm|rad|bar|deg)"
)


def find_header(above: Sequence[Line], body: Sequence[Line], has_separators: bool) -> Line | None:
    """The line that labels the columns, among titles and units. R's is one cell short."""

    def merit(line: Line) -> tuple[bool, ...]:
        is_text, is_full = not any(map(is_number, line.cells)), line.width == body[0].width
        return repeats_labels(line, body), not _are_units(line.cells), is_text, _differ(line.cells), is_full

    candidates = [line for line in above if _may_be_header(line, body)]
    if not has_separators:  # Between blanks, a title may well have a word for each column.
        candidates = [
            line for line in reversed(candidates) if repeats_labels(line, body) or not _is_title(line)
        ]
    return max(
        candidates, key=merit, default=None
    )  # Among equals the first counts, since units follow names.


def _is_title(line: Line) -> bool:
    return any(cell.casefold() in _TITLE_WORDS for cell in line.cells)


def _may_be_header(line: Line, body: Sequence[Line]) -> bool:
    fits = line.width in (body[0].width - 1, body[0].width) and line.indent <= body[0].indent + 1
    if not (fits and line.is_complete and all(line.cells)):
        return False
    numbers = [cell for cell in line.cells if is_number(cell)]
    if not numbers:
        return True
    # A line with numbers may as well be a row that is damaged.
    if repeats_labels(line, body) or has_corner(line, body):
        return has_text_labels(body) or _are_node_numbers(numbers)
    if has_text_labels(body):
        return len(numbers) == len(line.cells)
    return line.is_row and _are_node_numbers(numbers)


def has_corner(header: Line, body: Sequence[Line]) -> bool:
    """Whether the cell above the first column is empty."""
    return header.span == (body[0].indent + 1, body[0].width)


def first_cells(rows: Sequence[Line]) -> list[str]:
    return [row.first for row in rows]


def repeats_labels(header: Line, body: Sequence[Line]) -> bool:
    """Whether it has the first column's cells, in any order."""
    return sorted(map(str.casefold, header.cells[-len(body) :])) == sorted(
        map(str.casefold, first_cells(body))
    )


def column_labels(header: Line, count: int) -> list[str] | None:
    """None for a row of units that stands alone."""
    labels = header.cells[-count:]
    return None if _are_units(labels) and not _differ(labels) else labels


def has_text_labels(body: Sequence[Line]) -> bool:
    return not any(is_number(row.first) for row in body)


def first_row_is_header(body: Sequence[Line], values: Array) -> bool:
    """Whether a square table stands under a row of node numbers. `values` are those after the first cells."""
    labels = body[0].cells[1:] if has_text_labels(body) else body[0].cells
    if len(body) != len(labels) + 1 or not _are_node_numbers(labels):
        return False
    # pandas counts from 0. Above whole numbers, 1 2 3 is as likely to be one row too many.
    starts = (0, 1) if has_text_labels(body) else (0,)
    return _count_up(labels, starts) or _stand_out(labels, body[1:], values[1:])


def first_column_is_labels(
    header: Line | None, body: Sequence[Line], values: Array, rectangular: bool
) -> bool:
    column = first_cells(body)
    if not all(map(is_number, column)):
        return True
    if header is None:
        return False
    if has_corner(header, body) and not all(map(is_number, header.cells)):
        return True
    if not _are_node_numbers(column) or values.shape[1] == 0:
        return False
    is_unlike_entries = _count_up(column) or _stand_out(column, body, values)
    if has_corner(header, body):
        return repeats_labels(header, body) or is_unlike_entries or _count_up(header.cells, (0,))
    if header.first.casefold() in LINE_NUMBER_NAMES and _count_up(column):
        return True
    is_one_too_many = values.shape[1] == len(body)
    return is_one_too_many and (repeats_labels(header, body) or (is_unlike_entries and not rectangular))


def lines_like_labels(
    matrix: Array, body: Sequence[Line], header: Line | None, row_labels: list[str] | None, rectangular: bool
) -> str:
    """The outer rows and columns, in words, that are more like labels than like the other entries."""

    def is_suspect(cells: list[str], rows: Sequence[Line], entries: Array, starts: tuple[int, ...]) -> bool:
        numbers = _node_numbers(cells)
        if len(numbers) < _FEWEST_SUSPECT_LABELS or numbers != sorted(numbers):
            return False
        # Without the test of squareness, a count alone is cause for doubt.
        is_odd_count = _count_up(cells, starts) and (rectangular or _stand_out(cells, rows, entries))
        return is_odd_count or _are_mostly_fractions(entries)

    top, left = body[0].cells[1:], first_cells(body[1:])
    if not (header or row_labels) and len(top) > 1 and _are_node_numbers(top) and set(top) == set(left):
        is_long_count = len(top) >= _FEWEST_SUSPECT_LABELS and _count_up(top)
        if is_long_count or _stand_out(top, body[1:], matrix[1:, 1:]):
            return "first row and the first column"
    if not header and is_suspect(top if row_labels else body[0].cells, body[1:], matrix[1:], (0,)):
        return "first row"
    if row_labels:
        return ""
    if is_suspect(first_cells(body), body, matrix[:, 1:], (0, 1)):
        return "first column"
    last = [row.cells[-1] for row in body]
    return "last column" if _count_up(last) and is_suspect(last, body, matrix[:, :-1], ()) else ""


def _are_units(cells: list[str]) -> bool:
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) > len(cells)


def _stand_out(labels: list[str], rows: Sequence[Line], entries: Array) -> bool:
    """Whether whole numbers are unlike the entries of these rows, in value or in how they are written."""
    rows_have_marks = not any(is_spelt_whole(row.cells[-1]) for row in rows)
    are_written_apart = rows_have_marks and all(map(is_spelt_whole, labels))
    return entries.size > 0 and (are_written_apart or _are_mostly_fractions(entries))


def _are_mostly_fractions(entries: Array) -> bool:
    fractions = sum(np.count_nonzero(row != np.round(row.real)) for row in entries)
    return bool(2 * fractions > np.count_nonzero(entries))


def _node_numbers(cells: Sequence[str]) -> list[int]:
    """The cells as numbers, if they could number rows or columns: whole, not negative, and all different."""
    numbers = []
    for number in map(whole_number, cells):
        if number is None or number < 0:
            return []
        numbers.append(number)
    return numbers if len(set(numbers)) == len(numbers) else []


def _are_node_numbers(cells: Sequence[str]) -> bool:
    return bool(_node_numbers(cells))


def _count_up(cells: Sequence[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    numbers = _node_numbers(cells)
    return len(numbers) > 1 and any(numbers == list(range(start, start + len(cells))) for start in starts)


def _differ(cells: list[str]) -> bool:
    return len(set(cells)) == len(cells)
