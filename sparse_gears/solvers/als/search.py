"""The search over degree splits and starts. Runs race each other, and those that cannot win drop out."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..monitor import Monitor, Step
from .dispatch import InTurn
from .effort import affords_another_start, step_seconds
from .factors import Factors
from .problem import Problem
from .resplit import lowered, raised
from .run import Run
from .settings import Settings
from .starts import leading_pairs, random_start, spectral_start
from .stopping import SOLVED, is_hopeless

_FIRST_LEG = {True: 24, False: 4}  # steps before runs are first compared, by `Problem.is_square`
_LONGEST_CHAIN = 4  # of moves to a more even split


class Snapshot(NamedTuple):
    """What a search needs in order to go on."""

    seed: int
    starts: int
    runs: int
    seconds: float
    """Modelled, not measured, so that the number of starts does not depend on the machine."""
    contenders: list[tuple[Factors, list[Step]]]


@dataclass
class Search:
    problem: Problem
    count: int
    """Columns in each factor: half the rank."""
    settings: Settings
    monitor: Monitor
    seed: int
    dispatch: InTurn = field(default_factory=InTurn)
    starts: int = 0
    _runs: int = 0
    _seconds: float = 0.0
    _racing: list[Run] = field(default_factory=list)
    _ended: list[Run] = field(default_factory=list)
    """The best run that has ended, and those that `max_iter` cut off."""

    @property
    def best(self) -> Run | None:
        return min(
            (run for run in self._ended + self._racing if run.history),
            key=lambda run: run.misfit,
            default=None,
        )

    def enter_first(self, start: Factors | Snapshot | str) -> None:
        """`start` is "spectral", "random", factors with at most `count` columns, or a search to resume."""
        if isinstance(start, Snapshot):
            self.seed, self.starts, self._runs, self._seconds = start[:4]
            for factors, history in start.contenders:
                self._enter(factors, history)
        else:
            self._enter_fresh(start)

    def solve(self) -> None:
        best = self._race()
        while (batch := self._next_batch(best)) > 0:
            for _ in range(batch):
                # The paper's split is dense in the set, so most starts use it.
                split = best.split if self.starts % 4 == 3 else (self._degrees()[0],) * self.count
                self._enter(random_start(self.problem, split, self._rng(0, self.starts)))
                self.starts += 1
            best = self._race()
        best.close(self.monitor)

    def snapshot(self) -> Snapshot:
        runs = [(run.iterate()[0], list(run.history)) for run in self._ended + self._racing]
        return Snapshot(self.seed, self.starts, self._runs, self._seconds, runs)

    def _degrees(self) -> list[int]:
        """The degrees of U to try, the paper's first."""
        even = self.problem.K.degree // 2
        return {"gears": [even], "gears-svd": [0], "auto": list(range(even, -1, -1))}[self.settings.method]

    def _rng(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *purpose])

    def _enter(self, start: Factors, history: list[Step] | None = None) -> None:
        number = history[0].run if history else self._runs
        self._racing.append(
            Run(self.problem, self.settings, start, self._rng(1, number), number, history or [])
        )
        self._runs += not history

    def _enter_fresh(self, start: Factors | str) -> None:
        rng, degrees = self._rng(0, 0), self._degrees()
        known = start if isinstance(start, Factors) else None
        missing = self.count - (len(known.split) if known else 0)
        if known and not missing:
            self._enter(known)
        elif start == "random":
            for degree in degrees:
                self._enter(random_start(self.problem, (degree,) * self.count, rng))
        else:
            pairs = leading_pairs(self.problem, missing, rng, known)
            for degree in degrees:
                # Split 0 keeps the exact start; the others are shaken out of any symmetry that K has.
                shake = self.problem.is_square and degree > 0 and 0 in degrees
                self._enter(spectral_start(self.problem, pairs, degree, rng, known, shake))
        self.starts = 1

    def _next_batch(self, best: Run) -> int:
        if best.misfit <= SOLVED:
            return 0
        if self.settings.n_starts is not None:
            return min(self.dispatch.width, self.settings.n_starts - self.starts)
        is_worthwhile = best.converged and affords_another_start(self.problem, self.starts, self._seconds)
        return self.dispatch.width if is_worthwhile else 0

    def _race(self) -> Run:
        """Race the runs that were entered, then follow a new winner towards the even split."""
        earlier = min(self._ended, key=lambda run: run.misfit, default=None)
        best = self._race_to_the_end()
        for _ in range(_LONGEST_CHAIN):
            if (
                best is earlier
                or self.settings.method != "auto"
                or not best.converged
                or best.misfit <= SOLVED
            ):
                break
            least_gain = 10 * self.settings.rule.tol * min(best.misfit, 1 - best.misfit)
            if (start := raised(best.problem, best.iterate()[0], least_gain)) is None:
                break
            self._enter(start)
            del start
            earlier, best = best, self._race_to_the_end()
        return best

    def _race_to_the_end(self) -> Run:
        leg = _FIRST_LEG[self.problem.is_square]
        while self._racing:
            taken = sum(len(run.history) for run in self._racing)
            for run in self._racing:
                run.goal = len(run.history) + max(leg, len(run.history) // 4)
            self.dispatch.advance(self._racing, self.monitor)
            taken = sum(len(run.history) for run in self._racing) - taken
            self._seconds += taken * step_seconds(
                self.problem.K, self.count, self.problem.dtype, self.problem.is_square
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
            rivals = [other for other in self._ended + self._racing if sorted(other.split) == target]
            return any(other.misfit < run.misfit for other in rivals)
        run.lowered_to.append(target)
        self._enter(start)
        return False

    def _retire(self, run: Run) -> None:
        run.release()
        self._ended.append(run)
        self._racing.remove(run)
        winner = min(self._ended, key=lambda other: other.misfit)
        self._ended = [other for other in self._ended if other is winner or other.is_cut_off]
