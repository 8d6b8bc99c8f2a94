"""The singular value decomposition of a dense matrix, without the values that are rounding error."""

from typing import NamedTuple

import numpy as np

from ..runtime.rounding import FACTOR_ROUNDING
from ..runtime.types import Array

_GRAM_ROWS = 200  # Below it, LAPACK's SVD takes only milliseconds.
_GRAM_CONDITION = 1e4  # The right vectors are orthonormal to so many rounding errors.


class TruncatedSvd(NamedTuple):
    left: Array
    values: Array
    right: Array
    """Rows are the right singular vectors, conjugated."""


def truncated_svd(matrix: Array) -> TruncatedSvd:
    """A large, wide and well-conditioned one comes from its Gram matrix, in a fifth of LAPACK's time."""
    if _GRAM_ROWS <= len(matrix) < matrix.shape[1]:
        squares, left = np.linalg.eigh(matrix @ matrix.conj().T)
        if squares[0] * _GRAM_CONDITION > squares[-1]:
            left, values = left[:, ::-1].copy(), np.sqrt(squares[::-1])
            return TruncatedSvd(left, values, (left / values).conj().T @ matrix)
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    kept = np.count_nonzero(values > FACTOR_ROUNDING * values[0])
    return TruncatedSvd(left[:, :kept], values[:kept], right[:kept])
