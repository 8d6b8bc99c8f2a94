"""The minimal indices of P: the degrees of a polynomial basis of least degree for each null space.

Let nₑ be the number of independent rows y(λ) of degree at most e with y(λ)P(λ) = 0. It is the nullity of a
block Toeplitz matrix. A basis vector of degree η has e − η + 1 multiples of degree at most e, so

    nₑ = Σ max(e − η + 1, 0),    over the left indices η.

There are p − rank of them. The right indices are the left ones of Pᵀ. Rescaling the rows, the columns or λ
changes no index, so the nullities are counted in any units in which the singular values have a clear gap.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from ..core.budget import Budget
from ..linalg.cost import flop_seconds
from ..polynomials.polynomial import as_array
from ..polynomials.toeplitz import block_toeplitz
from ..runtime.memory import require_memory
from ..runtime.rounding import SOLVE_ROUNDING
from ..runtime.types import Array
from .limits import UndecidedError, require_time
from .terms import Terms
from .units import Point, evaluated, fitted_units, given_units

# A singular value is zero under the error δ of the entries, and clearly not zero above δ^⅚. One that decays
# with the degree could jump over that band and pass for a null vector, so its extrapolation counts too.
_CLEAR = 5 / 6
_DECADES = (0, 1, -1, 2, -2, 3, -3, 4, -4)  # of λ against its unit, which a few far eigenvalues can mislead
_SVD_FLOPS = 12  # times n³: its 8/3, of which half are in slow products with vectors
_TOEPLITZ_COPIES = 3  # it, its moduli or the copy that LAPACK takes, and the workspace


def right_and_left_indices(
    terms: Terms, shape: tuple[int, int], rank: int, budget: Budget
) -> tuple[list[int], list[int]]:
    """For a p×q polynomial of that normal rank. Raises UndecidedError if no units give a clear gap."""
    if not rank:
        return [0] * shape[1], [0] * shape[0]
    error = SOLVE_ROUNDING + float(np.max(terms.precision, initial=0))
    right = left = None
    for P in _rescaled(terms, shape, budget):
        if right is None:
            right = _left_indices(P.mT, rank, error, budget)
        if left is None:
            left = _left_indices(P, rank, error, budget)
        if right is not None and left is not None:
            return right, left
    raise UndecidedError(
        f"P has rank {rank}, but the singular values that decide its {'right' if right is None else 'left'} "
        "indices have no clear gap, so it is near a polynomial with other indices"
    )


def _rescaled(terms: Terms, shape: tuple[int, int], budget: Budget) -> Iterator[Array]:
    """The coefficients as an array `(d+1, p, q)`, in one choice of units after another."""
    choices = fitted_units(terms, budget), given_units(terms)
    for decade in _DECADES:
        for units in choices:
            at = evaluated(terms, Point(units, decade, 1.0), budget)
            yield np.array([as_array(matrix[: shape[0], : shape[1]]) for matrix, _ in at.coefficients])


def _left_indices(P: Array, rank: int, error: float, budget: Budget) -> list[int] | None:
    """None if a nullity is unclear, or if the nullities fit no polynomial of this rank."""
    count, largest_sum = P.shape[1] - rank, rank * (len(P) - 1)  # by the index sum theorem
    indices: list[int] = []
    degree, least, expected = 0, 1.0, 1.0
    while len(indices) < count:
        if sum(indices) + degree * (count - len(indices)) > largest_sum:
            return None
        values = _nonzero_singular_values(P, degree, error, budget)
        nullity = (degree + 1) * P.shape[1] - len(values)
        new = nullity - sum(degree - index + 1 for index in indices)
        gap = min(values[-1], expected) if new else values[-1]
        if gap < error**_CLEAR or not 0 <= new <= count - len(indices):
            return None
        indices += [degree] * new
        degree, least, expected = degree + 1, values[-1], values[-1] ** 2 / least
    return indices


def _nonzero_singular_values(P: Array, degree: int, error: float, budget: Budget) -> Array:
    """Of the block Toeplitz matrix for that degree, over the largest."""
    grades, p, q = P.shape
    height, width = (degree + 1) * p, (degree + grades) * q
    needed = _TOEPLITZ_COPIES * height * width * P.itemsize
    purpose = f"the dense test for minimal indices of {degree}"
    require_memory(needed, budget.memory_limit, purpose)
    require_time(budget, flop_seconds(_SVD_FLOPS * height * width * min(height, width), P.dtype), purpose)
    T = block_toeplitz(P, degree + 1).reshape(height, width)
    peaks = abs(T).max(axis=0)
    T /= np.where(peaks > 0, peaks, 1)  # Each column is an equation, which counts however small it is.
    values = scipy.linalg.svdvals(T, overwrite_a=True, check_finite=False)
    return values[values > error * values[0]] / values[0]
