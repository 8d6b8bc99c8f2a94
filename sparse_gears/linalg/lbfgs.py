"""The memory of L-BFGS, which every route's quasi-Newton descent shares.

From the last few steps s and changes of gradient y, with ρ = 1/⟨s, y⟩, the inverse Hessian is modelled by

    H ← (I − ρsyᵀ) H (I − ρysᵀ) + ρssᵀ,    from the oldest pair to the newest,

starting at a preconditioner H₀. The two-loop recursion applies H without forming it. Arrays may have any
shape, and be float64 or complex128: ⟨a, b⟩ is the real part of Σ conj(aᵢ)bᵢ.
"""

from collections.abc import Callable

import numpy as np

from ..runtime.types import Array
from .two_loop import first_loop, second_loop

_LEAST_CURVATURE = 1e-100  # ρ must not overflow; problems are scaled to norm 1


class Memory:
    """The last `length` pairs (s, y). All arrays given between two `clear`s have one shape and one field.

    With `single_precision` the pairs take half the bytes, and the loops about half the time once they
    leave the cache. H is only a model, so that costs no accuracy in the minimum.
    """

    def __init__(self, length: int, single_precision: bool = False) -> None:
        self._pairs = np.empty((length, 2, 0), np.float32 if single_precision else np.float64)
        self._weights = np.zeros((2, length))
        self._stored = 0

    def __len__(self) -> int:
        return min(self._stored, len(self._pairs))

    def clear(self) -> None:
        self._stored = 0

    def remember(self, step: Array, change: Array) -> float:
        """Copy the pair over the oldest, and return its curvature ⟨s, y⟩.

        A pair without positive curvature would make H indefinite. It is left out, and 0 is returned.
        """
        if not self._stored:
            self._make_room(step.nbytes // 8)
        s, y, slot = self._reals(step), self._reals(change), self._stored % len(self._pairs)
        if not (curvature := float(s @ y)) > _LEAST_CURVATURE:
            return 0.0
        self._pairs[slot, 0], self._pairs[slot, 1], self._weights[0, slot] = s, y, 1 / curvature
        self._stored += 1
        return curvature

    def direction(self, gradient: Array, precondition: Callable[[Array], Array] | None = None) -> Array:
        """−H·gradient.

        `precondition` applies H₀. It may overwrite its argument, and what it returns is overwritten.
        Without it H₀ is ⟨s, y⟩/⟨y, y⟩ for the newest pair, or 1 while the memory is empty.
        """
        if not self._stored:
            return precondition(-gradient) if precondition else -gradient
        q = np.empty(gradient.shape, gradient.dtype)
        ring = self._pairs, self._weights, self._stored - len(self), self._stored
        first_loop(*ring, self._reals(gradient), self._reals(q))
        r = np.ascontiguousarray(precondition(q)) if precondition else self._usual_scale() * q
        second_loop(*ring, self._reals(r))
        return r

    def contents(self) -> tuple[Array, Array]:
        """The pairs and their ρ, oldest first, for a checkpoint."""
        slots = np.arange(self._stored - len(self), self._stored) % len(self._pairs)
        return self._pairs[slots].astype(np.float64, copy=False), self._weights[0, slots]

    def refill(self, pairs: Array, rho: Array) -> None:
        """The inverse of `contents`."""
        self._make_room(pairs.shape[2])
        self._pairs[: len(pairs)], self._weights[0, : len(pairs)], self._stored = pairs, rho, len(pairs)

    def _reals(self, array: Array) -> Array:
        """A flat view if the array is C-ordered, or else a copy. The loops check no bounds, so this does."""
        reals = array.ravel().view(np.float64)
        if len(reals) != self._pairs.shape[2]:
            raise ValueError("the array differs in size or field from the remembered pairs")
        return reals

    def _make_room(self, doubles: int) -> None:
        if self._pairs.shape[2] != doubles:
            self._pairs = np.empty((len(self._pairs), 2, doubles), self._pairs.dtype)

    def _usual_scale(self) -> float:
        newest = (self._stored - 1) % len(self._pairs)
        change = self._pairs[newest, 1].astype(np.float64, copy=False)
        return float(1 / (self._weights[0, newest] * (change @ change)))
