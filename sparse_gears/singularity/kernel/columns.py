"""The columns of P on one side, and which of them make good windows. For the left side they are its rows.

A column is *cheap* if little change clears it, or makes it a multiple of another. A window grows from there
by the columns that lie most nearly in its span.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...core.problem import Problem
from ...runtime.types import Array, Matrix
from ...spectrum.side import Side

_SEEDS = 6  # columns that windows grow from: two for each of the three rankings
_TIE_BREAK = (
    1e-3  # the share of the whole cost, which decides among columns that are equal in one coefficient
)
_RUIZ_SWEEPS = 8  # Each halves the logarithm of the spread of the units.
_LONG_ROW = 64  # entries, from which a row is left out of the angles, since it would join all its columns
_CHUNK = 1 << 16  # columns whose angles are formed at once, to bound the memory


class Columns:
    def __init__(self, problem: Problem, side: Side | None) -> None:
        self._problem, self._side = problem, side

    def slices(self, columns: Array) -> list[Matrix]:
        """Those columns of each coefficient, as the rows of a CSR array."""
        return [matrix[columns] for matrix in self._as_rows]

    def rows_of(self, columns: Array) -> Array:
        return np.unique(np.concatenate([part.indices for part in self.slices(columns)]))

    def least_misfit_for(self, x: Array) -> float:
        """A lower bound for sparse changes with the constant kernel x: as if each entry changed alone."""
        total = 0.0
        for P, W in zip(self._as_rows, self._inverse_weights, strict=True):
            residuals = abs(P.T @ x) / self._problem.norm
            with np.errstate(all="ignore"):
                total += np.sum(residuals**2 / (W.T.power(2) @ abs(x) ** 2), where=residuals > 0)
        return total

    # The cheapest columns.

    @cached_property
    def clearing_costs(self) -> Array:
        """About the misfit that clears each column of each coefficient. A fixed entry counts as expensive."""
        problem, costs = self._problem, []
        if problem.changes:
            for P, W in zip(self._as_rows, self._inverse_weights, strict=True):
                fixed_counts = np.diff((P - P.multiply(W != 0)).indptr)
                costs.append(_squares(P.multiply(W.power(-1.0)), 1 / problem.norm).sum(axis=1) + fixed_counts)
        else:
            weights = np.where(problem.free_weights > 0, problem.free_weights, problem.free_weights.max())
            for P, weight in zip(self._coefficients(), weights, strict=True):
                costs.append(_squares(P, weight / problem.norm).sum(axis=1 if self._side == "left" else 0))
        return np.array(costs)

    @property
    def cheapest(self) -> int:
        return int(self.clearing_costs.sum(axis=0).argmin())

    @cached_property
    def least_cost(self) -> float:
        return float(self.clearing_costs[:, self.cheapest].sum())

    @cached_property
    def seeds(self) -> Array:
        """The cheapest columns, in turn with the cheapest in P_d and in P₀, which must be singular too."""
        totals = self.clearing_costs.sum(axis=0)
        if self._problem.changes:  # With dense changes the constant kernel shows columns that nearly repeat.
            totals = totals * np.maximum(1 - self._largest_cosines() ** 2, 0)
        rankings = [totals, *(self.clearing_costs[end] + _TIE_BREAK * totals for end in (-1, 0))]
        in_turn = np.column_stack([_least_first(costs, _SEEDS) for costs in rankings]).ravel()
        return np.array(list(dict.fromkeys(in_turn.tolist()))[:_SEEDS])

    # The angles between columns.

    def grown(self, columns: Array, width: int) -> Array:
        """At most that many, `columns` first. It doubles at most between two looks at the neighbours."""
        while len(columns) < min(width, self._problem.size):
            directions, transposed = self._directions
            cosines = abs(directions[columns].conj() @ transposed)
            sums = sp.coo_array(sp.csr_array(np.ones((1, len(columns)))) @ cosines)
            is_new = ~np.isin(sums.col, columns)
            if not is_new.any():
                break
            # In single precision, rounding does not order columns that are equally near.
            nearest = sums.col[is_new][np.argsort(-sums.data[is_new].astype(np.float32), kind="stable")]
            columns = np.r_[columns, nearest[: min(len(columns), width - len(columns))]]
        return columns

    @cached_property
    def _directions(self) -> tuple[Matrix, Matrix]:
        """A row of length 1 for each column of the stacked coefficients; and the transpose of that."""
        stack = sp.hstack(self._as_rows, "csr")
        owners, values = np.repeat(np.arange(stack.shape[0]), np.diff(stack.indptr)), stack.data
        if self._problem.changes:  # Their distance may not depend on the units, so the angles must not.
            for groups in [stack.indices, owners] * _RUIZ_SWEEPS:
                largest = np.zeros(max(stack.shape))
                np.maximum.at(largest, groups, abs(values))
                values = values / np.sqrt(np.where(largest, largest, 1))[groups]
        stack.data = values / abs(values).max(initial=np.finfo(float).tiny)
        lengths = np.sqrt(_squares(stack, 1.0).sum(axis=1))
        stack.data /= np.where(lengths, lengths, 1)[owners]
        return stack, stack.T.tocsr()

    def _largest_cosines(self) -> Array:
        """Of each column with any other."""
        directions, transposed = self._directions
        is_short = np.diff(transposed.indptr) <= _LONG_ROW
        transposed = sp.diags_array(is_short.astype(float)) @ transposed
        largest = []
        for first in range(0, self._problem.size, _CHUNK):
            cosines = sp.coo_array(abs(directions[first : first + _CHUNK].conj() @ transposed))
            cosines.data[cosines.row + first == cosines.col] = 0
            largest.append(cosines.tocsr().max(axis=1).toarray().ravel())
        return np.concatenate(largest)

    # The entries.

    def _coefficients(self) -> list[Matrix]:
        matrices = self._problem.K.matrices()
        assert matrices is not None
        return matrices

    @cached_property
    def _as_rows(self) -> list[Matrix]:
        return [self._columns_as_rows(P) for P in self._coefficients()]

    @cached_property
    def _inverse_weights(self) -> list[Matrix]:
        """The W of `core/changes.py`, laid out like `_as_rows`."""
        problem = self._problem
        assert problem.changes is not None
        return [
            self._columns_as_rows(W)
            for W in problem.changes.inverse_weights(problem.degree + 1, problem.size)
        ]

    def _columns_as_rows(self, matrix: Matrix) -> Matrix:
        return sp.csr_array(matrix if self._side == "left" else matrix.T)


def _least_first(costs: Array, count: int) -> Array:
    """The places of the least costs. Those that differ only by rounding stay in their order."""
    costs, count = np.log(costs + np.finfo(float).tiny).astype(np.float32), min(count, len(costs))
    least = np.flatnonzero(costs <= np.partition(costs, count - 1)[count - 1])
    return least[np.argsort(costs[least], kind="stable")[:count]]


def _squares(matrix: Matrix, scale: float) -> Matrix:
    """|scale·M|², entry by entry. It shares the indices."""
    matrix = sp.csr_array(matrix)
    return sp.csr_array((abs(matrix.data * scale) ** 2, matrix.indices, matrix.indptr), matrix.shape)
