"""Choosing points one at a time where tails are dear, by a reduced model.

Let V be an orthonormal basis of the least singular vectors found so far. The singular values of K(φ)V are
at least the least ones of K(φ), and equal to them, with their derivatives, at the points visited. They are
those of the small matrix Σ φₖRₖ, where [K₀V … K_dV] = Q[R₀ … R_d]. So the model overestimates the tail
everywhere. The next point is where it rises highest above the cover, and once it rises nowhere, no point
can raise the bound.
"""

import math

import numpy as np

from ..linalg.cost import CALL_SECONDS, flop_seconds
from ..linalg.stagnation import Window
from ..linalg.tall import householder_qr
from ..runtime.types import Array
from .budget import CLOSED, Budget
from .least_values import MARGIN
from .packing import cover
from .points import Points
from .sphere import GOLDEN_TURN, POLE, Sphere
from .trailing import TrailingTails

_MOST_COLUMNS = 48  # of V; past that, searching the model costs more than most points do
_LATTICE_PER_DEGREE = 100
_REFRESHED = 12  # lattice points at a time
_ZOOMS = 10  # rounds of pattern search on the model, which leave a step of about a thousandth
_ARMS = 6
# A further point must promise this share of the bound for each second that it takes, up to a limit.
_WORTH_PER_SECOND = 0.2
_ALWAYS_WORTH = 0.05
_NEARLY_AS_HIGH = 0.98  # a real point, at a third of the cost, is preferred if it rises so high
_STALL = Window(least=8, most=8)  # points that gained nothing; in a cluster the model never stops promising
_PROMISING = 0.8  # of a constant kernel's misfit; a circle seldom comes nearer
_COMPLEX = np.dtype(complex)


def try_one_point(points: Points, tails: TrailingTails, budget: Budget) -> bool:
    """Add the point that could prove a constant kernel nearest, if there is one. Return whether it did.

    That is so if the PₖX are nearly multiples of one matrix, as when one coefficient dwarfs the rest. The
    point is then real for a real P, and far cheaper than a circle, where P(φ) is complex and indefinite.
    """
    tails.seed()
    if not 0 < tails.column_count <= _MOST_COLUMNS:
        return False
    model = _Model(points.sphere, tails, 0 * points.Y, budget)
    z, tail = _Lattice(points.sphere).highest(model)
    if tail < _PROMISING * model.constant_kernel_misfit():
        return False
    points.add(np.array([z]))
    better = _Model(points.sphere, tails, points.Y, budget)
    return points.value >= _PROMISING * better.constant_kernel_misfit()


def guided_search(
    points: Points, tails: TrailingTails, effort: float, budget: Budget, *, is_final: bool
) -> None:
    """Add to `points` while that pays, for about `effort` modelled seconds at most.

    Unless these estimates are final, exact tails will follow, so the points are worth placing precisely.
    """
    tol = MARGIN if is_final else CLOSED
    sphere, deadline = points.sphere, budget.spent + effort
    if not points.can_weigh_within(effort):
        return
    lattice = _Lattice(sphere)
    shortfalls = []  # falling, as a window expects
    while budget.spent + tails.point_seconds < deadline:
        if not 0 < tails.column_count <= _MOST_COLUMNS:
            return
        if points.value:
            points.weigh()
        shortfalls.append(-points.value)
        if _STALL.gain(shortfalls) <= tol * points.value:
            return
        model = _Model(sphere, tails, points.Y if points.value else 0 * points.Y, budget)
        z, rise = lattice.highest(model)
        # Y + rise·I covers every tail, so its trace limits the bound; so does any S.
        ceiling = min(points.value + sphere.dimension * rise, model.constant_kernel_misfit())
        worth = min(_WORTH_PER_SECOND * tails.point_seconds, _ALWAYS_WORTH) if is_final else 0
        if ceiling <= (1 + tol + worth) * points.value:
            return
        if ceiling < (1 - tol) * (budget.goal or 0):
            return
        points.add(np.array([z]))


class _Lattice:
    """Points all over the sphere. The model only falls as V grows, so its earlier values stay too high."""

    def __init__(self, sphere: Sphere) -> None:
        z, spacings = sphere.lattice(_LATTICE_PER_DEGREE * sphere.degree)
        self._z, self._spacings = np.concatenate([z, sphere.poles()]), np.concatenate([spacings, [0, 0]])
        self._psi = sphere.vectors(self._z)[1]
        self._overestimates = np.full(len(self._z), np.inf)

    def highest(self, model: "_Model") -> tuple[complex, float]:
        """Where the model rises highest above the cover, and by how much. It renews only what it must."""
        covers, is_fresh = cover(model.Y, self._psi), np.zeros(len(self._z), bool)
        while not is_fresh[best := int(np.argmax(self._overestimates - covers))]:
            stale = np.argsort(np.where(is_fresh, np.inf, covers - self._overestimates))[:_REFRESHED]
            self._overestimates[stale], is_fresh[stale] = model.at(self._z[stale])[0], True
        return model.climb(self._z[best], self._spacings[best] / 2)


class _Model:
    def __init__(self, sphere: Sphere, tails: TrailingTails, Y: Array, budget: Budget) -> None:
        self._sphere, self._tails, self.Y, self._budget = sphere, tails, Y, budget
        images = tails.images_of_basis()
        budget.spend(flop_seconds(8 * images.size * images.shape[1], images.dtype))
        triangle = householder_qr(images)[1]
        self._R = np.stack(np.hsplit(triangle, tails.problem.degree + 1))

    def climb(self, z: complex, step: float) -> tuple[complex, float]:
        """A local maximum of the model less the cover, and its height."""
        for zoom in range(_ZOOMS):
            arms = np.exp(2j * math.pi * (np.arange(_ARMS) + GOLDEN_TURN * zoom) / _ARMS)
            pattern = z + step * np.concatenate([[0], arms])
            values, psi = self.at(pattern)
            rises = values - cover(self.Y, psi)
            best = int(np.argmax(rises))
            z, step = pattern[best], step * (0.7 if best else 0.35)
        simpler = np.array([math.copysign(POLE, z.real), z.real, z.real + 1j * math.pi, z])
        values, psi = self.at(simpler)
        rises = values - cover(self.Y, psi)
        return simpler[np.argmax(rises >= min(rises[-1], _NEARLY_AS_HIGH * rises[-1]))], float(rises.max())

    def constant_kernel_misfit(self) -> float:
        """That of the best S with a constant kernel in the span of V, or more; infinite if none is known."""
        problem = self._tails.problem
        if problem.has_fixed:
            return math.inf
        weights = problem.free_weights * (problem.K.norm / problem.norm)
        values = np.linalg.svdvals((weights[:, None, None] * self._R).reshape(-1, self._R.shape[2]))
        if len(values) < self._tails.kernel_columns:
            return math.inf
        copies = 2 if problem.structure == "skew" else 1  # a skew Δ changes rows and columns alike
        return copies * float(np.sum(values[-self._tails.kernel_columns :] ** 2))

    def at(self, z: Array) -> tuple[Array, Array]:
        """The model's tails, and ψ."""
        phi, psi, gains = self._sphere.vectors(z)
        _, height, width = self._R.shape
        self._budget.spend(2 * CALL_SECONDS + len(z) * flop_seconds(40 * height * width**2, _COMPLEX))
        squares = np.linalg.svdvals(np.tensordot(phi, self._R, 1))[:, ::-1] ** 2
        with np.errstate(over="ignore", invalid="ignore"):
            values = gains**2 * self._tails.from_least(squares)
        return np.where(np.isfinite(values), values, 0), psi  # a fixed pole has been dealt with
