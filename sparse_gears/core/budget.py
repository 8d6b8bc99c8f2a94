"""What a call may use, and who watches it: the clock, the memory, a share of the work, and the observers.

Two kinds of seconds occur. The *clock* only enforces `time_limit`. *Modelled* seconds, from `linalg/cost.py`,
choose a method, size its share of the work, and admit a step that cannot be interrupted. They are the same on
every machine, so without a time limit `rng` alone fixes the answer.

A method does its work inside `until_stopped`, and then returns the best that it has:

    with budget.until_stopped():
        while not has_converged:
            ...
            budget.report(budget.step(...), state)
    return best
"""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any, TypeAlias

import numpy as np

from .state import State
from .step import Step

# Work may begin if it should end within this share of the time limit past it, plus these seconds. Closing
# gets as much again, which leaves a third of the promised 10% and a second for the errors of the model.
_SLACK_SHARE, _SLACK_SECONDS = 0.03, 0.3

Observer: TypeAlias = Callable[[Step, Callable[[], State]], Any]
"""Gets each step, and a function that gives the method's state. It stops the solve by returning True."""


class Stop(StrEnum):
    """What ended a solve. `Result.stopped_by` has the value."""

    PROOF = "proof"
    TOLERANCE = "tolerance"
    EFFORT = "effort"
    TIME_LIMIT = "time_limit"
    CALLBACK = "callback"
    INTERRUPT = "interrupt"
    FAILURE = "failure"


class CutOff(Exception):
    """Leaves the work for the nearest `until_stopped`."""

    def __init__(self, stop: Stop) -> None:
        super().__init__(stop)
        self.stop = stop


def stopwatch(elapsed: float = 0.0) -> Callable[[], float]:
    """A clock that shows `elapsed` seconds now."""
    began = time.perf_counter() - elapsed
    return lambda: time.perf_counter() - began


@dataclass
class _Status:
    """What a budget has in common with its shares."""

    stop: Stop | None = None
    error: BaseException | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)


@dataclass(frozen=True)
class Budget:
    memory_limit: int
    time_limit: float = math.inf
    clock: Callable[[], float] = field(default_factory=stopwatch)
    """Seconds since the call began."""
    allowance: float = math.inf
    """Modelled seconds for the work that gets this budget. It turns them into a number of steps."""
    observers: tuple[Observer, ...] = ()
    norms: tuple[float, float] = 1.0, 0.0
    """`Problem.norm` and `Problem.symmetric_norm`, which turn the misfit of a step into its distances."""
    earlier_seconds: float = 0.0
    """Spent before the checkpoint was written. Steps count them, and the time limit does not."""
    _status: _Status = field(default_factory=_Status)

    def share(self, seconds: float) -> "Budget":
        """The same budget, for a part of the work that may take that many modelled seconds."""
        return replace(self, allowance=min(self.allowance, seconds))

    def closing(self) -> "Budget":
        """For turning an iterate into an answer, also after a cut-off. It has no observers."""
        return replace(self, time_limit=self.time_limit + self._slack, observers=(), _status=_Status())

    # The clock.

    def has_time_for(self, seconds: float) -> bool:
        """To be asked before work that cannot be interrupted."""
        return self.clock() + seconds <= self.time_limit + self._slack

    def admits(self, seconds: float) -> bool:
        """Whether such work also fits the allowance."""
        return seconds <= self.allowance and self.has_time_for(seconds)

    def check(self, seconds: float = 0.0) -> None:
        """Raise CutOff if the solve has been stopped, or has no time for work of that many seconds."""
        if self.clock() >= self.time_limit or not self.has_time_for(seconds):
            self.end(Stop.TIME_LIMIT)
        if self.stop:
            raise CutOff(self.stop)

    @property
    def _slack(self) -> float:
        return _SLACK_SHARE * self.time_limit + _SLACK_SECONDS

    # The observers.

    def step(
        self, iteration: int, misfit: float, inner_iterations: int, passes: int, kind: str, run: int
    ) -> Step:
        """The record of a step that has just ended."""
        norm, symmetric_norm = self.norms
        skew_distance = norm * math.sqrt(max(misfit, 0.0))
        distance = math.hypot(skew_distance, symmetric_norm)
        seconds = self.earlier_seconds + self.clock()
        return Step(iteration, distance, skew_distance, seconds, inner_iterations, passes, kind, run)

    def report(self, step: Step, state: Callable[[], State]) -> None:
        """Show the step to the observers, one thread at a time, and then `check`.

        `state` is called only when a checkpoint is due, and once more after the method has returned.
        """
        with self._status.lock:
            for observer in self.observers:
                if not self.stop:
                    self._show(observer, step, state)
        self.check()

    def _show(self, observer: Observer, step: Step, state: Callable[[], State]) -> None:
        try:
            answer = observer(step, state)
        except StopIteration:
            self.end(Stop.CALLBACK)
        except Exception as error:  # The driver raises it again, so no method can take it for its own.
            self.end(Stop.CALLBACK, error)
        else:
            if answer is True or answer is np.True_:  # but not a count, such as `write` returns
                self.end(Stop.CALLBACK)

    # The end.

    @property
    def stop(self) -> Stop | None:
        """What has ended the solve from outside, if anything has."""
        return self._status.stop

    @property
    def error(self) -> BaseException | None:
        """The exception behind `stop`, if there is one."""
        return self._status.error

    def end(self, stop: Stop, error: BaseException | None = None) -> None:
        """Make all work end at its next `check`. The first reason stands."""
        if self._status.stop is None:
            self._status.stop, self._status.error = stop, error

    def clear_failure(self) -> None:
        """Go on after work that the solve can do without."""
        if self.stop is Stop.FAILURE:
            self._status.stop = self._status.error = None

    @contextmanager
    def until_stopped(self) -> Iterator[None]:
        """Leave the block on a cut-off, Ctrl-C or a failure, and note the reason instead of raising."""
        try:
            yield
        except CutOff as cut_off:
            self.end(cut_off.stop)
        except KeyboardInterrupt as interrupt:
            self.end(Stop.INTERRUPT, interrupt)
        except (MemoryError, ConnectionError, np.linalg.LinAlgError) as error:
            self.end(Stop.FAILURE, error)
