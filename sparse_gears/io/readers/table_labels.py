"""The labels of a table's rows and columns: telling numeric ones from data, and comparing their order.

Numbers are taken for labels in silence only under the empty corner that pandas and R write. Where just the
table's shape suggests it, or where the shape contradicts it, there is a warning.
"""

import re

import numpy as np

from ...polynomials.labels import Labels
from ...runtime.types import Array
from .input_file import InputFile
from .table_lines import Caption, Row

_FEWEST_LABELS = 2  # one number says nothing
_FEWEST_SUSPECT_LABELS = 3  # in a table that is square as it is; two entries ascend by chance too often
_NUMBERED_LABEL = re.compile(r"(\D*)(\d{1,18})", re.ASCII)


def are_node_numbers(values: Array) -> bool:
    """Whether these could number rows or columns: whole, not negative, and all different."""
    return len(values) >= _FEWEST_LABELS and _are_whole(values) and values.real.min() >= 0 and _differ(values)


def first_column(body: list[Row]) -> Array:
    return np.array([row.values[0] for row in body])


def heads_the_columns(row: Row, body: list[Row]) -> bool:
    """Whether a row of numbers that stands above the body, in other columns, is its header."""
    if not are_node_numbers(row.values) or len(row.values) < len(body):
        return False
    has_text_labels = bool(body[-1].label) and len(row.values) == len(body[0].values)
    return _count_up(row.values) or has_text_labels or _are_alike(row.values, first_column(body))


def as_header(row: Row) -> Caption:
    corner = [""] * (row.indent - 1) + [row.label] if row.indent else []
    return Caption(row.line, corner + [_spelt(value) for value in row.values])


def without_numeric_labels(
    file: InputFile, body: list[Row], headers: list[Caption]
) -> tuple[list[Row], list[Caption]]:
    """Make a first column of node numbers the rows' labels, or a first row of them a header."""
    if _begins_with_a_label_column(file, body, headers):
        labelled = [Row(row.line, row.indent + 1, _spelt(row.values[0]), row.values[1:]) for row in body]
        return labelled, headers
    if _begins_with_a_label_row(file, body):
        return body[1:], [*headers, as_header(body[0])]
    return body, headers


def _begins_with_a_label_column(file: InputFile, body: list[Row], headers: list[Caption]) -> bool:
    span, column = body[0].span, first_column(body)
    if len(span) <= _FEWEST_LABELS or not are_node_numbers(column):
        return False
    labels = sorted(map(_spelt, column))
    for header in headers:
        if header.indent == span.start + 1 and len(header.cells) == span.stop:
            names = header.cells[header.indent :]
            may_be_a_row = all(map(str.isdigit, names)) and sorted(names) != labels and not _count_up(column)
            if may_be_a_row:
                file.warn(
                    "the first cell is empty, so the first row and column are taken as labels; "
                    "if they are entries, write 0 in it",
                    header.line,
                )
            return True
    if len(span) != len(body) + 1:
        return False
    for header in headers:
        is_repeated_in_header = sorted(header.cells[-len(body) :]) == labels
        if len(header.cells) >= len(body) and (_ascend(column) or is_repeated_in_header):
            file.warn("the first column numbers the rows, so it is taken as their labels", body[0].line)
            return True
    return False


def _begins_with_a_label_row(file: InputFile, body: list[Row]) -> bool:
    first = body[0]
    if len(body) != len(first.values) + 1 or not are_node_numbers(first.values):
        return False
    has_text_labels = bool(body[1].label)
    if has_text_labels and not first.label:  # an empty corner
        return True
    stands_out = _ascend(first.values) and not _are_whole(first_column(body))
    if has_text_labels or _count_up(first.values) or stands_out:
        file.warn("the first row numbers the columns, so it is taken as their labels", first.line)
        return True
    return False


