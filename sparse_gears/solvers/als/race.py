"""Runs of one rank race each other in legs. Those that cannot win drop out, and slow ones change split."""

from dataclasses import dataclass, field

import numpy as np

from ..monitor import Monitor, Step
from .dispatch import InTurn
from .effort import step_seconds
from .factors import Factors
from .problem import Problem
from .resplit import lowered, raised
from .run import Run
from .settings import Settings
from .stopping import SOLVED, is_hopeless, stake

_FIRST_LEG = {True: 24, False: 4}  # steps before runs are first compared, by `Problem.is_square`
_FOLLOW_UPS = 8
_KEPT_CUT_OFF = 2
_STALLED = 100  # times tol: what a closing sweep may gain before its run counts as stalled, not converged


@dataclass
class Tally:
    """The counts of a whole search. With the factors, they are what a checkpoint holds."""

    seed: int
    starts: int = 0
    runs: int = 0
    repeats: int = 0
    """Later starts that came to the best minimum again."""
    is_separable: bool = False
    """Whether K = p(λ)K₀ was found."""
    seconds: float = 0.0
    """Modelled, not measured, so that the number of starts does not depend on the machine."""

    def rng(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *purpose])


@dataclass
class Race:
    problem: Problem
    settings: Settings
    monitor: Monitor
    tally: Tally
    dispatch: InTurn
    least_entrant: float = np.inf
    """The least misfit among the runs of the last `finish`."""
    _racing: list[Run] = field(default_factory=list)
    _ended: list[Run] = field(default_factory=list)
    """The best run that has ended, and for a checkpoint the next best that `max_iter` cut off."""

    @property
    def contenders(self) -> list[Run]:
        return self._ended + self._racing

    @property
    def best(self) -> Run | None:
        return min((run for run in self.contenders if run.history), key=lambda run: run.misfit, default=None)

    def enter(self, start: Factors, history: list[Step] | None = None) -> None:
        """A new run, or with a history an earlier one that goes on."""
        number = history[0].run if history else self.tally.runs
        rng = self.tally.rng(1, number)
        self._racing.append(Run(self.problem, self.settings, start, rng, number, history or []))
        self.tally.runs += not history

    def finish(self) -> Run:
        """Race the runs that were entered, and follow up a new winner while that gains."""
        earlier = min(self._ended, key=lambda run: run.misfit, default=None)
        self.least_entrant = np.inf
        best = self._run_legs()
        for _ in range(_FOLLOW_UPS):
            if best is earlier or not best.converged or not self._enters_follow_up(best):
                break
            earlier, best = best, self._run_legs()
        return best

    def _enters_follow_up(self, winner: Run) -> bool:
        before, least_gain = winner.misfit, self.settings.rule.tol * stake(winner.misfit)
        winner.close(self.monitor)
        if winner.misfit <= SOLVED or len(winner.history) >= winner.last_step:
            return False
        if before - winner.misfit > _STALLED * least_gain:  # the sweep has also restored the gauge
            self.enter(winner.iterate()[0], list(winner.history))
            self._racing[-1].last_step = winner.last_step
            self._ended.remove(winner)
        elif self.settings.method == "auto" and (
            start := raised(winner.problem, winner.iterate()[0], 10 * least_gain)
        ):
            self.enter(start)
        return bool(self._racing)

    def _run_legs(self) -> Run:
        K, is_square = self.problem.K, self.problem.is_square
        leg = _FIRST_LEG[is_square]
        while self._racing:
            taken = sum(len(run.history) for run in self._racing)
            for run in self._racing:
                run.goal = len(run.history) + max(leg, len(run.history) // 4)
            self.dispatch.advance(self._racing, self.monitor)
            taken = sum(len(run.history) for run in self._racing) - taken
            self.tally.seconds += taken * step_seconds(
                K, len(self._racing[0].split), self.problem.dtype, is_square
            )
            for run in list(self._racing):
                if run.stop_reason or self._is_beaten(run) or self._is_succeeded(run, leg):
                    self._retire(run)
        best = self.best
        assert best is not None
        return best

    def _is_beaten(self, run: Run) -> bool:
        best = self.best
        if best is None or run is best:
            return False
        return best.misfit <= SOLVED or (not run.is_on_trial and is_hopeless(run.misfits, best.misfit))

    def _is_succeeded(self, run: Run, leg: int) -> bool:
        """Enter the lower split that a slow run heads for. Whether a run in that split is already ahead."""
        if self.settings.method != "auto" or len(run.history) < max(3 * leg, 2 * run.inspected_at):
            return False
        run.inspected_at = len(run.history)
        if (start := lowered(run.iterate()[0])) is None:
            return False
        target = sorted(start.split)
        if target in run.lowered_to:
            return any(
                sorted(other.split) == target and other.misfit < run.misfit for other in self.contenders
            )
        run.lowered_to.append(target)
        self.enter(start)
        return False

    def _retire(self, run: Run) -> None:
        run.release()
        self._ended.append(run)
        self._racing.remove(run)
        self.least_entrant = min(self.least_entrant, run.misfit)
        winner, *others = sorted(self._ended, key=lambda other: other.misfit)
        self._ended = [winner, *[other for other in others if other.is_cut_off][:_KEPT_CUT_OFF]]
