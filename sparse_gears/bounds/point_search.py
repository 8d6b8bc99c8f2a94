"""The search for the best points: a lattice over the sphere, and then a pattern search.

Each round solves for the weights, and surrounds the points whose tails rise highest above the cover with
new ones. A point's step shrinks each time it is surrounded, so the points close in on the places where the
cover touches the tails. The error of the bound is about the square of the last step.
"""

import math

import numpy as np

from ..linalg.stagnation import Window
from ..runtime.types import Array
from .bound import Goal
from .points import Points
from .sphere import GOLDEN_TURN

_LATTICE_PER_DEGREE = 60  # points for a real K; twice as many seldom raise a bound by 0.1%
_LATTICE_SHARE = 0.4  # of the seconds, at most, so that several rounds can follow
_NEIGHBOURS = 5  # new points on a circle around each centre, in each round
_SHRINK = 0.4  # of a centre's step once it is surrounded, so that the next round looks nearer
_INHERIT = 0.7  # a new point's step over its distance from the centre, so that it can walk on uphill
_APART = 4  # steps between centres; nearer ones would ascend the same peak
_WINDOW = Window(least=5, most=5)
_WINDOWS_TO_GO = 10  # the gains fall geometrically, so all later ones add up to less than so many windows
_BETWEEN_POINTS = 1.5  # how much higher than anywhere on a full lattice the excess may be between its points


def search_points(points: Points, point_seconds: float, seconds: float, tol: float, goal: Goal) -> None:
    """Add to `points` until their bound settles to the relative tolerance, or meets or misses the goal.

    The modelled seconds of one tail and of the whole search set the numbers of points and of rounds.
    """
    sphere = points.sphere
    full_count = _LATTICE_PER_DEGREE * sphere.degree * (1 if sphere.is_real else 2)
    count = min(full_count, int(_LATTICE_SHARE * seconds / point_seconds))
    centre_count = 2 * sphere.dimension
    round_seconds = centre_count * _NEIGHBOURS * point_seconds + points.weighing_seconds
    rounds = int((seconds - count * point_seconds) / round_seconds)
    if not count:
        points.weigh()
        return

    lattice, spacings = sphere.lattice(count)
    poles = sphere.free_poles()
    # No step leads anywhere from a pole. Past a step of 1 in log ω, tails have little to do with each other.
    steps = np.concatenate([np.full(len(points.z), spacings.min()), spacings, np.zeros(len(poles))])
    steps = np.minimum(steps / 2, 1)
    points.add(np.concatenate([lattice, poles]))
    points.weigh()

    falling = [-points.value]  # A window judges a falling sequence.
    for number in range(rounds):
        if not points.value or goal.is_reached_by(points.value):
            return
        excess = points.excess()
        gain_to_come = _WINDOWS_TO_GO * _WINDOW.gain(falling)
        if gain_to_come <= tol * points.value or goal.is_beyond(points.value + gain_to_come):
            return
        # The cover, scaled up to lie above every tail, limits what any points can give.
        if count == full_count and goal.is_beyond(_BETWEEN_POINTS * excess.max() * points.value):
            return
        centres = _centres(points.z, steps, excess, centre_count)
        # The pattern turns from round to round, so that no ridge of the tail lies between its arms for long.
        arms = np.exp(2j * math.pi * (np.arange(_NEIGHBOURS) + GOLDEN_TURN * (number + 1)) / _NEIGHBOURS)
        points.add((points.z[centres, None] + steps[centres, None] * arms).ravel())
        steps = np.concatenate([steps, np.repeat(_INHERIT * steps[centres], _NEIGHBOURS)])
        steps[centres] *= _SHRINK
        points.weigh()
        falling.append(-points.value)


def _centres(z: Array, steps: Array, excess: Array, count: int) -> list[int]:
    """The points of highest excess, leaving out those that the search around a higher one will reach."""
    centres: list[int] = []
    scores = np.where(steps > 0, excess, -1)
    while len(centres) < count and scores.max() >= 0:
        highest = int(np.argmax(scores))
        centres.append(highest)
        scores[np.abs(z - z[highest]) <= _APART * steps[highest]] = -1
    return centres
