"""The iteration for a small K or a high rank: sweeps while they are fast, and then L-BFGS on both factors.

Let T(W) be a factor's block-Toeplitz matrix with the weights, and K = [K₀ … K_d]. With the residual
E = L T(R) − K, the gradient of f = ‖E‖² is 2E T(R)ᴴ for L. For R it is 2LᴴE, summed over the places at which
T(R) holds each coefficient. The preconditioner inverts the 2TTᴴ that the two half-steps would solve with.
"""

from collections.abc import Callable

import numpy as np

from ...core.misfit import Misfit
from ...linalg.definite import definite_inverse
from ...linalg.products import times
from ...polynomials.layout import pairing
from ...runtime.rounding import EPSILON
from ...runtime.types import Array
from ..balance import equalized
from ..both_factors import FlatFactors
from ..dense import FAST_SWEEP, Descent
from ..factors import Factor, Factors, Iterate
from ..half_step import side_by_side
from ..settings import Settings
from .half_step import ProductSweeps
from .target import ProductTarget


class ProductIteration:
    def __init__(
        self, target: ProductTarget, settings: Settings, start: Iterate, rng: np.random.Generator
    ) -> None:
        self._target = target
        self._stage: ProductSweeps | Descent = ProductSweeps(target, settings, start, rng)
        self._misfit_before_sweep = 1.0  # that of S = 0

    @property
    def misfit(self) -> float:
        return self._stage.misfit

    def iterate(self) -> Iterate:
        return self._stage.iterate()

    def step(self) -> str | None:
        if isinstance(self._stage, ProductSweeps) and self.misfit < np.inf:
            if self.misfit < FAST_SWEEP * self._misfit_before_sweep:
                self._misfit_before_sweep = self.misfit
            else:
                factors = self.iterate().factors
                L, R = equalized(factors.U, factors.V)
                f = ProductMisfit(self._target, L, R)
                self._stage = Descent(self._target, f, f.at(_flat(L.block, R.block)))
        return self._stage.step()


class ProductMisfit:
    """f, for factors with the degrees of L and R. A point's x holds both blocks, flattened."""

    def __init__(self, target: ProductTarget, L: Factor, R: Factor) -> None:
        assert target.dense is not None
        self._target, self._K = target, side_by_side(target.dense)
        self._L_degrees, self._R_degrees, self._L_size = L.degrees, R.degrees, L.block.size
        # Each pair of a column of L's block and one of R's that meet, and the power at which they do.
        self._in_L, in_R = np.nonzero(np.equal.outer(L.layout.column, R.layout.column))
        self._power = L.layout.power[self._in_L] + R.layout.power[in_R]
        self._in_R, self._v = in_R, target.v[self._power]
        self._sums = np.eye(R.layout.width)[:, in_R] * self._v

    def at(self, x: Array) -> FlatFactors:
        L, R = self._blocks(x)
        T = np.zeros((L.shape[1], len(self._target.v), len(R)), x.dtype)
        T[self._in_L, self._power] = (R[:, self._in_R] * self._v).T
        E = times(L, T.reshape(len(T), -1)) - self._K
        for_L = times(E, T.reshape(len(T), -1).conj().T)
        for_T = times(L.conj().T, E).reshape(T.shape)
        for_R = times(self._sums, for_T[self._in_L, self._power]).T
        return FlatFactors(x, float(np.vdot(E, E).real), 2 * _flat(for_L, for_R))

    def moved(self, point: FlatFactors, move: Array) -> FlatFactors:
        return self.at(point.x + move)

    def preconditioner(self, point: FlatFactors) -> Callable[[Array], Array]:
        L, R = self._blocks(point.x)
        T_R = self._target.toeplitz(pairing(self._L_degrees, self._R_degrees), R)
        T_L = self._target.toeplitz(pairing(self._R_degrees, self._L_degrees), L)
        inverses = [definite_inverse(2 * times(T, T.conj().T)) for T in (T_R, T_L)]
        return lambda gradient: _flat(*map(times, self._blocks(gradient), inverses))

    def iterate(self, point: FlatFactors) -> Iterate:
        L, R = self._blocks(point.x)
        factors = Factors(Factor(L, self._L_degrees), Factor(R, self._R_degrees))
        return Iterate(factors, Misfit(point.value, EPSILON))

    def _blocks(self, x: Array) -> tuple[Array, Array]:
        p, q = self._target.K.shape
        return x[: self._L_size].reshape(p, -1), x[self._L_size :].reshape(q, -1)


def _flat(L: Array, R: Array) -> Array:
    return np.concatenate([L.ravel(), R.ravel()])
