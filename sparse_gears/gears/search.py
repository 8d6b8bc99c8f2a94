"""Which starts are raced.

The first start is one run for each uniform degree split. Further starts follow in *heats*, one at a time or
as many as a cluster runs side by side, and race against the winner so far.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..core.budget import Stop
from ..core.route import Pause
from ..core.separable import dominant_combination
from ..core.starts import ONE_START, StartLimits
from ..core.step import Step
from .effort import START_EFFORT
from .factors import Factors
from .progress import VERSION, Progress
from .race import Race, Tally
from .run import Run
from .starts import heaviest_rows, leading_pairs, random_start, spectral_start
from .stopping import stake

_SAME_MINIMUM = 1e-4  # of what is at stake; losers are put to rest before they are much nearer than this
_GRADED = 0.02  # times the misfit of a random input; below it the columns may differ much in weight
_GROWTH_STAGES = 8  # at most; each is a whole race
_GROWN_EVERY = 6  # starts, beginning with the second: growing costs as much as several random starts
_WINNERS_SPLIT_EVERY = 4  # the other starts take the paper's split, which is dense in the set


class Snapshot(NamedTuple):
    """What a search needs in order to go on."""

    tally: Tally
    contenders: list[tuple[Factors, list[Step]]]
    progress: Progress | None


@dataclass
class Search:
    race: Race
    count: int
    """Columns in each factor: half the rank."""
    _to_beat: float | None = None
    """The winner's misfit before the heat that is under way; None for the first start."""

    def enter_first(self, start: Factors | str) -> None:
        """`start` is "spectral", "random", or factors with at most `count` columns."""
        race = self.race
        if start == "random":
            for degree in self._degrees():
                race.enter(random_start(race.target, (degree,) * self.count, race.tally.rng(0, 0, degree)))
        else:
            for factors in self._spectral(
                race.tally, self.count, start if isinstance(start, Factors) else None
            ):
                race.enter(factors)
        race.tally.starts = 1

    def enter_stopgap(self) -> None:
        """For a time limit that allows no decomposition: one step that needs none, which ends the solve."""
        race = self.race
        factors, misfit = heaviest_rows(race.target, self.count, race.tally.rng(0))
        step = race.monitor.step(1, misfit, 0, race.target.passes, "als", 0)
        race.enter(factors, [step])
        race.tally.starts = race.tally.runs = 1
        race.monitor.stop(Stop.TIME_LIMIT)
        race.monitor.report(step)

    def heat(self) -> Iterator[Pause]:
        """Race the starts that were entered."""
        yield from self.race.legs()
        self._count_repeat(self.race.leader)

    def effort(self) -> StartLimits:
        race, best = self.race, self.race.leader
        # A matrix has no local minima, and neither has a multiple of one under a constant U.
        is_convex = race.target.K.degree == 0 or (race.tally.is_separable and not any(best.split))
        # A constant U would leap to the same subspace, and the other splits have lost to it.
        is_repeated = best.has_leapt and race.leaper and race.leaper.findings.is_clustered
        return ONE_START if is_convex or is_repeated else START_EFFORT[race.target.dtype.kind]

    def snapshot(self) -> Snapshot:
        """A search that `max_iter` has cut has no path to keep to: its runs just go on."""
        runs, progress = self.race.contenders, None
        if not any(run.is_cut_off for run in runs):
            progress = {"made_by": self._made_by(), "to_beat": self._to_beat, **self.race.progress()}
        return Snapshot(
            replace(self.race.tally), [(run.iterate()[0], list(run.history)) for run in runs], progress
        )

    def resume(self, snapshot: Snapshot) -> None:
        """In the place of `enter_first`. The race must have been given the snapshot's tally."""
        _, contenders, progress = snapshot
        if progress and progress.get("made_by") != self._made_by():
            progress = None
        if self.race.resume(contenders, progress) and progress:
            self._to_beat = progress.get("to_beat")

    def _made_by(self) -> list[object]:
        """What must be the same for saved progress to mean the same."""
        target, settings = self.race.target, self.race.settings
        rule = [type(settings.rule).__name__, float(settings.rule.tol)]
        return [VERSION, target.K.size, target.is_square, settings.method, bool(settings.accelerate), *rule]

    def _degrees(self) -> list[int]:
        """The degrees of U to try, the paper's first."""
        even, method = self.race.target.K.degree // 2, self.race.settings.method
        return {"gears": [even], "gears-svd": [0], "auto": list(range(even, -1, -1))}[method]

    def _count_repeat(self, best: Run) -> None:
        """Note whether the heat found the winner's minimum again, or a better one."""
        if self._to_beat is None:
            return
        tally, margin = self.race.tally, _SAME_MINIMUM * stake(self._to_beat)
        if best.misfit < self._to_beat - margin:
            tally.repeats = 0
        elif self.race.least_entrant < self._to_beat + margin:
            tally.repeats += 1
        self._to_beat = None

    def enter_further(self, size: int) -> None:
        """Growing a start takes steps. A checkpoint written during those must still see the old tally."""
        race, best, tally, starts = self.race, self.race.leader, replace(self.race.tally), []
        for _ in range(size):
            starts += self._further_start(best, tally)
            tally.starts += 1
        race.tally, race.least_entrant, self._to_beat = tally, math.inf, best.misfit
        for factors in starts:
            race.enter(factors)

    def _further_start(self, best: Run, tally: Tally) -> list[Factors]:
        target, number = self.race.target, tally.starts
        random_misfit = (1 - 2 * self.count / target.K.size) ** 2  # roughly
        if (number - 1) % _GROWN_EVERY == 0 and self.count > 1 and best.misfit < _GRADED * random_misfit:
            return self._spectral(tally, self.count, self._grown(tally))
        takes_winners_split = (number + 1) % _WINNERS_SPLIT_EVERY == 0
        split = best.split if takes_winners_split else (self._degrees()[0],) * self.count
        return [random_start(target, split, tally.rng(0, number))]

    def _grown(self, tally: Tally) -> Factors | None:
        """Factors of a lower rank, built a few columns at a time, so that light ones find their split."""
        main, known, stride = self.race, None, -(-self.count // _GROWTH_STAGES)
        for count in range(stride, self.count, stride):
            stage = Race(main.target, main.settings, main.monitor, tally, main.dispatch)
            for factors in self._spectral(tally, count, known):
                stage.enter(factors)
            deque(stage.legs(), maxlen=0)
            known = stage.leader.iterate()[0]
        return known

    def _spectral(self, tally: Tally, count: int, known: Factors | None) -> list[Factors]:
        """Factors for each split, with the columns that `known` lacks taken from its residual."""
        missing = count - (len(known.split) if known else 0)
        if known and not missing:
            return [known]
        target, degrees, rng = self.race.target, self._degrees(), tally.rng(0, tally.starts, count)
        fitted = known.polynomial() if known else None
        weights, is_separable = dominant_combination(target.K, rng, target.dtype, fitted)
        if is_separable and known is None:
            tally.is_separable, degrees = True, degrees[-1:]
        pairs = leading_pairs(target, weights, missing, rng, fitted)
        # Split 0 keeps the exact start; the others are shaken out of any symmetry that K has.
        may_shake = target.is_square and 0 in degrees and known is None
        return [spectral_start(target, pairs, low, rng, known, may_shake and low > 0) for low in degrees]
