"""The Kₖ in the input's scale, as objects that a result can keep."""

from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..runtime.types import Array, Matrix
from .protocol import Coefficients


def skew_part(K: Coefficients) -> list[Matrix]:
    """Matrices where K is in memory, else operators that go back to its source."""
    if (matrices := K.matrices()) is not None:
        return matrices
    products = [partial(_product, K, power) for power in range(K.degree + 1)]
    return [LinearOperator((K.size, K.size), product, matmat=product, dtype=K.dtype) for product in products]


def _product(K: Coefficients, power: int, block: Array) -> Array:
    return K.multiply_one(power, np.reshape(block, (K.size, -1))) / K.scale
