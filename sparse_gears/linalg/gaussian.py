"""Random starts and probes, over either field."""

import numpy as np

from ..runtime.types import Array


def random_block(rng: np.random.Generator, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Standard normal entries of float64, or of complex128 with both parts standard normal."""
    doubles = dtype.itemsize // 8
    return rng.standard_normal((*shape[:-1], shape[-1] * doubles)).view(dtype)
