"""Alternating least squares. A *sweep* solves for V with U fixed, and then for U with V fixed.

With momentum, a sweep starts not from U but from U + β(U − U'), where U' is the U before it. In the n-th such
sweep in a row β = n/(n + 3), which is Nesterov's sequence. It begins anew when the misfit would rise.
"""

import numpy as np

from ..linalg.tall import combine
from .balance import orthogonalizing_rotation
from .cost import half_step_seconds
from .factors import Factor, Factors, Iterate
from .half_step import HalfStep, half_step
from .settings import Settings
from .target import Target

_ZERO_COLUMN = 1e-100  # A column this short counts as zero, since its squares are near underflow.


class Sweeps:
    def __init__(self, target: Target, settings: Settings, start: Iterate, rng: np.random.Generator) -> None:
        self._target, self._settings, self._rng = target, settings, rng
        self._iterate = start
        self._earlier_U: Factor | None = None
        self._momentum_sweeps = 0
        self._half_step_seconds = half_step_seconds(target.K, len(start.factors.split), target.dtype)

    @property
    def misfit(self) -> float:
        return self._iterate.misfit.value

    def iterate(self) -> Iterate:
        return self._iterate

    def step(self) -> str | None:
        factors = self._iterate.factors
        if self._earlier_U is not None:
            self._momentum_sweeps += 1
            U = self._extrapolated(factors.U, self._earlier_U)
            self._earlier_U = factors.U
            if self._sweep(U, factors.V):
                return "momentum"
        self._momentum_sweeps = 0
        # The step away from a start is no direction to go on in.
        has_momentum = self._settings.accelerate and np.isfinite(self.misfit)
        self._earlier_U = factors.U if has_momentum else None
        return "als" if self._sweep(factors.U, factors.V) else None

    def restart_from(self, factors: Factors) -> bool:
        """Make a sweep from other factors, and go on from there if it ends lower."""
        self._earlier_U = None
        return self._sweep(factors.U, factors.V)

    def _extrapolated(self, U: Factor, earlier: Factor) -> Factor:
        beta = self._momentum_sweeps / (self._momentum_sweeps + 3)
        identity = np.eye(U.layout.width)
        block = combine([(U.block, (1 + beta) * identity), (earlier.block, -beta * identity)])
        return Factor(block, U.degrees)

    def _sweep(self, U: Factor, V: Factor) -> bool:
        """Whether the result is better than the iterate, which it then replaces."""
        U, V = self._with_independent_columns(U, V)
        self._target.check(self._half_step_seconds)
        V, _ = self._half_step(U, V, is_for_V=True)
        V, U = self._with_independent_columns(V, U)
        self._target.check(self._half_step_seconds)
        U, misfit = self._half_step(V, U, is_for_V=False)
        result = self._target.evaluated(Factors(U, V), misfit)
        if not result.misfit.value < self.misfit:
            return False
        self._iterate = result
        return True

    def _half_step(self, fixed: Factor, previous: Factor, is_for_V: bool) -> HalfStep:
        """That of S = U∧V. It is all that another factorization has to replace."""
        sign = -1 if is_for_V else 1  # U∧V = −V∧U
        has_closed_form = self._settings.method != "gears" and not any(fixed.degrees)
        solver = None if has_closed_form else self._settings.solver
        return half_step(self._target, fixed, previous, sign, solver)

    def _with_independent_columns(self, fixed: Factor, free: Factor) -> tuple[Factor, Factor]:
        """The same product, such that no column of `fixed` is lost to rounding."""
        is_zero = fixed.column_norms <= _ZERO_COLUMN
        if is_zero.any():
            # ALS never leaves a zero column, so it gets a direction. Its partner starts at zero.
            block, columns = fixed.block.copy(), is_zero[fixed.layout.column]
            block[:, columns] = self._target.random(self._rng, len(block), int(np.count_nonzero(columns)))
            fixed = Factor(block, fixed.degrees)
            free = free.mixed(np.diag(np.where(is_zero, 0.0, 1.0)))
            self._earlier_U = None
        for _ in range(2):  # A Gram matrix resolves only half of the digits.
            rotation = orthogonalizing_rotation(fixed)
            if rotation is None:
                break
            fixed, free = fixed.mixed(rotation), free.mixed(rotation.conj())
            self._earlier_U = None  # Its columns no longer match.
        return fixed, free
