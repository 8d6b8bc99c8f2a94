"""The variables in which a kernel is sought.

The work is done on F: that is P, or Pᵀ for a kernel on the left, in a variable λ/γ and divided by its norm.
Dₖ is the weighted change of Pₖ over `Problem.norm`, so that the misfit is ‖D‖². The *inverse weight* cₖ is
what a unit of Dₖ does to Fₖ. It is zero for a fixed coefficient.
"""

from dataclasses import dataclass

import numpy as np

from ....core.problem import Problem
from ....core.variable import levelling, rescaled
from ....polynomials.protocol import Coefficients
from ....polynomials.views import weighted
from ....runtime.types import Array
from ..shape import kernel_columns

_MOST_MAGNIFIED = 1e3  # by which weights that are far apart may lift rounding in S; it stays under 10⁻¹³


@dataclass(frozen=True)
class KernelScaling:
    problem: Problem
    K: Coefficients
    """P in the variable λ/γ."""
    log_gamma: float
    inverse_weights: Array
    """cₖ."""
    units: Array
    """What a unit of Dₖ does to Pₖ."""

    @property
    def columns(self) -> int:
        return kernel_columns(self.problem)

    @property
    def largest_misfit(self) -> float:
        """Past it, the rounding error of D would be far above that of P in the lightest coefficient."""
        with np.errstate(over="ignore"):
            return float((_MOST_MAGNIFIED * (self.problem.K.norm / self.units.max())) ** 2)

    def reached_powers(self, degree: int) -> Array:
        """Whether some free coefficient adds to each power of F(λ)x(λ)."""
        return np.convolve(self.problem.free_weights > 0, np.ones(degree + 1)) > 0

    def confining_powers(self, degree: int) -> list[tuple[int, ...]]:
        """For each coefficient of x, the fixed Fₖ whose product with it no Δ can make up for."""
        is_reached, fixed = self.reached_powers(degree), self.problem.fixed_powers
        return [tuple(k for k in fixed if not is_reached[k + i]) for i in range(degree + 1)]

    def in_own_variable(self, kernel: Array) -> Array:
        return rescaled(kernel, self.log_gamma, self.columns)

    def in_input_variable(self, x: Array) -> Array:
        return rescaled(x, -self.log_gamma, self.columns)


def scaling_for(problem: Problem) -> KernelScaling:
    """γ levels the weights of the first and last free coefficient; if those are one, the outer norms."""
    if problem.weights is None:  # An operator's norms are not asked for, since they can take m products.
        units = np.full(problem.degree + 1, problem.norm)
        return KernelScaling(problem, problem.K, 0.0, units / problem.K.norm, units)
    norms, weights, units = problem.coefficient_norms, problem.free_weights, problem.norm / problem.weights
    log_gamma = -levelling(weights) if np.count_nonzero(weights) > 1 else levelling(norms)
    factors = np.exp(log_gamma * np.arange(problem.degree + 1))
    factors /= np.max(factors * (norms / norms.max()))
    K = weighted(problem.K, factors)
    with np.errstate(over="ignore"):
        return KernelScaling(problem, K, log_gamma, units / K.norm * factors, units)
