"""The paper's matrix M(W) as a linear operator."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..arithmetic.wedge import wedge_adjoint, wedge_forward
from ..runtime.types import Array


class WedgeOperator(LinearOperator):
    """vec(X) ↦ the vec(XTₖ − (XTₖ)ᵀ), for `toeplitz` of shape `(d+1, n, m)`.

    With the block-Toeplitz matrix of W this is M(W). With an orthonormal basis of that matrix's rows it
    is M(W) times its preconditioner, at no extra cost.
    """

    def __init__(self, toeplitz: Array) -> None:
        self.toeplitz = np.ascontiguousarray(toeplitz)
        self.products = 0
        grades, width, size = toeplitz.shape
        super().__init__(toeplitz.dtype, (grades * size * size, width * size))

    def _matvec(self, vector: Array) -> Array:
        self.products += 1
        return self._apply(self._forward, vector)

    def _rmatvec(self, vector: Array) -> Array:
        return self._apply(self._backward, vector)

    def _apply(self, product: Callable[[Array], Array], vector: Any) -> Array:
        if vector.dtype.kind == "c" and self.dtype.kind != "c":
            return self._apply(product, vector.real) + 1j * self._apply(product, vector.imag)
        vector = np.ascontiguousarray(vector, self.dtype)
        return product(vector if vector.flags.writeable else vector.copy()).ravel()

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
