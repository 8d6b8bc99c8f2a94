"""Sums of products carried as pairs of doubles, good to about 30 digits."""

from fractions import Fraction
from typing import Any

from numba import types
from numba.extending import intrinsic

from ..runtime.types import Array
from .jit import IS_COMPILING, jit, jit_helper


@intrinsic
def _fma_instruction(_: Any, a: Any, b: Any, c: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return types.float64(types.float64, types.float64, types.float64), emit


def _fma_in_python(a: float, b: float, c: float) -> float:
    return float(Fraction(a) * Fraction(b) + Fraction(c))


_fma: Any = _fma_instruction if IS_COMPILING else _fma_in_python
"""a·b + c, rounded once."""


@jit_helper
def _add_product(high: float, low: float, a: float, b: float) -> tuple[float, float]:
    """(high + low) + a·b, with the rounding errors of the sum (Knuth's TwoSum) and of the product."""
    product = a * b
    total = high + product
    absorbed = total - high
    error = (high - (total - absorbed)) + (product - absorbed) + _fma(a, b, -product) + low
    high = total + error
    return high, error - (high - total)


@jit
def add_gram(block: Array, high: Array, low: Array) -> None:
    """Add blockᵀ block to high + low."""
    for row in range(block.shape[0]):
        for i in range(block.shape[1]):
            for j in range(block.shape[1]):
                high[i, j], low[i, j] = _add_product(high[i, j], low[i, j], block[row, i], block[row, j])


@jit
def inner_product(a_high: Array, a_low: Array, b_high: Array, b_low: Array) -> tuple[float, float]:
    """(a_high + a_low)·(b_high + b_low), as a pair."""
    high = low = 0.0
    for i in range(len(a_high)):
        low += a_high[i] * b_low[i] + a_low[i] * b_high[i]
        high, low = _add_product(high, low, a_high[i], b_high[i])
    return high, low


@jit
def compare_entries(
    indptr: Array, indices: Array, data: Array, left: Array, right: Array
) -> tuple[float, float, float]:
    """Over the entries of a CSR matrix A, with S = left rightᵀ: Σ(A − S)², then ΣS² as a pair."""
    misfit = high = low = 0.0
    for row in range(len(indptr) - 1):
        for entry in range(indptr[row], indptr[row + 1]):
            value = tail = 0.0
            for term in range(left.shape[1]):
                value, tail = _add_product(value, tail, left[row, term], right[indices[entry], term])
            misfit += (data[entry] - value - tail) ** 2
            high, low = _add_product(high, low + 2 * value * tail, value, value)
    return misfit, high, low
