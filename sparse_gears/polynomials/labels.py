"""The row and column labels of tables and pandas DataFrames, and aligning coefficients by them.

Entries are added only if they belong to the same row and the same column. So coefficients whose labels differ
in order or in their sets are placed in the union of those sets, with zeros elsewhere. Within a coefficient,
entries (i, j) and (j, i) must belong to the same two nodes, or its skew part means nothing.
"""

import re
import sys
import unicodedata
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from ..runtime.errors import InputError

Labels: TypeAlias = tuple[list[str] | None, list[str] | None]
"""Of the rows and of the columns."""

_NUMBERED = re.compile(r"(\D*)(\d{1,18})", re.ASCII)
_BY_POSITION = "or remove the labels (frame.to_numpy() for a DataFrame) to go by position"


class Labelled(list[Any]):
    """Coefficients with what their files say: their labels, or that they are a state-space model's."""

    def __init__(
        self, coefficients: Sequence[Any], labels: Labels = (None, None), is_state_space: bool = False
    ) -> None:
        super().__init__(coefficients)
        self.labels, self.is_state_space = labels, is_state_space


def labels_of(polynomial: Any) -> Labels:
    """Those of the aligned coefficients."""
    if isinstance(polynomial, Labelled):
        return polynomial.labels
    items = polynomial if isinstance(polynomial, Sequence) else [polynomial]
    return _frame_alignment(items).labels if any(map(is_data_frame, items)) else (None, None)


