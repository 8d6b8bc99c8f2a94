"""Choosing the bounds that the size, the rank and the budget allow."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..core.budget import Budget
from ..core.problem import Problem
from ..polynomials.views import transposed
from ..runtime.threads import blas_threads
from ..runtime.types import Array
from .bound import NO_GOAL, BestBound, Goal, MisfitBound
from .dense import DenseBounds
from .estimates import EstimatedBounds
from .low_rank import offer_low_rank_bounds
from .sparse_changes import largest_gain, perron_bound

# In modelled seconds for one circle of points: dense decompositions come first up to the one figure, and
# serve as a last resort up to the other.
_QUICK_DENSE, _SLOW_DENSE = 3, 50
_BLOCK_RATIO = 12  # of rows to columns, under which a block iteration is no cheaper than a dense one
_EXPENSIVE_POINT = 0.02  # modelled seconds for a decomposition, past which estimates find the points sooner
_FEW_VECTORS = 4  # with more for each point, their reduced model is full after a few points


def best_bound(
    problem: Problem,
    rng: np.random.Generator,
    budget: Budget,
    goal: Goal = NO_GOAL,
    show: Callable[[MisfitBound], None] | None = None,
) -> MisfitBound:
    """The highest bound on the misfit that the budget affords. It holds for complex S too.

    The work ends once the bound reaches the goal, or clearly cannot. After a cut-off, which `budget.stop`
    tells of, the result is the best so far. `show` is called with that from time to time.
    """
    best = BestBound(goal, show)
    with budget.until_stopped(), blas_threads(1):
        if problem.K.norm and problem.changes:
            _offer_for_sparse_changes(problem, best, rng, budget)
        elif problem.K.norm and problem.free_weights.any():
            _offer_for_dense_changes(problem, best, rng, budget)
    return best.bound


def _offer_for_dense_changes(
    problem: Problem, best: BestBound, rng: np.random.Generator, budget: Budget
) -> None:
    if problem.K.shape[0] < problem.K.shape[1]:  # Kᵀ is as far from each rank, and has shorter right vectors.
        problem = replace(problem, K=transposed(problem.K))
    dense, rank = DenseBounds(problem, budget), problem.rank
    tail_length = dense.highest_rank - rank
    if tail_length < (2 if problem.structure == "skew" else 1):
        best.bound = MisfitBound(0.0, True, "the input has this rank already")
        return
    if not rank and problem.weights is None:
        best.offer(MisfitBound(1.0, True, "only zero has rank 0"))
        return

    def proposed_points() -> Array:
        """The best points by the estimates, whose own bounds are thrown away."""
        estimates = EstimatedBounds(problem, rng, budget.share(min(budget.allowance / 2, _QUICK_DENSE)))
        return estimates.offer_to(BestBound(best.goal)).support

    is_middle_rank = _BLOCK_RATIO * min(rank, tail_length) > dense.highest_rank
    if dense.fits(_SLOW_DENSE if is_middle_rank else _QUICK_DENSE) and budget.admits(dense.circle_seconds):
        has_short_tail = problem.K.shape[1] - rank <= _FEW_VECTORS
        are_estimates_sooner = dense.point_seconds > _EXPENSIVE_POINT and has_short_tail
        dense.offer_to(best, proposed_points if are_estimates_sooner else None)
        return

    if rank <= tail_length:
        is_accurate = offer_low_rank_bounds(problem, best, rng, budget)
    else:
        estimates = EstimatedBounds(problem, rng, budget)
        estimates.offer_to(best)
        is_accurate = estimates.is_accurate
    if not (is_accurate or best.is_enough) and dense.fits(_SLOW_DENSE):
        dense.offer_to(best)


def _offer_for_sparse_changes(
    problem: Problem, best: BestBound, rng: np.random.Generator, budget: Budget
) -> None:
    assert problem.changes is not None
    if problem.rank >= problem.size:
        return
    best.offer(perron_bound(problem, rng, budget))
    budget.check()
    # With entrywise weights, the bound for dense changes would depend on the units.
    if best.is_enough or problem.changes.kind == "entrywise":
        return
    relaxed = replace(problem, changes=None)
    ratio = (relaxed.norm / largest_gain(problem) / problem.norm) ** 2

    def offer_converted(bound: MisfitBound) -> None:
        best.offer(bound._replace(misfit=ratio * bound.misfit))

    _offer_for_dense_changes(relaxed, BestBound(Goal(best.goal.misfit / ratio), offer_converted), rng, budget)
