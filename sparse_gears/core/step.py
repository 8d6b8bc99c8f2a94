"""The record of one step, and a history of steps as a table of numbers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..runtime.types import Array

# Files store a kind by its position, so a new one goes at the end.
KINDS = "als", "momentum", "quasi-newton", "kernel", "newton"

_STORED_FIELDS = 8  # all but `inner_residuals`


class Step(NamedTuple):
    """One entry of `Result.history`, and what `callback` receives. It is a named tuple.

    Attributes
    ----------
    iteration : int
        Counted from 1 within its run.
    distance, skew_distance : float
        After the step, as in `Result`.
    seconds : float
        Since the call began, plus the time before it was resumed.
    inner_iterations : int
        In this step: of LSMR, LSQR or the user's solver, of LOBPCG on the kernel route, or Newton's
        linearizations.
    passes : int
        Over K, in this step.
    kind : str
        "als" or "momentum" for a sweep, "quasi-newton", "kernel" or "newton".
    run : int
        Each start and degree split that a method tries is a run of its own, counted from 0.
    inner_residuals : tuple of numpy.ndarray
        Empty unless `nearest` got `inner_residuals=True`. Then it has an array for each solve of LSMR or LSQR
        in this step, whose row k is ‖rₖ‖ and ‖Aᴴrₖ‖ after k iterations, for the preconditioned A and ‖b‖ = 1.
        It is not saved.
    """

    iteration: int
    distance: float
    skew_distance: float
    seconds: float
    inner_iterations: int
    passes: int
    kind: str
    run: int
    inner_residuals: tuple[Array, ...] = ()


def history_table(history: Sequence[Step]) -> Array:
    rows = [(*step[:6], KINDS.index(step.kind), step.run) for step in history]
    return np.array(rows, float).reshape(-1, _STORED_FIELDS)


def history_from(table: Array) -> list[Step]:
    return [
        Step(int(iteration), distance, skew, seconds, int(inner), int(passes), KINDS[int(kind)], int(run))
        for iteration, distance, skew, seconds, inner, passes, kind, run in table.tolist()
    ]
