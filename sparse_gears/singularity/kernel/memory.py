"""The bytes that the kernel route needs beside the input."""

from ...core.problem import Problem
from ...linalg.cost import LARGEST_DENSE


def is_dense_problem(size: int, columns: int) -> bool:
    """Whether an m×m decomposition is cheaper than LOBPCG, whose three blocks have that many columns each."""
    return size <= max(LARGEST_DENSE, 8 * columns)


def decomposition_memory(problem: Problem) -> int:
    """An SVD takes five copies of the stacked coefficients, and five of their square factor."""
    return 5 * (problem.degree + 2) * problem.size**2 * problem.K.dtype.itemsize


def search_memory(problem: Problem, width: int) -> int:
    """To search among kernels of `width` columns in all, with no preconditioner and one L-BFGS pair."""
    grades = problem.degree + 1
    images = 8 * grades  # LOBPCG's three, two in a product, and those of the best, current and trial kernel
    vectors = 24  # three kernels with their bases and gradients, the direction, the pair, and the test of S
    small = 8 * (grades * width) ** 2  # the Toeplitz matrix of a least change, and its SVD
    return ((images + vectors) * problem.size * width + small) * problem.dtype.itemsize


def window_memory(problem: Problem) -> int:
    """To choose windows, and to search in one."""
    K = problem.K
    entries = K.entry_count + (len(problem.changes.parameters) if problem.changes else 0)
    sorted_entries = 75 * entries  # They are copied by columns, and again for the angles between those.
    window = (K.degree + 1) * min(LARGEST_DENSE, K.size) ** 2 * K.dtype.itemsize
    return sorted_entries + 8 * window
