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
    if K.structure == "skew":
        y, x = stream.standard_normal((2, K.size, 2))
        return x.T @ K.multiply(y)
    # For a general P the files hold the sketch of [[0, P], [−Pᵀ, 0]], which is (x₁ᵀPy₂ − (y₁ᵀPx₂)ᵀ)/√2.
    (y1, y2), (x1, x2) = (
        np.vsplit(block, [K.size]) for block in stream.standard_normal((2, sum(K.shape), 2))
    )
    upper, lower = (
        np.hsplit(left.T @ K.multiply(right), K.degree + 1) for left, right in [(x1, y2), (y1, x2)]
    )
    return np.hstack([first - second.T for first, second in zip(upper, lower, strict=True)]) / np.sqrt(2)


def sketches_agree(first: Array, second: Array) -> bool:
    return first.shape == second.shape and np.allclose(first, second, rtol=0, atol=_AGREEMENT)
