"""Skew-symmetric matrix polynomials that are applied, not stored."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..runtime.errors import InputError
from ..runtime.memory import MemoryLimit, require_memory, resolve_limit
from ..runtime.types import Array, Matrix


class SkewPolynomial(ABC):
    """S(λ) = Σ λᵏ Sₖ, m×m and of grade `degree`."""

    size: int
    degree: int
    dtype: np.dtype[Any]

    def coefficient(self, power: int) -> LinearOperator:
        """Sₖ for k = `power`."""
        if not isinstance(power, Integral) or not 0 <= power <= self.degree:
            raise InputError(f"the power must be a whole number from 0 to {self.degree}, not {power!r}")
        return self._operator(np.eye(self.degree + 1)[int(power)])

    def __call__(self, point: complex) -> LinearOperator:
        """S(λ) at λ = `point`."""
        return self._operator((point * 1.0) ** np.arange(self.degree + 1))

    def toarray(self, memory_limit: MemoryLimit = None) -> Array:
        """All coefficients as one dense array `(d+1, m, m)`, unless it would exceed `memory_limit`."""
        shape = self.degree + 1, self.size, self.size
        require_memory(
            (shape[0] + 2) * self.size**2 * self.dtype.itemsize,
            resolve_limit(memory_limit),
            f"a dense array of shape {shape}",
            "coefficient(k) applies S without storing it",
        )
        dense = np.empty(shape, self.dtype)
        for power in range(shape[0]):
            dense[power] = self._dense(power)
        return dense

    def __repr__(self) -> str:
        return f"<{self.size}×{self.size} {type(self).__name__} of grade {self.degree}, {self.dtype}>"

    @abstractmethod
    def apply(self, weights: Array, block: Array) -> Array:
        """Σ weights[k] Sₖ @ block."""

    @abstractmethod
    def _dense(self, power: int) -> Array: ...

    def _operator(self, weights: Array) -> LinearOperator:
        def forward(block: Array) -> Array:
            return self.apply(weights, np.asarray(block).reshape(self.size, -1))

        def adjoint(block: Array) -> Array:  # Sᴴ = −conj(S)
            return -forward(np.conj(block)).conj()

        shape, dtype = (self.size, self.size), np.result_type(self.dtype, weights)
        return LinearOperator(shape, forward, rmatvec=adjoint, matmat=forward, rmatmat=adjoint, dtype=dtype)


class WedgePolynomial(SkewPolynomial):
    """U(λ)V(λ)ᵀ − V(λ)U(λ)ᵀ, for arrays `(n, m, r)` whose product has no power above `degree`."""

    def __init__(self, U: Array, V: Array, degree: int) -> None:
        self.U, self.V = U, V
        self.size, self.degree, self.dtype = U.shape[1], degree, np.result_type(U, V)

    def apply(self, weights: Array, block: Array) -> Array:
        padded = np.concatenate([weights, np.zeros(len(self.U) + len(self.V))])
        hankel = padded[np.add.outer(np.arange(len(self.U)), np.arange(len(self.V)))]
        out = np.zeros(block.shape, np.result_type(self.dtype, weights, block))
        for left, right, mixing in (self.U, self.V, hankel), (self.V, self.U, -hankel.T):
            small = np.tensordot(mixing, right.transpose(0, 2, 1) @ block, axes=1)
            for tall, piece in zip(left, small, strict=True):
                out += tall @ piece
        return out

    def terms(self, power: int) -> tuple[Array, Array]:
        """Tall blocks A and B with Sₖ = ABᵀ − BAᵀ, for k = `power`."""
        lows = range(max(0, power - len(self.V) + 1), min(power + 1, len(self.U)))
        empty = np.zeros((self.size, 0), self.dtype)
        return np.hstack([empty, *(self.U[i] for i in lows)]), np.hstack(
            [empty, *(self.V[power - i] for i in lows)]
        )

    def _dense(self, power: int) -> Array:
        first, second = self.terms(power)
        half = first @ second.T
        return half - half.T


class CorrectedPolynomial(SkewPolynomial):
    """K − Δ: the skew part of the input, as matrices or operators, less a correction of low rank."""

    def __init__(self, base: Sequence[Matrix], correction: WedgePolynomial) -> None:
        self.base, self.correction = list(base), correction
        self.size, self.degree = correction.size, correction.degree
        self.dtype = np.result_type(correction.dtype, *(matrix.dtype for matrix in base))

    def apply(self, weights: Array, block: Array) -> Array:
        out = self.correction.apply(-weights, block).astype(np.result_type(self.dtype, weights, block))
        for weight, matrix in zip(weights, self.base, strict=True):
            if weight:
                out += weight * (matrix @ block)
        return out

    def _dense(self, power: int) -> Array:
        matrix = self.base[power]
        if isinstance(matrix, LinearOperator):
            matrix = matrix @ np.eye(self.size)
        return (matrix.toarray() if sp.issparse(matrix) else matrix) - self.correction._dense(power)