def is_data_frame(item: Any) -> bool:
    """Without importing pandas: whoever holds a frame has done so."""
    return isinstance(item, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def aligned_frames(items: list[Any]) -> list[Any]:
    """The coefficients, with each DataFrame as an array that is aligned with the others."""
    if not any(map(is_data_frame, items)):
        return items
    for power, frame in enumerate(items):
        if is_data_frame(frame):
            for row, column in np.argwhere(frame.isna().to_numpy())[:1]:
                raise InputError(
                    f"coefficient {power} has NaN in row {_as_text(frame.index[row])!r}, column "
                    f"{_as_text(frame.columns[column])!r}; all entries must be finite"
                )
    return _frame_alignment(items).apply([item.to_numpy() if is_data_frame(item) else item for item in items])


class Alignment:
    """Where the rows and columns of each coefficient go. `names` are for messages."""

    def __init__(self, labelled: Sequence[Labels], names: Sequence[str]) -> None:
        axes = [axis for labels in labelled for axis in labels if axis]
        # Letter case counts only where it tells two labels of one axis apart.
        keeps_case = any(len({label.casefold() for label in axis}) < len(set(axis)) for axis in axes)

        def key(label: str) -> str:
            return unicodedata.normalize("NFC", label if keeps_case else label.casefold())

        def keys(axis: list[str] | None) -> list[str] | None:
            return None if axis is None else [key(label) for label in axis]

        self._own: list[Labels] = [(keys(rows), keys(columns)) for rows, columns in labelled]
        self._paired = [_paired(labels, name) for labels, name in zip(self._own, names, strict=True)]
        self._common = _common_labels(self._paired, names)

        def spelt(side: int) -> list[str] | None:
            written = {key(label): label for own in reversed(labelled) for label in own[side] or ()}
            common = self._common[side]
            return None if common is None else [written[label] for label in common]

        self.labels: Labels = spelt(0), spelt(1)

    def apply(self, matrices: Sequence[Any]) -> list[Any]:
        """Those with labels must be dense."""
        steps = zip(matrices, self._own, self._paired, strict=True)
        return [_moved(_moved(matrix, own, paired), paired, self._common) for matrix, own, paired in steps]


def _frame_alignment(items: Sequence[Any]) -> Alignment:
    labelled: list[Labels] = [(None, None)] * len(items)
    for power, item in enumerate(items):
        if is_data_frame(item):
            labelled[power] = list(map(_as_text, item.index)), list(map(_as_text, item.columns))
    return Alignment(labelled, [f"coefficient {power}" for power in range(len(items))])


def _as_text(label: Any) -> str:
    """`read_csv` makes numbers of the row labels, and leaves the same column labels text."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label).strip()


def _paired(labels: Labels, name: str) -> Labels:
    """The labels of one coefficient, once columns that have the rows' labels are in the rows' order."""
    rows, columns = labels
    if rows is None or columns is None or rows == columns or len(rows) != len(columns):
        return labels
    if set(rows) == set(columns) and _are_unique(rows):
        return rows, rows
    if _contradict(rows, columns):
        raise InputError(
            f"{name}: the labels of the rows and the columns overlap but cannot be paired; give both the "
            f"same labels in one order, or labels that have nothing in common, {_BY_POSITION}"
        )
    return labels


def _contradict(rows: list[str], columns: list[str]) -> bool:
    """Rows and columns may be named apart, as equations and unknowns are, but a node has one position."""
    if _is_count(rows) and _is_count(columns):  # also if one counts from 0 and the other from 1
        return False
    row_numbers, column_numbers = _numbers_in(rows), _numbers_in(columns)
    if row_numbers != column_numbers and sorted(row_numbers) == sorted(column_numbers):
        return True  # r2, r1 against c1, c2
    shared = set(rows) & set(columns)
    if shared and all(map(str.isdigit, rows + columns)):  # Each side has node numbers that the other lacks.
        return not (_is_count(rows) or _is_count(columns))
    return any(row in shared and row != column for row, column in zip(rows, columns, strict=True))


def _common_labels(labelled: Sequence[Labels], names: Sequence[str]) -> Labels:
    row_axes, column_axes = _comparable_axes(labelled, 0), _comparable_axes(labelled, 1)
    rows, columns = next(filter(None, row_axes), None), next(filter(None, column_axes), None)
    rows_agree = all(axis in (None, rows) for axis in row_axes)
    columns_agree = all(axis in (None, columns) for axis in column_axes)
    are_two_orders = rows and columns and rows != columns and sorted(rows) == sorted(columns)
    if rows_agree and columns_agree and not are_two_orders:
        return rows, columns
    rows, columns = _union(row_axes, names, "rows"), _union(column_axes, names, "columns")
    return rows, rows if set(rows) == set(columns) else columns


def _comparable_axes(labelled: Sequence[Labels], side: int) -> list[list[str] | None]:
    """The labels of each coefficient's rows or columns, with None for those that only mark positions."""
    given = [axis for labels in labelled if (axis := labels[side])]
    if all(axis == [str(position) for position in range(len(axis))] for axis in given):
        return [None] * len(labelled)
    reference = set(next((axis for axis in given if not _is_default(axis)), given[0]))
    axes: list[list[str] | None] = []
    for labels in labelled:
        axis, across = labels[side], labels[1 - side]
        is_apart = axis is not None and reference.isdisjoint(axis)
        axes.append(None if axis and is_apart and _may_mark_positions(axis, across) else axis)
    return axes


def _may_mark_positions(axis: list[str], across: list[str] | None) -> bool:
    """As a header alone does, or the K1, K2, … and M1, M2, … of MATLAB's tables. Nodes label both sides."""
    if _is_default(axis) or across is None or _is_default(across):
        return True
    return _is_count(axis) and axis != across


def _union(axes: list[list[str] | None], names: Sequence[str], kind: str) -> list[str]:
    for position, axis in enumerate(axes):
        others = [other for other in axes[:position] + axes[position + 1 :] if other]
        if axis is None:
            fault = "have no labels"
        elif not _are_unique(axis):
            fault = "repeat a label"
        elif others and all(set(other).isdisjoint(axis) for other in others):
            fault = "share no label with the others"
        elif _is_default(axis) and any(_is_default(o) and len(o) == len(axis) and o != axis for o in others):
            fault = "count from another number than the others"
        else:
            continue
        raise InputError(
            f"the coefficients' labels differ, and cannot be aligned since the {kind} of {names[position]} "
            f"{fault}; label the rows and columns of all in the same way, {_BY_POSITION}"
        )
    return list(dict.fromkeys(label for axis in axes for label in axis or ()))


def _moved(matrix: Any, own: Labels, target: Labels) -> Any:
    for axis, (labels, wanted) in enumerate(zip(own, target, strict=True)):
        if labels and wanted and labels != wanted and set(labels) <= set(wanted):
            position = {label: index for index, label in enumerate(wanted)}
            lines = np.swapaxes(matrix, 0, axis)
            placed = np.zeros((len(wanted), lines.shape[1]), matrix.dtype)
            placed[[position[label] for label in labels]] = lines
            matrix = np.swapaxes(placed, 0, axis)
    return matrix


def _are_unique(labels: list[str]) -> bool:
    return len(set(labels)) == len(labels)


def _numbers_in(labels: list[str]) -> list[int]:
    """The labels' numbers, if they differ in nothing else."""
    matches = [match for label in labels if (match := _NUMBERED.fullmatch(label))]
    is_one_family = len(matches) == len(labels) and len({match[1] for match in matches}) == 1
    return [int(match[2]) for match in matches] if is_one_family else []


def _is_count(labels: list[str]) -> bool:
    return _numbers_in(labels) in (list(range(len(labels))), list(range(1, len(labels) + 1)))


def _is_default(labels: list[str]) -> bool:
    """0, 1, … from pandas, or 1, 2, … and V1, V2, … from R."""
    return _is_count(labels) and labels[0].casefold() in ("0", "1", "v1")
