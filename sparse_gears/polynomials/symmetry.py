"""Whether P is skew-symmetric to the rounding of its type. That decides which structure S gets by default.

Each row of each coefficient is held against its own norm, so a small block counts beside a large skew one.
For Gaussian probes X, the rows of PX and of (P + Pᵀ)X have about the norms of those of P and of P + Pᵀ.
"""

import numpy as np

from ..runtime.rounding import FACTOR_ROUNDING
from ..runtime.types import Array

PROBES = 4  # Their product with a row is a thousand times too small for one row in 10¹¹.
_ROUNDING_UNITS = 64  # of a type with fewer digits than a double: what a few products leave


def rounding_of(dtype: np.dtype) -> float:
    """The share of a row's norm that may be rounding error, in the entries or in their products."""
    epsilon = float(np.finfo(dtype).eps) if dtype.kind in "fc" else 0.0
    return max(FACTOR_ROUNDING, _ROUNDING_UNITS * epsilon)


def are_opposite(image: Array, transposed_image: Array, rounding: float) -> bool:
    """Whether PᵀX = −PX, in each row to that share of it."""
    return bool(np.all(abs(image + transposed_image).max(axis=1) <= rounding * abs(image).max(axis=1)))
