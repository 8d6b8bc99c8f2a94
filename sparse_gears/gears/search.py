"""The starts that GEARS tries, each as a `running.Search`."""

import math

import numpy as np

from ..core.separable import dominant_combination
from ..core.starts import ONE_START, StartLimits
from ..runtime.rounding import SOLVED
from ..runtime.types import Array
from .dense import SHORTEST_ROUND, DenseIteration, graded_starts
from .factors import Factors, Iterate
from .heavy_rows import heavy_rows_start
from .projection import better_split
from .race import LONGEST_CHASE, Iteration, Race, Run
from .settings import Settings
from .starts import random_start, spectral_starts
from .stopping import SWEEP_WINDOW
from .sweeps import Sweeps
from .tall import LeadingVectors, TallIteration
from .target import Target

# Further starts go on for about the blink of an eye, or for a short wait while no two have agreed.
START_LIMITS = StartLimits(seconds=0.1, starts=8, unconfirmed_seconds=3.0, unconfirmed_starts=24, repeats=1)
_GRADED_EVERY = 6  # starts, beginning with the second; building one costs as much as several random starts
_LEADERS_SPLIT_EVERY = 4  # The other random starts take the paper's split, which is dense in the set.
_STANDING_OUT = 10  # times the mean eigenvalue of Σ KₖᴴKₖ; meshes and random inputs reach 2 to 5


class _WedgeSearch:
    race: Race

    def __init__(self, target: Target, settings: Settings, count: int, rng: np.random.Generator) -> None:
        """`count` is the number of columns in each factor."""
        self._target, self._settings, self.count, self._rng = target, settings, count, rng
        self._degrees = settings.U_degrees(target.K.degree)
        self._has_local_minima = target.K.degree > 0

    def start_limits(self) -> StartLimits:
        return START_LIMITS if self._has_local_minima else ONE_START

    def _keep_constant_if_separable(self) -> None:
        """For K = p(λ)K₀ a constant U is best, and has no local minima."""
        if (
            self._degrees[-1] == 0
            and dominant_combination(self._target.K, self._rng, self._target.dtype).is_separable
        ):
            self._degrees, self._has_local_minima = [0], False

    def _random_start(self, degree: int) -> Factors:
        return random_start(self._target, (degree,) * self.count, self._rng)


class DenseSearch(_WedgeSearch):
    """The first start is one run for each of several splits."""

    def __init__(self, target: Target, settings: Settings, count: int, rng: np.random.Generator) -> None:
        super().__init__(target, settings, count, rng)
        iteration = DenseIteration if settings.accelerate else Sweeps
        self.race = Race(settings, lambda start: iteration(target, settings, start, rng), SHORTEST_ROUND)

    def first_start(self, start: Factors | str) -> None:
        if start == "spectral":
            self._keep_constant_if_separable()
        if self.race.runs:
            self.race.run([])
        elif start == "random":
            self.race.run([self._random_start(degree) for degree in self._degrees])
        else:
            known = start if isinstance(start, Factors) else None
            self.race.run(spectral_starts(self._target, self.count, self._degrees, self._rng, known))

    def further_start(self, number: int) -> float:
        starts = graded_starts(self._target, self.race, self._rng) if number % _GRADED_EVERY == 1 else []
        if starts:
            return self.race.run(starts)
        if (number + 1) % _LEADERS_SPLIT_EVERY == 0:
            return self.race.run(
                [random_start(self._target, self.race.leader.iterate().factors.split, self._rng)]
            )
        return self.race.run([self._random_start(self._degrees[0])])


class TallSearch(_WedgeSearch):
    """Runs on tall factors are expensive, so the first has the lowest split, and the others need a reason.

    Where a few directions of K stand out, a projection on them shows whether another split is better. Where
    none does, each split has its minima in a subspace of its own, so the paper's split gets a run anyway.
    """

    def __init__(
        self,
        target: Target,
        settings: Settings,
        count: int,
        rng: np.random.Generator,
        spare_bytes: int,
        projects: bool,
    ) -> None:
        """`spare_bytes` may go to a leading subspace. `projects` is that of the `Variant`."""
        super().__init__(target, settings, count, rng)
        self._projects = projects
        self._leading = LeadingVectors(target, count, spare_bytes, rng)
        self.race = Race(settings, self._begin, SWEEP_WINDOW.least + 1, longest_chase=LONGEST_CHASE)

    def first_start(self, start: Factors | str) -> None:
        self.race.run([] if self.race.runs else [self._first_factors(start)])
        if len(self._degrees) > 1:
            self._keep_constant_if_separable()
        if len(self._degrees) == 1 or self.race.leader.misfit <= SOLVED:
            return
        if not self._projects:
            for degree in self._degrees[:-1]:
                self.race.challenge([self._random_start(degree)])
            return
        stands_out = columns_that_stand_out(self.race.leader, self._target) & self._settings.accelerate
        if stands_out.any():
            self._race_on_projections()
        if not stands_out.all() and self.race.leader.misfit > SOLVED:
            self.race.run([self._random_start(self._degrees[0])])

    def further_start(self, number: int) -> float:
        """It may take its time, so that it can confirm the leader's minimum."""
        self.race.longest_chase = math.inf
        is_constant = self.race.leader.iterate().factors.has_constant_U
        return self.race.run([self._random_start(0 if is_constant else self._degrees[0])])

    def start_limits(self) -> StartLimits:
        # Another run would find the same directions that stand out, or restart from the same subspace.
        is_constant = self.race.leader.iterate().factors.has_constant_U
        stand_out = columns_that_stand_out(self.race.leader, self._target).all()
        if stand_out or (is_constant and self._leading.subspace is not None):
            return ONE_START
        return super().start_limits()

    def _race_on_projections(self) -> None:
        """A projection takes in only a few new directions, so each new leader gets one of its own."""
        while True:
            leader = self.race.leader
            self.race.run(better_split(self._target, self._settings, leader.iterate(), self._rng))
            if (
                self.race.leader is leader
                or not self.race.leader.converged
                or self.race.leader.misfit <= SOLVED
            ):
                return

    def _begin(self, start: Iterate) -> Iteration:
        if self._settings.accelerate:
            return TallIteration(
                self._target, self._settings, start, self._rng, self._leading, self._projects
            )
        return Sweeps(self._target, self._settings, start, self._rng)

    def _first_factors(self, start: Factors | str) -> Factors:
        degree = self._degrees[-1]
        if isinstance(start, Factors):  # The first sweep fits the new columns to the residual.
            missing = self.count - len(start.split)
            return start.joined(random_start(self._target, (degree,) * missing, self._rng))
        if start == "random":
            return self._random_start(degree)
        return heavy_rows_start(self._target, (degree,) * self.count, self._settings.rule.tol, self._rng)


def columns_that_stand_out(run: Run, target: Target) -> Array:
    """For each of the run's orthogonalized columns, whether it captures far more than a random one."""
    factors = run.iterate().factors
    weights = np.linalg.eigvals(factors.U.column_gram @ factors.V.column_gram.conj()).real
    return weights > _STANDING_OUT / min(target.K.shape)
