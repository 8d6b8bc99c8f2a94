"""The misfit as a function of both factors at once, for L-BFGS on a dense K.

With the residual Rₖ = Σᵢ₊ⱼ₌ₖ (UᵢVⱼᵀ − VⱼUᵢᵀ) − Kₖ, the gradient of f = Σ‖Rₖ‖² is

    ∂f/∂Uᵢ = 4 Σⱼ Rᵢ₊ⱼ conj(Vⱼ),        ∂f/∂Vⱼ = −4 Σᵢ Rᵢ₊ⱼ conj(Uᵢ).

To first order, a change (δU, δV) changes U∧V by δU∧V − δV∧U. That is [δU δV] T less its transpose, where
T = [T(V); −T(U)] stacks the factors' block-Toeplitz matrices. Without the cross term, the Gauss–Newton matrix
is 4TTᴴ for each of the m rows alike. Its inverse is the preconditioner.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.misfit import Misfit
from ..linalg.definite import definite_inverse
from ..linalg.products import times
from ..polynomials.layout import Degrees, pairing
from ..runtime.rounding import EPSILON
from ..runtime.types import Array
from .factors import Factors, Iterate, factors_from
from .half_step import side_by_side


class FlatFactors(NamedTuple):
    x: Array
    """The coefficients of U and then of V, as an array `(n, m, r)`. Columns of lower degree end in zeros."""
    value: float
    gradient: Array


class BothFactors:
    def __init__(self, K: Array, split: Degrees) -> None:
        self._K, self._split = K, split
        self._U_grades = max(split) + 1

    def at(self, x: Array) -> FlatFactors:
        U, V = x[: self._U_grades], x[self._U_grades :]
        grades, size, count = V.shape
        stacked_V = V.reshape(-1, count)

        halves = np.zeros((len(x) - 1, size, size), x.dtype)  # the coefficients of VUᵀ
        for i, Ui in enumerate(U):
            halves[i : i + grades] += times(stacked_V, Ui.T).reshape(grades, size, size)
        R = halves.transpose(0, 2, 1) - halves
        R[: len(self._K)] -= self._K

        descent = np.zeros_like(x)
        for i, Ui in enumerate(U):
            stacked_R = R[i : i + grades].reshape(-1, size)
            descent[i] = times(stacked_R.T, stacked_V.conj())  # Rₖᵀ = −Rₖ
            descent[len(U) :] += times(stacked_R, Ui.conj()).reshape(V.shape)
        return FlatFactors(x, float(np.vdot(R, R).real), -4 * descent)

    def moved(self, point: FlatFactors, move: Array) -> FlatFactors:
        return self.at(point.x + move)

    def preconditioner(self, point: FlatFactors) -> Callable[[Array], Array]:
        factors = self._factors(point)
        U, V = factors.U, factors.V
        T_V = pairing(U.degrees, V.degrees).toeplitz(V.block)
        T_U = pairing(V.degrees, U.degrees).toeplitz(U.block)
        T = np.vstack([side_by_side(T_V), -side_by_side(T_U)])

        # The padding gets zero rows and columns, so no step changes it.
        grades, size, count = point.x.shape
        powers = np.concatenate([U.layout.power, self._U_grades + V.layout.power])
        unknowns = powers * count + np.concatenate([U.layout.column, V.layout.column])
        inverse = np.zeros((grades * count, grades * count), T.dtype)
        inverse[np.ix_(unknowns, unknowns)] = definite_inverse(4 * times(T, T.conj().T))

        def apply(gradient: Array) -> Array:
            rows = times(side_by_side(gradient), inverse)
            return rows.reshape(size, grades, count).transpose(1, 0, 2)

        return apply

    def iterate(self, point: FlatFactors) -> Iterate:
        return Iterate(self._factors(point), Misfit(point.value, EPSILON))

    def _factors(self, point: FlatFactors) -> Factors:
        U, V = point.x[: self._U_grades], point.x[self._U_grades :]
        return factors_from(U, V, self._split, len(self._K) - 1)
