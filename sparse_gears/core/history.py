"""A history as a table of numbers, with a row for each step."""

from collections.abc import Sequence

import numpy as np

from ..runtime.types import Array
from .monitor import Step

# Stored by position: add new kinds at the end.
KINDS = "als", "momentum", "quasi-newton", "kernel", "newton"


def history_table(history: Sequence[Step]) -> Array:
    rows = [(*step[:6], KINDS.index(step.kind), step.run) for step in history]
    return np.array(rows, float).reshape(-1, len(Step._fields))


def history_from(table: Array) -> list[Step]:
    return [
        Step(int(iteration), distance, skew, seconds, int(inner), int(passes), KINDS[int(kind)], int(run))
        for iteration, distance, skew, seconds, inner, passes, kind, run in table.tolist()
    ]
