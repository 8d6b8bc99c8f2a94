"""The memory of L-BFGS, which every route's quasi-Newton descent shares.

From the last few steps s and changes of gradient y, with ρ = 1/⟨s, y⟩, the inverse Hessian is modelled by

    H ← (I − ρsyᵀ) H (I − ρysᵀ) + ρssᵀ,    from the oldest pair to the newest,

starting at a preconditioner H₀. The two-loop recursion applies H without forming it. Arrays may have any
shape, and be real or complex: ⟨a, b⟩ is the real part of Σ conj(aᵢ)bᵢ.
"""

from collections.abc import Callable

import numpy as np

from ..arithmetic.two_loop import first_loop, second_loop, store_pair
from ..runtime.types import Array

_LEAST_CURVATURE = 1e-100  # ρ must not overflow; problems are scaled to norm 1


class Memory:
    """The last `length` pairs (s, y). All arrays given between two `clear`s have one shape and one field.

    With `single_precision` the pairs take half the bytes, and the loops about half the time once they
    leave the cache. H is only a model, so that costs no accuracy in the minimum.
    """

    def __init__(self, length: int, single_precision: bool = False) -> None:
        self._pairs = np.empty((length, 2, 0), np.float32 if single_precision else np.float64)
        self._rho, self._alpha = np.zeros(length), np.zeros(length)
        self._two_laps = np.arange(2 * length) % length
        self._slots = self._two_laps[:0]
        """The slots of `_pairs` that are in use, oldest first."""
        self._stored = 0

    def __len__(self) -> int:
        return len(self._slots)

    def clear(self) -> None:
        self._slots, self._stored = self._two_laps[:0], 0

    def remember(self, step: Array, change: Array) -> float:
        """Copy the pair over the oldest, and return its curvature ⟨s, y⟩.

        A pair without positive curvature would make H indefinite. It is left out, and 0 is returned.
        """
        step, change, length = _as_reals(step), _as_reals(change), len(self._pairs)
        if not self._stored and self._pairs.shape[2] != len(step):
            self._pairs = np.empty((length, 2, len(step)), self._pairs.dtype)
        if not len(step) == len(change) == self._pairs.shape[2]:
            raise ValueError("the pair differs in size or field from the others")
        slot = self._stored % length
        curvature = store_pair(step, change, _LEAST_CURVATURE, self._pairs[slot])
        if not curvature > _LEAST_CURVATURE:
            return 0.0
        self._rho[slot] = 1 / curvature
        self._stored += 1
        end = length + slot + 1
        self._slots = self._two_laps[end - min(self._stored, length) : end]
        return curvature

    def direction(self, gradient: Array, precondition: Callable[[Array], Array] | None = None) -> Array:
        """−H·gradient.

        `precondition` applies H₀. It may overwrite its argument, and what it returns is overwritten.
        Without it H₀ is ⟨s, y⟩/⟨y, y⟩ for the newest pair, or 1 while the memory is empty.
        """
        if not self._stored:
            return precondition(-gradient) if precondition else -gradient
        q = np.empty(gradient.shape, gradient.dtype)
        first_loop(self._pairs, self._rho, self._slots, self._fitting(gradient), self._alpha, _as_reals(q))
        r = np.ascontiguousarray(precondition(q) if precondition else self._usual_scale() * q)
        second_loop(self._pairs, self._rho, self._slots, self._alpha, self._fitting(r))
        return r

    def contents(self) -> tuple[Array, Array]:
        """The pairs and their ρ, oldest first, for a checkpoint."""
        return self._pairs[self._slots].astype(np.float64, copy=False), self._rho[self._slots]

    def refill(self, pairs: Array, rho: Array) -> None:
        """The inverse of `contents`."""
        self._pairs = np.empty((len(self._pairs), 2, pairs.shape[2]), self._pairs.dtype)
        self._pairs[: len(pairs)], self._rho[: len(pairs)] = pairs, rho
        self._slots, self._stored = self._two_laps[: len(pairs)], len(pairs)

    def _usual_scale(self) -> float:
        newest = self._slots[-1]
        change = self._pairs[newest, 1].astype(np.float64, copy=False)
        return float(1 / (self._rho[newest] * (change @ change)))

    def _fitting(self, array: Array) -> Array:
        """The compiled loops check no bounds."""
        reals = _as_reals(array)
        if len(reals) != self._pairs.shape[2]:
            raise ValueError("the array differs in size or field from the remembered pairs")
        return reals


def _as_reals(array: Array) -> Array:
    """A flat view if the array is C-ordered, or else a copy."""
    flat = array.ravel()
    return flat.view(flat.real.dtype) if flat.dtype.kind == "c" else flat
