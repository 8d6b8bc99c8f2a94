"""L-BFGS, with a retraction and a preconditioner.

From the last few steps s and changes of gradient y, with ρ = 1/⟨s, y⟩, the inverse Hessian is modelled by

    H ← (I − ρsyᵀ) H (I − ρysᵀ) + ρssᵀ,    from the oldest pair to the newest,

starting at a preconditioner H₀. `Memory` applies H without forming it. Arrays may have any
shape, and be float64 or complex128: ⟨a, b⟩ is the real part of Σ conj(aᵢ)bᵢ.
"""

from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

import numpy as np

from ..runtime.rounding import STEP_ROUNDING
from ..runtime.types import Array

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

    The pairs are the rows of S and Y, and R is the triangle of the ⟨sᵢ, yⱼ⟩ in which pair i is no newer
    than pair j, with the diagonal D. The two loops of the usual recursion are then (Byrd, Nocedal, Schnabel)

        α = R⁻¹Sg,    r = H₀(g − Yᵀα),    Hg = r + SᵀR⁻ᵀ(Dα − Yr).
    """

    def __init__(self, length: int) -> None:
        self._S = self._Y = np.empty((length, 0))
        self._D, self._R_inverse = np.zeros(length), np.zeros((length, length))
        self._stored = 0

    def __len__(self) -> int:
        return min(self._stored, len(self._D))

    def clear(self) -> None:
        self._stored = 0

    def remember(self, step: Array, change: Array) -> float:
        """Copy the pair over the oldest, and return its curvature ⟨s, y⟩.

        A pair without positive curvature would make H indefinite. It is left out, and 0 is returned.
        """
        s, y = _reals(step), _reals(change)
        curvature = float(s @ y)
        if not curvature > _LEAST_CURVATURE:
            return 0.0
        if self._stored == 0:
            self._S, self._Y = np.zeros((2, len(self._D), len(s)))
            self._R_inverse[:] = 0
        slot = self._stored % len(self._D)
        self._S[slot], self._Y[slot], self._D[slot] = s, y, curvature
        # R and its inverse lose the row of the oldest pair, and gain a column for the newest.
        self._R_inverse[slot] = 0
        self._R_inverse[:, slot] = self._R_inverse @ (self._S @ y) / -curvature
        self._R_inverse[slot, slot] = 1 / curvature
        self._stored += 1
        return curvature

    def direction(self, gradient: Array, precondition: Callable[[Array], Array] | None = None) -> Array:
        """−H·gradient.

        `precondition` applies H₀, and may overwrite its argument. Without it H₀ is ⟨s, y⟩/⟨y, y⟩ for the
        newest pair, or 1 while the memory is empty.
        """
        if self._stored == 0:
            return precondition(-gradient) if precondition else -gradient

        def shaped(reals: Array) -> Array:
            return reals.view(gradient.dtype).reshape(gradient.shape)

        g = -_reals(gradient)
        alpha = self._R_inverse @ (self._S @ g)
        q = shaped(g - alpha @ self._Y)
        r = _reals(precondition(q) if precondition else self._usual_scale() * q)
        beta = (self._D * alpha - self._Y @ r) @ self._R_inverse
        return shaped(r + beta @ self._S)

    def _usual_scale(self) -> float:
        newest = (self._stored - 1) % len(self._D)
        return float(self._D[newest] / (self._Y[newest] @ self._Y[newest]))


def _reals(array: Array) -> Array:
    return array.ravel().view(np.float64)