def warn_of_labels_in_the_data(
    file: InputFile, matrix: Array, body: list[Row], headers: list[Caption]
) -> None:
    """A square table is read whole, also where an outer row or column looks like labels."""
    size = len(matrix)
    if size < _FEWEST_SUSPECT_LABELS:
        return
    outer: dict[str, Array] = {}
    if not any(len(header.cells) >= size for header in headers):
        outer |= {"first row": matrix[0]}
    if not body[-1].label:
        outer |= {"first column": matrix[:, 0], "last column": matrix[:, -1]}
    # Among fractions any rising whole numbers stand out; among whole numbers only counting does.
    has_fractions = not all(map(_are_whole, matrix))
    suspects = [
        name
        for name, values in outer.items()
        if _count_up(values) or (has_fractions and are_node_numbers(values) and _ascend(values))
    ]
    top, left = matrix[0, 1:], matrix[1:, 0]
    if are_node_numbers(top) and _are_alike(top, left) and not (headers and body[-1].label):
        is_long = len(top) >= _FEWEST_SUSPECT_LABELS
        if _count_up(top) or (is_long and (has_fractions or _ascend(top))):
            suspects = ["first row", "first column"]
    if suspects:
        file.warn(
            f"the {' and the '.join(suspects)} may be labels or an index, but the table is square as it is "
            f"and is read as {size}×{size}; remove labels, or give them a header whose first cell is empty",
            body[0].line,
        )


def labels_of_table(body: list[Row], headers: list[Caption]) -> Labels:
    """As they stand after `in_the_order_of_the_rows`."""
    size, rows = len(body), [row.label for row in body] if body[-1].label else None
    headings = [header.cells[-size:] for header in headers if size <= len(header.cells) <= body[0].span.stop]
    if rows and any(
        sorted(map(str.casefold, cells)) == sorted(map(str.casefold, rows)) for cells in headings
    ):
        return rows, rows
    return rows, headings[-1] if headings else None


def in_the_order_of_the_rows(
    file: InputFile, matrix: Array, body: list[Row], headers: list[Caption]
) -> Array:
    """Entries (i, j) and (j, i) must belong to the same two labels, or the skew part means nothing."""
    size, row_labels = len(body), [row.label.casefold() for row in body]
    headings = {
        header.line: [cell.casefold() for cell in header.cells[-size:]]
        for header in headers
        if len(header.cells) >= size
    }
    if row_labels in headings.values():
        return matrix
    for line, column_labels in headings.items():
        if sorted(column_labels) == sorted(row_labels) and len(set(row_labels)) == size:
            doubt = "the columns have the rows' labels in another order, and are put in the order of the rows"
            file.warn(doubt, line)
            column_of = {label: column for column, label in enumerate(column_labels)}
            order = np.array([column_of[label] for label in row_labels])
            for values in matrix:  # a row at a time, which takes no second matrix
                values[:] = values[order]
            return matrix
    for line, column_labels in headings.items() or [(body[0].line, [""] * size)]:
        if _differ_in_order(row_labels, column_labels):
            file.warn(
                "the labels of the rows and the columns differ in order, but cannot be paired; "
                "the table is read as it stands",
                line,
            )
            break
    return matrix


def _differ_in_order(row_labels: list[str], column_labels: list[str]) -> bool:
    """Whether a label heads another column than its row's. Labels such as r2 and V2 count as the same."""
    row_numbers, column_numbers = _numbers_in(row_labels), _numbers_in(column_labels)
    if row_numbers == column_numbers != []:
        return False
    if _are_shuffled(row_numbers) or _are_shuffled(column_numbers):
        return True
    if row_numbers and column_numbers:
        if row_numbers == sorted(row_numbers) and column_numbers == sorted(column_numbers):
            return False  # also if one counts from 0 and the other from 1
        row_labels, column_labels = list(map(str, row_numbers)), list(map(str, column_numbers))
    shared = set(row_labels) & set(column_labels) - {""}
    return any(row in shared and row != column for row, column in zip(row_labels, column_labels, strict=True))


def _are_shuffled(numbers: list[int]) -> bool:
    return numbers != sorted(numbers) and _count_up(np.sort(numbers))


def _numbers_in(labels: list[str]) -> list[int]:
    """The labels' numbers, if they differ in nothing else."""
    matches = [match for label in labels if (match := _NUMBERED_LABEL.fullmatch(label))]
    is_one_family = len(matches) == len(labels) and len({match[1] for match in matches}) == 1
    return [int(match[2]) for match in matches] if is_one_family else []


def _spelt(node_number: complex) -> str:
    return str(int(node_number.real))


def _are_whole(values: Array) -> bool:
    return bool(np.all(values == np.round(values.real)))


def _differ(values: Array) -> bool:
    return len(np.unique(values)) == len(values)


def _are_alike(first: Array, second: Array) -> bool:
    return np.array_equal(np.sort(first), np.sort(second))


def _ascend(values: Array) -> bool:
    return bool(np.all(values.real[1:] > values.real[:-1]))


def _count_up(values: Array) -> bool:
    return any(np.array_equal(values, np.arange(start, start + len(values))) for start in (0, 1))
