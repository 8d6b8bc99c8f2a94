"""CSV and plain text tables that hold one square matrix. They are read in four steps.

1. Each line is a row of numbers or a caption (`table_lines`).
2. The body is the rows whose numbers stand in the commonest span of columns. Any other row must be a
   header, a labelled footer or a size line.
3. A first row or column that is labels is taken off, and the labels are compared (`table_labels`).
4. What remains must be square. That makes the guesses safe: a row of the matrix that was mistaken for
   anything else leaves a table that is refused.
"""

import re
from collections import Counter

import numpy as np

from ...runtime.types import Array
from .allowance import Allowance
from .input_file import InputFile
from .table_labels import (
    are_node_numbers,
    as_header,
    first_column,
    heads_the_columns,
    in_the_order_of_the_rows,
    labels_of_table,
    warn_of_labels_in_the_data,
    without_numeric_labels,
)
from .table_lines import Caption, Row, cell_flaw, sorted_lines
from .text import quoted

_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|mean|average)\b", re.IGNORECASE)


def read_table(file: InputFile, allowance: Allowance, decimal: str | None) -> Array:
    rows, captions = sorted_lines(file, allowance, decimal)
    _require_a_table(file, rows, captions)

    body, others = _split_off_body(rows)
    _refuse_damage_inside(file, body, captions)
    headers = [caption for caption in captions if caption.line < body[0].line]
    for row in others:
        if row.line < body[0].line and heads_the_columns(row, body):
            headers.append(as_header(row))
        elif not _can_be_set_aside(row, body):
            raise _misfit(file, row, body, captions)

    body, headers = without_numeric_labels(file, body, headers)

    if len(body) != len(body[0].values):
        raise _not_square(file, body, headers, captions)
    for row in body:
        if _TOTAL.match(row.label):
            raise file.error(f"the row labelled {quoted(row.label)} looks like totals; remove them", row.line)
    matrix = np.array([row.values for row in body])
    warn_of_labels_in_the_data(file, matrix, body, headers)
    file.labels = labels_of_table(body, headers)
    return in_the_order_of_the_rows(file, matrix, body, headers)


def _require_a_table(file: InputFile, rows: list[Row], captions: list[Caption]) -> None:
    # A lone number among other text is more likely a remnant than a 1×1 matrix.
    is_remnant = bool(captions) and len(rows) == 1 and len(rows[0].values) == 1
    if not rows or is_remnant:
        raise _first_flaw(file, captions, 0) or file.error(
            "no table of numbers found, and it is no Matrix Market, MATLAB, NumPy or PETSc file"
        )


def _split_off_body(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """The rows in the span of columns that holds the most numbers, and the others."""
    numbers_in: Counter[range] = Counter()
    for row in rows:
        numbers_in[row.span] += len(row.values)
    ((span, _),) = numbers_in.most_common(1)
    return [row for row in rows if row.span == span], [row for row in rows if row.span != span]


def _refuse_damage_inside(file: InputFile, body: list[Row], captions: list[Caption]) -> None:
    for caption in captions:
        is_inside = body[0].line < caption.line < body[-1].line
        if caption.flaw and is_inside and len(caption.cells) == body[0].span.stop:
            raise file.error(caption.flaw, caption.line)
    has_label = [bool(row.label) for row in body[1:]]  # the first may be a header
    if any(has_label) and not all(has_label):
        stray = next(row for row in body if row.label)
        raise file.error(cell_flaw(stray.label, stray.indent - 1), stray.line)


def _can_be_set_aside(row: Row, body: list[Row]) -> bool:
    """Whether this is a note such as "Page 1", or the size of the matrix above it."""
    span = body[0].span
    if row.label:
        may_be_a_missing_row = row.span.stop == span.stop and len(body) < len(span)
        return not may_be_a_missing_row
    return row.line < body[0].line and row.values.tolist() in ([len(body)], [len(body)] * 2)


def _misfit(file: InputFile, row: Row, body: list[Row], captions: list[Caption]) -> Exception:
    span = body[0].span
    if row.label or (row.span.stop == span.stop and row.indent > span.start):
        return file.error(cell_flaw(row.label, row.indent - 1 if row.label else span.start), row.line)
    return _first_flaw(file, captions, max(span.stop, row.span.stop)) or file.error(
        f"the row has {len(row.values)} numbers from column {row.indent + 1} on, but line {body[0].line} "
        f"has {len(span)} from column {span.start + 1} on; an empty cell is not taken as 0",
        row.line,
    )


def _not_square(
    file: InputFile, body: list[Row], headers: list[Caption], captions: list[Caption]
) -> Exception:
    height, width = len(body), len(body[0].values)
    if height < width and (flaw := _first_flaw(file, captions, width)):
        return flaw
    if height + 1 == width and any(header.indent > body[0].indent for header in headers):
        hint = "above it the first cell is empty: write 0 for a zero, or label the rows with whole numbers"
    elif height + 1 == width and are_node_numbers(first_column(body)):
        hint = "if its first column is labels, add a header with an empty first cell"
    elif height == width + 1 and are_node_numbers(body[0].values):
        hint = "if its first row is labels, remove it or begin it with #"
    elif width == 2 and height > width + 1:
        hint = "a list of entries needs a value after each row and column"
    elif height > width and height % width == 0:
        hint = "give each coefficient a file of its own"
    else:
        hint = "is a row or column missing, or one too many?"
    return file.error(
        f"the table from here to line {body[-1].line} is {height}×{width}, not square; {hint}", body[0].line
    )


def _first_flaw(file: InputFile, captions: list[Caption], least_cells: int) -> Exception | None:
    """The damage in a line that is long enough to have been meant as a row."""
    for caption in captions:
        if caption.flaw and len(caption.cells) >= least_cells:
            return file.error(caption.flaw, caption.line)
    return None
