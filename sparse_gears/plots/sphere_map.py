"""The least singular value of P(λ) over the Riemann sphere, and P's eigenvalues, for `plots` to draw.

The least change Δ that makes λ an eigenvalue of P + Δ has the weighted norm (Σ wₖ²‖Δₖ‖²)^½ of

    η(λ) = σ_min(P(λ)) / ‖(1/w₀, λ/w₁, …, λᵈ/w_d)‖.

A singular polynomial has every λ as an eigenvalue, so its distance from P is at least the largest η. The
grid is even in log |λ| and arg λ, which is Mercator's map of the sphere: the eigenvalues of a physical model
spread over many orders of magnitude, and would crowd at the poles of any other.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ..api.checks import whole_number
from ..api.posing import opened, pose
from ..polynomials.checks import checked_matrices, require_square
from ..polynomials.polynomial import as_array
from ..polynomials.views import structured_part
from ..runtime.errors import InputError
from ..runtime.rounding import EPSILON
from ..runtime.threads import blas_threads
from ..runtime.types import Array

LARGEST_SIZE = 400  # each point takes a dense SVD, and the coarsest useful grid then takes about a minute
_FINEST, _COARSEST = 64, 24  # angles in the default grid
_FINE_SIZE = 64  # up to here the finest grid takes seconds; above, the grid thins out to keep to that
_MARGIN = 1.0  # decades of |λ| shown past the eigenvalues; further out η is nearly constant
# Decades past the moduli at which two coefficients balance. Rounding brings a double eigenvalue at 0 or ∞ to
# 8 decades from there, and such a one must not stretch the map.
_REACH = 4.0


class SphereMap(NamedTuple):
    moduli: Array
    angles: Array
    """From −π to π."""
    values: Array
    """η, with a row for each angle. It is never under its own rounding error."""
    eigenvalues: Array
    """As pairs (|λ|, arg λ), where |λ| may be infinite."""
    is_singular: bool
    """Whether η is rounding error everywhere. The eigenvalues then mean nothing, and are left out."""


def sphere_map(P: Any, weights: Any, fixed: Any, resolution: int | None) -> SphereMap:
    shape = checked_matrices(P, square=False)[0].shape
    require_square(shape, "the map of the least singular value")
    size = shape[0]
    if size > LARGEST_SIZE:
        raise InputError(
            f"the map takes a dense SVD at each point, and serves up to {LARGEST_SIZE} rows; P has {size}. "
            "lower_bound(P, m - 1, structure='general') searches the sphere at any size"
        )
    if resolution is None:
        resolution = round(max(_COARSEST, _FINEST * min(1, _FINE_SIZE / size)))
    half = whole_number("resolution", resolution, 4) // 2
    with opened(P, structure="general") as K:
        problem = pose(K, size - 1, weights=weights, fixed=fixed)
        coefficients = np.array([as_array(matrix) for matrix in structured_part(K)])
    norms, is_free = problem.coefficient_norms, problem.free_weights > 0
    if not norms.any():
        raise InputError("P is zero, so there is nothing to map")
    if not is_free.any():
        raise InputError("every coefficient is fixed, so no change can make λ an eigenvalue")
    with np.errstate(divide="ignore"):
        log_norms = np.log10(norms)
        log_inverse_weights = np.where(is_free, -np.log10(problem.free_weights), -np.inf)
    # Each coefficient has norm 1 from here on, and its size is a logarithm, so that no power overflows.
    units = coefficients / np.where(norms > 0, norms, 1)[:, None, None]

    low, high = _balance_points(log_norms)
    eigenvalues = _eigenvalues(units, log_norms, centre=(low + high) / 2)
    shown = [x for x in eigenvalues[:, 0] if low - _REACH <= x <= high + _REACH]
    decades = np.linspace(min([low, *shown]) - _MARGIN, max([high, *shown]) + _MARGIN, 3 * half)
    angles = np.linspace(-np.pi, np.pi, 2 * half + 1)
    with blas_threads(1):  # threads only slow down decompositions of this size
        circles = [_on_circle(units, log_norms, log_inverse_weights, x, angles) for x in decades]
    is_singular = all(is_rounding for _, is_rounding in circles)
    eigenvalues[:, 0] = 10 ** eigenvalues[:, 0]
    values = np.column_stack([eta for eta, _ in circles])
    return SphereMap(10**decades, angles, values, eigenvalues[: 0 if is_singular else None], is_singular)


def _balance_points(log_norms: Array) -> tuple[float, float]:
    """log₁₀ of the |λ| under which the first nonzero term of P(λ) is largest, and over which the last is."""
    powers = np.flatnonzero(np.isfinite(log_norms))
    if len(powers) == 1:
        return 0.0, 0.0
    first, last = powers[0], powers[-1]
    return (
        min((log_norms[first] - log_norms[k]) / (k - first) for k in powers[1:]),
        max((log_norms[k] - log_norms[last]) / (last - k) for k in powers[:-1]),
    )


def _term_sizes(log_factors: Array, log_modulus: float) -> tuple[Array, float]:
    """The numbers 10^`log_factors`ₖ |λ|ᵏ over the largest of them, and log₁₀ of that one."""
    logs = log_factors + log_modulus * np.arange(len(log_factors))
    return 10 ** (logs - logs.max()), logs.max()


def _eigenvalues(units: Array, log_norms: Array, centre: float) -> Array:
    """Pairs (log₁₀ |λ|, arg λ), from the companion pencil A − μB in μ = λ/10^`centre`."""
    degree, size = len(units) - 1, units.shape[1]
    if not degree:
        return np.zeros((0, 2))
    scaled = units * _term_sizes(log_norms, centre)[0][:, None, None]
    A, B = np.eye(degree * size, k=size, dtype=units.dtype), np.eye(degree * size, dtype=units.dtype)
    A[-size:], B[-size:, -size:] = -np.hstack(list(scaled[:-1])), scaled[-1]
    alpha, beta = scipy.linalg.eigvals(A, B, homogeneous_eigvals=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        log_moduli = centre + np.log10(abs(alpha)) - np.log10(abs(beta))
    return np.column_stack([log_moduli, np.angle(alpha * beta.conj())])


def _on_circle(
    units: Array, log_norms: Array, log_inverse_weights: Array, log_modulus: float, angles: Array
) -> tuple[Array, bool]:
    """η at these angles, and whether all of it is rounding error."""
    sizes, log_largest = _term_sizes(log_norms, log_modulus)
    inverse_weights, log_largest_inverse = _term_sizes(log_inverse_weights, log_modulus)
    is_real = not np.iscomplexobj(units)  # then η is even in the angle
    phases = np.exp(1j * np.outer(angles[len(angles) // 2 if is_real else 0 :], np.arange(len(units))))
    least = np.array([np.linalg.svdvals(np.tensordot(sizes * phase, units, 1))[-1] for phase in phases])
    if is_real:
        least = np.concatenate([least[:0:-1], least])
    rounding = EPSILON * math.sqrt(units.shape[1]) * sizes.sum()
    eta = (
        np.maximum(least, rounding)
        * 10 ** (log_largest - log_largest_inverse)
        / np.linalg.norm(inverse_weights)
    )
    return eta, bool(least.max() <= rounding)
