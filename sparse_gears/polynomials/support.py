"""K without its empty rows and columns. The nearest S is zero there too."""

import numpy as np
import scipy.sparse as sp

from ..runtime.types import Array
from .csr import CsrCoefficients
from .protocol import Coefficients


def without_empty_rows(K: Coefficients, least_size: int) -> tuple[Coefficients, Array | None]:
    """A smaller K and the rows it keeps, if K is sparse and at least half empty; else K and None."""
    matrices = K.matrices()
    if matrices is None or not all(map(sp.issparse, matrices)) or 2 * least_size > K.size:
        return K, None
    is_kept = np.any([matrix.indptr[1:] > matrix.indptr[:-1] for matrix in matrices], axis=0)
    kept = int(is_kept.sum())
    if 2 * kept > K.size:
        return K, None
    is_kept[np.flatnonzero(~is_kept)[: max(0, least_size - kept)]] = True
    rows = np.flatnonzero(is_kept)
    return CsrCoefficients([matrix[rows][:, rows] for matrix in matrices], K.dtype), rows
