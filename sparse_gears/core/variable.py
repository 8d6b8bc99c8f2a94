"""Rescaling λ. In the variable λ/γ the coefficient of power k is γᵏ times as large."""

import math

import numpy as np

from ..runtime.types import Array

_WIDEST = math.log(1e90)  # for γᵈ: leaves room for the input's own range


def levelling(sizes: Array) -> float:
    """log γ, for which the first and last of the nonzero `sizes`, one for each power, become equal."""
    first, last = np.flatnonzero(sizes)[[0, -1]]
    slope = (math.log(sizes[first]) - math.log(sizes[last])) / max(1, last - first)
    steepest = _WIDEST / max(len(sizes) - 1, 1)
    return min(max(slope, -steepest), steepest)


def rescaled(vectors: Array, log_gamma: float, columns: int = 1) -> Array:
    """x(γλ), times a constant that keeps it in range. Each coefficient has that many `columns`."""
    exponents = log_gamma * np.arange(vectors.shape[1] // columns)
    return vectors * np.repeat(np.exp(exponents - exponents.max()), columns)
