"""Points of the Riemann sphere, and their vectors φ and ψ (see `bound.py`).

A point ω is held as z = log ω. Steps in z are relative changes of ω, which suits an ill-scaled input, whose
best points may lie at 10⁻¹³ or at 10¹³.
"""

import math
from functools import cached_property

import numpy as np

from ..core.problem import Problem
from ..runtime.types import Array
from .bound import circle_points

POLE = 1000.0
"""z = ∓`POLE` stands for ω = 0 and for infinity: exp(−`POLE`) is exactly 0."""
GOLDEN_TURN = (math.sqrt(5) - 1) / 2
"""Its multiples, modulo 1, are as evenly spread as a sequence can be."""

# A coefficient's least singular values have scales of their own, far from that of its norm. So a share of the
# points falls off only as a Cauchy distribution of this width in log|ω|, out to where rounding takes over.
_FAR_SHARE = 0.35
_FAR_WIDTH = 6.0
_BEYOND = 30.0
_QUANTILE_STEP = 0.1  # in log|ω|, of the table that inverts the distribution of radii


class Sphere:
    def __init__(self, problem: Problem) -> None:
        K = problem.K
        self.is_real = K.dtype.kind != "c"
        """If so, conjugate points have the same tail, and each point stands for its conjugate too."""
        weights = np.ones(problem.degree + 1) if problem.weights is None else problem.weights
        # An operator takes m products to tell its coefficients' norms, so all count as the whole.
        is_known = K.has_entries or problem.weights is not None
        norms = problem.coefficient_norms if is_known else np.full(len(weights), problem.norm)
        self._sizes = norms / norms.max()
        first, last = problem.end_powers
        self._powers, self.degree = slice(first, last + 1), last - first
        self._free = np.flatnonzero(np.isfinite(weights))
        self.dimension = len(self._free)
        """The length of ψ."""
        self._poles, self._is_end_fixed = np.array([-POLE, POLE], complex), np.isinf(weights[[first, last]])
        least = weights.min()
        self._inverse_weights = least / weights[self._free]
        self._unit = least * K.norm / problem.norm

    def vectors(self, z: Array) -> tuple[Array, Array, Array]:
        """For each point: φ with largest entry 1; the unit vector ψ; and a gain g.

        If K(φ)/‖K‖ has the tail τ, the point's share of the misfit is t = g²τ. At a pole whose
        coefficient is fixed, ψ = 0 and g is infinite.
        """
        is_outside = z.real > 0  # there, count down from the highest power, so that nothing overflows
        base = np.exp(np.where(is_outside, -z, z))
        base.imag[np.abs(z.imag) == np.pi] = 0  # so that a real point gives a real matrix
        powers = np.vander(base, self.degree + 1, increasing=True)
        phi = np.zeros((len(z), len(self._sizes)), complex)
        phi[:, self._powers] = np.where(is_outside[:, None], powers[:, ::-1], powers)
        psi = phi[:, self._free] * self._inverse_weights
        lengths = np.hypot.reduce(np.abs(psi), axis=1)
        with np.errstate(divide="ignore", over="ignore"):
            return phi, psi / np.maximum(lengths, np.finfo(float).tiny)[:, None], self._unit / lengths

    def magnitudes(self, phi: Array) -> Array:
        """Σ |φₖ|‖Kₖ‖/‖K‖ or more: at least ‖K(φ)‖/‖K‖, and what its rounding error is relative to."""
        return np.abs(phi) @ self._sizes

    def circle(self, turn: float) -> tuple[Array, Array]:
        """Equally spaced points on the circle where the ψₖ are most alike in size, and their weights c."""
        points, weights = np.array(circle_points(self.degree, turn, self.is_real)).T
        return self._radius + 1j * np.angle(points), weights.real

    def fixed_poles(self) -> Array:
        """Those poles at which K cannot be changed."""
        return self._poles[self._is_end_fixed]

    def free_poles(self) -> Array:
        return self._poles[~self._is_end_fixed]

    def heavier_pole(self) -> Array:
        """That of the end coefficient with the larger weighted norm, as an array of one point."""
        sizes = self._sizes[self._free] / self._inverse_weights
        return self._poles[:1] if sizes[0] >= sizes[-1] else self._poles[1:]

    def lattice(self, count: int) -> tuple[Array, Array]:
        """That many points on a Fibonacci spiral, and the distance in z from each to its neighbours.

        Points spread evenly over the sphere have the density sech²(log|ω|). Here that bump is repeated at
        each radius where the largest term of ψ or of K(φ) changes, since there ψ or the tail varies most.
        """
        scales = [self._radius, *_crossovers(self._sizes), *_crossovers(self._inverse_weights_by_power)]
        radii = np.arange(min(scales) - _BEYOND, max(scales) + _BEYOND, _QUANTILE_STEP)
        offsets = np.abs(radii[:, None] - scales)
        near = np.sum(np.cosh(np.minimum(offsets, _BEYOND)) ** -2.0, axis=1)
        far = np.sum(1 / (1 + (offsets / _FAR_WIDTH) ** 2), axis=1)
        density = (1 - _FAR_SHARE) * near / near.sum() + _FAR_SHARE * far / far.sum()
        chosen = np.searchsorted(np.cumsum(density), (np.arange(count) + 0.5) / count)
        arc = np.pi if self.is_real else 2 * np.pi
        angles = arc * (np.arange(count) * GOLDEN_TURN % 1)
        return radii[chosen] + 1j * angles, np.sqrt(arc * _QUANTILE_STEP / (count * density[chosen]))

    @property
    def _inverse_weights_by_power(self) -> Array:
        """1/wₖ for all powers."""
        inverse = np.zeros(len(self._sizes))
        inverse[self._free] = self._inverse_weights
        return inverse

    @cached_property
    def _radius(self) -> float:
        """log|ω| at which the first and the last entry of ψ are equally large."""
        ratio = self._inverse_weights[0] / self._inverse_weights[-1]
        return math.log(ratio) / max(1, self._free[-1] - self._free[0])


def _crossovers(sizes: Array) -> list[float]:
    """Each log|ω| at which another of the terms sizes[k]·|ω|ᵏ becomes the largest: the tropical roots."""
    powers = np.flatnonzero(sizes)
    logs, crossovers = np.log(sizes[powers]), []
    while len(powers) > 1:
        meetings = (logs[0] - logs[1:]) / (powers[1:] - powers[0])
        successor = 1 + int(np.argmin(meetings))
        crossovers.append(float(meetings.min()))
        powers, logs = powers[successor:], logs[successor:]
    return crossovers
