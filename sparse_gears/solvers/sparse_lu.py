"""The one way to SuperLU, with the size of the factors counted before they are formed.

SuperLU can be neither limited nor interrupted, so the order of the columns is chosen first, and the fill is
counted on the pattern. With pivots on the diagonal, L and Uᵀ lie within the Cholesky factor of the pattern
of M + Mᵀ. With row exchanges they have at most as many entries as that of MᵀM (George and Ng).
"""

import copy
import math
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, spilu, splu

from ..arithmetic.fill import factor_column_counts
from ..runtime.types import Array, Matrix
from .cost import flop_seconds

_ORDERING_SECONDS = 4e-7  # for each entry of M: to order it, permute it and count
_ENTRY_SECONDS = 4e-8  # SuperLU's own search for the structure, for each entry of the factors
_SLOWER_THAN_BLAS = 2  # its supernodal updates, against products of dense matrices
_PANEL = 4  # columns updated together; each takes dense work vectors, and more gain little
_FULL_ROW = 10  # times √n entries: COLAMD's own threshold for setting a row aside
_LAST_RESORT = 2.0**-20  # a full row is scaled by this, so that it is a pivot only if no other will do
EXACT = 1e-13
"""A backward error up to this is rounding: a few hundred units of it, for the growth of the pivots."""


class ZeroPivotError(np.linalg.LinAlgError):
    """The matrix is singular. Any other LinAlgError from here says nothing about the matrix."""


def superlu(matrix: Matrix, *, on_diagonal: bool, **options: Any) -> SuperLU:
    """Factors of a CSC matrix, by default in its own order. With a `fill_factor` they may be incomplete."""
    pivoting = {"diag_pivot_thresh": 1.0 - on_diagonal, "options": {"SymmetricMode": on_diagonal}}
    try:
        factorize = spilu if "fill_factor" in options else splu
        return factorize(matrix, **{"permc_spec": "NATURAL", **pivoting, **options})
    except (RuntimeError, MemoryError) as error:  # its 32-bit counts overflow also with memory to spare
        failure = ZeroPivotError if "singular" in str(error) else np.linalg.LinAlgError
        raise failure(f"SuperLU failed: {str(error).strip() or 'out of memory'}") from None


def ordering_seconds(entry_count: float) -> float:
    return _ORDERING_SECONDS * entry_count


class SparseLU:
    """Orders a square sparse M and counts its fill, up to `most_entries`. `factorize` then forms the factors.

    `is_mesh` allows minimum degree, which halves the fill there but takes quadratic time on other graphs.
    """

    def __init__(self, matrix: Matrix, most_entries: float, *, on_diagonal: bool, is_mesh: bool) -> None:
        matrix, size = sp.csc_array(matrix), matrix.shape[0]
        self._on_diagonal = on_diagonal
        is_full = np.bincount(matrix.indices, minlength=size) > _FULL_ROW * math.sqrt(size)
        self._order = _column_order(matrix, on_diagonal and is_mesh and not is_full.any(), on_diagonal)
        self._matrix = matrix[:, self._order][self._order]
        # One full row would fill MᵀM. It is left out of the count, and kept from being a pivot.
        self._is_set_aside = is_full[self._order] & (not on_diagonal)
        rows = sp.csr_array(self._matrix)
        graph = _edges(rows) if on_diagonal else _row_stars(rows[~self._is_set_aside])
        below = factor_column_counts(graph.indptr, graph.indices, int(min(most_entries / 2, 2**62)))
        counts = below + 1.0 + np.count_nonzero(self._is_set_aside) if len(below) else np.full(1, math.inf)
        self.entry_count = 2 * float(counts.sum())
        """Of L and U, at most; or infinity, if that is far above `most_entries`."""
        flops = 2 * _SLOWER_THAN_BLAS * float(counts @ counts)
        self.seconds = _ENTRY_SECONDS * self.entry_count + flop_seconds(flops, matrix.dtype)

    def refilled(self, matrix: Matrix) -> "SparseLU":
        """For another matrix within the same pattern, without ordering and counting again."""
        other = copy.copy(self)
        other._matrix = sp.csc_array(matrix)[:, self._order][self._order]
        return other

    def factorize(self) -> None:
        """Raises LinAlgError. Sets `backward_error`, that of a trial solve; it is NaN if that overflows."""
        matrix, self._matrix = self._matrix, None
        options: dict[str, Any] = {"on_diagonal": self._on_diagonal, "panel_size": _PANEL}
        self._row_scales = np.where(self._is_set_aside, _LAST_RESORT, 1.0)[:, None]
        scaled = matrix
        if self._is_set_aside.any():
            # The count no longer is a proof, so entries are dropped where the factors outgrow twice the count.
            scaled = matrix.copy()
            scaled.data *= self._row_scales[matrix.indices, 0]
            options |= {"drop_tol": 0, "fill_factor": max(1, 2 * self.entry_count / matrix.nnz)}
        self._factors = superlu(scaled, **options)
        with np.errstate(all="ignore"):
            right = matrix @ np.random.default_rng(0).standard_normal((matrix.shape[0], 1))
            x = self._factors.solve(self._row_scales * right)
            self.backward_error = float(abs(matrix @ x - right).max() / (abs(matrix) @ abs(x)).max())

    def pivots(self) -> Array:
        """Their product is ±det M. Reading them copies the factors."""
        return self._factors.U.diagonal() / self._row_scales[:, 0]

    def solve(self, block: Array, adjoint: bool = False) -> Array:
        """M⁻¹ or M⁻ᴴ times the block."""
        out = np.empty_like(block)
        if adjoint:
            out[self._order] = self._row_scales * self._factors.solve(block[self._order], "H")
        else:
            out[self._order] = self._factors.solve(self._row_scales * block[self._order])
        return out


