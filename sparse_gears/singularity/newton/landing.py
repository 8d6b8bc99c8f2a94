"""Newton steps onto the set of singular polynomials."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...runtime.types import Array
from .linearization import Linearization
from .surface import Surface

CONTRACTION = 0.6
"""Newton's method halves its step even at a double root; much less progress is trouble."""

# The share of D's part along the set that a landing step takes off. Curvatures of an analytic set come in
# pairs ±κ, so by a minimum the Hessian 1 ± κ lies between 0 and 2, and this needs no line search.
_PULL = 0.8
_NEAR = 0.05  # of ‖D‖. After a step twice as long, the set has been seen to lie 0.6‖D‖ further
_VERY_NEAR = 1e-4  # for a wary run; beams need that, and their rounding errors allow no less
_LONGEST_STEP = 0.7  # of ‖D‖. From afar, full steps overshoot into distant minima
_MOST_STEPS = 50  # five times what a landing from afar takes where the set is smooth
_SLOW_STEPS = 4  # that do not contract, after which the nodes are blamed
_BLIND = 1.5  # a step this much shorter than the gap at a watching node shows that the others do not see it


def squared(E: Array) -> float:
    return float(np.vdot(E, E).real)


@dataclass
class Point:
    """A D that one last Newton step n has put on the set, with the linearization from before that step."""

    D: Array
    linearization: Linearization
    offset: float
    """‖n‖, or the gap at a watching node if that is more."""
    is_blind: bool
    """Whether that gap is more."""
    misfit: float
    doubt: float
    """By about so much `misfit` may be too low: a quarter of 2|⟨D, n⟩| + 2‖n‖², as at a double root."""

    def is_near(self, surface: Surface) -> bool:
        return self.offset**2 <= (_VERY_NEAR if surface.is_wary else _NEAR) ** 2 * self.misfit

    @cached_property
    def gradient(self) -> Array:
        """Of misfit/2, along the set."""
        return self.linearization.tangent_part(self.D)


def newton_point(D: Array, at: Linearization) -> Point:
    """`at` is the linearization at D."""
    if not (gap := at.least_gap() / _BLIND):  # a step would only answer rounding errors
        return Point(D, at, 0.0, False, squared(D), 0.0)
    step = at.newton_step()
    D, length = D + step, squared(step) ** 0.5
    offset = max(length, gap)
    return Point(D, at, offset, gap > length, squared(D), (abs(np.vdot(D, step).real) + offset**2) / 2)


def landed(surface: Surface, D: Array) -> Point | None:
    """Newton steps from anywhere, until one is short.

    Alone they drift to twice the distance of a minimum. With the pull they end nearer, and by a better one.
    """
    at, previous, slow_steps, pull = surface.at_new_nodes(D), math.inf, 0, _PULL * (not surface.is_wary)
    for _ in range(_MOST_STEPS):
        point, distance = newton_point(D, at), squared(D) ** 0.5
        if point.is_near(surface):
            return point
        slow_steps += point.offset > CONTRACTION * previous
        previous, step = point.offset, point.D - D - pull * point.gradient
        longest = _LONGEST_STEP * max(distance, surface.scaled.reach)
        D = D + step * (longest / max(longest, squared(step) ** 0.5))
        if not point.is_blind and slow_steps < _SLOW_STEPS:
            at = surface.at_same_nodes(D, at)
            if not surface.has_worn(at):
                continue
        at, slow_steps, pull = surface.at_new_nodes(D), 0, pull / 2
    return None
