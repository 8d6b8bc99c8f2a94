"""The paper's matrix M(W) as a linear operator."""

import numpy as np

from ..polynomials.linear import BlockOperator, Product
from ..runtime.types import Array
from .wedge_kernels import wedge_adjoint, wedge_forward


class WedgeOperator(BlockOperator):
    """vec(X) ↦ the vec(XTₖ − (XTₖ)ᵀ), for `toeplitz` of shape `(d+1, n, m)` and X of shape `(m, n)`.

    With the block-Toeplitz matrix of W this is M(W). With an orthonormal basis of that matrix's rows it
    is M(W) times its preconditioner, at no extra cost.
    """

    def __init__(self, toeplitz: Array) -> None:
        self.toeplitz = np.ascontiguousarray(toeplitz)
        self.products = 0
        """How many vectors it has multiplied, not counting its adjoint."""
        grades, width, size = toeplitz.shape
        super().__init__(toeplitz.dtype, (grades * size * size, width * size))

    def times(self, block: Array) -> Array:
        self.products += block.shape[1]
        return self._by_columns(self._forward, block)

    def adjoint_times(self, block: Array) -> Array:
        return self._by_columns(self._backward, block)

    def _by_columns(self, product: Product, block: Array) -> Array:
        if block.dtype.kind == "c" and self.dtype.kind != "c":
            return self._by_columns(product, block.real) + 1j * self._by_columns(product, block.imag)
        # A copy, so that strided and read-only arguments need no compilation of their own.
        images = [product(vector).reshape(-1, 1) for vector in np.array(block.T, self.dtype, order="C")]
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
