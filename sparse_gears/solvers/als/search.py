"""Which starts are raced, and how many."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from ..monitor import Step
from ..separable import dominant_combination
from .effort import affords_another_start
from .factors import Factors
from .race import Race, Tally
from .run import Run
from .settings import DEFAULT_MAX_ITER
from .starts import leading_pairs, random_start, spectral_start
from .stopping import SOLVED, stake

_SAME_MINIMUM = 1e-4
_GRADED = 0.02  # times the misfit of a random input; below it the columns may differ much in weight
_GROWTH_STAGES = 8


class Snapshot(NamedTuple):
    """What a search needs in order to go on."""

    tally: Tally
    contenders: list[tuple[Factors, list[Step]]]


@dataclass
class Search:
    race: Race
    count: int
    """Columns in each factor: half the rank."""

    def enter_first(self, start: Factors | Snapshot | str) -> None:
        """`start` is "spectral", "random", factors with at most `count` columns, or a search to resume."""
        race = self.race
        if isinstance(start, Snapshot):
            race.tally = start.tally
            for factors, history in start.contenders:
                race.enter(factors, history)
            return
        if start == "random":
            for degree in self._degrees():
                race.enter(random_start(race.problem, (degree,) * self.count, race.tally.rng(0, 0, degree)))
        else:
            self._enter_spectral(race, self.count, start if isinstance(start, Factors) else None)
        race.tally.starts = 1

    def solve(self) -> None:
        race, tally = self.race, self.race.tally
        best = race.finish()
        while (batch := self._next_batch(best)) > 0:
            earlier = best.misfit
            for _ in range(batch):
                self._enter_restart(best)
                tally.starts += 1
            best = race.finish()
            margin = _SAME_MINIMUM * stake(earlier)
            tally.repeats = (
                0
                if best.misfit < earlier - margin
                else tally.repeats + (race.least_entrant < earlier + margin)
            )

    def snapshot(self) -> Snapshot:
        runs = [(run.iterate()[0], list(run.history)) for run in self.race.contenders]
        return Snapshot(replace(self.race.tally), runs)

    def _degrees(self) -> list[int]:
        """The degrees of U to try, the paper's first."""
        even = self.race.problem.K.degree // 2
        return {"gears": [even], "gears-svd": [0], "auto": list(range(even, -1, -1))}[
            self.race.settings.method
        ]

    def _next_batch(self, best: Run) -> int:
        settings, tally, width = self.race.settings, self.race.tally, self.race.dispatch.width
        if best.misfit <= SOLVED:
            return 0
        if settings.n_starts is not None:
            return min(width, settings.n_starts - tally.starts)
        if self.race.problem.K.degree == 0 or (tally.is_separable and not any(best.split)):
            return 0  # a matrix has no local minima
        if not best.converged and settings.max_iter < DEFAULT_MAX_ITER:  # the user wants few steps
            return 0
        return width * affords_another_start(self.race.problem, tally.starts, tally.repeats, tally.seconds)

    def _enter_spectral(self, race: Race, count: int, known: Factors | None) -> None:
        """A run for each split, with the columns that `known` lacks taken from its residual."""
        missing = count - (len(known.split) if known else 0)
        if known and not missing:
            race.enter(known)
            return
        problem, degrees, rng = race.problem, self._degrees(), race.tally.rng(0, race.tally.starts, count)
        weights, is_separable = dominant_combination(
            problem.K, rng, problem.dtype, known.polynomial() if known else None
        )
        if is_separable and known is None:
            race.tally.is_separable, degrees = True, degrees[-1:]
        pairs = leading_pairs(problem, weights, missing, rng, known)
        for degree in degrees:
            # Split 0 keeps the exact start; the others are shaken out of any symmetry that K has.
            shake = problem.is_square and degree > 0 and 0 in degrees and known is None
            race.enter(spectral_start(problem, pairs, degree, rng, known, shake))

    def _enter_restart(self, best: Run) -> None:
        race, number = self.race, self.race.tally.starts
        random_misfit = (1 - 2 * self.count / race.problem.K.size) ** 2  # roughly
        if number % 6 == 1 and self.count > 1 and best.misfit < _GRADED * random_misfit:
            self._enter_spectral(race, self.count, self._grown())
        else:  # the paper's split is dense in the set, so most starts use it
            split = best.split if number % 4 == 3 else (self._degrees()[0],) * self.count
            race.enter(random_start(race.problem, split, race.tally.rng(0, number)))

    def _grown(self) -> Factors | None:
        """Factors of a lower rank, built a few columns at a time, so that light ones find their split."""
        main, known, stride = self.race, None, -(-self.count // _GROWTH_STAGES)
        for count in range(stride, self.count, stride):
            stage = Race(main.problem, main.settings, main.monitor, main.tally, main.dispatch)
            self._enter_spectral(stage, count, known)
            known = stage.finish().iterate()[0]
        return known
