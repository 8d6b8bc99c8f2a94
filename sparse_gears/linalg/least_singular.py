"""The least right singular vectors of a dense tall matrix of norm about 1."""

from contextlib import suppress

import numpy as np
import scipy.linalg

from ..runtime.types import Array
from .cost import flop_seconds
from .tall import frobenius_norm

_LEAST_FOR_EIGH = 1e-8  # a squared singular value below this loses half its digits in the normal matrix
_LEAST_FOR_SVD = 1e-24  # and one below this loses all but four digits in an SVD
_INVERSE_STEPS = 100  # together they cost less than the QR factorization


def dense_least_vectors(matrix: Array, columns: int) -> Array:
    """That many of them, from the cheapest decomposition that resolves the least singular value.

    The normal matrix is several times cheaper than an SVD. Half of the digits are enough, since the error of
    a vector enters its singular value squared.
    """
    values, vectors = scipy.linalg.eigh(
        matrix.conj().T @ matrix, subset_by_index=(0, columns - 1), overwrite_a=True, check_finite=False
    )
    if values[0] >= _LEAST_FOR_EIGH:
        return vectors
    _, singular_values, right = np.linalg.svd(matrix, full_matrices=False)
    vectors = right[-columns:].conj().T
    if columns == 1 and singular_values[-1] ** 2 < _LEAST_FOR_SVD:
        return _graded_least_vector(matrix, vectors)
    return vectors


def eigh_seconds(height: int, width: int, dtype: np.dtype) -> float:
    """Modelled seconds to form the normal matrix and reduce it to tridiagonal form."""
    return flop_seconds(height * width * (height + width) / 2, dtype)


def _graded_least_vector(matrix: Array, rough: Array) -> Array:
    """Inverse iteration, for a least vector that an SVD loses in the rounding of the largest entries.

    With the rows sorted and the columns pivoted, QR errs in each row and column only by that one's own size.
    """
    R, order = scipy.linalg.qr(matrix[np.argsort(-abs(matrix).max(axis=1))], mode="r", pivoting=True)
    R, vector = R[: len(order)], np.ones_like(rough)
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):  # R may be singular
        for transposition in "CN" * _INVERSE_STEPS:
            vector = scipy.linalg.solve_triangular(R, vector, trans=transposition, check_finite=False)
            vector /= frobenius_norm(vector)
    candidates = np.hstack([rough, vector[np.argsort(order)] / frobenius_norm(vector)])
    squares = np.nan_to_num(np.sum(abs(matrix @ candidates) ** 2, axis=0), nan=np.inf)
    return candidates[:, [squares.argmin()]]
