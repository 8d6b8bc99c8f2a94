"""Rigorous bounds from dense singular value decompositions."""

import numpy as np
import scipy.sparse as sp

from ...coefficients.protocol import Coefficients
from ...runtime.types import Array
from .bound import PARSEVAL, UNFOLDING, MisfitBound, circle_points, highest, unfolding_count

_SVD_WORK = 2e-10  # about seconds, per n³ and real decomposition
_SPARE_WORK = 1.0  # for further turns of the points, each of which gives a bound of its own
_TURNS = 0, 0.5, 0.25, 0.75, 0.125, 0.375, 0.625, 0.875


def occupied_rows(K: Coefficients) -> Array:
    """The rows, and so the columns, that may hold a nonzero. The others change no singular value."""
    matrices = K.matrices()
    if matrices is None or not sp.issparse(matrices[0]):
        return np.arange(K.size)
    return np.flatnonzero(sum(np.diff(matrix.indptr) for matrix in matrices))


def dense_work(K: Coefficients, size: int) -> float:
    """For one turn of the points, if `size` rows are occupied."""
    return _SVD_WORK * size**3 * (K.degree + 1) * (3 if K.dtype.kind == "c" else 1.5)


def dense_memory(K: Coefficients, size: int) -> int:
    return size**2 * (2 * (K.degree + 1) * K.dtype.itemsize + 48)


def dense_bound(K: Coefficients, rank: int, rows: Array) -> MisfitBound:
    stack, is_real = _dense_stack(K, rows), K.dtype.kind != "c"
    rounding = len(rows) * np.finfo(float).eps  # well above the backward error of an SVD

    def tail(point: complex) -> float:
        value = stack[-1]
        for coefficient in stack[-2::-1]:
            value = value * point + coefficient
        return float(np.sum(np.linalg.svdvals(value)[rank:] ** 2))

    turns = [turn for turn in _TURNS if turn <= 0.5 or not is_real] if K.degree else [0]
    turns = turns[: 1 + int(_SPARE_WORK / dense_work(K, len(rows)))]
    mean = max(
        sum(weight * tail(at) for at, weight in circle_points(K.degree, turn, is_real)) for turn in turns
    )
    parseval = MisfitBound(max(0, mean**0.5 - rounding) ** 2, True, PARSEVAL)
    if not K.degree:
        return highest(parseval)
    unfolding = stack.reshape(-1, len(rows))
    leading = np.linalg.eigvalsh(unfolding.conj().T @ unfolding)[-unfolding_count(K.degree, rank) :]
    return highest(parseval, MisfitBound(1 - 2 * float(leading.sum()) - 4 * rounding, True, UNFOLDING))


def _dense_stack(K: Coefficients, rows: Array) -> Array:
    """The coefficients of K/‖K‖ on those rows and columns."""
    matrices = K.matrices()
    if matrices is None:
        return np.stack(np.hsplit(K.multiply(np.eye(K.size)), K.degree + 1))
    stack = np.array(
        [matrix[rows][:, rows].toarray() if sp.issparse(matrix) else matrix for matrix in matrices]
    )
    stack *= K.scale
    return stack
