"""What a lower bound says, and the inequalities that all of them rest on.

Let Δ = K − S, and let the *tail* of a matrix be the sum of its squared singular values past the rank. By
Eckart and Young's theorem, that is its least squared distance to a matrix of that rank.

Points. Let φ = (1, ω, …, ωᵈ) for a point ω of the Riemann sphere, and ψₖ = φₖ/wₖ, which is 0 for a fixed
coefficient; scale both so that ‖ψ‖ = 1. With Dₖ = wₖΔₖ, Δ(φ) = Σ φₖΔₖ = Σ ψₖDₖ. So for any points and any
cⱼ ≥ 0 with Σ cⱼψⱼψⱼᴴ ⪯ I,

    Σ wₖ²‖Δₖ‖²  ≥  Σ cⱼ‖Δ(φⱼ)‖²  ≥  Σ cⱼtⱼ,    where tⱼ is the tail of K(φⱼ).

For d + 1 equally spaced points on the unit circle and cⱼ = 1, the first step is Parseval's identity.

The other two use that S is a limit of sums of r = rank products u(λ)v(λ)ᵀ, in each of which the degrees of
the two vectors add up to d.

Coefficients. Sₖ has a rank of at most r·(min(k, d − k) + 1), so ‖Δₖ‖² is at least the tail of Kₖ past that.

Unfolding. One vector of each product has a degree of at most ⌊d/2⌋. So there are n = r(⌊d/2⌋ + 1) constant
vectors, some on the left and the others on the right, outside of whose span all Sₖ vanish. Hence

    Σ wₖ²‖Δₖ‖²  ≥  Σ wₖ²‖Kₖ‖² − Σ σᵢ²,

where the σᵢ are the n largest among the singular values of [w₀K₀ … w_dK_d] and of [w₀K₀ᵀ … w_dK_dᵀ]. For a
skew S the two sides share their vectors, so each supplies n/2.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

POINTS = "singular values at weighted points of the sphere"
PARSEVAL = "singular values of K on the unit circle"
COEFFICIENTS = "singular values of each coefficient"
UNFOLDING = "singular values of the coefficients side by side"

GOAL_TOLERANCE = 1e-7
"""A bound within this share of a goal has reached it. The solvers know their misfits no better."""


class MisfitBound(NamedTuple):
    misfit: float
    """At most the misfit of every S of the rank. Infinite if the fixed coefficients allow no such S."""
    rigorous: bool
    """False if it assumes that an iteration from a random start missed no singular value."""
    method: str


NO_BOUND = MisfitBound(0.0, True, "no bound above zero was found")


class Goal(NamedTuple):
    """The bound that would be enough for the caller. Without one, the bound is raised as far as possible."""

    misfit: float = math.inf

    def is_reached_by(self, bound: float) -> bool:
        return bound >= (1 - GOAL_TOLERANCE) * self.misfit

    def is_beyond(self, highest_possible: float) -> bool:
        """Whether a search may give up, if it can get no higher than that."""
        return highest_possible < self.misfit < math.inf


NO_GOAL = Goal()


@dataclass
class BestBound:
    """The highest bound so far, so that the work may be cut off at any point."""

    goal: Goal = NO_GOAL
    show: Callable[[MisfitBound], None] | None = None
    """Called with the highest bound after each offer."""
    bound: MisfitBound = NO_BOUND

    def offer(self, bound: MisfitBound) -> None:
        if bound.misfit > self.bound.misfit:
            self.bound = bound
        if self.show:
            self.show(self.bound)

    @property
    def is_enough(self) -> bool:
        return self.goal.is_reached_by(self.bound.misfit)


def unfolding_count(degree: int, rank: int) -> int:
    """n."""
    return rank * (degree // 2 + 1)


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
