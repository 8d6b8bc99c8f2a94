"""S(λ)x(λ) = 0 as (T + Σ δₚBₚ)x = 0, in real numbers, and the linear systems that it leads to.

T and the Bₚ are the block-Toeplitz matrices of P and of the Eₚ. M(x) has the columns Bₚx, and N(z) the
columns Bₚᵀz. Small problems are solved densely, and large ones by sparse factorizations.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtrs

from ....linalg.cost import CALL_SECONDS, flop_seconds
from ....linalg.sparse_lu import SparseLU, ordering_seconds
from ....polynomials.polynomial import as_array
from ....runtime.rounding import FACTOR_ROUNDING
from ....runtime.types import Array, Matrix

Solver = Callable[[Array], Array]

_REAL = np.dtype(float)
_DENSE_ORDER = 500  # equations and unknowns, up to which LAPACK is sooner than SuperLU
_DENSE_NUMBERS = 40_000  # in M and N, up to which a product with zeros is sooner than SciPy's sparse one
_SPARSE_CALLS = 6  # what a step takes in SciPy's sparse formats
_LONG = 64  # entries, from which a column of U borders the system; UUᵀ would hold their square


class TooDearError(Exception):
    """A factorization would exceed the limits."""


class Limits(NamedTuple):
    spend: Callable[[float], None]
    """Books modelled seconds."""
    allows: Callable[[float], bool]
    """Whether one factorization may take so many."""
    most_entries: float


class Terms(NamedTuple):
    """The entries of the Bₚ."""

    rows: Array
    columns: Array
    parameters: Array
    values: Array


class Constraint:
    def __init__(self, T: Matrix, terms: Terms, count: int, limits: Limits) -> None:
        (self.height, self.width), self.count = T.shape, count
        self._terms, self._limits = terms, limits
        self.is_dense = self.height + self.width <= _DENSE_ORDER
        self._is_tiny = self.is_dense and (self.height + self.width) * count <= _DENSE_NUMBERS
        self.T = T.toarray() if self.is_dense else T
        self._ordered: dict[tuple[str, int, int], SparseLU] = {}

    def M(self, x: Array) -> Matrix:
        rows, columns, parameters, values = self._terms
        return _assembled(rows, parameters, values * x[columns], (self.height, self.count), self._is_tiny)

    def N(self, z: Array) -> Matrix:
        rows, columns, parameters, values = self._terms
        return _assembled(columns, parameters, values * z[rows], (self.width, self.count), self._is_tiny)

    def S(self, delta: Array) -> Matrix:
        rows, columns, parameters, values = self._terms
        return self.T + _assembled(rows, columns, values * delta[parameters], self.T.shape, self.is_dense)

    def gram_solver(self, M: Matrix, shift: float, S: Matrix | None = None) -> Solver:
        """For MMᵀ + SSᵀ + `shift`·I. Like the other solvers, it may raise LinAlgError."""
        if self.is_dense:
            factor = self._cholesky(M, shift, S)
            return lambda right: dpotrs(factor, right, lower=True)[0]
        if S is None:
            return self._sparse_solver("gram", shift * sp.eye_array(self.height), M)
        solve = self._saddle_solver(M, sp.csr_array((self.width, self.count)), S, shift, 1.0)
        return lambda right: solve(np.pad(right, (0, self.width)))[: self.height]

    def normal_solver(self) -> Solver:
        """For TᵀT, up to a factor and a shift at the level of rounding."""
        if self.is_dense:
            factor = self._cholesky(self.T.T, FACTOR_ROUNDING * self.height)
            return lambda right: dpotrs(factor, right, lower=True)[0]
        M, N = (sp.csr_array((rows, self.count)) for rows in self.T.shape)
        solve = self._saddle_solver(M, N, self.T, FACTOR_ROUNDING**0.5, FACTOR_ROUNDING**0.5)
        return lambda right: solve(np.pad(right, (self.height, 0)))[self.height :]

    def hessian_solvers(
        self, M: Matrix, N: Matrix, S: Matrix, shift: float, x: Array
    ) -> Callable[[float], Solver]:
        """For each μ, one for H + μI across x. H = QᵀG⁻¹Q − NNᵀ, with Q = S − MNᵀ and G = MMᵀ + `shift`·I."""

        def sparse(mu: float) -> Solver:
            solve = self._saddle_solver(M, N, -S, shift, mu)

            def across(right: Array) -> Array:
                a, b = solve(np.pad(np.column_stack([right, x]), [(self.height, 0), (0, 0)]))[self.height :].T
                return b * (x @ a) / (x @ b) - a

            return across

        if not self.is_dense:
            return sparse
        W = dtrtrs(self._cholesky(M, shift), S - as_array(M @ N.T), lower=True)[0]
        W -= np.outer(W @ x, x)
        curved = as_array(N @ N.T)
        curved -= np.outer(curved @ x, x)
        H = W.T @ W - curved + np.outer(x, x @ curved)
        H += np.outer(x, x * abs(H).max())  # so that x's own direction is never the indefinite one

        def dense(mu: float) -> Solver:
            self._limits.spend(CALL_SECONDS / 4 + flop_seconds(self.width**3, _REAL))
            factor = _cholesky(H + mu * np.eye(self.width))
            return lambda right: dpotrs(factor, right, lower=True)[0]

        self._limits.spend(flop_seconds(2 * W.size * (self.height + self.width), _REAL))
        return dense

    def _cholesky(self, M: Matrix, shift: float, S: Matrix | None = None) -> Array:
        products = self.height**2 * self.count if self._is_tiny else 0
        calls = 0.6 if self._is_tiny else _SPARSE_CALLS / 2
        self._limits.spend(calls * CALL_SECONDS + flop_seconds(self.height**3 + 2 * products, _REAL))
        G = as_array(M @ M.T) if S is None else as_array(M @ M.T) + S @ S.T
        G.flat[:: len(G) + 1] += shift
        return _cholesky(G)

    def _saddle_solver(self, M: Matrix, N: Matrix, S: Matrix, shift: float, mu: float) -> Solver:
        """For [[`shift`·I, S], [Sᵀ, −μI]] + UUᵀ, with U = [M; N]."""
        blocks = [[shift * sp.eye_array(self.height), S], [S.T, -mu * sp.eye_array(self.width)]]
        return self._sparse_solver("saddle", sp.block_array(blocks), sp.vstack([M, N]))

    def _sparse_solver(self, purpose: str, core: Matrix, U: Matrix) -> Solver:
        """For core + UUᵀ."""
        limits, U, order = self._limits, sp.csc_array(U), core.shape[0]
        is_long = np.diff(U.indptr) > _LONG
        short, long = U[:, ~is_long], U[:, is_long]
        matrix = core + short @ short.T
        if is_long.any():
            matrix = sp.block_array([[matrix, long], [long.T, -sp.eye_array(long.shape[1])]])
        matrix, seconds = sp.csc_array(matrix), ordering_seconds(matrix.nnz)
        matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
        if (key := (purpose, matrix.shape[0], U.nnz)) not in self._ordered:
            if not limits.allows(seconds):
                raise TooDearError
            self._ordered[key] = SparseLU(
                matrix, limits.most_entries, on_diagonal=purpose == "gram", is_mesh=False
            )
        factors = self._ordered[key].refilled(matrix)
        if factors.entry_count > limits.most_entries or not limits.allows(factors.seconds):
            raise TooDearError
        limits.spend(4 * _SPARSE_CALLS * CALL_SECONDS + seconds / 2 + factors.seconds)
        factors.factorize()

        def solve(right: Array) -> Array:
            padded = np.pad(right.reshape(order, -1), [(0, long.shape[1]), (0, 0)])
            return factors.solve(padded)[:order].reshape(right.shape)

        return solve


def _assembled(rows: Array, columns: Array, values: Array, shape: tuple[int, int], is_dense: bool) -> Matrix:
    if is_dense:
        return (
            np.bincount(rows * shape[1] + columns, values, shape[0] * shape[1]).reshape(shape).astype(float)
        )
    return sp.csr_array((values, (rows, columns)), shape)


def _cholesky(matrix: Array) -> Array:
    factor, failed = dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return factor
