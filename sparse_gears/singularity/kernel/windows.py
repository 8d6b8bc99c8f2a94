"""The search in windows, so that a minimum in a few columns costs the same at any size.

A window is a set of columns of P. An x that is zero outside them meets only the rows that they touch, so an
answer for that small polynomial is one for all of P. Small windows are tried first, and the best is widened.
"""

from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np

from ...runtime.types import Array
from .best import BestKernel
from .columns import Columns
from .search import DescentEnd

WINDOW_SECONDS = 0.3
"""Modelled, for the first windows at one degree and on one side. Most local minima are found in a tenth."""

_LEAST_WIDENED = 16  # columns; an x that has fewer may gain nothing from its nearest neighbours alone

WindowSolver: TypeAlias = Callable[[Array, int, Array | None], DescentEnd]
"""Searches these columns for a kernel of that degree. A start has a row for each of them."""


def search_windows(windows: Iterable[Array], degree: int, solve_in: WindowSolver, best: BestKernel) -> float:
    """Try the distinct ones in turn, while the budget for windows lasts. Return the modelled seconds."""
    seen, seconds = set(), 0.0
    for window in windows:
        members = frozenset(window.tolist())
        # The minimal indices of a polynomial with n columns are at most d(n − 1).
        if members in seen or degree > best.problem.degree * (len(window) - 1):
            continue
        seen.add(members)
        seconds += solve_in(window, degree, None).seconds
        best.report_gain()
        if seconds > WINDOW_SECONDS and best.candidate:
            break
    return seconds


def widen(columns: Columns, solve_in: WindowSolver, best: BestKernel, tol: float, seconds: float) -> bool:
    """Descend from the best kernel in windows of twice its width, while that gains and the seconds last.

    Return whether the last descent converged.
    """
    width = 0
    while True:
        earlier = best.candidate
        assert earlier is not None
        kernel = earlier.kernel
        support = support_of(kernel)
        window = columns.grown(support, max(2 * len(support), _LEAST_WIDENED))
        end = solve_in(window, earlier.degree, kernel[window])
        best.report_gain()
        seconds -= end.seconds
        has_grown = len(window) > max(width, len(support))
        if not has_grown or best.misfit >= (1 - tol) * earlier.misfit or seconds <= 0:
            return end.converged
        width = len(window)


def support_of(kernel: Array) -> Array:
    """The columns of P that the kernel meets."""
    return np.flatnonzero(kernel.any(axis=1))
