"""A = Σ KₖᴴKₖ / ‖K‖², for preconditioners: its diagonal, and its entries where they do not fill memory."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...arithmetic.tall import row_chunks
from ...coefficients.protocol import Coefficients
from ...runtime.memory import format_bytes
from ...runtime.threads import thread_map
from ...runtime.types import Array, Matrix

SHIFT = 1e-13  # of the diagonal: makes a singular A definite
_HUB_LENGTH = 100
_HUB_RATIO = 10
_MOST_HUBS = 16
_MESH_GROWTH = 12  # doubling a ball's radius multiplies its size by at most 8 in three dimensions
_SAMPLES = 9
_LARGEST_INDEX = 2**31 - 1


class UnsuitableError(Exception):
    """A preconditioner cannot be built. The message says why, as a clause."""


def normal_diagonal(K: Coefficients) -> Array:
    """The diagonal, kept positive. K is skew, so its rows have the norms of its columns."""
    diagonal = np.zeros(K.size)
    for power in range(K.degree + 1):
        for first, block in K.row_blocks(power):
            part = diagonal[first : first + block.shape[0]]
            if sp.issparse(block):
                squares = sp.csr_array(
                    (abs(block.data * K.scale) ** 2, block.indices, block.indptr), block.shape
                )
                part += squares.sum(axis=1)
            else:
                for rows in row_chunks(len(block), 64):
                    part[rows] += np.sum(abs(block[rows] * K.scale) ** 2, axis=1)
    return np.maximum(diagonal, 1e-32 * diagonal.max() or 1.0)


class SparseNormalMatrix:
    """A ≈ `matrix` + `hub_columns` `hub_columns`ᴴ, up to a term of low rank.

    A row of K with n entries adds n² to A, so a few very full rows are kept apart as factors.
    """

    def __init__(self, matrices: Sequence[Matrix], scale: float, diagonal: Array, memory_limit: int) -> None:
        self._matrices, self._scale, self._diagonal = matrices, scale, diagonal
        self._memory_limit = memory_limit
        self._lengths = np.array([np.diff(matrix.indptr) for matrix in matrices], np.float64)
        total = self._lengths.sum(axis=0)
        self._is_hub = total > max(_HUB_LENGTH, _HUB_RATIO * total.sum() / max(1, np.count_nonzero(total)))
        self.hub_count = int(np.count_nonzero(self._is_hub))

    @property
    def products(self) -> float:
        """The multiplications that form `matrix`, a bound on its entries."""
        return float(np.sum(self._lengths**2, where=~self._is_hub)) + len(self._diagonal)

    def require_few_hubs(self) -> None:
        if self.hub_count > _MOST_HUBS:
            raise UnsuitableError(f"{self.hub_count} very full rows would fill in Σ KₖᴴKₖ")

    def require_mesh(self) -> None:
        """Refuse a graph whose neighbourhoods grow exponentially: its coarse levels would be dense."""
        self.require_few_hubs()
        rows = np.flatnonzero(self._lengths.any(axis=0) & ~self._is_hub)
        seeds = rows[np.linspace(0, len(rows) - 1, min(_SAMPLES, len(rows))).astype(int)]
        if 2 * sum(self._expands(seed) for seed in seeds) > len(seeds):
            raise UnsuitableError("the entries are scattered, so that coarse levels would fill in")

    @cached_property
    def matrix(self) -> Matrix:
        """Positive definite CSR, with the 32-bit indices that PyAMG needs."""
        self.require_few_hubs()
        needed = 3 * self.products * (self._matrices[0].dtype.itemsize + 4)
        if needed > self._memory_limit or self.products > _LARGEST_INDEX:
            raise UnsuitableError(f"forming Σ KₖᴴKₖ could take {format_bytes(needed)}")
        total = sp.diags_array(np.where(self._is_hub, 1, SHIFT) * self._diagonal, format="csr")
        for square in thread_map(self._square, self._matrices):
            total = total + square
        total.indices, total.indptr = total.indices.astype(np.int32), total.indptr.astype(np.int32)
        return total

    @property
    def hub_columns(self) -> Array:
        hubs = np.flatnonzero(self._is_hub)
        return np.hstack([matrix[hubs].toarray().conj().T * self._scale for matrix in self._matrices])

    def _square(self, matrix: Matrix) -> Matrix:
        data = matrix.data * self._scale
        if self.hub_count:
            data[self._is_hub[matrix.indices] | np.repeat(self._is_hub, np.diff(matrix.indptr))] = 0
        light = sp.csr_array(
            (data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)), matrix.shape
        )
        light.eliminate_zeros()
        return light.T.conj(copy=False).tocsr() @ light

    def _expands(self, seed: int) -> bool:
        ball, sizes = np.array([seed]), [1]
        for _ in range(4):
            ball = np.unique(np.concatenate([ball, *(matrix[ball].indices for matrix in self._matrices)]))
            ball = ball[~self._is_hub[ball]]
            sizes.append(len(ball))
            if len(sizes) > 3 and sizes[-1] > _MESH_GROWTH * sizes[2]:
                return True
        return False
