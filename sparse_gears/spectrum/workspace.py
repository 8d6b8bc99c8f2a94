"""How much memory the kernel route takes, and which of its eigenproblems are solved densely."""

import numpy as np

from ..core.problem import Problem
from ..linalg.cost import LARGEST_DENSE
from ..polynomials.protocol import Coefficients

_BLOCK_RATIO = 8  # of rows to columns, under which LOBPCG's three blocks cost as much as the whole matrix
_WINDOW_BYTES = 75  # for each entry of P and of the changes: they are sorted by column, and give its angles
_WINDOW_COPIES = 8  # of a window's coefficients
_LONGEST_HISTORY = 12  # pairs of L-BFGS vectors; more save too few steps to pay for their arithmetic


def is_dense_problem(size: int, columns: int) -> bool:
    """Whether an m×m decomposition is cheaper than LOBPCG."""
    return size <= max(LARGEST_DENSE, _BLOCK_RATIO * columns)


def kernel_memory(K: Coefficients, columns: int, dtype: np.dtype) -> int:
    """Bytes for the leanest variant, besides K: a constant kernel with a diagonal preconditioner."""
    dense = _dense_memory(K) if is_dense_problem(K.input_size, columns) else 0
    return dense + stage_memory(K, columns, dtype)


def stage_memory(K: Coefficients, width: int, dtype: np.dtype) -> int:
    """Bytes to search among kernels of `width` columns in all, with one pair of L-BFGS vectors."""
    images = 7 * (K.degree + 1)  # LOBPCG's three, a product, and those of the best, current and trial answers
    vectors = 17  # LOBPCG's three, or the descent's points, gradients, direction and pair; and temporaries
    padding = (K.degree + 2) * (K.size - K.input_size)  # the half of a pass over E that is not used
    small = 8 * ((K.degree + 1) * width) ** 2  # the projection's Toeplitz matrix, its SVD and its core
    return (((images + vectors) * K.input_size + padding) * width + small) * dtype.itemsize


def window_memory(problem: Problem) -> int:
    """Bytes to choose windows and to search in one."""
    K, changes = problem.K, len(problem.changes.parameters) if problem.changes else 0
    dense = _WINDOW_COPIES * (K.degree + 1) * min(LARGEST_DENSE, problem.size) ** 2 * K.dtype.itemsize
    return dense + _WINDOW_BYTES * (K.entry_count // K.copies + changes)


def affordable_history(K: Coefficients, width: int, dtype: np.dtype, memory_limit: int) -> int:
    """Pairs of L-BFGS vectors that fit in half of what the stage leaves; the rest is the preconditioner's."""
    spare = memory_limit - stage_memory(K, width, dtype)
    return int(np.clip(spare // (4 * K.size * width * dtype.itemsize), 1, _LONGEST_HISTORY))


def _dense_memory(K: Coefficients) -> int:
    """Five copies of the stacked coefficients in the course of an SVD, and five of their square factor."""
    return 5 * ((K.degree + 1) * K.size + K.input_size) * K.input_size * K.dtype.itemsize
