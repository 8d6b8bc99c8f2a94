"""The companion matrix of a polynomial R(μ) = Σ μᵏRₖ whose leading coefficient is invertible.

With Bₖ = R_d⁻¹Rₖ, the matrix C has identity blocks above its diagonal and −[B₀ … B_{d−1}] as its last block
row. Its eigenvalues are R's, and R(μ)⁻¹ is the upper right block of (μI − C)⁻¹, times R_d⁻¹.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from ...linalg.products import times
from ...runtime.types import Array

_EQUILIBRATION_ROUNDS = 4  # each halves the logarithm of the spread of the rows and columns


class Companion(NamedTuple):
    matrix: Array
    leading_inverse: Array


def companion(R: Array) -> Companion:
    """Raises LinAlgError if R_d is exactly singular."""
    size, order = R.shape[1], (len(R) - 1) * R.shape[1]
    # scipy.linalg.inv would warn of the ill condition that is expected here.
    factorize, solve = get_lapack_funcs(("getrf", "getrs"), (R,))
    factors, pivots, zero_pivot = factorize(R[-1])
    if zero_pivot:
        raise np.linalg.LinAlgError("the leading coefficient is singular")
    inverse = solve(factors, pivots, np.eye(size, dtype=R.dtype, order="F"), overwrite_b=True)[0]
    matrix = np.eye(order, k=size, dtype=R.dtype, order="F")
    matrix[-size:] = times(-inverse, np.hstack(list(R[:-1])))
    return Companion(matrix, inverse)


def equilibration(S: Array) -> tuple[Array, Array]:
    """Scales for the rows and columns of a polynomial that bring all their norms near 1."""
    squares = np.sum(abs(S) ** 2, axis=0)
    rows, columns = np.ones((2, S.shape[1]))
    for _ in range(_EQUILIBRATION_ROUNDS):
        norms = rows * (squares @ columns), columns * (rows @ squares)
        for scales, norm in zip((rows, columns), norms, strict=True):
            scales /= np.sqrt(np.where(norm > 0, norm, 1))
    return np.sqrt(rows), np.sqrt(columns)
