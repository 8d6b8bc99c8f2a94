"""L-BFGS, with a retraction and a preconditioner.

From the last few steps s and changes of gradient y, with ρ = 1/⟨s, y⟩, the inverse Hessian is modelled by

    H ← (I − ρsyᵀ) H (I − ρysᵀ) + ρssᵀ,    from the oldest pair to the newest,

starting at a preconditioner H₀. The two-loop recursion applies H without forming it. Arrays may have any
shape, and be float64 or complex128: ⟨a, b⟩ is the real part of Σ conj(aᵢ)bᵢ.
"""

from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

import numpy as np

from ..runtime.rounding import STEP_ROUNDING
from ..runtime.types import Array
from .two_loop import first_loop, second_loop

_LEAST_CURVATURE = 1e-100  # ρ must not overflow; problems are scaled to norm 1
_SUFFICIENT_DECREASE = 1e-4  # Armijo's usual share of the slope
_SHORTEST_CUT, _LONGEST_CUT = 0.1, 0.5  # A rejected length is multiplied by a factor between these.
_TRIES = 12  # lengths; a direction that needs more is rounding error
_LEAST_SCALE, _MOST_SCALE = 0.25, 16.0  # of H₀, since a step far from the minimum says little about it
_SCALE_DAMPING = 0.3  # The scale follows the mean of about three steps.


class Evaluation(Protocol):
    """A point x with f(x). The gradient is asked for only at points that are accepted."""

    @property
    def x(self) -> Array: ...

    @property
    def value(self) -> float: ...

    @property
    def gradient(self) -> Array: ...


At = TypeVar("At", bound=Evaluation)


class LBFGS(Generic[At]):
    """Minimizes f, one `step` at a time, with a backtracking line search.

    `retract(point, move)` evaluates f at x + move, or on a manifold at the point that this leads to.
    `precondition(point, block)` applies an approximate inverse Hessian. H₀ is that times a scale, which
    follows the lengths that the line search finds best. No move is longer than `longest` times ‖x‖.
    """

    def __init__(
        self,
        start: At,
        retract: Callable[[At, Array], At],
        precondition: Callable[[At, Array], Array] | None = None,
        *,
        pairs: int,
        longest: float | None = None,
    ) -> None:
        self.point = start
        self._retract, self._precondition, self._longest = retract, precondition, longest
        self._memory, self._scale = Memory(pairs), 1.0

    def step(self) -> bool:
        """Whether f fell. If it does not, one more try is made with an empty memory."""
        point = self.point
        direction = self._memory.direction(
            point.gradient, self._initial_inverse if self._precondition else None
        )
        slope = _dot(point.gradient, direction)
        trial, length = self._line_search(direction, slope)
        if trial is None:
            if len(self._memory) == 0:
                return False
            self._memory.clear()
            self._scale = 1.0
            return self.step()
        change = trial.gradient - point.gradient
        self._memory.remember(trial.x - point.x, change)
        if (rise := _dot(change, direction)) > 0:
            best_length = -length * slope / rise  # of the parabola with the slopes at both points
            self._scale = min(max(self._scale * best_length**_SCALE_DAMPING, _LEAST_SCALE), _MOST_SCALE)
        self.point = trial
        return True

    def _initial_inverse(self, block: Array) -> Array:
        assert self._precondition is not None
        return self._scale * self._precondition(self.point, block)

    def _line_search(self, direction: Array, slope: float) -> tuple[At | None, float]:
        point, length = self.point, 1.0
        if not slope < 0:
            return None, 0.0
        if self._longest is not None:
            length = min(1.0, self._longest * (_dot(point.x, point.x) / _dot(direction, direction)) ** 0.5)
        for _ in range(_TRIES):
            if -length * slope < STEP_ROUNDING * abs(point.value):
                break
            trial = self._retract(point, length * direction)
            rise = trial.value - point.value
            if rise <= _SUFFICIENT_DECREASE * length * slope:
                return trial, length
            cut = -length * slope / (2 * (rise - length * slope))  # to the minimum of a parabola
            length *= min(cut, _LONGEST_CUT) if cut > _SHORTEST_CUT else _SHORTEST_CUT  # also for NaN
        return None, 0.0


def _dot(left: Array, right: Array) -> float:
    return float(np.vdot(left, right).real)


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
