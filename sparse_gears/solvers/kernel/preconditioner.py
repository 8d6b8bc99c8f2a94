"""Approximate inverses of A = Σ KₖᴴKₖ: multigrid where it suits, and what to fall back on."""

import operator
from collections.abc import Iterable
from functools import cached_property, reduce

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ...arithmetic.tall import combine, gram
from ...runtime.types import Array
from .banded import BandedCholesky
from .effort import MeteredCoefficients
from .lobpcg import BlockMap
from .normal_matrix import SHIFT, SparseNormalMatrix, UnsuitableError, normal_diagonal

# In the work units of `MeteredCoefficients`.
_CYCLE_ENTRY = 8e-9
_FACTOR_ENTRY = 1e-9
_FLOP = 3e-11

_LARGEST_SCATTERED_BAND = 10_000  # rows; scattered entries leave a band about as wide as the matrix


def dense_inverse(row_blocks: Iterable[Array], shift: float) -> BlockMap:
    """(A + `shift`)⁻¹ by Cholesky, from the rows of all coefficients of K/‖K‖."""
    normal = reduce(operator.iadd, (rows.conj().T @ rows for rows in row_blocks))
    normal[np.diag_indices(len(normal))] += shift + SHIFT * normal.diagonal().real.max()
    factor = scipy.linalg.cho_factor(normal, overwrite_a=True, check_finite=False)
    return lambda block: scipy.linalg.cho_solve(factor, block, check_finite=False)


class Preconditioner:
    """Multigrid if K is a mesh in memory, else the diagonal if K has entries, else the identity.

    Where that proves slow, `strengthen` moves on to Cholesky factors. `name` says what is in use and why.
    """

    def __init__(self, K: MeteredCoefficients, memory_limit: int) -> None:
        self._K, self._memory_limit = K, memory_limit
        self._matrices = K.matrices()
        self._normal: SparseNormalMatrix | None = None
        self._may_factorize = self._matrices is not None
        if not K.coefficients.has_entries:
            self._use(np.copy, 0, "none, since an operator has no entries to build one from")
            return
        diagonal = normal_diagonal(K.coefficients)[K.inputs]
        try:
            self._use_multigrid(diagonal)
        except UnsuitableError as reason:
            self._use(lambda block: block / diagonal[:, None], 0, f"diagonal, since {reason}")

    def __call__(self, block: Array) -> Array:
        self._K.work += self._column_work * block.shape[1] * block.itemsize / 8
        if block.dtype != self._K.coefficients.dtype:  # real K: real and imaginary parts are columns
            parts = self._solve(np.ascontiguousarray(block).view(np.float64))
            return np.ascontiguousarray(parts).view(block.dtype)
        return self._solve(block)

    def strengthen(self, affordable_work: float) -> bool:
        """Factorize A if that costs less than `affordable_work` and fits in memory. Return whether it did."""
        if not self._may_factorize:
            return False
        previous = self._solve
        try:
            if self._normal is None:
                self._use_dense_factors(affordable_work)
            else:
                self._use_banded_factors(affordable_work)
        except (UnsuitableError, np.linalg.LinAlgError):
            self._may_factorize = False
        return self._solve is not previous

    def _use(self, solve: BlockMap, column_work: float, name: str) -> None:
        self._solve, self._column_work, self.name = solve, column_work, name

    def _use_multigrid(self, diagonal: Array) -> None:
        if self._matrices is None:
            raise UnsuitableError("multigrid needs the entries in memory")
        if not sp.issparse(self._matrices[0]):
            raise UnsuitableError("the coefficients are dense")
        self._normal = SparseNormalMatrix(
            self._matrices, self._K.coefficients.scale, diagonal, self._memory_limit
        )
        self._may_factorize = self._K.size <= _LARGEST_SCATTERED_BAND
        self._normal.require_mesh()
        self._may_factorize = True
        from .multigrid import Multigrid  # importing PyAMG takes longer than a small problem

        multigrid = Multigrid(self._normal.matrix, self._memory_limit)
        name = f"multigrid on {multigrid.level_count} levels"
        self._use(self._with_hubs(multigrid.solve), 2e-4 + _CYCLE_ENTRY * multigrid.entry_count, name)

    @cached_property
    def _band(self) -> BandedCholesky:
        assert self._normal is not None
        return BandedCholesky(self._normal.matrix)

    def _use_banded_factors(self, affordable_work: float) -> None:
        band = self._band
        if self._commit(band.entry_count, band.entry_count * band.width, affordable_work):
            band.factorize()
            name = f"banded Cholesky, after slow progress with: {self.name}"
            self._use(self._with_hubs(band.solve), _FACTOR_ENTRY * band.entry_count, name)

    def _use_dense_factors(self, affordable_work: float) -> None:
        assert self._matrices is not None
        size, scale = self._K.size, self._K.coefficients.scale
        if self._commit(size**2, (len(self._matrices) + 1) * size**3, affordable_work):
            solve = dense_inverse((matrix * scale for matrix in self._matrices), 0)
            self._use(solve, _FACTOR_ENTRY * size**2 / 2, f"Cholesky, after slow progress with: {self.name}")

    def _commit(self, entries: int, flops: float, affordable_work: float) -> bool:
        """Whether to factorize now; if so the work is booked."""
        itemsize = self._K.coefficients.dtype.itemsize
        if 4 * entries * itemsize > self._memory_limit:
            raise UnsuitableError("the factors would fill memory")
        work = _FLOP * flops * (itemsize / 8) ** 2
        if work > affordable_work:
            return False
        self._K.work += work
        self._may_factorize = False
        return True

    def _with_hubs(self, solve: BlockMap) -> BlockMap:
        """Add the rows of the hubs back, by the Woodbury identity."""
        assert self._normal is not None
        if not self._normal.hub_count:
            return solve
        solved = solve(hubs := self._normal.hub_columns)
        mixing = -scipy.linalg.pinvh(np.eye(hubs.shape[1]) + gram(hubs, solved))
        return lambda block: solve(block) + combine([(solved, mixing @ gram(solved, block))])
