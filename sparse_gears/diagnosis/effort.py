"""The limits on time and memory, and factorizations within them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from ..linalg.sparse_lu import (
    SOLVE_SECONDS,
    DenseLU,
    SparseLU,
    ZeroPivotError,
    ordering_seconds,
    scattering_seconds,
)
from ..runtime.memory import format_bytes
from ..runtime.types import Matrix

LU: TypeAlias = SparseLU | DenseLU

_FACTOR_COPIES = 2  # SuperLU copies its arrays as they grow, and SciPy does to show the pivots
_MATRIX_COPIES = 6  # made in assembling, ordering and permuting a sparse matrix
_ROW_BYTES = 400  # SuperLU's work arrays, and the probe vectors
_COUNT_SECONDS = 4e-9  # for each entry of the factors


class UndecidedError(Exception):
    """The work cannot go on. The message says why."""


@dataclass
class Effort:
    memory_limit: int
    may_spend: Callable[[float], bool]
    spent: float = 0.0
    """Modelled seconds."""
    held_bytes: float = 0.0

    def spend(self, seconds: float, purpose: str) -> None:
        if not self.may_spend(seconds):
            raise UndecidedError(f"no time is left for {purpose}, which takes about {seconds:.2g} s")
        self.spent += seconds

    def require(self, needed: float, purpose: str) -> None:
        if needed + self.held_bytes > self.memory_limit:
            raise UndecidedError(f"{purpose} would not fit in {format_bytes(self.memory_limit)} of memory")

    def hold(self, needed: float, purpose: str) -> None:
        """`require`, for what is kept to the end."""
        self.require(needed, purpose)
        self.held_bytes += needed

    def spend_on_solves(self, factors: LU, columns: int) -> None:
        self.spend(SOLVE_SECONDS * factors.entry_count * columns, "solving with the factors")


class Factorizer:
    """LU factors of matrices that share a pattern, so that only the first is ordered."""

    def __init__(self, effort: Effort, on_diagonal: bool = False) -> None:
        self._effort, self._on_diagonal = effort, on_diagonal
        self._ordered: SparseLU | None = None

    def __call__(self, matrix: Matrix) -> LU | None:
        """None if a pivot is zero."""
        try:
            factors = self._planned(matrix) if sp.issparse(matrix) else DenseLU(matrix, self._on_diagonal)
            self._effort.spend(factors.seconds, "a factorization")
            factors.factorize()
        except ZeroPivotError:
            return None
        except np.linalg.LinAlgError as error:
            raise UndecidedError(str(error)) from None
        return factors

    def _planned(self, matrix: Matrix) -> SparseLU:
        effort, entry_bytes = self._effort, matrix.dtype.itemsize + 4
        beside = _MATRIX_COPIES * entry_bytes * matrix.nnz + _ROW_BYTES * matrix.shape[0]
        effort.require(beside, "a factorization")
        if self._ordered is None:
            effort.spend(ordering_seconds(matrix.nnz), "ordering a factorization")
            effort.spend(scattering_seconds(matrix), "ordering a factorization")
            fitting = effort.memory_limit / (_FACTOR_COPIES * entry_bytes)
            most = min(fitting, ordering_seconds(matrix.nnz) / _COUNT_SECONDS)
            self._ordered = SparseLU(matrix, most, on_diagonal=self._on_diagonal, is_mesh=False)
            while self._ordered.entry_count == math.inf and most < fitting:  # in stages, since it can be long
                most = min(fitting, 4 * most)
                effort.spend(_COUNT_SECONDS * most, "counting the entries of the factors")
                self._ordered.count(most)
        effort.require(beside + _FACTOR_COPIES * entry_bytes * self._ordered.entry_count, "a factorization")
        return self._ordered.refilled(matrix)
