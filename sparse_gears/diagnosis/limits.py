"""Work that is begun only if it fits the budget, and factorizations in particular."""

import math
from dataclasses import replace
from typing import Protocol, TypeAlias

import numpy as np
import scipy.sparse as sp

from ..core.budget import Budget
from ..linalg.sparse_lu import (
    SOLVE_SECONDS,
    DenseLU,
    SparseLU,
    ZeroPivotError,
    ordering_seconds,
    scattering_seconds,
)
from ..runtime.memory import format_bytes
from ..runtime.types import Array, Matrix

LU: TypeAlias = SparseLU | DenseLU

_FACTOR_COPIES = 2  # SuperLU copies its arrays as they grow, and SciPy does to show the pivots
_MATRIX_COPIES = 6  # made in assembling, ordering and permuting a sparse matrix
_ROW_BYTES = 400  # SuperLU's work arrays, and the probe vectors
_COUNT_SECONDS = 4e-9  # for each entry of the factors


class UndecidedError(Exception):
    """The work cannot go on. The message says why."""


class Solver(Protocol):
    entry_count: float

    def solve(self, block: Array, adjoint: bool = False) -> Array: ...


def require_time(budget: Budget, seconds: float, purpose: str) -> None:
    """Unlike `Budget.check`, this does not end a solve, which can do without a diagnosis."""
    if budget.stop or budget.clock() >= budget.time_limit or not budget.admits(seconds):
        raise UndecidedError(f"no time is left for {purpose}, which takes about {seconds:.2g} s")


def require_space(budget: Budget, needed: float, purpose: str) -> None:
    if needed > budget.memory_limit:
        raise UndecidedError(
            f"{purpose} would not fit in the {format_bytes(budget.memory_limit)} of memory left"
        )


def after_holding(budget: Budget, needed: float, purpose: str) -> Budget:
    """What is left beside so many bytes that are kept to the end."""
    require_space(budget, needed, purpose)
    return replace(budget, memory_limit=int(budget.memory_limit - needed))


def solve_seconds(factors: Solver, columns: int) -> float:
    return SOLVE_SECONDS * factors.entry_count * columns


class PatternFactorizer:
    """LU factors of matrices that share a pattern, so that only the first is ordered."""

    def __init__(self, budget: Budget, on_diagonal: bool = False) -> None:
        self._budget, self._on_diagonal = budget, on_diagonal
        self._ordered: SparseLU | None = None

    def __call__(self, matrix: Matrix) -> LU | None:
        """None if a pivot is zero."""
        try:
            factors = self._planned(matrix) if sp.issparse(matrix) else DenseLU(matrix, self._on_diagonal)
            require_time(self._budget, factors.seconds, "a factorization")
            factors.factorize()
        except ZeroPivotError:
            return None
        except np.linalg.LinAlgError as error:
            raise UndecidedError(str(error)) from None
        return factors

    def _planned(self, matrix: Matrix) -> SparseLU:
        budget, entry_bytes = self._budget, matrix.dtype.itemsize + 4
        beside = _MATRIX_COPIES * entry_bytes * matrix.nnz + _ROW_BYTES * matrix.shape[0]
        require_space(budget, beside, "a factorization")
        if self._ordered is None:
            seconds = ordering_seconds(matrix.nnz)
            require_time(budget, seconds, "ordering a factorization")
            require_time(budget, seconds + scattering_seconds(matrix), "ordering a factorization")
            fitting = budget.memory_limit / (_FACTOR_COPIES * entry_bytes)
            most = min(fitting, seconds / _COUNT_SECONDS)
            self._ordered = SparseLU(matrix, most, on_diagonal=self._on_diagonal, is_mesh=False)
            while self._ordered.entry_count == math.inf and most < fitting:  # in stages, since it can be long
                most = min(fitting, 4 * most)
                require_time(budget, _COUNT_SECONDS * most, "counting the entries of the factors")
                self._ordered.count(most)
        factor_bytes = _FACTOR_COPIES * entry_bytes * self._ordered.entry_count
        require_space(budget, beside + factor_bytes, "a factorization")
        return self._ordered.refilled(matrix)
