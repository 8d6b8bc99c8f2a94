"""The race of the splits a = 0, …, rd on K itself.

The least misfit changes gradually with the split. So a few evenly spaced splits race first, and then the
leader's neighbours at half the spacing, and so on down to the next ones.

The minimum may lie on a family's boundary, where the degrees differ by more than 1, and runs only crawl
there. A very full row of K wants a column of degree 0, and a very full column one of degree d. So mixtures
of those two race in the same way. Last, the leader's lightest column is replaced by one of any degree, and
the leader is carried into the neighbouring splits (`neighbours.py`).
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ...core.separable import dominant_combination
from ...core.starts import ONE_START, StartLimits
from ...polynomials.layout import Degrees
from ...runtime.rounding import SOLVED
from ..balance import equalized
from ..dense import SHORTEST_ROUND
from ..factors import Factors, Iterate
from ..projection import NOTABLE_GAIN
from ..race import LONGEST_CHASE, Iteration, Race
from ..resplit import lowered_product
from ..search import START_LIMITS
from ..settings import Settings
from ..stopping import SWEEP_WINDOW, gain_scale
from .descent import ProductIteration
from .half_step import ProductSweeps
from .neighbours import neighbours
from .starts import generic_degrees, random_start, spectral_start
from .target import ProductTarget

FIRST_SPLITS = 9
"""At most so many race side by side."""

_EXCHANGED_DEGREES = 5  # evenly spaced, which up to d = 4 is all of them


class SplitSearch:
    """Runs on a dense K race side by side. On tall factors they come one at a time, to hold few of those."""

    def __init__(
        self, target: ProductTarget, settings: Settings, count: int, rng: np.random.Generator
    ) -> None:
        self._target, self._settings, self.count, self._rng = target, settings, count, rng
        self._is_dense = target.dense is not None
        self._highest_split = count * target.K.degree
        iteration = ProductIteration if self._is_dense and settings.accelerate else ProductSweeps
        begin: Callable[[Iterate], Iteration] = partial(iteration, target, settings, rng=rng)
        rounds, chase = (
            (SHORTEST_ROUND, math.inf) if self._is_dense else (SWEEP_WINDOW.least + 1, LONGEST_CHASE)
        )
        self.race = Race(settings, begin, rounds, longest_chase=chase, lowered=lowered_product)

    def first_start(self, start: Factors | str) -> None:
        """Factors of a lower rank stay in each run, so the splits are then those of the missing columns."""
        self.race.run([])
        self._keep_constant_if_separable()
        known = start if isinstance(start, Factors) else None
        missing = self.count - len(known.split) if known else self.count
        degree = self._target.K.degree if self._highest_split else 0

        constant = (0,) * missing
        self._race([constant], start)  # It is quick, and a fair answer if time runs out.
        if self._is_dense and start == "spectral" and degree > 0:
            # If K nearly has the rank, the highest split's L nearly has its range, which shows the degrees.
            from_range = lowered_product(spectral_start(self._target, (degree,) * missing))
            self.race.run([from_range] if from_range else [])
        tried = {constant}
        self._scan(1, missing * degree, start, tried)
        if degree > 1:
            self._scan(degree, missing, start, tried)
        if self._is_dense and degree > 0 and self.count > 1 and not known:
            self._exchange_columns()
        if degree > 0:
            self._walk()

    def further_start(self, number: int) -> float:
        """At random, in the leader's split or near it."""
        self.race.longest_chase = math.inf
        offset = round(self._rng.normal() * math.sqrt(self._highest_split) / 2)
        split = min(max(self._leaders_split() + offset, 0), self._highest_split)
        start = random_start(self._target, generic_degrees(split, self.count), self._rng)
        before, misfit = self.race.leader.misfit, self.race.run([start])
        self._walk()
        return self.race.leader.misfit if self._has_gained_on(before) else misfit

    def start_limits(self) -> StartLimits:
        """With a constant factor there are no local minima."""
        return START_LIMITS if self._is_dense and self._highest_split > 0 else ONE_START

    def _scan(self, unit: int, highest: int, start: Factors | str, tried: set[Degrees]) -> None:
        """Race the splits 0, …, `highest`, with degrees that count in that `unit`."""
        known = start.split if isinstance(start, Factors) else ()
        spacing = max(1, math.ceil(highest / (FIRST_SPLITS - 1)))
        splits = [*range(0, highest, spacing), highest]
        while True:
            counted = (generic_degrees(split, self.count - len(known)) for split in splits)
            candidates = {tuple(unit * degree for degree in degrees) for degrees in counted} - tried
            if not candidates and spacing == 1:
                return
            self._race(sorted(candidates), start)
            tried |= candidates
            best, spacing = round((self._leaders_split() - sum(known)) / unit), math.ceil(spacing / 2)
            splits = [split for split in (best - spacing, best, best + spacing) if 0 <= split <= highest]

    def _walk(self) -> None:
        """On a dense K, carry the leader into the neighbouring splits, for as long as that gains."""
        while self._is_dense and self.race.leader.converged and self.race.leader.misfit > SOLVED:
            factors, misfit = self.race.leader.iterate()
            self.race.challenge(neighbours(self._target, factors, self._rng))
            if not self._has_gained_on(misfit.value):
                return

    def _has_gained_on(self, misfit: float) -> bool:
        return self.race.leader.misfit < misfit - NOTABLE_GAIN * gain_scale(misfit)

    def _exchange_columns(self) -> None:
        """While that gains, replace the leader's lightest column by the best one of some degree."""
        degrees = np.unique(np.linspace(0, self._target.K.degree, _EXCHANGED_DEGREES).round()).astype(int)
        for _ in range(self.count):
            factors, misfit = self.race.leader.iterate()
            kept = Factors(*equalized(factors.U, factors.V)).heaviest_first().first_columns(self.count - 1)
            self._race([(degree,) for degree in degrees.tolist()], kept)
            if not self._has_gained_on(misfit.value):
                return

    def _race(self, candidates: list[Degrees], start: Factors | str) -> None:
        known = start if isinstance(start, Factors) else None
        for batch in [candidates] if self._is_dense else [[degrees] for degrees in candidates]:
            if self.race.runs and self.race.leader.misfit <= SOLVED:
                return
            if self._is_dense and start != "random":
                self.race.challenge([spectral_start(self._target, degrees, known) for degrees in batch])
            else:
                self.race.challenge([random_start(self._target, each, self._rng, known) for each in batch])

    def _leaders_split(self) -> int:
        return sum(self.race.leader.iterate().factors.split)

    def _keep_constant_if_separable(self) -> None:
        """For K = p(λ)K₀ a constant L is best, since it attains the Eckart–Young bound at every λ."""
        target = self._target
        may_be = self._highest_split > 0 and np.allclose(target.v, 1)
        if may_be and dominant_combination(target.K, self._rng, target.dtype).is_separable:
            self._highest_split = 0
