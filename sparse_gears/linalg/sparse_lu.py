"""The one way to SuperLU, with the size of the factors counted before they are formed.

SuperLU can be neither limited nor interrupted, so the order of the columns is chosen first, and the fill is
counted on the pattern. With pivots on the diagonal, L and Uᵀ lie within the Cholesky factor of the pattern
of M + Mᵀ. With row exchanges they have at most as many entries as that of MᵀM (George and Ng).

One full row would fill MᵀM, and also the factors if it became a pivot early. So it is stretched: cut into
pieces aⱼ, which new unknowns s join again. The rows aⱼx + γsⱼ₋₁ − γsⱼ sum to the full one.
"""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import SuperLU, spilu, splu

from ..runtime.rounding import FACTOR_ROUNDING
from ..runtime.types import Array, Matrix
from .cost import flop_seconds
from .fill import factor_column_counts

SOLVE_SECONDS = 2e-9
"""Modelled, for each entry of the factors and one real column."""

_ORDERING_SECONDS = 4e-7  # for each entry of M: to order it, permute it and count
_SCATTERING_SECONDS = 2e-10  # for each entry and each place that it lies off the diagonal, on random graphs
_ENTRY_SECONDS = 4e-8  # SuperLU's own search for the structure, for each entry of the factors
_SLOWER_THAN_BLAS = 2  # its supernodal updates, against products of dense matrices
_PANEL = 4  # columns updated together; each takes dense work vectors, and more gain little
_FULL_ROW = 10  # times √n entries: COLAMD's own threshold for setting a row aside
_PIECE = 8  # entries; shorter pieces add more unknowns, and longer ones more fill


class ZeroPivotError(np.linalg.LinAlgError):
    """The matrix is singular. Any other LinAlgError from here says nothing about the matrix."""


def superlu(matrix: Matrix, *, on_diagonal: bool, **options: Any) -> SuperLU:
    """Factors of a CSC matrix, by default in its own order. With a `fill_factor` they are incomplete."""
    pivoting = {"diag_pivot_thresh": 1.0 - on_diagonal, "options": {"SymmetricMode": on_diagonal}}
    try:
        factorize = spilu if "fill_factor" in options else splu
        return factorize(matrix, **{"permc_spec": "NATURAL", **pivoting, **options})
    except (RuntimeError, MemoryError, SystemError) as error:
        # Its 32-bit counts overflow also with memory to spare. SciPy takes a negative one for a bad argument.
        failure = ZeroPivotError if "singular" in str(error) else np.linalg.LinAlgError
        raise failure(f"SuperLU failed: {str(error).strip() or 'out of memory'}") from None


def ordering_seconds(entry_count: float) -> float:
    return _ORDERING_SECONDS * entry_count


def banded_order(matrix: Matrix) -> Array:
    """The reverse Cuthill–McKee order for the pattern of M + Mᵀ.

    SciPy sorts the neighbours of each node by insertion, which takes quadratic time on a full row. So the
    nodes are first numbered by their degrees, and it finds the neighbours sorted.
    """
    graph = _edges(sp.csr_array(matrix))
    degrees = np.diff(graph.indptr) + graph.diagonal()  # SciPy counts a loop twice
    by_degree = np.argsort(degrees, kind="stable")
    graph = graph[by_degree].T.tocsr()[by_degree]  # transposing sorts the indices
    return by_degree[reverse_cuthill_mckee(graph, symmetric_mode=True)]


def scattering_seconds(matrix: Matrix) -> float:
    """What ordering takes beyond `ordering_seconds` where no order gives a narrow band."""
    rows, columns = sp.coo_array(matrix).coords
    lengths = np.maximum(*(np.bincount(at, minlength=matrix.shape[0]) for at in (rows, columns)))
    is_full = lengths > _FULL_ROW * math.sqrt(matrix.shape[0])
    is_kept = ~(is_full[rows] | is_full[columns])
    graph = sp.csr_array((is_kept, (rows, columns)), matrix.shape)
    graph.eliminate_zeros()
    place = np.argsort(banded_order(graph))
    orderings = 2 if is_full.any() else 1  # Stretched rows need a second.
    return orderings * _SCATTERING_SECONDS * float(abs(place[rows] - place[columns]).sum(where=is_kept))


