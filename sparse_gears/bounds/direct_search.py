"""Choosing points where tails are cheap: a lattice over the sphere, then pattern search.

Each round solves for the weights, and surrounds the points whose tails rise highest against the cover with
new ones. A point's step shrinks each time it is surrounded, so the points close in on the places where the
cover touches. The error of the bound is about the square of the last step.
"""

import math

import numpy as np

from ..linalg.stagnation import Window
from ..runtime.types import Array
from .budget import CLOSED, Budget
from .points import Points
from .sphere import GOLDEN_TURN

_LATTICE_PER_DEGREE = 60  # points; twice as many raised no bound tried by 0.1%
_LATTICE_SHARE = 0.4  # of the effort, at most
_NEIGHBOURS = 5  # new points on a circle around each centre, in each round
_SHRINK = 0.4  # of a centre's step once it is surrounded, so that the next round looks nearer
_INHERIT = 0.7  # a new point's step, over its distance from the point that it surrounds
_LONGEST_STEP = 1.0  # in log ω; further off, the tail has little to do with that at the centre
_APART = 4  # steps between centres; nearer ones would climb the same peak
_STALL = Window(least=5, most=5)
_HOPELESS = 10  # gains of a whole window, by which the goal must be out of reach
_UNSEEN = 1.5  # how much higher than anywhere on a full lattice the excess may be between its points


def direct_search(points: Points, point_seconds: float, effort: float, budget: Budget) -> None:
    """Add to `points` for about `effort` modelled seconds at most."""
    sphere, deadline = points.sphere, budget.spent + effort
    if not points.can_weigh_within(effort):
        points.add(sphere.poles())
        return
    full_count = _LATTICE_PER_DEGREE * sphere.degree * (1 if sphere.is_real else 2)
    count = min(full_count, int(_LATTICE_SHARE * min(effort, budget.left) / point_seconds))
    if count:
        lattice, spacings = sphere.lattice(count)
        # The points given lie on a circle or are good already, and no step leads anywhere from a pole.
        steps = np.concatenate([np.full(len(points.z), spacings.min()), spacings, [0, 0]])
        steps = np.minimum(steps / 2, _LONGEST_STEP)
        points.add(lattice)
        points.add(sphere.poles())
    if not points.value:
        return
    points.weigh()
    shortfalls = [-points.value]  # falling, as a window expects
    while count:
        excess = points.excess()
        if count == full_count and points.value * excess.max() * _UNSEEN < (budget.goal or 0):
            return
        needed = (budget.goal - points.value) / _HOPELESS if budget.goal else 0
        if _STALL.gain(shortfalls) <= max(needed, CLOSED / _HOPELESS * points.value):
            return
        centres = _centres(points.z, steps, excess, 2 * sphere.dimension)
        if budget.spent + len(centres) * _NEIGHBOURS * point_seconds + points.weighing_seconds > deadline:
            return
        # The pattern turns from round to round, so that no ridge of the tail lies between its arms for long.
        arms = np.exp(2j * math.pi * (np.arange(_NEIGHBOURS) + GOLDEN_TURN * len(shortfalls)) / _NEIGHBOURS)
        points.add((points.z[centres, None] + steps[centres, None] * arms).ravel())
        steps = np.concatenate([steps, np.repeat(_INHERIT * steps[centres], _NEIGHBOURS)])
        steps[centres] *= _SHRINK
        points.weigh()
        shortfalls.append(-points.value)


def _centres(z: Array, steps: Array, excess: Array, count: int) -> list[int]:
    """The points of highest excess, leaving out those that the search around a higher one will reach."""
    centres: list[int] = []
    scores = np.where(steps > 0, excess, -1)
    while len(centres) < count and scores.max() >= 0:
        centres.append(best := int(np.argmax(scores)))
        scores[np.abs(z - z[best]) <= _APART * steps[best]] = -1
    return centres
