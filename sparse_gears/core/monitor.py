"""Watching a solve: the record of each step, the user's callback and the clock."""

import math
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from ..runtime.threads import adapt_blas_threads
from ..runtime.types import Array

# Work may be begun if it should end within this share of the time limit past it, plus these seconds. Closing
# gets as much again, which leaves a third of the promised 10% and a second for the errors of the estimates.
_SLACK_SHARE, _SLACK_SECONDS = 0.03, 0.3


class Stop(StrEnum):
    """What ended a solve. `Result.stopped_by` has the value."""

    PROOF = "proof"
    TOLERANCE = "tolerance"
    EFFORT = "effort"
    TIME_LIMIT = "time_limit"
    CALLBACK = "callback"
    INTERRUPT = "interrupt"
    FAILURE = "failure"


class _StepFields(NamedTuple):
    iteration: int
    distance: float
    skew_distance: float
    seconds: float
    inner_iterations: int
    passes: int
    kind: str
    run: int


class Step(_StepFields):
    """One entry of `Result.history`, and what `callback` receives. It is a named tuple of eight fields.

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
        Each start and degree split that is tried is a run of its own, counted from 0.
    inner_residuals : tuple of numpy.ndarray
        Empty unless `nearest` got `inner_residuals=True`. Then it has an array for each solve of LSMR or LSQR
        in this step, whose row k is ‖rₖ‖ and ‖Aᴴrₖ‖ after k iterations, for the preconditioned A and ‖b‖ = 1.
        It is not among the eight fields, and is not saved.
    """

    inner_residuals: tuple[Array, ...] = ()


class CutOff(Exception):
    """Ends the whole solve early."""

    def __init__(self, stop: Stop) -> None:
        super().__init__(stop)
        self.stop = stop


@dataclass
class Monitor:
    norm: float
    symmetric_norm: float
    began: float = field(default_factory=time.perf_counter)
    time_limit: float = math.inf
    observers: list[Callable[[Step], Any]] = field(default_factory=list)
    """Each sees every step, and stops the solve by returning True or raising StopIteration."""
    _lock: threading.Lock = field(default_factory=threading.Lock)
    _stop: Stop | None = None
    _earlier_seconds: float = 0.0

    def continue_after(self, history: Sequence[Step]) -> None:
        """Let the clock in new steps go on from a resumed history. The time limit starts anew."""
        self._earlier_seconds = max((step.seconds for step in history), default=0.0)
        self.began -= self._earlier_seconds

    def step(
        self, iteration: int, misfit: float, inner_iterations: int, passes: int, kind: str, run: int
    ) -> Step:
        skew_distance = self.norm * math.sqrt(max(misfit, 0.0))
        distance = math.hypot(skew_distance, self.symmetric_norm)
        seconds = time.perf_counter() - self.began
        return Step(iteration, distance, skew_distance, seconds, inner_iterations, passes, kind, run)

    def report(self, step: Step) -> None:
        """Show the step to the observers, one thread at a time. Raises CutOff if the solve must end."""
        with self._lock:
            for observer in self.observers:
                try:
                    wants_stop = not self._stop and observer(step)
                except StopIteration:
                    wants_stop = True
                if wants_stop is True or wants_stop is np.True_:  # not any count that a `write` returns
                    self.stop(Stop.CALLBACK)
        adapt_blas_threads()
        self.check()

    def check(self, seconds: float = 0.0) -> None:
        """Raise CutOff if the solve must end, or has no time for work of that many seconds."""
        now, deadline = self.clock()
        if now >= deadline or not self.has_time_for(seconds):
            self.stop(Stop.TIME_LIMIT)
        if self._stop:
            raise CutOff(self._stop)

    def require(self, seconds: float) -> None:
        """`check`, but short work may still begin at the time limit, so that a solve always takes a step."""
        if not self.has_time_for(seconds):
            self.check(seconds)

    def has_time_for(self, seconds: float) -> bool:
        """To be asked before work that cannot be interrupted."""
        now, deadline = self.clock()
        return now + seconds <= deadline + self._slack

    def closing(self) -> "Monitor":
        """For turning what was found into an answer, also after a cut-off. It has no observers."""
        began = self.began + self._earlier_seconds
        return Monitor(self.norm, self.symmetric_norm, began, self.time_limit + self._slack)

    @property
    def _slack(self) -> float:
        return _SLACK_SHARE * self.time_limit + _SLACK_SECONDS

    def clock(self) -> tuple[float, float]:
        """Seconds on the steps' clock: now, and at the time limit."""
        return time.perf_counter() - self.began, self._earlier_seconds + self.time_limit

    def stop(self, reason: Stop) -> None:
        """Make every run end at its next step."""
        self._stop = self._stop or reason
