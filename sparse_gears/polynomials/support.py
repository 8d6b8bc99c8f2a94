"""K without its empty rows and columns. The nearest S is zero there too."""

import numpy as np
import scipy.sparse as sp

from ..runtime.types import Array, Matrix
from .csr import CsrCoefficients
from .protocol import Coefficients


def without_empty_rows(K: Coefficients, least_size: int) -> tuple[Coefficients, Array | None]:
    """A smaller K and the rows it keeps, if K is sparse and at least half empty; else K and None."""
    matrices = K.matrices()
    if matrices is None or not all(map(sp.issparse, matrices)):
        return K, None
    rows = _kept(_filled_rows(matrices), least_size)
    if rows is None:
        return K, None
    return CsrCoefficients([matrix[rows][:, rows] for matrix in matrices], K.dtype), rows


def without_empty_lines(K: Coefficients, least_size: int) -> tuple[Coefficients, Array | None, Array | None]:
    """The same for a general K, with the rows and the columns it keeps. None stands for all."""
    matrices = K.matrices()
    if matrices is None or not all(map(sp.issparse, matrices)):
        return K, None, None
    has_entries = np.zeros(K.shape[1], bool)
    for matrix in matrices:
        has_entries[matrix.indices] = True
    rows, columns = _kept(_filled_rows(matrices), least_size), _kept(has_entries, least_size)
    if rows is None and columns is None:
        return K, None, None
    if rows is not None:
        matrices = [matrix[rows] for matrix in matrices]
    if columns is not None:
        matrices = [matrix[:, columns] for matrix in matrices]
    return CsrCoefficients(matrices, K.dtype, "general"), rows, columns


def _filled_rows(matrices: list[Matrix]) -> Array:
    return np.any([matrix.indptr[1:] > matrix.indptr[:-1] for matrix in matrices], axis=0)


def _kept(is_filled: Array, least_size: int) -> Array | None:
    """The filled lines, and empty ones up to `least_size`; None if that is over half of all."""
    filled = int(is_filled.sum())
    if 2 * max(filled, least_size) > len(is_filled):
        return None
    padding = np.flatnonzero(~is_filled)[: max(0, least_size - filled)]
    return np.union1d(np.flatnonzero(is_filled), padding)
