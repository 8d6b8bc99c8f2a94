"""Peak bytes beside K, for each way in which the general iteration runs.

`count` is the rank r. In any split the coefficients of both factors have (d + 2)r columns in all, and those
of one have at most n = (d + 1)r.
"""

import numpy as np

from ...polynomials.protocol import Coefficients
from ..cost import LBFGS_PAIRS
from ..resplit import lowering_numbers
from .splits import FIRST_SPLITS
from .tall import SPARE_VECTORS


def sweep_bytes(K: Coefficients, count: int, dtype: np.dtype) -> int:
    """For one run beside the leader."""
    grades, long_side, n = K.degree + 1, max(K.shape), (K.degree + 1) * count
    factors = long_side * n + min(K.shape) * count
    # A pass makes a product for each pair of coefficients that meet, and a few more where degrees differ.
    products = long_side * count * ((grades + 1) ** 2 // 4 + K.degree)
    # The leader, the iterate and the new one; the earlier L, the extrapolated one and a turned copy.
    numbers = 3 * factors + 3 * K.shape[0] * n + products
    numbers += 8 * grades * n * min(n, long_side)  # T and its SVD
    return (numbers + lowering_numbers(min(n, K.shape[0]), K.degree)) * dtype.itemsize


def dense_bytes(K: Coefficients, count: int, dtype: np.dtype) -> int:
    return _dense_numbers(K.shape, K.degree, count) * dtype.itemsize + sweep_bytes(K, count, dtype)


def projection_bytes(K: Coefficients, count: int, dtype: np.dtype, has_start: bool) -> int:
    """A projection holds its bases with two turned copies of one, beside the leader, and a dense problem."""
    n = (K.degree + 1) * count
    first_width = (K.degree + 2) * (count + SPARE_VECTORS) + (n if has_start else 0)
    width = max(first_width, 2 * n)
    leader = max(K.shape) * n + min(K.shape) * count + K.shape[0] * n
    numbers = leader + (3 * max(K.shape) + min(K.shape)) * width
    small_shape = min(K.shape[0], width), min(K.shape[1], width)
    numbers += _dense_numbers(small_shape, K.degree, count)
    return max(numbers * dtype.itemsize, sweep_bytes(K, count, dtype))


def _dense_numbers(shape: tuple[int, int], degree: int, count: int) -> int:
    """K with its residuals and SVDs, and for each run a copy of K and the arrays of L-BFGS."""
    entries, n = (degree + 1) * shape[0] * shape[1], (degree + 1) * count
    factors = max(shape) * n + min(shape) * count
    runs = min(FIRST_SPLITS, degree * count + 1) + 1
    return 8 * entries + max(shape) ** 2 + runs * (entries + (2 * LBFGS_PAIRS + 6) * factors + 2 * n**2)
