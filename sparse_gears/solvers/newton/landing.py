"""Newton steps onto the set of singular polynomials: from afar, and after a step along it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...runtime.types import Array
from .linearization import Linearization
from .surface import Surface

_CONTRACTION = 0.6  # Newton's method halves its step even at a double root; much less progress is trouble
_LONGEST_STEP = 0.7  # of ‖D‖. From afar, full steps overshoot into distant minima
_MOST_STEPS = 50  # five times what a landing from afar takes where the set is smooth
_SLOW_STEPS = 4  # that do not contract, after which the nodes are blamed
_BLIND = 1.5  # a step this much shorter than the gap at a watching node shows that the others do not see it
_CORRECTIONS = 6  # after a step along the set; with more to do, a shorter step is cheaper


@dataclass
class Point:
    """A D that one last Newton step has put on the set, with the linearization from before that step."""

    D: Array
    linearization: Linearization

    @cached_property
    def misfit(self) -> float:
        return float(np.vdot(self.D, self.D).real)

    @cached_property
    def gradient(self) -> Array:
        """Of misfit/2, along the set."""
        return self.linearization.tangent_part(self.D)


def landed(
    surface: Surface, D: Array, tolerance: float, at: Linearization | None = None, stalled: float = 0.0
) -> Point | None:
    """Newton steps from anywhere, until one is under `tolerance`·‖D‖. They start at new nodes, or `at`.

    Beside an edge they stop shrinking far above rounding error. One under `stalled`·‖D‖ is then the last.
    """
    at = at or surface.at_new_nodes(D)
    previous, slow_steps = math.inf, 0
    for _ in range(_MOST_STEPS):
        if not (gap := at.least_gap() / _BLIND):  # a step would only answer rounding errors
            return Point(D, at)
        step = at.newton_step()
        length, distance = float(np.linalg.norm(step)), float(np.linalg.norm(D))
        is_slow = length > _CONTRACTION * previous
        if max(length, gap) <= max(tolerance, stalled * is_slow) * distance:
            return Point(D + step, at)
        slow_steps += is_slow
        previous = length
        D = D + step * min(1.0, _LONGEST_STEP * max(distance, surface.problem.reach) / length)
        if gap <= length and slow_steps < _SLOW_STEPS:
            at = surface.at_same_nodes(D, at)
            if not surface.has_worn(at):
                continue
        at, slow_steps = surface.at_new_nodes(D), 0
    return None


def corrected(surface: Surface, point: Point, move: Array, tolerance: float, stalled: float) -> Point | None:
    """The point after `move`, back on the set. None if it went too far. Both limits are shares of `move`."""
    D, at = point.D + move, point.linearization
    longest = np.linalg.norm(move)
    enough, bearable = tolerance * longest, stalled * longest
    for _ in range(_CORRECTIONS):
        at = surface.at_same_nodes(D, at)
        if not (gap := at.least_gap() / _BLIND):
            return Point(D, at)
        step = at.newton_step()
        length = np.linalg.norm(step)
        if length > longest or gap > max(length, enough):
            return Point(D + step, at) if max(length, gap) <= bearable else None
        D += step
        if length <= enough:
            return Point(D, at)
        longest = _CONTRACTION * length
    return None
