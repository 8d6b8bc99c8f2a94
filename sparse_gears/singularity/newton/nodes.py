"""The nodes: points at which S must have the wanted rank, so that it has that rank everywhere.

The determinant has degree dm, so any dm + 1 points would do in exact arithmetic, and half as many for the
Pfaffian of a skew S. But the constraints at them are nearly dependent unless the points are spread as the
eigenvalues of a nearby regular polynomial are. So the nodes are such eigenvalues, and a few *guards* at all
scales of λ, which show when the others have stopped seeing how far S is from singular.

For a real S a node stands for its conjugate too, so only one of the two is kept.
"""

import numpy as np
import scipy.linalg

from ...runtime.rounding import EPSILON
from ...runtime.types import Array
from .companion import companion, equilibration
from .cost import lapack_threads
from .scaled import ScaledProblem
from .sphere import chordal_distances, points_from, rotated_points, rotated_polynomial, rotation_angle

_NOISE = 0.002  # of ‖D‖: parts multiple eigenvalues. More would move those of tiny singular values
_REGULARIZING_LENGTH = 30  # times ‖D‖; with a shorter term the eigenvalues stay those of S, off the set
_GUARD_MARGIN = 8  # the guards reach this factor beyond the scales of λ that the problem shows
_GUARDS_TO_A_FURTHER = 4  # so one at each end, beside the five of a run
_POLE_DECADES = 4, 16, 4  # from past the check points, to where the end coefficient is all that is left
_GOLDEN_ANGLE = np.pi * (3 - 5**0.5)  # successive multiples spread evenly, and never come back


def nodes_for(scaled: ScaledProblem, D: Array, rng: np.random.Generator) -> Array:
    """The eigenvalues of S plus a long random term, of the least rank that makes a singular S regular."""
    length, structure = max(float(np.linalg.norm(D)), scaled.typical_distance), scaled.structure
    S = scaled.polynomial(D + scaled.random_change(rng, _NOISE * length))
    rank = structure.nullity // structure.multiplicity
    left = scaled.random(rng, len(S), scaled.size, rank) * scaled.inverse_weights[:, None, None]
    term = structure.project(left @ scaled.random(rng, rank, scaled.size))
    scales = np.outer(*equilibration(S))
    as_large_as_S = np.linalg.norm(S * scales) / np.linalg.norm(term * scales)
    S += term * max(as_large_as_S, _REGULARIZING_LENGTH * length)
    return _without_forced_roots(scaled, eigenvalues(scaled, S, rng))


def guards_for(scaled: ScaledProblem, S: Array, count: int, margin: float = _GUARD_MARGIN) -> Array:
    """Points off the real line, from where the coefficients of S should weigh alike to where those of D do.

    That rests on a guess at D. Where S itself shows scales of λ beyond them, further points follow it there.
    """
    free = np.flatnonzero(scaled.inverse_weights)
    spread = np.log(scaled.inverse_weights[free[0]] / scaled.inverse_weights[free[-1]]) / max(
        1, free[-1] - free[0]
    )
    beyond = np.log(margin) * min(1, 2 / max(scaled.degree, 1))  # |ω|ᵈ is what matters
    log_radii = np.linspace(min(spread, 0) - beyond, max(spread, 0) + beyond, count)
    norms = np.linalg.norm(S, axis=(1, 2))
    norms[norms <= EPSILON * scaled.magnitudes(S)] = 0
    for outwards, edge in (-1, log_radii[0]), (1, log_radii[-1]):
        farthest = _last_takes_over(norms[::outwards], scaled.inverse_weights[::outwards]) + beyond / 2
        if _GUARDS_TO_A_FURTHER and farthest > outwards * edge:
            further = np.linspace(outwards * farthest, edge, count // _GUARDS_TO_A_FURTHER, endpoint=False)
            log_radii = np.append(log_radii, further)
    angles = _GOLDEN_ANGLE * np.arange(1, len(log_radii) + 1)
    return points_from(np.ones(len(angles)), np.exp(log_radii + 1j * angles))


def towards_poles(scaled: ScaledProblem) -> Array:
    """Points on the way to 0 and to infinity, where D has a say.

    A cluster of small singular values in an end coefficient gives S scales of λ that no norm shows.
    """
    radii = np.logspace(*_POLE_DECADES) ** (1 / max(1, scaled.degree / 2))
    sides = [radii**sign for sign, end in ((-1, 0), (1, -1)) if scaled.inverse_weights[end] and scaled.degree]
    far = np.concatenate([np.zeros(0), *sides])
    return points_from(np.ones(len(far)), far * np.exp(1j * _GOLDEN_ANGLE * np.arange(1, len(far) + 1)))


def _last_takes_over(norms: Array, inverse_weights: Array) -> float:
    """The log|ω| from which the last nonzero coefficient outweighs each other one; −∞ if it is fixed."""
    present = np.flatnonzero(norms)
    if len(present) < 2 or not inverse_weights[last := present[-1]]:
        return -np.inf
    return float(np.max((np.log(norms[present[:-1]]) - np.log(norms[last])) / (last - present[:-1])))


def eigenvalues(scaled: ScaledProblem, R: Array, rng: np.random.Generator) -> Array:
    """Those of a regular R with the problem's structure, as points; one of each double or conjugate pair."""
    if not scaled.degree:
        return np.empty((0, 2), complex)
    angle = rotation_angle(scaled.degree, rng.random())  # so that no eigenvalue is infinite
    rotated = rotated_polynomial(R * np.outer(*equilibration(R)), angle)
    with lapack_threads(scaled.size * scaled.degree):
        values = scipy.linalg.eigvals(companion(rotated).matrix, overwrite_a=True, check_finite=False)
    if scaled.structure.multiplicity == 2:
        values = _one_of_each_pair(values)
    if scaled.is_real:
        values = values[values.imag >= 0]
    return rotated_points(points_from(np.ones(len(values)), values), angle)


def _one_of_each_pair(values: Array) -> Array:
    """Rounding splits a double eigenvalue. The mean of a real one stays real, even if its halves are not."""
    points = points_from(np.ones(len(values)), values)
    distances = chordal_distances(points, points)
    np.fill_diagonal(distances, np.inf)
    is_left, means = np.ones(len(values), bool), []
    for first in np.argsort(distances.min(axis=1), kind="stable"):
        if is_left[first]:
            second = np.where(is_left, distances[first], np.inf).argmin()
            is_left[first] = is_left[second] = False
            means.append((values[first] + values[second]) / 2)
    return np.array(means)


def _without_forced_roots(scaled: ScaledProblem, points: Array) -> Array:
    """D has no effect there, so a constraint would be rounding error divided by rounding error.

    A guard beyond the outermost node takes their place. Without it a root of det S could slip past them all.
    """
    for count, vanishing in zip(scaled.forced_roots, (1, 0), strict=True):
        nearest_first = points[np.argsort(abs(points[:, vanishing]))]
        stands_for = 1 + (scaled.is_real & nearest_first.imag.any(axis=1))
        points = nearest_first[np.cumsum(stands_for) > count]
        if count and len(points):
            guard = points[:1] * np.where(np.arange(2) == vanishing, 1j / _GUARD_MARGIN, 1)
            points = np.vstack([points, points_from(*guard.T)])
    return points
