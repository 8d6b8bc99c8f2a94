"""Whether a matrix P is skew-symmetric to the rounding of its type, which decides the default structure.

Each row of P + Pᵀ is held against the same row of P, so a small block counts beside a large skew one. The
rows are measured by their products with Gaussian probes, since every kind of input can give those.
"""

from collections.abc import Callable

import numpy as np

from ..runtime.rounding import FACTOR_ROUNDING
from ..runtime.types import Array
from .streaming import slices

_PROBES = 8  # With so many, a row seems thirty times shorter than it is for one row in 10¹³.
_BLOCK_BYTES = 1 << 21  # of probes at a time, so that a large sparse P is tested with single vectors
_BLOCKS_HELD = 8  # the probes, both images, and what is made in their course
_ROUNDING_UNITS = 32  # of a type with fewer digits than a double: what a few matrix products leave


def rounding_of(dtype: np.dtype) -> float:
    """The share of a row's norm that may be rounding error, in the entries or in their products."""
    epsilon = float(np.finfo(dtype).eps) if dtype.kind in "fc" else 0.0
    return max(FACTOR_ROUNDING, _ROUNDING_UNITS * epsilon)


def has_skew_products(
    products: Callable[[Array], tuple[Array, Array]], size: int, dtype: np.dtype, rounding: float, limit: int
) -> bool:
    """`products(X)` gives PX and PᵀX in new arrays. X is as wide as `limit` bytes allow."""
    width = max(1, min(_BLOCK_BYTES, limit // _BLOCKS_HELD) // (size * dtype.itemsize))
    rng, defects, lengths = np.random.default_rng(0), np.zeros(size), np.zeros(size)
    for batch in slices(_PROBES, width):
        with np.errstate(all="ignore"):  # A NaN fails the test, and is refused when P is read.
            image, defect = products(rng.standard_normal((size, batch.stop - batch.start)).astype(dtype))
            defect += image
        np.maximum(lengths, abs(image).max(axis=1), out=lengths)
        np.maximum(defects, abs(defect).max(axis=1), out=defects)
        # The two usual cases need no further probe: P is exactly skew, or far from it.
        if not defects.any():
            return True
        if not defects.max() <= rounding**0.5 * lengths.max():
            return False
    return bool(np.all(defects <= rounding * lengths))
