"""How much memory the kernel route takes."""

import numpy as np
from numpy.typing import DTypeLike

from ...coefficients.protocol import Coefficients

_LARGEST_DENSE = 300
_LONGEST_HISTORY = 12


def kernel_columns(K: Coefficients, rank: int) -> int:
    """One fewer than m − rank is enough, as the rank of a skew-symmetric polynomial is even."""
    return K.size - rank - 1


def is_dense_problem(K: Coefficients, columns: int) -> bool:
    """Whether an m×m decomposition is cheaper than LOBPCG."""
    return K.size <= max(_LARGEST_DENSE, 8 * columns)


def is_dense_polynomial_problem(K: Coefficients, degree: int, memory_limit: int) -> bool:
    """The same for multiplication by K of vectors of this degree."""
    return K.size * (degree + 1) <= 2 * _LARGEST_DENSE and 2 * _dense_memory(K, degree) <= memory_limit


def kernel_memory(K: Coefficients, rank: int, dtype: DTypeLike) -> int:
    """Bytes for the leanest variant, besides K: a constant kernel with a diagonal preconditioner."""
    columns = kernel_columns(K, rank)
    dense = _dense_memory(K, 0) if is_dense_problem(K, columns) else 0
    return dense + stage_memory(K, columns, np.dtype(dtype))


def _dense_memory(K: Coefficients, degree: int) -> int:
    return (5 * K.degree + 10 * (degree + 1)) * (degree + 1) * K.size**2 * K.dtype.itemsize


def stage_memory(K: Coefficients, width: int, dtype: np.dtype) -> int:
    """Bytes to search among kernels of `width` columns in all, with one pair of L-BFGS vectors."""
    tall = (7 * K.degree + 24) * K.size * width
    small = 8 * ((K.degree + 1) * width) ** 2
    return (tall + small) * dtype.itemsize


def affordable_history(K: Coefficients, width: int, dtype: np.dtype, memory_limit: int) -> int:
    """Pairs of L-BFGS vectors that fit in half of what the stage leaves; the rest is the preconditioner's."""
    spare = memory_limit - stage_memory(K, width, dtype)
    return int(np.clip(spare // (4 * K.size * width * dtype.itemsize), 1, _LONGEST_HISTORY))
