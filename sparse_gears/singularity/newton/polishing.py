"""From the end of a descent to an S that is singular to rounding error, and is seen to be.

Vanishing at the nodes proves nothing if they are badly placed. So S is accepted only if it also has the
wanted rank at points all over the sphere that had no part in moving it.

The minima of structured inputs often lie on an *edge* of the set, where its branches meet. There S all but
keeps eigenvalues of P. Each is coupled to the kernel by two small numbers b and c, and its constraint reads
bc = 0. Newton's steps then only halve. If they fail, a small random perturbation leads off the edge.

They can also wander for ever. On the imaginary axis, where a lightly damped model has its eigenvalues, the
even coefficients move the real parts of b and c, and the odd ones the imaginary parts. If one kind is much
cheaper than the other, the steps keep to it, and seek a real root of x² + 1. So once they stop shrinking,
they alternate between the even and the odd coefficients.
"""

import math
from dataclasses import replace

import numpy as np

from ...runtime.rounding import EPSILON
from ...runtime.types import Array
from .linearization import Linearization
from .nodes import guards_for, towards_poles
from .restoration import CONTRACTION, MOST_NEWTON_STEPS, newton_point
from .scaled import ScaledProblem
from .singular_set import SingularSet
from .singular_vectors import forms, iterated, random_vectors, residuals

_CHECK_POINTS, _CHECK_MARGIN = 24, 300  # a few to each decade of |λ|, far past the guards
_SINGULAR = 150  # times the rounding error in S(φ): 3·10⁻¹⁴ of the norm
_NEGLIGIBLE = 1e-8  # of ‖D‖: a change that no digit of the distance would show
_LAST_STEP = 1e-7  # of ‖D‖. Where the set is smooth, the error after such a step is rounding.
_PERTURBATION = 0.03  # of ‖D‖. At a minimum, a random change of this length adds 0.05% to the distance.
_OTHER_PARITY = 0.05  # of their inverse weights: what an alternating step leaves to the other coefficients


def polished(singular_set: SingularSet, D: Array, at: Linearization) -> Array | None:
    """A change near D whose S is singular, or None if none is found. `at` is the linearization at D."""
    found = _newton_to_rounding(singular_set, D, at)
    if found is None:
        D = D + singular_set.scaled.random_change(singular_set.rng, _PERTURBATION * float(np.linalg.norm(D)))
        found = _newton_to_rounding(singular_set, D, singular_set.at_new_nodes(D))
    return found


def _newton_to_rounding(singular_set: SingularSet, D: Array, at: Linearization) -> Array | None:
    """Newton steps until S passes the check. A point at which it fails becomes a node."""
    passed, previous, is_wandering = None, math.inf, False
    for number in range(MOST_NEWTON_STEPS):
        point = newton_point(D, at)
        length = point.infeasibility / (math.sqrt(point.misfit) or 1)
        is_wandering = is_wandering or length > CONTRACTION * previous
        previous = length
        # An alternating step can be 1/_OTHER_PARITY times as long, and must cost less than a perturbation.
        if is_wandering and _LAST_STEP < length < _OTHER_PARITY * _PERTURBATION:
            D = D + _alternating_step(singular_set.scaled, D, at, number % 2)
        else:
            D = point.D
        singular_set.before_work()
        gap, worst = largest_gap(singular_set.scaled, D, singular_set.rng)
        if gap == 0:
            # An S that only just passes can be less singular between the points, so it takes another step.
            if passed is not None or length <= _LAST_STEP:
                return D
            passed = D
        at = singular_set.at_more_nodes(D, at, worst)
    return passed


def _alternating_step(scaled: ScaledProblem, D: Array, at: Linearization, parity: int) -> Array:
    """Newton's step, mostly in the coefficients of that parity."""
    shares = np.where(np.arange(len(D)) % 2 == parity, 1.0, _OTHER_PARITY)
    if mirror := scaled.structure.mirror:
        shares = np.maximum(shares, shares[:: mirror.step])
    favoured = replace(scaled, inverse_weights=scaled.inverse_weights * shares)
    return Linearization(favoured, scaled.polynomial(D), at.nodes).newton_step() * shares[:, None, None]


def largest_gap(scaled: ScaledProblem, D: Array, rng: np.random.Generator) -> tuple[float, Array]:
    """Check S at points that are no nodes. The *gap* at a point is the least change that lowers the rank.

    Returns the largest gap, and its point as an array of one row; or 0 and no row, if all gaps are rounding.
    """
    S = scaled.polynomial(D)
    points = np.vstack([guards_for(scaled, S, _CHECK_POINTS, _CHECK_MARGIN), towards_poles(scaled)])
    nodes = iterated(scaled, S, random_vectors(scaled, points, rng), rng, rounds=2)
    if not np.allclose(np.linalg.norm(nodes.vectors, axis=1), 1):
        raise np.linalg.LinAlgError("inverse iteration broke down")
    sizes, rounding = residuals(scaled, S, forms(scaled, S, nodes.vectors, nodes.powers), nodes.powers)
    sensitivities = np.linalg.norm(nodes.powers * scaled.inverse_weights, axis=1)

    # Where S(φ) is tiny beside the whole input, a residual above its own rounding may still be nothing.
    scales = scaled.scales / scaled.scales.max()
    input_norm = math.hypot(*scaled.norms / scales)
    input_rounding = EPSILON * input_norm * np.linalg.norm(nodes.powers * scales, axis=1)
    negligible = np.minimum(_SINGULAR * input_rounding, _NEGLIGIBLE * np.linalg.norm(D) * sensitivities)
    allowed = np.maximum(_SINGULAR * rounding, negligible)

    # Solves by the Hessenberg form are not backward stable, and where a second singular value is tiny they
    # can miss the least one by any factor. So a point counts against S only once an SVD agrees.
    suspects = np.flatnonzero(sizes > allowed)
    for index in suspects[np.argsort(-sizes[suspects] / sensitivities[suspects])]:
        values = np.linalg.svdvals(np.tensordot(nodes.powers[index], S, 1))
        size = float(np.linalg.norm(values[-scaled.structure.nullity :]))
        if size > allowed[index]:
            return size / sensitivities[index], points[index : index + 1]
    return 0.0, points[:0]
