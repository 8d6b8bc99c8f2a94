"""How near a polynomial of bounded rank can be at best."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..bounds.best import best_bound
from ..bounds.bound import MisfitBound
from ..core.budget import Budget, Stop, stopwatch
from ..core.problem import Problem
from ..runtime.memory import MemoryLimit, resolve_limit
from .checks import flag, non_negative, random_generator, whole_number
from .posing import opened, pose, warn_of_discarded_part

# Where a bound is attained, these keep it under a distance that was computed, and rounded, another way.
_SKEW_MARGIN = 1e-9
_NORM_MARGIN = 1e-13


@dataclass(frozen=True)
class Bound:
    """A lower bound on the distance to every S of one structure and of bounded rank.

    Attributes
    ----------
    distance, skew_distance : float
        At most those of any `Result`.
    rigorous : bool
        False if it assumes that an iteration from a random start missed no singular value.
    method : str
        Where it comes from, and whether the search was cut off.
    """

    distance: float
    skew_distance: float
    rigorous: bool
    method: str


def lower_bound(
    P: Any,
    rank: int,
    *,
    structure: str | None = None,
    weights: Any = None,
    fixed: Any = None,
    pattern: Any = None,
    basis: Any = None,
    rng: int | np.random.Generator | None = 0,
    time_limit: float | None = None,
    progress: bool = False,
    memory_limit: MemoryLimit = None,
    norm: Any = None,
) -> float:
    """A distance from P that no polynomial S of its grade and of at most this rank can beat.

    Parameters
    ----------
    P, rng, progress, norm
        As for `nearest`.
    rank : int
        Of S; min(p, q) − 1 for a p×q P's distance to singularity. For a skew S an odd rank rounds down.
    structure, weights, fixed, pattern, basis : optional
        As for `distance_to_singularity`.
    time_limit : float, optional
        Seconds. Then, or on Ctrl-C, the best bound so far is returned.
    memory_limit : int or str, optional
        A low limit weakens the bound, and raises no error.

    Returns
    -------
    float
        It holds for real and complex S, and is infinite if a fixed first or last coefficient has too high a
        rank. `bound_details` says whether it is rigorous.

    Warns
    -----
    InputWarning
        As for `distance_to_singularity`.

    Examples
    --------
    >>> J = np.array([[0, 1], [-1, 0]])
    >>> round(lower_bound(np.kron(np.diag([4, 3]), J), rank=2) ** 2, 6)
    18.0
    >>> round(lower_bound([np.diag([5, 3]), np.diag([5, 4])], rank=1, structure="general"), 6)
    5.0
    """
    return bound_details(
        P,
        rank,
        structure=structure,
        weights=weights,
        fixed=fixed,
        pattern=pattern,
        basis=basis,
        rng=rng,
        time_limit=time_limit,
        progress=progress,
        memory_limit=memory_limit,
        norm=norm,
    ).distance


def bound_details(
    P: Any,
    rank: int,
    *,
    structure: str | None = None,
    weights: Any = None,
    fixed: Any = None,
    pattern: Any = None,
    basis: Any = None,
    rng: int | np.random.Generator | None = 0,
    time_limit: float | None = None,
    progress: bool = False,
    memory_limit: MemoryLimit = None,
    norm: Any = None,
) -> Bound:
    """`lower_bound`, with where it comes from and whether it is rigorous.

    Parameters
    ----------
    P, rank, structure, weights, fixed, pattern, basis, rng, time_limit, progress, memory_limit, norm
        As for `lower_bound`.

    Returns
    -------
    Bound

    Examples
    --------
    >>> bound = bound_details([np.eye(2), np.diag([1, 2])], rank=1, structure="general", fixed=[1])
    >>> bound.distance, bound.rigorous
    (inf, True)
    """
    clock, rank, generator = stopwatch(), whole_number("rank", rank, 0), random_generator(rng)
    limit = math.inf if time_limit is None else non_negative("time_limit", time_limit)
    flag("progress", progress)
    posed = {"structure": structure, "weights": weights, "fixed": fixed, "pattern": pattern, "basis": basis}
    with opened(P, copy=False, **posed, memory_limit=memory_limit, norm=norm) as K:
        problem = pose(K, rank, **posed, memory_limit=memory_limit)
        warn_of_discarded_part(problem, "the bound is on the distance to a")
        budget = Budget(resolve_limit(memory_limit), limit, clock)
        with _progress_line(problem, progress) as show:
            bound = best_bound(problem, generator, budget, show=show)
    if budget.stop is Stop.FAILURE and budget.error:
        raise budget.error
    if budget.stop:
        cause = "Ctrl-C" if budget.stop is Stop.INTERRUPT else f"the time limit of {limit:g} s"
        bound = bound._replace(method=f"{bound.method}; cut off by {cause}")
    return as_distance(problem, bound)


def as_distance(problem: Problem, bound: MisfitBound) -> Bound:
    skew_distance = (1 - _SKEW_MARGIN) * problem.norm * math.sqrt(bound.misfit)
    distance = math.hypot((1 - _NORM_MARGIN) * problem.symmetric_norm, skew_distance)
    return Bound(distance, skew_distance, bound.rigorous, bound.method)


@contextmanager
def _progress_line(problem: Problem, is_wanted: bool) -> Iterator[Callable[[MisfitBound], None]]:
    if not is_wanted:
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(bar_format="{elapsed}  lower bound{postfix}", leave=False, miniters=1) as line:

        def display(bound: MisfitBound) -> None:
            line.set_postfix_str(f"{as_distance(problem, bound).distance:.8g} so far", refresh=False)
            line.update()

        yield display
