"""What a solve knows: the best answer, how near any answer can be, and whether P is singular.

Only here is an S accepted, and only here is a minimum called global. That takes a proof: a rigorous lower
bound that meets the distance, or the verdict that P is singular. A distance that is small against ‖P‖ is
none, since the parts of a model can differ by more than the precision.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..bounds import best_bound
from ..core.misfit import Misfit
from ..core.monitor import Monitor
from ..core.problem import Problem
from ..core.route import Solution
from ..diagnosis.margin import margin
from ..diagnosis.verdict import Verdict, verdict
from ..linalg.cost import LARGEST_DENSE
from ..polynomials.polynomial import DensePolynomial, WedgePolynomial, as_array
from ..polynomials.views import structured_part
from ..runtime.threads import blas_threads
from ..verification.acceptance import is_acceptable
from .exact import unchanged

Answer = TypeVar("Answer")

GLOBAL_GAP = 2e-6
"""A misfit within this share of a rigorous lower bound is the global minimum, to six digits."""

# Shares of the misfit, by which a later answer may be further and still replace the best:
_TIE = 1e-6  # one that has converged, and whose steps were seen
_FOR_FACTORS = 6e-4  # factors, in the place of a dense S; less than local minima differ by

_NOT_ASKED = Verdict(None, "")
_MAY_CLOSE = 0.8  # of the misfit: a bound that gave up this near may yet meet a better answer
_SMALL_DISTANCE = 0.01  # of ‖P‖: one that a reader may take for a sign of trouble
# In modelled seconds. A regular P takes one factorization and a singular one some twenty, each of which may
# be that of a chain of 10⁶ rows, or of a mesh of 2·10⁵.
_VERDICT_SECONDS, _LONGEST_PIECE = 100.0, 5.0
_MARGIN_SECONDS = 0.5  # enough for a first point at 10⁴ sparse rows


def closes(bound: float, distance: float) -> bool:
    """Whether that lower bound, if it is rigorous, proves the distance to be the least."""
    return bound >= (1 - GLOBAL_GAP / 2) * distance


@dataclass
class Standing:
    problem: Problem
    memory_limit: int
    best: Solution | None = None
    floor: float = 0.0
    """No S has a lower misfit."""
    estimate: float = 0.0
    """The same, if an iteration from a random start missed nothing. It may save work, and proves nothing."""
    verdict: Verdict = _NOT_ASKED
    _goal: float = math.inf
    """Of the last search for a bound."""

    @property
    def misfit(self) -> float:
        return self.best.misfit.value if self.best else math.inf

    @property
    def is_regular(self) -> bool:
        return self.verdict.singular is False

    @property
    def is_answered_by_input(self) -> bool:
        """Whether P itself is the nearest S."""
        return bool(self.verdict.singular) and self.problem.asks_singularity

    @property
    def is_global(self) -> bool:
        return self.meets_floor(self.misfit) or (self.is_answered_by_input and self.is_nothing(self.misfit))

    def meets_floor(self, misfit: float) -> bool:
        return misfit > 0 and closes(math.sqrt(self.floor), math.sqrt(misfit))

    def is_nothing(self, misfit: float) -> bool:
        """Whether that may be all rounding error, so that no route could tell a nearer S."""
        return misfit <= self.problem.negligible_misfit and not self.is_regular

    def accepts(self, found: Solution) -> bool:
        return is_acceptable(self.problem, found, self.memory_limit)

    def offer(self, found: Solution, insist: bool = False) -> bool:
        """Keep it if it is the nearest, or with `insist` in any case, unless `verify` would reject it."""
        if not (insist or self._is_outdone_by(found)) or not self.accepts(found):
            return False
        self.best = found
        return True

    def take_the_input(self) -> None:
        """For a singular P. A kernel that was found for it stays with the answer."""
        self.best, found = Solution("exact", unchanged(self.problem), Misfit(0, 0), True, ""), self.best
        if found and found.kernel is not None and self.is_nothing(found.misfit.value):
            self.offer(replace(found, polynomial=self.best.polynomial, misfit=self.best.misfit), insist=True)

    def ask_verdict(self, monitor: Monitor) -> None:
        seconds = min(_VERDICT_SECONDS, monitor.time_limit / 2 + _MARGIN_SECONDS)
        self.verdict = self._diagnosed(verdict, seconds, monitor) or _NOT_ASKED

    def margin(self, monitor: Monitor) -> float | None:
        """It tells a fragile P from a sound one whose units make the distance small."""
        problem = self.problem
        if not self.is_regular or problem.outside_norm or self.misfit > _SMALL_DISTANCE**2:
            return None
        return found.value if (found := self._diagnosed(margin, _MARGIN_SECONDS, monitor)) else None

    def _diagnosed(self, ask: Callable[..., Answer], seconds: float, monitor: Monitor) -> Answer | None:
        """The entries of a small input are read if they are not in memory."""
        K = self.problem.K

        def may_spend(more: float) -> bool:
            nonlocal seconds
            seconds -= more
            return seconds >= 0 and more <= _LONGEST_PIECE and monitor.has_time_for(more)

        if (is_in_memory := K.matrices() is not None) or self.problem.size <= LARGEST_DENSE:
            with suppress(MemoryError), blas_threads(1):
                parts = structured_part(K) if is_in_memory else list(map(as_array, structured_part(K)))
                return ask(parts, np.random.default_rng(0), self.memory_limit, may_spend)
        return None

    def raise_floor(self, goal: float, seconds: float, monitor: Monitor) -> None:
        """Seek a bound for that many modelled seconds, until it reaches `goal` or clearly cannot."""
        if self._goal < math.inf and not _MAY_CLOSE * goal < self.estimate < goal < self._goal:
            return
        self._goal = goal
        with suppress(MemoryError, np.linalg.LinAlgError):  # it only saves work, so it may fail
            bound = best_bound(
                self.problem,
                np.random.default_rng(0),
                self.memory_limit,
                seconds=seconds,
                goal=goal,
                watch=lambda: not monitor.has_time_for(0),
            )
            self.estimate = max(self.estimate, bound.misfit)
            self.floor = max(self.floor, bound.misfit if bound.rigorous else 0.0)

    def _is_outdone_by(self, found: Solution) -> bool:
        has_factors = isinstance(found.polynomial, WedgePolynomial)
        margin = _TIE if found.converged or has_factors else -_TIE
        if has_factors and self.best and isinstance(self.best.polynomial, DensePolynomial):
            margin = _FOR_FACTORS
        # Factors are accurate only against ‖K‖, so at its rounding level they are as near as they can be.
        is_at_rounding = has_factors and found.misfit.value <= self.problem.negligible_misfit
        return found.misfit.value <= (1 + margin) * self.misfit or is_at_rounding