class SparseLU:
    """Orders a square sparse M and counts its fill, up to `most_entries`. `factorize` then forms the factors.

    `is_mesh` allows minimum degree, which halves the fill there but takes quadratic time on other graphs.
    """

    def __init__(self, matrix: Matrix, most_entries: float, *, on_diagonal: bool, is_mesh: bool) -> None:
        matrix, self._size, self._on_diagonal = sp.csc_array(matrix), matrix.shape[0], on_diagonal
        is_full = np.bincount(matrix.indices, minlength=self._size) > _FULL_ROW * math.sqrt(self._size)
        self._order = _column_order(matrix, on_diagonal and is_mesh and not is_full.any(), on_diagonal)
        are_few = is_full.sum() ** 2 < self._size  # k rows in pieces add about k²n entries, against n² whole
        self._full_rows = np.flatnonzero(is_full & are_few & (not on_diagonal))
        if len(self._full_rows):
            self._cut_order = self._order  # so that a piece joins columns that are eliminated together
            matrix = _stretched(matrix, self._full_rows, self._cut_order)
            self._order = _column_order(matrix, False, False)
        self._matrix = matrix[:, self._order][self._order]
        self.count(most_entries)

    def count(self, most_entries: float) -> None:
        """Set `entry_count` and `seconds`. It takes a step for each entry, so it gives up past the most."""
        rows = sp.csr_array(self._matrix)
        graph = _edges(rows) if self._on_diagonal else _row_stars(rows)
        below = factor_column_counts(graph.indptr, graph.indices, int(min(most_entries / 2, 2**62)))
        counts = below + 1.0 if len(below) else np.full(1, math.inf)
        self.entry_count = 2 * float(counts.sum())
        """Of L and U, at most; or infinity, if that is far above `most_entries`."""
        flops = 2 * _SLOWER_THAN_BLAS * float(counts @ counts)
        self.seconds = _ENTRY_SECONDS * self.entry_count + flop_seconds(flops, rows.dtype)

    def refilled(self, matrix: Matrix) -> "SparseLU":
        """For another matrix with the same pattern, without ordering and counting again."""
        if len(self._full_rows):
            matrix = _stretched(matrix, self._full_rows, self._cut_order)
        other = copy.copy(self)
        other._matrix = sp.csc_array(matrix)[:, self._order][self._order]
        return other

    def factorize(self) -> None:
        """Raises LinAlgError."""
        self._factors = superlu(self._matrix, on_diagonal=self._on_diagonal, panel_size=_PANEL)

    def is_exact(self) -> bool:
        return _is_exact(self._matrix, self._factors.solve)

    def pivots(self) -> Array:
        """That of each column, and then those of the unknowns s. Reading them copies the factors."""
        return self._factors.U.diagonal()[self._factors.perm_c][np.argsort(self._order)]

    def solve(self, block: Array, adjoint: bool = False) -> Array:
        """M⁻¹ or M⁻ᴴ times the block."""
        if len(self._full_rows):
            block = np.pad(block, [(0, len(self._order) - self._size), (0, 0)])
        out = np.empty_like(block, np.result_type(block, self._matrix.dtype))
        out[self._order] = self._factors.solve(block[self._order], "H" if adjoint else "N")
        return out[: self._size]


class DenseLU:
    """The methods of `SparseLU`, by LAPACK."""

    def __init__(self, matrix: Array, on_diagonal: bool = False) -> None:
        self._matrix, self._on_diagonal, self.entry_count = matrix, on_diagonal, 2.0 * matrix.size
        self.seconds = flop_seconds(len(matrix) ** 3, matrix.dtype)

    def factorize(self) -> None:
        # `lu_factor` would warn at a zero pivot.
        getrf, self._getrs = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), [self._matrix])
        if self._on_diagonal:
            with np.errstate(all="ignore"):
                _eliminate(factors := self._matrix.copy())
            self._factors, zero_pivot = [factors, np.arange(len(factors))], not factors.diagonal().all()
        else:
            *self._factors, zero_pivot = getrf(self._matrix)
        if zero_pivot:
            raise ZeroPivotError("the matrix is singular")

    def is_exact(self) -> bool:
        return _is_exact(self._matrix, self.solve)

    def pivots(self) -> Array:
        return self._factors[0].diagonal()

    def solve(self, block: Array, adjoint: bool = False) -> Array:
        return self._getrs(*self._factors, block, trans=2 * adjoint)[0]


def _eliminate(M: Array) -> None:
    """LU without row exchanges, in place and by halves. LAPACK has none."""
    if half := len(M) // 2:
        corner, trsm = M[:half, :half], scipy.linalg.get_blas_funcs("trsm", [M])
        _eliminate(corner)
        M[:half, half:] = trsm(1, corner, M[:half, half:], lower=True, diag=True)
        M[half:, :half] = trsm(1, corner, M[half:, :half], side=1)
        M[half:, half:] -= M[half:, :half] @ M[:half, half:]
        _eliminate(M[half:, half:])


def _is_exact(M: Matrix, solve: Callable[[Array], Array]) -> bool:
    """Whether a trial solve has a backward error of rounding. Growing pivots or overflow can prevent that."""
    with np.errstate(all="ignore"):
        right = M @ np.random.default_rng(0).standard_normal((M.shape[0], 1))
        x = solve(right)
        return bool(abs(M @ x - right).max() <= FACTOR_ROUNDING * (abs(M) @ abs(x)).max() < np.inf)


def _stretched(matrix: Matrix, full_rows: Array, order: Array) -> Matrix:
    """Each of those rows keeps its first piece. The other pieces are new rows, each with a new unknown."""
    entries, size = sp.coo_array(matrix), matrix.shape[0]
    rows, place = entries.row.copy(), np.argsort(order)
    in_full = np.flatnonzero(np.isin(rows, full_rows))
    in_full = in_full[np.lexsort((place[entries.col[in_full]], rows[in_full]))]
    parts = [(entries.data, rows, entries.col)]
    for row, members in zip(
        full_rows, np.split(in_full, rows[in_full].searchsorted(full_rows[1:])), strict=True
    ):
        new = size + np.arange((len(members) - 1) // _PIECE)
        chain, size = np.r_[row, new], size + len(new)
        rows[members] = chain[np.arange(len(members)) // _PIECE]
        link = np.full(len(new), np.linalg.norm(entries.data[members]) or 1.0)  # γ, so that |s| ≤ ‖x‖
        parts += [(-link, chain[:-1], new), (link, new, new)]
    values, *indices = map(np.concatenate, zip(*parts, strict=True))
    return sp.csc_array((values, tuple(index.astype(np.int32) for index in indices)), (size, size))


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
