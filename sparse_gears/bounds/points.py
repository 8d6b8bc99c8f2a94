"""The points whose tails are known, and the bound that the best weights on them give."""

from collections.abc import Callable

import numpy as np

from ..linalg.cost import CALL_SECONDS
from ..runtime.types import Array
from .bound import MisfitBound
from .budget import Budget
from .packing import best_weights, cover, feasible_value, packing_seconds
from .sphere import Sphere

_WORKING_POINTS = 16, 6  # the program takes at most a + b·dimension points; its cost is cubic in them
_MOST_EXCHANGES = 6  # of the working set in one `weigh`; each gives a valid bound, so stopping is safe
_COVERED = 1.02  # a point that rises less above the cover can wait for the next solve
_IN_SUPPORT = 1e-4  # the weights add up to 1 or more, and an interior-point method leaves none at zero
_COPIES = 5  # of the program's matrices Aⱼ: three in a step, and the room that a lattice's ψ take
_TINY = np.finfo(float).tiny


class Points:
    """`root_tails` maps rows φ to at most √τ, for the tail τ of K(φ)/‖K‖.

    `claim` turns a value of the program into the bound that is offered to the budget.
    """

    def __init__(
        self,
        sphere: Sphere,
        root_tails: Callable[[Array], Array],
        claim: Callable[[float], MisfitBound],
        memory_limit: int,
        budget: Budget,
    ) -> None:
        self.sphere, self._root_tails, self._claim, self._budget = sphere, root_tails, claim, budget
        self._memory_limit = memory_limit
        self._most_working = _WORKING_POINTS[0] + _WORKING_POINTS[1] * sphere.dimension
        self.z = np.zeros(0, complex)
        self.psi = np.zeros((0, sphere.dimension), complex)
        self.tails, self._c = np.zeros(0), np.zeros(0)
        self._merit = np.zeros(0)  # each point's weight, fading by half with each solve
        self.Y = np.eye(sphere.dimension)
        """The cover from the last `weigh`."""
        self.value = 0.0

    @property
    def support(self) -> Array:
        """The points that had a share in the last `weigh`."""
        return self.z[self._c > _IN_SUPPORT]

    def add(self, z: Array, weights: Array | None = None) -> None:
        """Find the tails there. Offer the bound of the best single point, and that for these `weights`."""
        self._budget.spend(CALL_SECONDS)
        phi, psi, gains = self.sphere.vectors(z)
        roots = self._root_tails(phi)
        with np.errstate(over="ignore"):
            tails = (np.where(roots > 0, gains, 0) * roots) ** 2
        self.z, self.psi = np.concatenate([self.z, z]), np.concatenate([self.psi, psi])
        self.tails = np.concatenate([self.tails, tails])
        self._c, self._merit = (np.concatenate([old, np.zeros(len(z))]) for old in (self._c, self._merit))
        self._offer(float(tails.max()))
        if weights is not None:
            self._offer(feasible_value(psi, tails, weights, self.sphere.is_real))

    def excess(self) -> Array:
        """Each tail over the cover. Above 1, the point would raise the bound."""
        return self.tails / np.maximum(cover(self.Y, self.psi), _TINY)

    @property
    def weighing_seconds(self) -> float:
        return packing_seconds(self._working_count, self.sphere.dimension, self.sphere.is_real)

    def can_weigh_within(self, seconds: float) -> bool:
        """Whether a program on a full working set fits. At a high degree it does not."""
        count, dimension = self._most_working, self.sphere.dimension
        fits = _COPIES * count * dimension**2 * self.psi.itemsize <= self._memory_limit
        return fits and packing_seconds(count, dimension, self.sphere.is_real) <= seconds

    def weigh(self) -> None:
        """Solve the program on a working set, until no other point rises far. Some tail must be positive.

        Half of the set is the points that had weight lately. Without them, two sets could take turns.
        """
        for _ in range(_MOST_EXCHANGES):
            self._budget.spend(self.weighing_seconds)
            priority = self.excess()
            kept = np.argsort(-self._merit)[: self._working_count // 2]
            priority[kept[self._merit[kept] > _IN_SUPPORT]] = np.inf
            working = np.argsort(-priority)[: self._working_count]
            working = working[self.tails[working] > 0]
            psi, tails = self.psi[working], self.tails[working]
            self._c[:] = 0
            self._c[working], self.Y = best_weights(psi, tails, self.sphere.is_real)
            self._merit = np.maximum(self._c, self._merit / 2)
            self._offer(feasible_value(psi, tails, self._c[working], self.sphere.is_real))
            if self.excess().max() <= _COVERED:
                return

    @property
    def _working_count(self) -> int:
        return min(len(self.z), self._most_working)

    def _offer(self, value: float) -> None:
        self.value = max(self.value, value)
        self._budget.offer(self._claim(value))
