"""A few numbers by which a saved file recognizes its input.

Back ends round differently, so a hash would not do.
"""

import numpy as np

from ..runtime.types import Array
from .protocol import Coefficients

_AGREEMENT = 1e-10  # far above the rounding of a product, for numbers of size about 1


def sketch(K: Coefficients) -> Array:
    """xᵀKₖy/‖K‖ for fixed random x and y. Files hold it, so it must never change."""
    stream = np.random.RandomState(0)  # Unlike a Generator, it is the same in every NumPy.
    right, left = (stream.standard_normal((K.size, 2)) for _ in range(2))
    return left.T @ K.multiply(right)


def sketches_agree(first: Array, second: Array) -> bool:
    return first.shape == second.shape and np.allclose(first, second, rtol=0, atol=_AGREEMENT)
