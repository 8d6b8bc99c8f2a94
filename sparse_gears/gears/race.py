"""Runs from several starts compete in rounds, and those that cannot win are dropped.

In a round each run takes a quarter more steps, so a run that loses wastes little. A run that crawls towards a
lower split (`resplit.py`) sends a new run there.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from ..core.step import Step
from ..runtime.rounding import SOLVED, WEDGE_ROUNDING
from . import resplit
from .factors import Factors, Iterate
from .settings import Settings
from .stopping import gain_scale, is_hopeless

LONGEST_CHASE = 48
"""Steps. At low rank, a split that is still behind then is only crawling towards the leader's minimum."""

# Of `gain_scale`. A run that is passing on to a lower minimum would hardly end a round in so narrow a band.
_SAME_MINIMUM = 3e-5
_ROUNDS_BEFORE_LOWERING = 3  # Most runs have ended by then. Later looks come each time the steps double.


class Iteration(Protocol):
    """A descent from one start."""

    @property
    def misfit(self) -> float: ...

    def iterate(self) -> Iterate: ...

    def step(self) -> str | None:
        """Lower the misfit, and return the `Step.kind` of that; None if no step can."""


@dataclass(eq=False)
class Run:
    iteration: Iteration
    number: int
    misfits: list[float] = field(default_factory=list)
    history: list[Step] = field(default_factory=list)
    """The race leaves this to its observer."""
    steps: int = 0
    """Since it entered the race. A resumed run has more `misfits`."""
    stop_reason: str = ""
    converged: bool = False
    steps_at_last_look: int = 0
    """For a lower split."""

    @property
    def misfit(self) -> float:
        return self.iteration.misfit

    def iterate(self) -> Iterate:
        return self.iteration.iterate()


@dataclass
class Race:
    settings: Settings
    begin: Callable[[Iterate], Iteration]
    shortest_round: int
    """Steps that show how fast a run converges."""
    observer: Callable[[Run, str], None] | None = None
    """Gets the run and the kind of each step."""
    longest_chase: float = math.inf
    """Steps that a run gets to take the lead."""
    lowered: Callable[[Factors], Factors | None] = resplit.lowered
    """Gives a start in the split that a run is crawling towards, if there is one."""
    runs: list[Run] = field(default_factory=list)
    """The leader, and the others that may still win."""
    entered: int = 0

    @property
    def leader(self) -> Run:
        return min(self.runs, key=lambda run: run.misfit)

    def enter(self, start: Iterate) -> Run:
        run = Run(self.begin(start), self.entered)
        self.entered += 1
        self.runs.append(run)
        return run

    def run(self, starts: list[Factors]) -> float:
        """Enter the starts, and race until all runs have stopped or lost. Returns the least misfit seen.

        The list is emptied, so that a large start is freed once its run has left it.
        """
        while starts:
            self.enter(Iterate(starts.pop(0)))
        least = math.inf
        while self._racing():
            for run in self._racing():
                self._advance(run, max(self.shortest_round, run.steps // 4))
                least = min(least, run.misfit)
            self.runs = [run for run in self.runs if not self._has_lost(run)]
            if self.settings.method == "auto":
                for run in self._racing():
                    self._try_lower_split(run)
        return least

    def challenge(self, starts: list[Factors]) -> float:
        """`run`, against the leader alone. Runs that `max_iter` has stopped would otherwise pile up."""
        self.runs = [self.leader] if self.runs else []
        return self.run(starts)

    def _racing(self) -> list[Run]:
        return [run for run in self.runs if not run.stop_reason]

    def _advance(self, run: Run, steps: int) -> None:
        for _ in range(steps):
            kind = run.iteration.step()
            if kind is None:
                run.stop_reason, run.converged = "no step lowers the distance beyond rounding error", True
                return
            run.steps += 1
            run.misfits.append(run.misfit)
            self._stop_if_done(run)
            if self.observer:
                self.observer(run, kind)
            if run.stop_reason:
                return

    def _stop_if_done(self, run: Run) -> None:
        reason = self.settings.rule.reason_to_stop(run.misfits)
        if run.misfit <= WEDGE_ROUNDING:
            run.stop_reason, run.converged = "S equals K to rounding error", True
        elif reason:
            run.stop_reason, run.converged = reason, True
        elif run.steps >= self.settings.max_iter:
            run.stop_reason = self.settings.reason_at_max_iter

    def _has_lost(self, run: Run) -> bool:
        leader = self.leader
        if run is leader:
            return False
        if run.converged or leader.misfit <= SOLVED or run.steps >= self.longest_chase:
            return True
        is_same_minimum = run.misfit - leader.misfit < _SAME_MINIMUM * gain_scale(leader.misfit)
        return (leader.converged and is_same_minimum) or is_hopeless(run.misfits, leader.misfit)

    def _try_lower_split(self, run: Run) -> None:
        if run.steps < max(_ROUNDS_BEFORE_LOWERING * self.shortest_round, 2 * run.steps_at_last_look):
            return
        run.steps_at_last_look = run.steps
        start = self.lowered(run.iterate().factors)
        if start is None:
            return
        if run is not self.leader:  # The new run gets sooner to where this one is heading.
            self.runs.remove(run)
        self.enter(Iterate(start))
