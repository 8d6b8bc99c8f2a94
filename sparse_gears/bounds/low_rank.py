"""The bounds of `leading.py`, for both structures and with weights.

They are bounds for a skew polynomial without weights. The embedding of a general S is skew, at twice the
rank. And if vₖ = aρᵏ ≤ wₖ for all k, then Σ wₖ²‖Δₖ‖² ≥ Σ vₖ²‖Δₖ‖², which is the plain squared distance
between the polynomials aK(ρλ) and aS(ρλ). The second still has the rank of S.
"""

from itertools import combinations

import numpy as np

from ..core.problem import Problem
from ..linalg.cost import pass_seconds
from ..polynomials.protocol import Coefficients, Relayed
from ..polynomials.views import weighted
from ..runtime.types import Array
from ..spectrum.metered import product_seconds
from .bound import MisfitBound
from .budget import Budget
from .leading import leading_bound, row_sum_bound

_NEARLY_ALL = 1 - 5e-4  # S = 0 has misfit 1, so no bound could be much higher
_ROW_SUM_PASSES = 10  # what summing absolute values in NumPy costs


def low_rank_bounds(problem: Problem, rng: np.random.Generator, memory_limit: int, budget: Budget) -> bool:
    """Offer the bounds, and return whether they are as high as exact singular values would make them."""
    K, rank, share = problem.K, problem.rank * problem.K.copies, 1.0
    if problem.weights is not None:
        K = weighted(K, _geometric_minorant(problem))
        share = (K.norm / problem.norm) ** 2 / K.copies
        if not share:
            return False

    def offer(bound: MisfitBound) -> None:
        budget.offer(bound._replace(misfit=share * bound.misfit))

    if not rank:
        offer(MisfitBound(1.0, True, "only zero has rank 0"))
        return False
    if K.has_entries:
        budget.spend(_ROW_SUM_PASSES * pass_seconds(K.entry_count, 1, K.dtype))
        offer(cheap := row_sum_bound(K, rank))
        if cheap.misfit >= _NEARLY_ALL:
            return True
    estimate, is_sharp = leading_bound(_Watched(K, budget), rank, rng, memory_limit)
    offer(estimate)
    return is_sharp


def _geometric_minorant(problem: Problem) -> Array:
    """Among the vₖ = aρᵏ ≤ wₖ that equal w at two powers, or are constant, the one that keeps most of K."""
    assert problem.weights is not None
    logs, powers = np.log(problem.weights), np.arange(problem.degree + 1)
    pairs = combinations(np.flatnonzero(np.isfinite(logs)), 2)
    slopes = [0.0, *((logs[high] - logs[low]) / (high - low) for low, high in pairs)]
    lines = [slope * powers + np.min(logs - slope * powers) for slope in slopes]
    # Capped at the largest finite weight, a line would not be geometric; so those that overflow are left out.
    candidates = [np.exp(line) for line in lines if np.ptp(line) < np.log(1e100)]
    return max(candidates, key=lambda v: np.hypot.reduce(v * problem.coefficient_norms))


class _Watched(Relayed):
    """K, with each pass booked on the budget, which may end the search there."""

    def __init__(self, K: Coefficients, budget: Budget) -> None:
        super().__init__(K)
        self._budget, self.latency = budget, K.latency

    def _multiply(self, block: Array, sources: list[slice], out: Array, targets: list[slice]) -> None:
        self._budget.spend(product_seconds(self._source, out.shape[1] / (self.degree + 1), out.dtype))
        self._source._multiply(block, sources, out, targets)
