"""S(λ)x(λ) = 0 as (T + Σ δₚBₚ)x = 0, in real numbers, and the linear systems that it leads to.

T and the Bₚ are the block Toeplitz matrices of P and of the Eₚ. M(x) has the columns Bₚx, and N(z) the
columns Bₚᵀz. Small constraints are solved densely, and large ones by sparse factorizations.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtrs

from ....core.budget import Budget
from ....linalg.cost import CALL_SECONDS, flop_seconds
from ....linalg.sparse_lu import SparseLU, ordering_seconds
from ....polynomials.polynomial import as_array
from ....runtime.rounding import FACTOR_ROUNDING
from ....runtime.types import Array, Matrix

Solver: TypeAlias = Callable[[Array], Array]

_DENSE_ORDER = 500  # equations and unknowns, up to which LAPACK is sooner than SuperLU
_DENSE_NUMBERS = 40_000  # in M and N, up to which a product with zeros is sooner than SciPy's sparse one
_LONG_COLUMN = 64  # entries, from which a column of U borders the system; UUᵀ would hold their square


class TooExpensiveError(Exception):
    """The budget does not admit a factorization."""


class BilinearTerms(NamedTuple):
    """The entries of the Bₚ."""

    rows: Array
    columns: Array
    parameters: Array
    values: Array


def constraint_for(T: Matrix, terms: BilinearTerms, count: int, budget: Budget) -> "Constraint":
    """`count` is the number of parameters."""
    kind = DenseConstraint if sum(T.shape) <= _DENSE_ORDER else SparseConstraint
    return kind(T, terms, count, budget)


class Constraint(ABC):
    """Making a solver may raise LinAlgError or TooExpensiveError."""

    def __init__(self, T: Matrix, terms: BilinearTerms, count: int, budget: Budget) -> None:
        self.T, self._terms, self.count, self.budget = T, terms, count, budget
        self.height, self.width = T.shape
        self._has_dense_M = False

    def M(self, x: Array) -> Matrix:
        rows, columns, parameters, values = self._terms
        return _assembled(rows, parameters, values * x[columns], (self.height, self.count), self._has_dense_M)

    def N(self, z: Array) -> Matrix:
        rows, columns, parameters, values = self._terms
        return _assembled(columns, parameters, values * z[rows], (self.width, self.count), self._has_dense_M)

    def S(self, delta: Array) -> Matrix:
        rows, columns, parameters, values = self._terms
        change = _assembled(rows, columns, values * delta[parameters], self.T.shape, not sp.issparse(self.T))
        return self.T + change

    @abstractmethod
    def step_seconds(self) -> float:
        """Modelled, for a Newton step: one solver for the Hessian, and one for the Gram matrix."""

    @abstractmethod
    def gram_solver(self, M: Matrix, shift: float, S: Matrix | None = None) -> Solver:
        """For MMᵀ + SSᵀ + `shift`·I."""

    @abstractmethod
    def normal_solver(self) -> Solver:
        """For TᵀT, up to a factor and a shift at the level of rounding."""

    @abstractmethod
    def hessian_solvers(
        self, M: Matrix, N: Matrix, S: Matrix, shift: float, x: Array
    ) -> Callable[[float], Solver]:
        """For each μ, one for H + μI across x. H = QᵀG⁻¹Q − NNᵀ, with Q = S − MNᵀ and G = MMᵀ + `shift`·I."""


class DenseConstraint(Constraint):
    def __init__(self, T: Matrix, terms: BilinearTerms, count: int, budget: Budget) -> None:
        super().__init__(T.toarray(), terms, count, budget)
        self._has_dense_M = (self.height + self.width) * count <= _DENSE_NUMBERS

    def step_seconds(self) -> float:
        calls = 2 if self._has_dense_M else 7  # SciPy's sparse formats take longer to make.
        return calls * CALL_SECONDS + flop_seconds(2 * (self.height + self.width) ** 3, self.T.dtype)

    def gram_solver(self, M: Matrix, shift: float, S: Matrix | None = None) -> Solver:
        return _solver_for(_gram_factor(M, shift, S))

    def normal_solver(self) -> Solver:
        return _solver_for(_gram_factor(self.T.T, FACTOR_ROUNDING * self.height))

    def hessian_solvers(
        self, M: Matrix, N: Matrix, S: Matrix, shift: float, x: Array
    ) -> Callable[[float], Solver]:
        W = dtrtrs(_gram_factor(M, shift), S - as_array(M @ N.T), lower=True)[0]
        W -= np.outer(W @ x, x)
        curved = as_array(N @ N.T)
        curved -= np.outer(curved @ x, x)
        H = W.T @ W - curved + np.outer(x, x @ curved)
        H += np.outer(x, x * abs(H).max())  # so that x's own direction is never the indefinite one
        return lambda mu: _solver_for(_cholesky(H + mu * np.eye(self.width)))


class SparseConstraint(Constraint):
    """Each system is part of a saddle point matrix, so that no inverse has to be formed."""

    def __init__(self, T: Matrix, terms: BilinearTerms, count: int, budget: Budget) -> None:
        super().__init__(T, terms, count, budget)
        self._orderings: dict[tuple[bool, int, int], SparseLU] = {}

    def step_seconds(self) -> float:
        """It orders the saddle point matrix, which the steps then use."""
        M, N, S = self.M(np.ones(self.width)), self.N(np.ones(self.height)), self.S(np.ones(self.count))
        matrix, key = self._bordered(
            *self._saddle_point(abs(M), abs(N), abs(S) + abs(self.T), 1.0, 1.0), False
        )
        factors = self._ordered(matrix, key)
        # The Gram matrix takes half as long, and assembling the two about as long as an ordering.
        return 1.5 * factors.seconds + ordering_seconds(matrix.nnz) + 50 * CALL_SECONDS

    def gram_solver(self, M: Matrix, shift: float, S: Matrix | None = None) -> Solver:
        if S is None:
            return self._solver(shift * sp.eye_array(self.height), M, is_definite=True)
        solve = self._solver(*self._saddle_point(M, sp.csr_array((self.width, self.count)), S, shift, 1.0))
        return lambda right: solve(np.pad(right, (0, self.width)))[: self.height]

    def normal_solver(self) -> Solver:
        M, N = sp.csr_array((self.height, self.count)), sp.csr_array((self.width, self.count))
        solve = self._solver(*self._saddle_point(M, N, self.T, FACTOR_ROUNDING**0.5, FACTOR_ROUNDING**0.5))
        return lambda right: solve(np.pad(right, (self.height, 0)))[self.height :]

    def hessian_solvers(
        self, M: Matrix, N: Matrix, S: Matrix, shift: float, x: Array
    ) -> Callable[[float], Solver]:
        def solver_for(mu: float) -> Solver:
            solve = self._solver(*self._saddle_point(M, N, -S, shift, mu))

            def across_x(right: Array) -> Array:
                both = np.pad(np.column_stack([right, x]), [(self.height, 0), (0, 0)])
                for_right, for_x = solve(both)[self.height :].T
                return for_x * (x @ for_right) / (x @ for_x) - for_right

            return across_x

        return solver_for

    def _saddle_point(
        self, M: Matrix, N: Matrix, S: Matrix, shift: float, mu: float
    ) -> tuple[Matrix, Matrix]:
        """The core [[`shift`·I, S], [Sᵀ, −μI]], and U = [M; N]."""
        blocks = [[shift * sp.eye_array(self.height), S], [S.T, -mu * sp.eye_array(self.width)]]
        return sp.block_array(blocks), sp.vstack([M, N])

    def _solver(self, core: Matrix, U: Matrix, is_definite: bool = False) -> Solver:
        """For core + UUᵀ."""
        matrix, key = self._bordered(core, U, is_definite)
        factors, order = self._ordered(matrix, key).refilled(matrix), core.shape[0]
        factors.factorize()
        border = matrix.shape[0] - order

        def solve(right: Array) -> Array:
            padded = np.pad(right.reshape(order, -1), [(0, border), (0, 0)])
            return factors.solve(padded)[:order].reshape(right.shape)

        return solve

    def _bordered(self, core: Matrix, U: Matrix, is_definite: bool) -> tuple[Matrix, tuple[bool, int, int]]:
        """A matrix whose Schur complement is core + UUᵀ, and a key that stands for its pattern."""
        U = sp.csc_array(U)
        is_long = np.diff(U.indptr) > _LONG_COLUMN
        short, long = U[:, ~is_long], U[:, is_long]
        matrix = core + short @ short.T
        if is_long.any():
            matrix = sp.block_array([[matrix, long], [long.T, -sp.eye_array(long.shape[1])]])
        matrix = sp.csc_array(matrix)
        matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
        return matrix, (is_definite, matrix.shape[0], U.nnz)

    def _ordered(self, matrix: Matrix, key: tuple[bool, int, int]) -> SparseLU:
        """Each pattern is ordered once. Raises TooExpensiveError unless its factors are admitted."""
        most_entries = self.budget.memory_limit / 4 / (matrix.dtype.itemsize + 8)
        if key not in self._orderings:
            if not self.budget.admits(ordering_seconds(matrix.nnz)):
                raise TooExpensiveError
            self._orderings[key] = SparseLU(matrix, most_entries, on_diagonal=key[0], is_mesh=False)
        factors = self._orderings[key]
        if factors.entry_count > most_entries or not self.budget.admits(factors.seconds):
            raise TooExpensiveError
        return factors


def _assembled(rows: Array, columns: Array, values: Array, shape: tuple[int, int], is_dense: bool) -> Matrix:
    if is_dense:
        sums = np.bincount(rows * shape[1] + columns, values, shape[0] * shape[1])
        return sums.reshape(shape).astype(float, copy=False)
    return sp.csr_array((values, (rows, columns)), shape)


def _gram_factor(M: Matrix, shift: float, S: Array | None = None) -> Array:
    """The Cholesky factor of MMᵀ + SSᵀ + `shift`·I."""
    G = as_array(M @ M.T) if S is None else as_array(M @ M.T) + S @ S.T
    G.flat[:: len(G) + 1] += shift
    return _cholesky(G)


def _cholesky(matrix: Array) -> Array:
    factor, failed = dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return factor


def _solver_for(factor: Array) -> Solver:
    return lambda right: dpotrs(factor, right, lower=True)[0]
