"""From the end of a descent to an S that is singular to rounding error, and is seen to be.

Vanishing at the nodes proves nothing if they are badly placed. So S is accepted only if it also has the
wanted rank at points all over the sphere that had no part in moving it.

The minima of structured inputs often lie on an *edge* of the set, where its branches meet. There the
constraints are nearly dependent, and Newton's method stalls short of rounding error. A small random step
leads back to where the set is smooth. At a minimum that costs only the square of its length.
"""

import math

import numpy as np

from ...runtime.rounding import EPSILON
from ...runtime.types import Array
from .effort import DEAR_RUN
from .landing import Point, landed
from .linearization import Linearization
from .nodes import guards_for, towards_poles
from .problem import Problem
from .singular_vectors import forms, iterated, random_vectors, residuals
from .surface import Surface

_SHAKES = 1e-3, 3e-3, 1e-2, 3e-2  # of ‖D‖, to leave an edge; the last adds 0.05% to the distance
_FURTHER_SHAKES = 10  # of the last length, for a precious point
_CHECK_POINTS, _CHECK_MARGIN = 24, 300  # a few to each decade of |λ|, far past the guards
_SINGULAR = 150  # times the rounding error in S(φ): 3·10⁻¹⁴ of the norm
_NEGLIGIBLE = 1e-8  # of ‖D‖: a change that no digit of the distance would show
_LAST_STEP = 1e-7  # of ‖D‖; where the set is smooth, the error after it is rounding
_EDGE_STEP = 1e-5  # of ‖D‖; at an edge the steps do not shrink much further
_EDGE_STEPS = 10  # each takes the residual down about fourfold, from 10⁻⁹ or so
_PASSES = 3  # of the check, at an edge: at the first, S can be ten times less singular between the points
_LAST_STEPS = 24  # after the longest shake: where constraints are dependent to rounding, it falls erratically


def gap_elsewhere(problem: Problem, D: Array, rng: np.random.Generator) -> float:
    """Zero if S is singular at points that are no nodes. Else the least change of D that those ask for."""
    return _worst_point(problem, D, rng)[0]


def _worst_point(problem: Problem, D: Array, rng: np.random.Generator) -> tuple[float, Array]:
    """That gap, and the point that shows it, as an array of one row."""
    S = problem.polynomial(D)
    points = np.vstack([guards_for(problem, S, _CHECK_POINTS, _CHECK_MARGIN), towards_poles(problem)])
    nodes = iterated(problem, S, random_vectors(problem, points, rng), rng, rounds=2)
    sizes, rounding = residuals(problem, S, forms(problem, S, nodes.vectors, nodes.powers), nodes.powers)
    if not np.allclose(np.linalg.norm(nodes.vectors, axis=1), 1):
        raise np.linalg.LinAlgError("inverse iteration broke down")
    effects = np.linalg.norm(nodes.powers * problem.freedom, axis=1)
    # Where S(φ) is tiny beside the whole input, a residual above its own rounding may still be nothing.
    scales = problem.scales / problem.scales.max()
    of_input = EPSILON * math.hypot(*problem.norms / scales) * np.linalg.norm(nodes.powers * scales, axis=1)
    negligible = np.minimum(_SINGULAR * of_input, _NEGLIGIBLE * np.linalg.norm(D) * effects)
    allowed = np.maximum(_SINGULAR * rounding, negligible)
    suspects = np.flatnonzero(sizes > allowed)
    # Solves by the Hessenberg form are not backward stable, and where a second singular value is tiny they
    # can miss the least one by any factor. So a point counts against S only once an SVD agrees.
    for at in suspects[np.argsort(-sizes[suspects] / effects[suspects])]:
        values = np.linalg.svdvals(np.tensordot(nodes.powers[at], S, 1))
        if (size := float(np.linalg.norm(values[-problem.structure.nullity :]))) > allowed[at]:
            return size / effects[at], points[at : at + 1]
    return 0.0, points[:0]


def finished(surface: Surface, point: Point, is_precious: bool, is_rough: bool) -> Array | None:
    """A D beside the point for which S is singular, or None if none is found.

    A point that `is_rough` is some 0.1% from its minimum, so it goes straight to the longest shake.
    """
    at, shakes = surface.at_same_nodes(point.D, point.linearization), _SHAKES[-1:] if is_rough else _SHAKES
    near = _on_the_set(surface, point.D, at)
    D = _finished_from(surface, near, shakes)
    if D is None and (problem := surface.problem.rebalanced(point.D)):
        surface.problem = problem
        D = _finished_from(surface, _on_the_set(surface, point.D), shakes)
    for _ in range(_FURTHER_SHAKES * is_precious):
        if D is None:
            D = off_the_edge(surface, (near or point).D, _SHAKES[-1])
    return D


def off_the_edge(surface: Surface, D: Array, length: float) -> Array | None:
    """A D with a singular S, about that share of ‖D‖ away in a random direction."""
    change = surface.problem.random_change(surface.rng, length * float(np.linalg.norm(D)))
    moved = _on_the_set(surface, D + change)
    return _polished(surface, moved, _LAST_STEPS if length >= _SHAKES[-1] else _EDGE_STEPS) if moved else None


def _on_the_set(surface: Surface, D: Array, at: Linearization | None = None) -> Point | None:
    return landed(surface, D, _EDGE_STEP, at, stalled=10 * _EDGE_STEP)


def _finished_from(surface: Surface, near: Point | None, shakes: tuple[float, ...]) -> Array | None:
    if near is None:
        return None
    D = _polished(surface, near, _EDGE_STEPS)
    for length in shakes:
        if D is None:
            D = off_the_edge(surface, near.D, length)
    return D


def _polished(surface: Surface, point: Point, most_steps: int) -> Array | None:
    """A point at which S is still regular becomes a node."""
    D, at, missed, passed = point.D, point.linearization, None, []
    for taken in range(most_steps):
        at = surface.at_same_nodes(D, at) if missed is None else surface.at_more_nodes(D, at, missed)
        step = at.newton_step() if at.least_gap() else np.zeros_like(D)
        D = D + step
        if (is_last := np.linalg.norm(step) <= _LAST_STEP * np.linalg.norm(D)) or taken > 1:
            surface.before_work()
            gap, missed = _worst_point(surface.problem, D, surface.rng)
            passed += [] if gap else [D]
            if not gap and (is_last or len(passed) == _PASSES or surface.usual_seconds >= DEAR_RUN):
                break
    return passed[-1] if passed else None
