"""The glide: L-BFGS on the span of a constant U alone, for a dense K, in single precision while that lasts.

With an orthonormal X = conj(U), the products Zₖ = KₖX and the core Cₖ = XᵀZₖ, the best V is known:

    Vₖ = conj(X)Cₖ/2 − Zₖ,        misfit = 1 − 2 tr(XᴴAX) + Σ‖Cₖ‖²,        where A = Σ KₖᴴKₖ.

A quarter of the gradient is −Π(AX + Σ conj(Zₖ)Cₖ), with Π = I − XXᴴ. So a step is one product of X with
[K₀; K₁; A], and half the arithmetic of one on both factors. L-BFGS starts from the inverse of the matrix that
a half-step would solve with, Σ (ZₖᴴZₖ − CₖᴴCₖ).

The misfit is a difference of terms near 1. Where it is too small for that, sweeps take over.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from ..core.misfit import Misfit
from ..linalg.lbfgs import Memory
from ..linalg.products import times
from ..runtime.rounding import EPSILON
from ..runtime.threads import blas_threads
from ..runtime.types import Array
from .factors import Factors, factors_from
from .progress import Progress, shaped_like
from .quasi_newton import MEMORY
from .target import Target

_SINGLE = {"f": np.dtype(np.float32), "c": np.dtype(np.complex64)}
_ERROR = 4  # of the misfit, in units of the precision's ε
_LEAST_MISFIT = 3e3  # times that error: below it the gains of steps would not show
_TRIES, _CUT = 4, 0.3  # of a step's length; one that still fails has met rounding error
_LONGEST = 0.5  # of a step, against ‖X‖
_REFRESH = 60  # steps, or as many as were made, after which the preconditioner is made anew


class _Point(NamedTuple):
    X: Array
    Z: Array
    C: Array
    misfit: float
    gradient: Array


class Glide:
    def __init__(self, target: Target, U: Array) -> None:
        self._target, self._memory = target, Memory(MEMORY, single_precision=True)
        self._steps, self._next_refresh, self._gain = 0, 0, 1.0
        self._inverse = np.empty((0, 0))
        self._here: _Point
        self._begin(np.linalg.qr(U.conj())[0], _SINGLE[target.dtype.kind])

    @property
    def misfit(self) -> float:
        """With its rounding error added, so that it still falls when the precision is raised."""
        return self._here.misfit + self._error

    @property
    def is_rough(self) -> bool:
        return self._stack.dtype != self._target.dtype

    def iterate(self) -> tuple[Factors, Misfit]:
        """In double precision."""
        K, X = self._K, _orthonormal(self._here.X.astype(self._target.dtype))
        Z = times(K.reshape(-1, len(X)), X).reshape(-1, *X.shape)
        C = X.T @ Z
        factors = factors_from(X.conj()[None], X.conj() @ C / 2 - Z, (0,) * X.shape[1], len(K) - 1)
        misfit = Misfit(1 - 2 * _inner(Z, Z) + _inner(C, C), _ERROR * EPSILON)
        return factors, self._target.refined(factors, misfit)

    def step(self) -> bool:
        """Whether the misfit fell."""
        if self._here.misfit > _LEAST_MISFIT * self._error and self._has_stepped():
            return True
        if not self.is_rough:
            return False
        self._begin(self._here.X, self._target.dtype)
        self._next_refresh = 0
        return self.step()

    def progress(self) -> Progress:
        pairs, rho = self._memory.contents()
        counts = [self._steps, self._next_refresh, self._gain, self.is_rough]
        return {"X": self._here.X, "pairs": pairs, "rho": rho, "inverse": self._inverse, "counts": counts}

    def resume(self, saved: Progress) -> None:
        self._steps, self._next_refresh, self._gain, is_rough = saved["counts"]
        if not is_rough:
            self._begin(self._here.X, self._target.dtype)
        shape, dtype = self._here.X.shape, self._stack.dtype
        self._here = self._evaluated(shaped_like(saved["X"], shape, dtype))
        self._memory.refill(saved["pairs"], saved["rho"])
        if self._next_refresh > self._steps:
            self._inverse = shaped_like(saved["inverse"], (shape[1], shape[1]), dtype)

    @property
    def _K(self) -> Array:
        assert self._target.dense is not None
        return self._target.dense

    @property
    def _error(self) -> float:
        return _ERROR * float(np.finfo(self._stack.dtype).eps)

    def _begin(self, X: Array, dtype: np.dtype) -> None:
        rows = self._K.reshape(-1, len(X)).astype(dtype, copy=False)
        self._stack = np.vstack([rows, times(rows.conj().T, rows)])
        self._here = self._evaluated(_orthonormal(X.astype(dtype)))

    def _evaluated(self, X: Array) -> _Point:
        self._target.passes += 1
        products = times(self._stack, X).reshape(-1, *X.shape)
        Z, ascent = products[:-1], products[-1]
        C = np.array([times(X.T, product) for product in Z])
        misfit = 1 - 2 * _inner(X, ascent) + _inner(C, C)
        for product, core in zip(Z, C, strict=True):
            ascent += times(product.conj(), core)
        gradient = times(X, times(X.conj().T, ascent)) - ascent
        return _Point(X, Z, C, misfit, gradient.astype(self._target.dtype, copy=False))

    def _has_stepped(self) -> bool:
        here, dtype = self._here, self._stack.dtype
        if self._steps >= self._next_refresh:
            self._inverse = self._inverse_gram()
            self._next_refresh = self._steps + min(self._steps + 1, _REFRESH)
        step = self._memory.direction(here.gradient, lambda q: self._gain * self._preconditioned(q))
        step /= max(1.0, np.linalg.norm(step) / (_LONGEST * step.shape[1] ** 0.5))
        for _ in range(_TRIES):
            there = self._evaluated(_orthonormal(here.X + step.astype(dtype, copy=False)))
            if there.misfit < here.misfit:
                change = there.gradient - here.gradient
                if curvature := self._memory.remember(step, change):
                    self._gain = curvature / _inner(change, self._preconditioned(change))
                self._here, self._steps = there, self._steps + 1
                return True
            step *= _CUT
        return False

    def _preconditioned(self, rows: Array) -> Array:
        return times(rows.astype(self._inverse.dtype, copy=False), self._inverse).astype(
            rows.dtype, copy=False
        )

    def _inverse_gram(self) -> Array:
        Z, C = (blocks.reshape(-1, blocks.shape[2]) for blocks in (self._here.Z, self._here.C))
        values, vectors = np.linalg.eigh(Z.conj().T @ Z - C.conj().T @ C)
        floor = self._error * _inner(Z, Z) + np.finfo(Z.dtype).tiny
        return (vectors / np.maximum(values, floor)) @ vectors.conj().T


def _orthonormal(X: Array) -> Array:
    """By Cholesky's QR, since X is an orthonormal matrix, or one moved at right angles to itself."""
    triangle = np.linalg.cholesky(times(X.conj().T, X), upper=True)
    with blas_threads(1):
        return times(X, get_lapack_funcs("trtri", (X,))(triangle)[0])


def _inner(left: Array, right: Array) -> float:
    """Summed in double precision."""
    return float(np.sum((left.conj() * right).real, dtype=float))
