"""A window as a problem of its own: a small square polynomial, with x confined to the first columns."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ....core.problem import Problem
from ....linalg.cost import LARGEST_DENSE
from ....polynomials.dense import DenseCoefficients
from ....runtime.types import Array
from ..columns import Columns
from ..memory import window_memory

_FIRST_WIDTH = 48  # columns: some eight around each seed


def has_windows(problem: Problem, memory_limit: int) -> bool:
    """They serve a sparse P in memory that is too large to be searched densely."""
    matrices = problem.K.matrices()
    is_large_and_sparse = matrices is not None and sp.issparse(matrices[0]) and problem.size > LARGEST_DENSE
    return is_large_and_sparse and problem.asks_singularity and 2 * window_memory(problem) <= memory_limit


def first_window(columns: Columns) -> Array:
    """One for all seeds, since a descent with dense changes finds the best among them by itself."""
    window = columns.grown(columns.seeds, _FIRST_WIDTH)
    while len(window) > 1 and len(columns.rows_of(window)) > LARGEST_DENSE:
        window = window[: len(window) // 2]
    return window


def window_problem(problem: Problem, columns: Columns, window: Array) -> Problem | None:
    """Its kernel is on the right. None if the window is zero, or too large for dense algebra."""
    rows = columns.rows_of(window)
    if problem.mirror:  # The change has its mirror image in the window's own rows.
        rows = window = np.r_[window, np.setdiff1d(rows, window)]
    size = max(len(rows), len(window))
    if size > LARGEST_DENSE:
        return None
    small = np.zeros((problem.degree + 1, size, size), problem.K.dtype)
    for coefficient, part in zip(small, columns.slices(window), strict=True):
        coefficient[: len(rows), : len(window)] = part[:, rows].toarray().T
    if not small.any():
        return None
    K = DenseCoefficients(list(small), problem.K.dtype, problem.K.structure)
    return replace(problem, K=K, rank=size - (problem.size - problem.rank))
