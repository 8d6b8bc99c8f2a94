"""SciPy's `LinearOperator`, made from products with a block."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..runtime.types import Array

Product = Callable[[Array], Array]


def operator_from_products(size: int, dtype: Any, times: Product, transpose_times: Product) -> LinearOperator:
    """The square matrix A with `times(X)` = AX and `transpose_times(X)` = AᵀX, for two-dimensional X."""

    def forward(block: Array) -> Array:
        return times(np.asarray(block).reshape(size, -1))

    def adjoint(block: Array) -> Array:
        return transpose_times(np.asarray(block).reshape(size, -1).conj()).conj()

    return LinearOperator((size, size), forward, adjoint, matmat=forward, rmatmat=adjoint, dtype=dtype)
