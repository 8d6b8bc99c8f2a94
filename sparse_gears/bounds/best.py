"""Choosing the bounds that the size, the rank and the caller's budget allow.

From a few hundred to 2,000 rows, estimates propose the points and dense decompositions certify them.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..core.problem import Problem
from ..runtime.threads import blas_threads
from ..runtime.types import Array
from .bound import MisfitBound
from .budget import Budget, SearchEnded
from .dense import DenseBounds
from .guided_search import guided_search, try_one_point
from .low_rank import low_rank_bounds
from .points import Points
from .sparse_changes import largest_gain, perron_bound
from .sphere import Sphere
from .trailing import TrailingTails, estimated

# In modelled seconds for one circle of points: dense decompositions come first up to the one figure, and
# serve as a last resort up to the other.
_QUICK_DENSE = 3
_SLOW_DENSE = 50
_BLOCK_RATIO = 12  # of rows to columns, under which a block iteration is no cheaper than a dense one
_DEAR_POINT = 0.02  # seconds for a decomposition, past which an iteration finds the best points sooner
_FEW_VECTORS = 4  # with more to a point, the reduced model is full after a few points
_GUIDED_SECONDS = 3  # for points off the circle, or as much as for this many on it:
_GUIDED_POINTS = 3


def best_bound(
    problem: Problem,
    rng: np.random.Generator,
    memory_limit: int,
    *,
    seconds: float | None = None,
    goal: float | None = None,
    watch: Callable[[], bool] | None = None,
    show: Callable[[MisfitBound], None] | None = None,
) -> MisfitBound:
    """The highest bound on the misfit that a bounded effort finds. It holds for complex S too.

    Parameters
    ----------
    seconds
        At most this many modelled seconds are used. Too few give a weaker bound, or zero.
    goal
        The misfit of a known S. The search ends once the bound reaches it, or clearly cannot.
    watch
        Called between steps. If it returns True, the best bound so far is returned.
    show
        Called as often, with the best bound so far.
    """

    def look(best: MisfitBound) -> bool:
        if show:
            show(best)
        return bool(watch and watch())

    budget = Budget(math.inf if seconds is None else seconds, goal, look)
    with suppress(SearchEnded), blas_threads(1):
        (_search_for_sparse_changes if problem.changes else _search)(problem, rng, memory_limit, budget)
    return budget.best._replace(cut_off=budget.cut_off)


def _search_for_sparse_changes(
    problem: Problem, rng: np.random.Generator, memory_limit: int, budget: Budget
) -> None:
    if problem.changes is None or problem.rank >= problem.size or not problem.K.norm:
        return
    budget.offer(perron_bound(problem, rng, memory_limit, budget))
    if problem.changes.kind == "entrywise":  # the bound for dense changes would depend on the units
        return
    dense = replace(problem, changes=None)
    ratio = (dense.norm / largest_gain(problem) / problem.norm) ** 2
    own = budget.part(budget.left)
    own.goal = budget.goal and budget.goal / ratio
    try:
        _search(dense, rng, memory_limit, own)
    finally:
        budget.cut_off |= own.cut_off
        budget.offer(own.best._replace(misfit=ratio * own.best.misfit))


def _search(problem: Problem, rng: np.random.Generator, memory_limit: int, budget: Budget) -> None:
    rank = problem.rank
    if not problem.K.norm or not problem.free_weights.any():
        return
    sphere = Sphere(problem)
    dense = DenseBounds(problem, sphere, memory_limit, budget)
    count = dense.highest_rank - rank  # of singular values in a tail
    if count < (2 if problem.structure == "skew" else 1):
        budget.best = MisfitBound(0.0, True, "the input has this rank already")
        return
    if not rank and problem.weights is None:
        budget.best = MisfitBound(1.0, True, "only zero has rank 0")
        return

    def dense_fits(patience: float) -> bool:
        seconds = dense.circle_seconds
        return dense.memory <= memory_limit and seconds <= patience and budget.allows(seconds)

    is_middle_rank = _BLOCK_RATIO * min(rank, count) > dense.highest_rank
    if dense_fits(_SLOW_DENSE if is_middle_rank else _QUICK_DENSE):
        scouted = None
        if dense.point_seconds > _DEAR_POINT and problem.size - rank <= _FEW_VECTORS and sphere.degree:
            scouted = _scout(problem, sphere, rng, memory_limit, budget)
        dense.search(scouted)
        return
    if rank <= count:
        is_sharp = low_rank_bounds(problem, rng, memory_limit, budget)
    else:
        is_sharp = _estimate(problem, sphere, rng, memory_limit, budget)
    if not is_sharp and dense_fits(_SLOW_DENSE):
        dense.search()


def _estimate(
    problem: Problem, sphere: Sphere, rng: np.random.Generator, memory_limit: int, budget: Budget
) -> bool:
    """Offer estimates for a rank near m. Return whether exact tails on the circle would give no more."""
    tails = TrailingTails(problem, sphere, rng, memory_limit, budget)
    points = Points(sphere, tails, estimated, memory_limit, budget)
    if len(poles := sphere.fixed_poles()):
        points.add(poles)
    may_skip_circle = problem.K.structure == "general" and sphere.degree and not len(poles)
    if not (may_skip_circle and try_one_point(points, tails, budget)):
        # Keep off the real axis, where a real K has singular values down to zero whatever its distance.
        points.add(*sphere.circle(0.5))
    is_sharp = tails.is_sharp
    if sphere.degree:
        effort = max(_GUIDED_SECONDS, _GUIDED_POINTS * tails.point_seconds * is_sharp)
        tails.patience = min(tails.patience, effort)
        guided_search(points, tails, effort, budget, is_final=True)
    return is_sharp


def _scout(
    problem: Problem, sphere: Sphere, rng: np.random.Generator, memory_limit: int, budget: Budget
) -> Array | None:
    """The best points, as estimates find them with up to half of the budget. No estimate is offered."""
    own = budget.part(min(_GUIDED_SECONDS, budget.left / 2))
    tails = TrailingTails(problem, sphere, rng, memory_limit, own)
    points = Points(sphere, tails, estimated, memory_limit, own)
    with suppress(SearchEnded):
        points.add(*sphere.circle(0.5))
        guided_search(points, tails, _GUIDED_SECONDS, own, is_final=False)
    budget.spend(own.spent)
    return points.support if len(points.support) else None
