"""(σI − A)⁻¹ by a sparse factorization, where that is known beforehand to be small.

The rows are put in reverse Cuthill–McKee order, which leaves almost no fill on chains, ladders and trees.
Those are the graphs whose eigenvalues cluster so tightly that polynomials cannot part them. SuperLU keeps
that order and does not pivot, so it computes LDLᴴ, and by Sylvester's law D has a negative entry for each
eigenvalue above σ.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU

from ..linalg.cost import flop_seconds
from ..linalg.fill import factor_column_counts
from ..linalg.sparse_lu import banded_order, superlu
from ..runtime.types import Array, Matrix
from .normal import recur

# SuperLU's times, measured on chains and meshes of 10⁴ to 10⁵ rows.
_FACTOR_ROW_SECONDS = 5e-7
_FACTOR_SLOWNESS = 10  # of its arithmetic, against dense products
_SOLVE_ROW_SECONDS, _SOLVE_ENTRY_SECONDS = 2e-8, 2e-9  # for each column
_LONGEST_COLUMN = 200  # of L on average; past it the graph is a mesh, where polynomials are cheaper
_FACTOR_COPIES = 6  # of L: L and U, SuperLU's room to grow, and the copies that reading D makes
_WORK_BYTES = 400  # SuperLU's work arrays, for each row


class Resolvent(NamedTuple):
    """(σI − A)⁻¹."""

    shift: float
    count_above: int
    """Eigenvalues of A above σ."""
    factors: SuperLU
    order: Array

    def recur(self, alpha: float, beta: float, current: Array, previous: Array) -> None:
        """previous ← (alpha·(σI − A)⁻¹ + beta)·current − previous."""
        solution = self.factors.solve(current[self.order])
        image = np.empty_like(current)
        image[self.order] = solution
        recur(image, alpha, beta, current, previous)


class Factorizer:
    """Orders A and counts the fill. Its times are infinite if a factor would not fit in `spare_bytes`."""

    def __init__(self, A: Matrix, spare_bytes: float) -> None:
        size = A.shape[0]
        self._order = banded_order(A)
        self._A = A[self._order][:, self._order]
        fitting = (spare_bytes - _WORK_BYTES * size) / (_FACTOR_COPIES * (A.dtype.itemsize + 4)) - size
        counts = factor_column_counts(
            self._A.indptr.astype(np.int64),
            self._A.indices.astype(np.int32, copy=False),
            int(min(fitting, _LONGEST_COLUMN * size)),
        )
        self.factor_seconds = self.column_seconds = np.inf
        """Modelled: for one factorization, and for solving with one column."""
        if len(counts):
            flops, doubles = 2 * float(counts @ counts), A.dtype.itemsize // 8
            self.factor_seconds = _FACTOR_ROW_SECONDS * size + _FACTOR_SLOWNESS * flop_seconds(flops, A.dtype)
            self.column_seconds = doubles * (_SOLVE_ROW_SECONDS * size + _SOLVE_ENTRY_SECONDS * counts.sum())

    def inverse(self, shift: float) -> Resolvent | None:
        """None if a pivot is zero, or SuperLU fails."""
        shifted = sp.csc_array(shift * sp.eye_array(len(self._order)) - self._A)
        try:
            factors = superlu(shifted, on_diagonal=True)
            pivots = factors.U.diagonal().real
        except (np.linalg.LinAlgError, MemoryError):
            return None
        if not np.array_equal(factors.perm_r, factors.perm_c):
            return None
        return Resolvent(shift, int(np.count_nonzero(pivots < 0)), factors, self._order)
