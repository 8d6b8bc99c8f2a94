"""The points whose tails are known, and the bound that the best weights on them give."""

from collections.abc import Callable

import numpy as np

from ..runtime.types import Array
from .packing import best_weights, cover, feasible_value, packing_memory, packing_seconds
from .sphere import Sphere

_MOST_EXCHANGES = 6  # of the working set in one `weigh`; each gives a valid bound, so stopping is safe
_COVERED = 1.02  # a point that rises less above the cover can wait for the next `weigh`
_IN_SUPPORT = 1e-4  # the weights add up to 1 or more, and an interior-point method leaves none at zero


class Points:
    """`root_tails` maps rows φ to √τ, for the tail τ of K(φ)/‖K‖. `offer` gets each bound that they give."""

    def __init__(
        self,
        sphere: Sphere,
        root_tails: Callable[[Array], Array],
        offer: Callable[[float], None] = lambda value: None,
    ) -> None:
        self.sphere, self._root_tails, self._offer = sphere, root_tails, offer
        # The program's cost is cubic in its points. An optimum needs about 2·dimension of them, and a working
        # set of a few times that seldom has to be exchanged.
        self._most_working = 16 + 6 * sphere.dimension
        self.z = np.zeros(0, complex)
        self.psi = np.zeros((0, sphere.dimension), complex)
        self.tails = np.zeros(0)
        self._weights = np.zeros(0)
        self._recent_weights = np.zeros(0)  # the largest that each point has had, halved at every solve
        self.Y = np.zeros((sphere.dimension, sphere.dimension))
        """The cover from the last `weigh`."""
        self.value = 0.0
        """The highest bound so far."""

    def add(self, z: Array, weights: Array | None = None) -> None:
        """Find the tails there. Offer the bound of the best single point, and that for these `weights`."""
        if not len(z):
            return
        psi, tails = self.tails_at(z)
        self.z, self.psi = np.concatenate([self.z, z]), np.concatenate([self.psi, psi])
        self.tails = np.concatenate([self.tails, tails])
        self._weights = np.concatenate([self._weights, np.zeros(len(z))])
        self._recent_weights = np.concatenate([self._recent_weights, np.zeros(len(z))])
        self._raise_to(float(tails.max()))
        if weights is not None:
            self._raise_to(feasible_value(psi, tails, weights, self.sphere.is_real))

    def tails_at(self, z: Array) -> tuple[Array, Array]:
        """ψ and t at these points, which are not kept."""
        phi, psi, gains = self.sphere.vectors(z)
        roots = self._root_tails(phi)
        with np.errstate(over="ignore"):
            return psi, (np.where(roots > 0, gains, 0) * roots) ** 2

    def weigh(self) -> None:
        """Solve the program on a working set of points, until no other point rises far above its cover.

        Up to half of the set is the points that had weight lately. Without them, two sets could take turns.
        """
        if not 0 < self.value < np.inf:
            return
        for _ in range(_MOST_EXCHANGES):
            priority = self.excess() if self.Y.any() else self.tails.copy()
            kept = np.argsort(-self._recent_weights)[: self._working_count // 2]
            priority[kept[self._recent_weights[kept] > _IN_SUPPORT]] = np.inf
            working = np.argsort(-priority)[: self._working_count]
            working = working[self.tails[working] > 0]
            psi, tails = self.psi[working], self.tails[working]
            self._weights[:] = 0
            self._weights[working], self.Y = best_weights(psi, tails, self.sphere.is_real)
            self._recent_weights = np.maximum(self._weights, self._recent_weights / 2)
            self._raise_to(feasible_value(psi, tails, self._weights[working], self.sphere.is_real))
            if self.excess().max() <= _COVERED:
                return

    def excess(self) -> Array:
        """Each tail over the cover. Above 1, the point would raise the bound."""
        return self.tails / np.maximum(cover(self.Y, self.psi), np.finfo(float).tiny)

    @property
    def support(self) -> Array:
        """The points that had weight in the last `weigh`."""
        return self.z[self._weights > _IN_SUPPORT]

    @property
    def weighing_seconds(self) -> float:
        """Modelled, for the program on a full working set."""
        return packing_seconds(self._most_working, self.sphere.dimension, self.sphere.is_real)

    def can_weigh(self, seconds: float, memory_limit: int) -> bool:
        """At a high degree, the program is too large."""
        memory = packing_memory(self._most_working, self.sphere.dimension)
        return self.weighing_seconds <= seconds and memory <= memory_limit

    @property
    def _working_count(self) -> int:
        return min(len(self.z), self._most_working)

    def _raise_to(self, value: float) -> None:
        self.value = max(self.value, value)
        self._offer(value)
