"""The variables in which a kernel is sought.

The work is done on F (see `effort.py`), in a variable λ/γ. Dₖ is the weighted change of the input over
`Problem.norm`, so that the misfit is ‖D‖². The *freedom* cₖ is what a unit of Dₖ does to Fₖ. It is zero for
a fixed coefficient.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...core.mirror import Mirror
from ...core.problem import Problem
from ...core.variable import levelling, rescaled
from ...polynomials.protocol import Coefficients
from ...polynomials.views import weighted
from ...runtime.types import Array
from ...spectrum.metered import SIDES, Side

_MOST_MAGNIFIED = 1e3  # by which weights that are far apart may lift rounding in S; it stays under 10⁻¹³


@dataclass(frozen=True)
class Scaling:
    problem: Problem
    K: Coefficients
    """The input, with a factor on each coefficient."""
    log_gamma: float
    freedom: Array
    largest_misfit: float = math.inf
    """Past it, the rounding error of D would be far above that of P in the lightest coefficient."""

    @property
    def mirror(self) -> Mirror | None:
        return self.problem.mirror

    @property
    def columns(self) -> int:
        return kernel_columns(self.problem)

    @property
    def units(self) -> Array:
        return _units(self.problem)

    def reached_powers(self, degree: int) -> Array:
        """Whether some free coefficient adds to each power of F(λ)x(λ)."""
        return np.convolve(self.problem.free_weights > 0, np.ones(degree + 1)) > 0

    def confining_powers(self, degree: int) -> list[tuple[int, ...]]:
        """For each coefficient of x, the fixed Fₖ whose product with it no Δ can make up for."""
        is_reached, fixed = self.reached_powers(degree), self.problem.fixed_powers
        return [tuple(k for k in fixed if not is_reached[k + i]) for i in range(degree + 1)]

    def rescaled(self, vectors: Array, direction: int) -> Array:
        """x(λγ^`direction`), scaled so that nothing overflows: 1 leads from the input's variable to F's."""
        return rescaled(vectors, direction * self.log_gamma, self.columns)


def kernel_columns(problem: Problem) -> int:
    """A skew S needs one fewer than m − rank, since its rank cannot be odd."""
    return problem.size - problem.rank - (problem.structure == "skew")


def sides_of(problem: Problem) -> tuple[Side | None, ...]:
    """Where a kernel is sought. A mirrored S has it on both sides, and a skew K is not embedded."""
    return (None,) if problem.structure == "skew" else SIDES[:1] if problem.mirror else SIDES


def constant_scaling(problem: Problem) -> Scaling:
    """The coefficients wₖKₖ. They have the constant kernels of the Kₖ, and are all equally free."""
    weights = problem.free_weights
    return Scaling(problem, weighted(problem.K, weights), 0.0, (weights > 0) / problem.K.copies**0.5)


def scaling_for(problem: Problem) -> Scaling:
    """γ levels the weights of the first and last free coefficient; if they are one, the outermost norms."""
    K, units = problem.K, _units(problem)
    if problem.weights is None:  # an operator's norms are not asked for, since they can take m products
        return Scaling(problem, K, 0.0, units / K.norm, _MOST_MAGNIFIED**2)
    norms, free = problem.coefficient_norms, problem.free_weights
    log_gamma = -levelling(free) if np.count_nonzero(free) > 1 else levelling(norms)
    factors = np.exp(log_gamma * np.arange(K.degree + 1))
    factors /= np.max(factors * (norms / norms.max()))
    scaled = weighted(K, factors)
    with np.errstate(over="ignore"):
        largest = (_MOST_MAGNIFIED * (K.input_norm / units.max())) ** 2
        return Scaling(problem, scaled, log_gamma, units / scaled.norm * factors, largest)


def _units(problem: Problem) -> Array:
    """What a unit of Dₖ does to Pₖ."""
    return problem.norm / (np.ones(problem.degree + 1) if problem.weights is None else problem.weights)
