"""Restoration: Newton steps from any D onto the set of singular polynomials."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...runtime.types import Array
from .linearization import Linearization
from .singular_set import SingularSet

CONTRACTION = 0.6
"""Newton's method halves its step even at a double root, so a step that shrinks less than this is trouble."""

MOST_NEWTON_STEPS = 50
"""In a row: five times what it takes from afar where the set is smooth."""

FAILURES_FOR_NEW_NODES = 4
"""Steps that fail, after which the cause is sought in the nodes."""

# The share of D's part along the set that each step takes off. Curvatures of an analytic set come in pairs
# ±κ, so near a minimum the Hessian 1 ± κ lies between 0 and 2, and this needs no line search.
_TANGENTIAL_SHARE = 0.8
_LONGEST_STEP = 0.7  # of ‖D‖. From afar, full steps overshoot into distant minima.


def squared(E: Array) -> float:
    return float(np.vdot(E, E).real)


@dataclass
class NewtonPoint:
    """A D that a Newton step n has just moved towards the set, with the linearization before that step."""

    D: Array
    linearization: Linearization
    infeasibility: float
    """‖n‖, or the gap at a single node if that is more."""
    misfit: float
    penalty: float
    """By about so much `misfit` may be too low: a quarter of 2|⟨D, n⟩| + 2‖n‖², as at a double root."""

    def is_near(self, singular_set: SingularSet) -> bool:
        return self.infeasibility**2 <= singular_set.tolerance**2 * self.misfit

    @cached_property
    def gradient(self) -> Array:
        """Of misfit/2, along the set."""
        return self.linearization.tangent_part(self.D)


def newton_point(D: Array, at: Linearization) -> NewtonPoint:
    """Take one Newton step. `at` is the linearization at D."""
    gap = at.least_gap()
    if gap == 0:  # A step would only answer rounding errors.
        return NewtonPoint(D, at, infeasibility=0.0, misfit=squared(D), penalty=0.0)
    step = at.newton_step()
    D = D + step
    infeasibility = max(math.sqrt(squared(step)), gap)
    penalty = (abs(np.vdot(D, step).real) + infeasibility**2) / 2
    return NewtonPoint(D, at, infeasibility, squared(D), penalty)


def restored(singular_set: SingularSet, D: Array) -> NewtonPoint | None:
    """Newton steps until one is short, or None if none is.

    Alone they drift to twice the distance of a minimum, so each comes with a tangential step towards P.
    Where they do not contract, the nodes are replaced and the tangential steps are halved.
    """
    at = singular_set.at_new_nodes(D)
    previous, slow_steps, tangential_share = math.inf, 0, _TANGENTIAL_SHARE
    for _ in range(MOST_NEWTON_STEPS):
        point = newton_point(D, at)
        if point.is_near(singular_set):
            return point
        if point.infeasibility > CONTRACTION * previous:
            slow_steps += 1
        previous = point.infeasibility

        step = point.D - D - tangential_share * point.gradient
        longest = _LONGEST_STEP * max(math.sqrt(squared(D)), singular_set.scaled.typical_distance)
        D = D + step * (longest / max(longest, math.sqrt(squared(step))))

        if slow_steps < FAILURES_FOR_NEW_NODES:
            at = singular_set.at_same_nodes(D, at)
            if not singular_set.is_ill_conditioned(at):
                continue
        at, slow_steps = singular_set.at_new_nodes(D), 0
        tangential_share /= 2
    return None
