"""Eₖ = [[0, Pₖ], [−Pₖᵀ, 0]] for a coefficient Pₖ that is left where it is.

E [y; x] = [Px; −Pᵀy], so one reading of P serves both halves, and ‖E‖ = √2‖P‖.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ..runtime.types import Array, Matrix
from .composed import SkewPart


class Streamed(ABC):
    """One m×m coefficient P, skew or not, that is read a piece at a time."""

    size: int
    dtype: np.dtype
    entry_count: int

    @abstractmethod
    def norm(self) -> float:
        """‖P‖."""

    @abstractmethod
    def products(self, x: Array | None, y: Array | None) -> tuple[Array | None, Array | None]:
        """Px and Pᵀy in new arrays, for C-ordered blocks of `dtype`; None for None."""

    @abstractmethod
    def row_blocks(self, transposed: bool) -> Iterator[tuple[int, Matrix]]:
        """As `Coefficients.row_blocks`, for P or for Pᵀ."""


class EmbeddedPart(SkewPart):
    def __init__(self, P: Streamed) -> None:
        self._P, self.dtype, self.entry_count = P, P.dtype, 2 * P.entry_count
        self._norm = math.sqrt(2) * P.norm()

    def norms(self) -> tuple[float, float]:
        return self._norm, 0.0

    def product(self, block: Array) -> Array:
        out, m = np.zeros_like(block), self._P.size
        # Whoever wants a product with P alone, or with Pᵀ, passes zeros in the other half.
        y, x = (half if half.any() else None for half in (block[:m], block[m:]))
        forward, backward = self._P.products(x, y)
        if forward is not None:
            out[:m] = forward
        if backward is not None:
            np.negative(backward, out=out[m:])
        return out

    def row_blocks(self) -> Iterator[tuple[int, Matrix]]:
        m = self._P.size
        for first, rows in self._P.row_blocks(transposed=False):
            yield first, _widened(rows, first_column=m)
        for first, rows in self._P.row_blocks(transposed=True):
            yield m + first, _widened(-rows, first_column=0)


def _widened(rows: Matrix, first_column: int) -> Matrix:
    """`rows` among zeros, in a block of twice their width."""
    height, width = rows.shape
    if sp.issparse(rows):
        return sp.csr_array((rows.data, rows.indices + first_column, rows.indptr), (height, 2 * width))
    wide = np.zeros((height, 2 * width), rows.dtype)
    wide[:, first_column : first_column + width] = rows
    return wide
