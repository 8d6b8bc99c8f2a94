"""The paper's matrix M(W), which maps X to X∧W = XWᵀ − WXᵀ, as a linear operator.

W enters through the matrices Tₖ with (X(λ)W(λ)ᵀ)ₖ = [X₀ X₁ …] Tₖ. Then

    M: X ↦ the XTₖ − (XTₖ)ᵀ,        Mᴴ: the Rₖ ↦ Σ (Rₖ − Rₖᵀ) Tₖᴴ.

Vectors stack each matrix by columns, as in the paper. That is its transpose in C order, which is how the
compiled loops read and write it.
"""

from collections.abc import Callable

import numpy as np

from ..linalg.jit import jit
from ..polynomials.linear import BlockOperator, Product
from ..runtime.types import Array


class WedgeOperator(BlockOperator):
    """M(W), for the Tₖ in an array `toeplitz` of shape `(d+1, n, m)`, and X of shape `(m, n)`."""

    def __init__(self, toeplitz: Array, before_product: Callable[[], None] | None = None) -> None:
        """`before_product` may raise, which is the only way to end a user's solver from outside."""
        self.toeplitz = np.ascontiguousarray(toeplitz)
        self.before_product = before_product
        self.products = 0
        """How many vectors it has multiplied, not counting its adjoint."""
        grades, width, size = toeplitz.shape
        super().__init__(toeplitz.dtype, (grades * size * size, width * size))

    def times(self, block: Array) -> Array:
        if self.before_product:
            self.before_product()
        self.products += block.shape[1]
        return self._by_columns(self._forward, block)

    def adjoint_times(self, block: Array) -> Array:
        return self._by_columns(self._backward, block)

    def _by_columns(self, product: Product, block: Array) -> Array:
        if block.dtype.kind == "c" and self.dtype.kind != "c":
            return self._by_columns(product, block.real) + 1j * self._by_columns(product, block.imag)
        # A copy, so that strided and read-only arguments need no compilation of their own.
        vectors = np.array(block.T, self.dtype, order="C")
        images = [product(vector).reshape(-1, 1) for vector in vectors]
        return images[0] if len(images) == 1 else np.hstack(images)

    def _forward(self, vector: Array) -> Array:
        grades, width, size = self.toeplitz.shape
        out = np.empty((grades, size, size), self.dtype)
        wedge_forward(self.toeplitz, vector.reshape(width, size), out)
        return out

    def _backward(self, vector: Array) -> Array:
        grades, width, size = self.toeplitz.shape
        out, skew = np.zeros((width, size), self.dtype), np.empty((size, size), self.dtype)
        wedge_adjoint(self.toeplitz, vector.reshape(grades, size, size), skew, np.empty_like(out), out)
        return out


@jit
def wedge_forward(toeplitz: Array, unknown: Array, out: Array) -> None:
    """out[k] = (XTₖ − (XTₖ)ᵀ)ᵀ, where `unknown` is Xᵀ."""
    size = out.shape[1]
    for power in range(len(toeplitz)):
        product = out[power]
        np.dot(toeplitz[power].T, unknown, product)
        for row in range(size):
            for column in range(row + 1):
                difference = product[row, column] - product[column, row]
                product[column, row] = -difference
                product[row, column] = difference


@jit
def wedge_adjoint(toeplitz: Array, residual: Array, skew: Array, term: Array, out: Array) -> None:
    """out = (Σ (Rₖ − Rₖᵀ) Tₖᴴ)ᵀ, where `residual[k]` is Rₖᵀ and `out` is zero; the rest is scratch."""
    size = len(skew)
    for power in range(len(toeplitz)):
        for row in range(size):
            for column in range(size):
                skew[row, column] = (residual[power, row, column] - residual[power, column, row]).conjugate()
        np.dot(toeplitz[power], skew, term)
        for row in range(len(out)):
            for column in range(size):
                out[row, column] += term[row, column].conjugate()
