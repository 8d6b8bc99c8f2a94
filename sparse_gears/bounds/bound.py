"""What a lower bound says, and the two inequalities that all of them rest on.

Points. Let φ = (1, ω, …, ωᵈ) for a point ω of the Riemann sphere, and ψₖ = φₖ/wₖ, which is 0 for a fixed
coefficient; scale both so that ‖ψ‖ = 1. With Δ = K − S and Dₖ = wₖΔₖ, Δ(φ) = Σ φₖΔₖ = Σ ψₖDₖ. So for any
points and any cⱼ ≥ 0 with Σ cⱼψⱼψⱼᴴ ⪯ I,

    Σ wₖ²‖Δₖ‖²  ≥  Σ cⱼ‖Δ(φⱼ)‖²  ≥  Σ cⱼtⱼ,    where tⱼ = Σ σᵢ(K(φⱼ))² over i > rank

is the *tail* at φⱼ; the second step is Eckart and Young's theorem for S(φⱼ). For d + 1 equally spaced points
on the unit circle and cⱼ = 1, the first step is Parseval's identity.

Unfolding. A skew S of rank 2r is a limit of wedges U ∧ V where U has r columns and degree ⌊d/2⌋. So S
vanishes as a form on the complement of n = r(⌊d/2⌋ + 1) vectors, and

    Σ wₖ²‖Δₖ‖²  ≥  Σ wₖ²‖Kₖ‖² − 2 Σ σᵢ([w₀K₀ … w_dK_d])² over i ≤ n.

For the general structure, read P for K in the first, and the embedding E at twice the rank in the second.
"""

from typing import NamedTuple

import numpy as np

POINTS = "singular values at weighted points of the sphere"
PARSEVAL = "singular values of K on the unit circle"
UNFOLDING = "singular values of the coefficients side by side"


class MisfitBound(NamedTuple):
    misfit: float
    """At most the misfit of every S of the rank. Infinite if the fixed coefficients allow no such S."""
    rigorous: bool
    """False if it assumes that an iteration from a random start missed no singular value."""
    method: str
    cut_off: bool = False
    """Whether the caller's limit ended the search, so that a higher bound may be within reach."""


NO_BOUND = MisfitBound(0.0, True, "no bound above zero was found")


def highest(*bounds: MisfitBound) -> MisfitBound:
    return max((NO_BOUND, *bounds), key=lambda bound: bound.misfit)


def unfolding_count(degree: int, rank: int) -> int:
    return rank // 2 * (degree // 2 + 1)


def circle_points(degree: int, turn: float, is_real: bool) -> list[tuple[complex, float]]:
    """The roots of unity, turned by that fraction of their spacing, each with its weight in the mean.

    A real K has the same singular values at conjugate points, so one of them stands for both.
    """
    count = degree + 1
    if count == 1:
        return [(1.0, 1.0)]
    weighted: list[tuple[complex, float]] = []
    for position in np.arange(count) + turn:
        if position in (0, count / 2):
            weighted.append((-1.0 if position else 1.0, 1 / count))
        elif not (is_real and turn in (0, 0.5)):
            weighted.append((np.exp(2j * np.pi * position / count), 1 / count))
        elif position < count / 2:
            weighted.append((np.exp(2j * np.pi * position / count), 2 / count))
    return weighted
