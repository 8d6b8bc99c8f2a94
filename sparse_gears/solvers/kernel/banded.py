"""Cholesky factors in a band. Unlike a general sparse factorization, their size is known beforehand."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ...runtime.types import Array, Matrix


class BandedCholesky:
    """Finds the band of a positive definite CSR matrix; `factorize` then allocates `entry_count` numbers."""

    def __init__(self, matrix: Matrix) -> None:
        self._order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
        self._lower = sp.tril(matrix[self._order][:, self._order], format="coo")
        self.width = 1 + int(np.max(self._lower.row - self._lower.col))
        self.entry_count = self.width * matrix.shape[0]

    def factorize(self) -> None:
        lower = self._lower
        band = np.zeros((self.width, lower.shape[0]), lower.dtype, order="F")
        band[lower.row - lower.col, lower.col] = lower.data
        self._factor = scipy.linalg.cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)

    def solve(self, block: Array) -> Array:
        out = np.empty_like(block)
        out[self._order] = scipy.linalg.cho_solve_banded(
            (self._factor, True), block[self._order], overwrite_b=True, check_finite=False
        )
        return out
