"""The row and column labels of pandas DataFrames. Entries are taken by position, so the labels must agree."""

import sys
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

from ..runtime.errors import InputError, warn

Labels: TypeAlias = tuple[list[str] | None, list[str] | None]
"""Of the rows and of the columns."""


class _Axis(NamedTuple):
    power: int
    kind: str
    labels: list[str]
    """As text: `read_csv` makes numbers of the row labels, and leaves the same column labels text."""

    def __str__(self) -> str:
        return f"the {self.kind} labels of coefficient {self.power}"

    @property
    def is_default(self) -> bool:
        return self.labels == [str(position) for position in range(len(self.labels))]


class Labelled(list[Any]):
    """Coefficients that were read from a table with labels."""

    def __init__(self, coefficients: Sequence[Any], labels: Labels) -> None:
        super().__init__(coefficients)
        self.labels = labels


def labels_of(polynomial: Any) -> Labels:
    """Those of the first coefficient that has any."""
    if isinstance(polynomial, Labelled):
        return polynomial.labels
    found: dict[str, list[str]] = {}
    for frame in filter(is_data_frame, polynomial if isinstance(polynomial, Sequence) else [polynomial]):
        for kind, labels in ("row", frame.index), ("column", frame.columns):
            if not (axis := _Axis(0, kind, [_as_text(label) for label in labels])).is_default:
                found.setdefault(kind, axis.labels)
    return found.get("row"), found.get("column")


def is_data_frame(item: Any) -> bool:
    """Without importing pandas: whoever holds a frame has done so."""
    return isinstance(item, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def check_labels(coefficients: Sequence[Any]) -> None:
    """For square coefficients of one size. Refuses labels in two orders, and warns of other differences."""
    distinct: list[_Axis] = []
    for power, frame in enumerate(coefficients):
        if is_data_frame(frame):
            for kind, labels in ("row", frame.index), ("column", frame.columns):
                axis = _Axis(power, kind, [_as_text(label) for label in labels])
                if not any((seen.kind, seen.labels) == (kind, axis.labels) for seen in distinct):
                    distinct.append(axis)
    pairs = [(a, b) for at, b in enumerate(distinct) for a in distinct[:at] if a.labels != b.labels]
    for a, b in pairs:
        if Counter(a.labels) == Counter(b.labels):
            raise InputError(
                f"{a} and {b} are the same in another order ({_first_difference(a, b)}); put all in one "
                "order with frame.loc[order, order], or pass frame.to_numpy() to go by position"
            )
    for a, b in pairs:
        # Rows may be named in one way and columns in another, as equations and unknowns are.
        are_comparable = a.kind == b.kind or not set(a.labels).isdisjoint(b.labels)
        if are_comparable and not (a.is_default or b.is_default):
            warn(f"{a} differ from {b} ({_first_difference(a, b)}); entries are matched by position")
            return


def _as_text(label: Any) -> str:
    return str(int(label) if isinstance(label, float) and label.is_integer() else label).strip()


def _first_difference(a: _Axis, b: _Axis) -> str:
    at = next(at for at, label in enumerate(a.labels) if label != b.labels[at])
    return f"{a.labels[at]!r} against {b.labels[at]!r} at position {at}"
