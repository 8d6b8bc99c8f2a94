"""What a lower bound says, and the two inequalities that all of them rest on.

Parseval. For d + 1 equally spaced points ω on the unit circle, ‖K − S‖² is the mean of ‖K(ω) − S(ω)‖².
Each S(ω) has rank at most 2r, so by Eckart and Young that is at least the mean of Σ_{j>2r} σⱼ(K(ω))².

Unfolding. S is a limit of wedges U ∧ V where U has r columns and degree ⌊d/2⌋. So S vanishes as a form
on the complement of n = r(⌊d/2⌋ + 1) vectors, and ‖K − S‖² ≥ ‖K‖² − 2 Σ_{j≤n} σⱼ([K₀ … K_d])².
"""

from typing import NamedTuple

import numpy as np

PARSEVAL = "singular values of K on the unit circle"
UNFOLDING = "singular values of the coefficients side by side"


class MisfitBound(NamedTuple):
    misfit: float
    """At most ‖K − S‖²/‖K‖² for every S of the rank."""
    rigorous: bool
    """False if it assumes that an iteration from a random start missed no singular value."""
    method: str


NO_BOUND = MisfitBound(0.0, True, "no bound above zero was found for the skew part")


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
