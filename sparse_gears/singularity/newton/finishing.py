"""From the end of a descent to an S that is singular to rounding error, and is seen to be.

Vanishing at the nodes proves nothing if they are badly placed. So S is accepted only if it also has the
wanted rank at points all over the sphere that had no part in moving it.

The minima of structured inputs often lie on an *edge* of the set, where its branches meet. There S all but
keeps eigenvalues of P. Each is coupled to the kernel by two small numbers b and c, and its constraint reads
bc = 0. Newton's steps then only halve, and the residual falls fourfold.

They can also wander for ever. On the imaginary axis, where a lightly damped model has its eigenvalues, the
even coefficients move the real parts of b and c, and the odd ones the imaginary parts. If one kind is much
cheaper than the other, the steps keep to it, and seek a real root of x² + 1. So once they stop shrinking,
the even and the odd coefficients take turns.
"""

import math
from dataclasses import replace

import numpy as np

from ...runtime.rounding import EPSILON
from ...runtime.types import Array
from .effort import DEAR_RUN
from .landing import CONTRACTION, Point, newton_point
from .linearization import Linearization
from .nodes import guards_for, towards_poles
from .scaled import ScaledProblem
from .singular_vectors import forms, iterated, random_vectors, residuals
from .surface import Surface

_CHECK_POINTS, _CHECK_MARGIN = 24, 300  # a few to each decade of |λ|, far past the guards
_SINGULAR = 150  # times the rounding error in S(φ): 3·10⁻¹⁴ of the norm
_NEGLIGIBLE = 1e-8  # of ‖D‖: a change that no digit of the distance would show
_LAST_STEP = 1e-7  # of ‖D‖; where the set is smooth, the error after it is rounding
_MOST_STEPS = 40  # twice what the hardest edges that were met have taken
_PASSES = 3  # of the check, at an edge: at the first, S can be ten times less singular between the points
_OUT_OF_TURN = 0.05  # the freedom that is left to the other coefficients
_SHAKE = 0.03  # of ‖D‖: a random change of this length adds 0.05% to the distance at a minimum


def gap_elsewhere(scaled: ScaledProblem, D: Array, rng: np.random.Generator) -> float:
    """Zero if S is singular at points that are no nodes. Else the least change of D that those ask for."""
    return _worst_point(scaled, D, rng)[0]


def _worst_point(scaled: ScaledProblem, D: Array, rng: np.random.Generator) -> tuple[float, Array]:
    """That gap, and the point that shows it, as an array of one row."""
    S = scaled.polynomial(D)
    points = np.vstack([guards_for(scaled, S, _CHECK_POINTS, _CHECK_MARGIN), towards_poles(scaled)])
    nodes = iterated(scaled, S, random_vectors(scaled, points, rng), rng, rounds=2)
    sizes, rounding = residuals(scaled, S, forms(scaled, S, nodes.vectors, nodes.powers), nodes.powers)
    if not np.allclose(np.linalg.norm(nodes.vectors, axis=1), 1):
        raise np.linalg.LinAlgError("inverse iteration broke down")
    effects = np.linalg.norm(nodes.powers * scaled.freedom, axis=1)
    # Where S(φ) is tiny beside the whole input, a residual above its own rounding may still be nothing.
    scales = scaled.scales / scaled.scales.max()
    of_input = EPSILON * math.hypot(*scaled.norms / scales) * np.linalg.norm(nodes.powers * scales, axis=1)
    negligible = np.minimum(_SINGULAR * of_input, _NEGLIGIBLE * np.linalg.norm(D) * effects)
    allowed = np.maximum(_SINGULAR * rounding, negligible)
    suspects = np.flatnonzero(sizes > allowed)
    # Solves by the Hessenberg form are not backward stable, and where a second singular value is tiny they
    # can miss the least one by any factor. So a point counts against S only once an SVD agrees.
    for at in suspects[np.argsort(-sizes[suspects] / effects[suspects])]:
        values = np.linalg.svdvals(np.tensordot(nodes.powers[at], S, 1))
        if (size := float(np.linalg.norm(values[-scaled.structure.nullity :]))) > allowed[at]:
            return size / effects[at], points[at : at + 1]
    return 0.0, points[:0]


def finished(surface: Surface, point: Point) -> Array | None:
    """A D beside the point for which S is singular, or None if none is found."""
    D = _polished(surface, point.D, surface.at_same_nodes(point.D, point.linearization))
    if D is None and (scaled := surface.scaled.rebalanced(point.D)):
        surface.scaled = scaled
        D = _polished(surface, point.D, surface.at_new_nodes(point.D))
    return off_the_edge(surface, point.D, _SHAKE) if D is None else D


def off_the_edge(surface: Surface, D: Array, length: float) -> Array | None:
    """A D with a singular S, about that share of ‖D‖ away in a random direction."""
    D = D + surface.scaled.random_change(surface.rng, length * float(np.linalg.norm(D)))
    return _polished(surface, D, surface.at_new_nodes(D))


def _polished(surface: Surface, D: Array, at: Linearization) -> Array | None:
    """Newton steps until S passes the check. A point at which it fails becomes a node."""
    scaled, previous, takes_turns, passed = surface.scaled, math.inf, False, []
    for taken in range(_MOST_STEPS):
        point, missed = newton_point(D, at), None
        offset = point.offset / (point.misfit**0.5 or 1)
        takes_turns |= offset > CONTRACTION * previous
        # A step out of turn is up to that much longer, and must cost less than a shake.
        is_turn = takes_turns and _LAST_STEP < offset < _OUT_OF_TURN * _SHAKE
        D, previous = D + _step_in_turn(scaled, D, at, taken % 2) if is_turn else point.D, offset
        if offset <= _LAST_STEP or taken > 1:
            surface.before_work()
            gap, missed = _worst_point(scaled, D, surface.rng)
            passed += [] if gap else [D]
            if not gap and (
                offset <= _LAST_STEP or len(passed) == _PASSES or surface.usual_seconds >= DEAR_RUN
            ):
                break
        at = surface.at_same_nodes(D, at) if missed is None else surface.at_more_nodes(D, at, missed)
    return passed[-1] if passed else None


def _step_in_turn(scaled: ScaledProblem, D: Array, at: Linearization, parity: int) -> Array:
    """Newton's step, mostly in the coefficients of that parity."""
    shares = np.where(np.arange(len(D)) % 2 == parity, 1.0, _OUT_OF_TURN)
    if mirror := scaled.structure.mirror:
        shares = np.maximum(shares, shares[:: mirror.step])
    favoured = replace(scaled, freedom=scaled.freedom * shares)
    return Linearization(favoured, scaled.polynomial(D), at.nodes).newton_step() * shares[:, None, None]