class DenseLU:
    """The methods of `SparseLU`, by LAPACK."""

    backward_error = 0.0
    """Not measured: rows are exchanged freely, and nothing is dropped."""

    def __init__(self, matrix: Array) -> None:
        self._matrix, self.entry_count = matrix, 2 * matrix.size
        self.seconds = flop_seconds(len(matrix) ** 3, matrix.dtype)

    def factorize(self) -> None:
        # `lu_factor` would warn at a zero pivot.
        getrf, self._getrs = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), [self._matrix])
        *self._factors, zero_pivot = getrf(self._matrix)
        if zero_pivot:
            raise ZeroPivotError("the matrix is singular")

    def pivots(self) -> Array:
        return self._factors[0].diagonal()

    def solve(self, block: Array, adjoint: bool = False) -> Array:
        return self._getrs(*self._factors, block, trans=2 * adjoint)[0]


def _column_order(matrix: Matrix, by_minimum_degree: bool, on_diagonal: bool) -> Array:
    """SciPy offers SuperLU's orderings only with a factorization; so this one drops all that it can."""
    size = matrix.shape[0]
    pattern = sp.csc_array((np.ones(matrix.nnz, np.float32), matrix.indices, matrix.indptr), matrix.shape)
    dominant = pattern + 4.0 * size * sp.eye_array(size, dtype=np.float32, format="csc")
    incomplete = superlu(
        dominant,
        on_diagonal=on_diagonal,
        drop_tol=1,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A" if by_minimum_degree else "COLAMD",
        diag_pivot_thresh=0,
        panel_size=1,
    )
    return np.argsort(incomplete.perm_c)


def _edges(rows: Matrix) -> Matrix:
    """The pattern of M + Mᵀ."""
    pattern = sp.csr_array((np.ones(rows.nnz, bool), rows.indices, rows.indptr), rows.shape)
    return pattern + pattern.T


def _row_stars(rows: Matrix) -> Matrix:
    """A pattern that fills like MᵀM: each row joins all its columns once its first is eliminated."""
    rows.sort_indices()
    lengths = np.diff(rows.indptr)
    firsts = np.repeat(rows.indices[rows.indptr[:-1][lengths > 0]], lengths[lengths > 0])
    return sp.csr_array((np.ones(rows.nnz, bool), (rows.indices, firsts)), (rows.shape[1],) * 2)
