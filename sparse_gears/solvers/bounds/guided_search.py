"""Choosing points one at a time where tails are dear, by a reduced model.

Let V be an orthonormal basis of the least singular vectors found so far. The singular values of K(φ)V are
at least the least ones of K(φ), and equal to them, with their derivatives, at the points visited. They are
those of the small matrix Σ φₖRₖ, where [K₀V … K_dV] = Q[R₀ … R_d]. So the model overestimates the tail
everywhere. The next point is where it rises highest above the cover, and once it rises nowhere, no point
can raise the bound.
"""

import math

import numpy as np

from ...arithmetic.tall import householder_qr
from ...runtime.types import Array
from ..cost import CALL_SECONDS, flop_seconds
from ..windows import Window
from .budget import Budget
from .packing import cover
from .points import Points
from .sphere import GOLDEN_TURN, Sphere
from .trailing import TrailingTails

_MOST_COLUMNS = 48  # of V; past that, searching the model costs more than most points do
_LATTICE_PER_DEGREE = 100
_REFRESHED = 12  # lattice points at a time
_ZOOMS = 10  # rounds of pattern search on the model, which leave a step of about a thousandth
_ARMS = 6
_WORTH_PER_SECOND = 0.01  # the share of the bound that a point must promise for each second that it takes
_STALL = Window(least=8, most=8)  # points that gained nothing; in a cluster the model never stops promising
_COMPLEX = np.dtype(complex)


def guided_search(points: Points, tails: TrailingTails, tol: float, effort: float, budget: Budget) -> None:
    """Add to `points` until the bound is within `tol` of the best, or `effort` seconds are spent."""
    sphere, deadline = points.sphere, budget.spent + effort
    lattice, spacings = sphere.lattice(_LATTICE_PER_DEGREE * sphere.degree)
    lattice, spacings = np.concatenate([lattice, sphere.poles()]), np.concatenate([spacings, [0, 0]])
    # The model only falls as V grows, so earlier values of it remain overestimates.
    overestimates = np.full(len(lattice), np.inf)
    shortfalls = []  # falling, as a window expects
    while budget.spent + tails.point_seconds < deadline:
        if not 0 < tails.column_count <= _MOST_COLUMNS or points.weighing_seconds > effort:
            return
        if points.value:
            points.weigh()
        shortfalls.append(-points.value)
        if _STALL.gain(shortfalls) <= tol * points.value:
            return
        model = _Model(sphere, tails, points.Y if points.value else 0 * points.Y, budget)
        best = model.best_of(lattice, overestimates)
        z, rise = model.climb(lattice[best], spacings[best] / 2)
        # Y + rise·I covers every tail, so its trace limits the bound; so does any S.
        ceiling = min(points.value + sphere.dimension * rise, model.constant_kernel_misfit())
        if ceiling <= (1 + tol + _WORTH_PER_SECOND * tails.point_seconds) * points.value:
            return
        if ceiling < (1 - tol) * (budget.goal or 0):
            return
        points.add(np.array([z]))


class _Model:
    def __init__(self, sphere: Sphere, tails: TrailingTails, Y: Array, budget: Budget) -> None:
        self._sphere, self._tails, self._Y, self._budget = sphere, tails, Y, budget
        images = tails.images_of_basis()
        budget.spend(flop_seconds(8 * images.size * images.shape[1], images.dtype))
        triangle = householder_qr(images)[1]
        self._R = np.stack(np.hsplit(triangle, tails.question.degree + 1))

    def best_of(self, z: Array, overestimates: Array) -> int:
        """The point that rises highest. It renews only as many of the `overestimates` as it must."""
        covers, is_fresh = cover(self._Y, self._sphere.vectors(z)[1]), np.zeros(len(z), bool)
        while not is_fresh[best := int(np.argmax(overestimates - covers))]:
            stale = np.argsort(np.where(is_fresh, np.inf, covers - overestimates))[:_REFRESHED]
            overestimates[stale], is_fresh[stale] = self._at(z[stale])[0], True
        return best

    def climb(self, z: complex, step: float) -> tuple[complex, float]:
        """A local maximum of the model less the cover, and its height."""
        for zoom in range(_ZOOMS):
            arms = np.exp(2j * math.pi * (np.arange(_ARMS) + GOLDEN_TURN * zoom) / _ARMS)
            pattern = z + step * np.concatenate([[0], arms])
            values, psi = self._at(pattern)
            rises = values - cover(self._Y, psi)
            best = int(np.argmax(rises))
            z, step = pattern[best], step * (0.7 if best else 0.35)
        return z, float(rises[best])

    def constant_kernel_misfit(self) -> float:
        """That of the best S with a constant kernel in the span of V, or more; infinite if none is known."""
        question = self._tails.question
        if question.weights is not None and np.isinf(question.weights).any():
            return math.inf
        weights = question.free_weights * (question.K.norm / question.norm)
        values = np.linalg.svdvals((weights[:, None, None] * self._R).reshape(-1, self._R.shape[2]))
        if len(values) < self._tails.kernel_columns:
            return math.inf
        copies = 2 if question.structure == "skew" else 1  # a skew Δ changes rows and columns alike
        return copies * float(np.sum(values[-self._tails.kernel_columns :] ** 2))

    def _at(self, z: Array) -> tuple[Array, Array]:
        """The model's tails, and ψ."""
        phi, psi, gains = self._sphere.vectors(z)
        _, height, width = self._R.shape
        self._budget.spend(2 * CALL_SECONDS + len(z) * flop_seconds(40 * height * width**2, _COMPLEX))
        squares = np.linalg.svdvals(np.tensordot(phi, self._R, 1))[:, ::-1] ** 2
        with np.errstate(over="ignore", invalid="ignore"):
            values = gains**2 * self._tails.from_least(squares)
        return np.where(np.isfinite(values), values, 0), psi  # a fixed pole has been dealt with
