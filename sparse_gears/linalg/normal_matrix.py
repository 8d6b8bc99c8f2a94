"""The normal matrix A = Σ FₖᴴFₖ of some sparse matrices Fₖ, formed only where it does not fill in."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ..runtime.memory import format_bytes, require_memory
from ..runtime.threads import thread_map
from ..runtime.types import Array, Matrix
from .errors import UnsuitableError
from .lobpcg import BlockMap
from .tall import combine, gram

SHIFT = 1e-13
"""Times the diagonal, is added to A. That is well above its rounding, so a singular A becomes definite."""

# A hub has more entries than this, and than so many average rows. Shorter ones fill in little.
_HUB_LENGTH = 100
_HUB_RATIO = 10
_MOST_HUBS = 16  # each costs a solve and a dense column for every coefficient
_MESH_GROWTH = 12  # doubling a ball's radius multiplies its size by at most 8 in three dimensions
_SAMPLES = 9  # balls, of which the majority decides
_COPIES = 3  # of A while it is summed: the total, a term, and the new total
_LARGEST_INDEX = 2**31 - 1


def whole_normal_matrix(matrices: Sequence[Matrix], scale: float, memory_limit: int) -> Matrix:
    """A as positive definite CSR, with its hubs, for the Fₖ that are the matrices times `scale`."""
    size, is_sparse = matrices[0].shape[1], sp.issparse(matrices[0])
    entry_count = float(size**2)
    if is_sparse:
        entry_count = min(entry_count, sum(np.sum(np.diff(matrix.indptr) ** 2.0) for matrix in matrices))
    needed = _COPIES * entry_count * (matrices[0].dtype.itemsize + 4)
    advice = "coefficients that are passed as LinearOperators give it as an operator"
    require_memory(needed, memory_limit, "the matrix for kernel_preconditioner", advice)

    A = sp.csr_array(sum(F.conj().T @ F for F in (scale * matrix for matrix in matrices)))
    diagonal = A.diagonal().real
    A = A + sp.diags_array(SHIFT * np.where(diagonal > 0, diagonal, diagonal.max()))
    A.sort_indices()
    A.indices, A.indptr = sp.safely_cast_index_arrays(A, np.int32)  # as PyAMG needs
    return A


class SparseNormalMatrix:
    """A ≈ `matrix()` + HHᴴ, up to a term of low rank.

    A row of F with n entries adds n² to A. So the rows and columns of a few very full nodes, the hubs, are
    left out of `matrix()`, and their rows are kept as the columns of H.
    """

    def __init__(self, matrices: Sequence[Matrix], scale: float, diagonal: Array, memory_limit: int) -> None:
        self._matrices, self._scale, self._diagonal = matrices, scale, diagonal
        self._memory_limit = memory_limit
        self._lengths = np.array([np.diff(matrix.indptr) for matrix in matrices], np.float64)
        in_columns = sum(np.bincount(matrix.indices, minlength=len(diagonal)) for matrix in matrices)
        total = np.maximum(self._lengths.sum(axis=0), in_columns)
        self._is_hub = total > max(_HUB_LENGTH, _HUB_RATIO * total.sum() / max(1, np.count_nonzero(total)))
        self.hub_count = int(np.count_nonzero(self._is_hub))
        products = float(np.sum(self._lengths**2, where=~self._is_hub)) + len(diagonal)
        self.entry_count = min(products, len(diagonal) ** 2)
        """Of `matrix()`: at most this, and exact once it has been formed."""

    @cached_property
    def is_mesh(self) -> bool:
        """False if neighbourhoods grow exponentially: coarse levels would then be dense."""
        rows = np.flatnonzero(self._lengths.any(axis=0) & ~self._is_hub)
        seeds = rows[np.linspace(0, len(rows) - 1, min(_SAMPLES, len(rows))).astype(int)]
        return self.hub_count <= _MOST_HUBS and 2 * sum(map(self._expands, seeds)) <= len(seeds)

    def require_mesh(self) -> None:
        self._require_few_hubs()
        if not self.is_mesh:
            raise UnsuitableError("the entries are scattered, so that coarse levels would fill in")

    def matrix(self) -> Matrix:
        """Positive definite CSR, with the 32-bit indices that PyAMG needs."""
        self._require_few_hubs()
        needed = _COPIES * self.entry_count * (self._matrices[0].dtype.itemsize + 4)
        if needed > self._memory_limit or self.entry_count > _LARGEST_INDEX:
            raise UnsuitableError(f"forming the normal matrix could take {format_bytes(needed)}")
        total = sp.diags_array(np.where(self._is_hub, 1, SHIFT) * self._diagonal, format="csr")
        for square in thread_map(self._square, self._matrices):
            total = total + square
        total.indices, total.indptr = total.indices.astype(np.int32), total.indptr.astype(np.int32)
        self.entry_count = total.nnz
        return total

    def with_hubs(self, solve: BlockMap) -> BlockMap:
        """From an inverse M of `matrix()`, that of A by Woodbury's identity: M − MH(I + HᴴMH)⁻¹HᴴM."""
        if not self.hub_count:
            return solve
        hubs = np.flatnonzero(self._is_hub)
        H = np.hstack([matrix[hubs].toarray().conj().T * self._scale for matrix in self._matrices])
        MH = solve(H)
        mixing = -scipy.linalg.pinvh(np.eye(H.shape[1]) + gram(H, MH))
        return lambda block: solve(block) + combine([(MH, mixing @ gram(MH, block))])

    def _require_few_hubs(self) -> None:
        if self.hub_count > _MOST_HUBS:
            raise UnsuitableError(f"{self.hub_count} very full rows would fill in the normal matrix")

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
        """Whether the ball of radius 3 or 4 around `seed` is far larger than that of radius 2."""
        ball, sizes = np.array([seed]), [1]
        for radius in range(1, 5):
            ball = np.unique(np.concatenate([ball, *(matrix[ball].indices for matrix in self._matrices)]))
            ball = ball[~self._is_hub[ball]]
            sizes.append(len(ball))
            if radius > 2 and sizes[radius] > _MESH_GROWTH * sizes[2]:
                return True
        return False
