"""The columns of P on one side, and which of them make good windows.

A column is *cheap* if little change clears it, or makes it a multiple of another. A window grows from there
by the columns that lie most nearly in its span.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...core.problem import Problem
from ...runtime.types import Array, Matrix
from ...spectrum.metered import MeteredCoefficients

_SEEDS = 6  # columns that windows grow from
_TIE = 1e-3  # the share of the whole cost, which decides among columns that are equal in one coefficient
_SWEEPS = 8  # of Ruiz's, which take units out of the angles between columns
_LONG_ROW = 64  # entries, from which a row is left out of those angles: it would join all its columns
_CHUNK = 1 << 16  # columns whose angles are formed at once


class Columns:
    def __init__(self, problem: Problem, F: MeteredCoefficients) -> None:
        matrices = problem.K.matrices()
        assert matrices is not None
        self._problem, self._F, self._matrices = problem, F, matrices
        self._changes, self.side = problem.changes, F.side

    def rows_of(self, columns: Array) -> Array:
        return np.unique(np.concatenate([sp.csr_array(part).indices for part in self.slices(columns)]))

    def cost_of(self, x: Array) -> float:
        """The misfit for the constant kernel x, if each entry could change by itself."""
        total, side = 0.0, self._F.side
        for P, W in zip(self.slices(slice(0, self._F.size)), self._freedom, strict=True):
            residuals, reaches = abs(P.T @ x), (W.T if side == "left" else W).power(2) @ abs(x) ** 2
            with np.errstate(all="ignore"):
                total += np.sum((residuals / self._problem.norm) ** 2 / reaches, where=residuals > 0)
        return total

    @cached_property
    def clearing_costs(self) -> Array:
        """About the misfit that clears each column of each coefficient. Fixed entries count as very dear."""
        problem, costs = self._problem, []
        if not self._changes:
            weights = problem.free_weights + problem.free_weights.max() * (problem.free_weights == 0)
            parts = zip(weights / problem.norm, self._matrices, strict=True)
            return np.array([_row_squares(matrix, weight)[self._F.inputs] for weight, matrix in parts])
        for P, W in zip(self.slices(slice(0, self._F.size)), self._freedom, strict=True):
            P, W = sp.csr_array(abs(P)), sp.csr_array(W if self._F.side == "left" else W.T)
            fixed_counts = np.diff((P - P.multiply(W != 0)).indptr)
            costs.append(_row_squares(P.multiply(W.power(-1.0)), 1 / problem.norm) + fixed_counts)
        return np.array(costs)

    @cached_property
    def least_cost(self) -> float:
        return float(self.clearing_costs.sum(axis=0).min())

    @cached_property
    def seeds(self) -> Array:
        """The cheapest columns, in turn with the cheapest in P_d and in P₀, which must be singular too."""
        totals = self.clearing_costs.sum(axis=0)
        if self._changes:  # for dense ones, the constant kernel shows columns that nearly repeat
            totals = totals * np.maximum(1 - self._largest_cosines() ** 2, 0)
        rankings = [totals, *(self.clearing_costs[end] + _TIE * totals for end in (-1, 0))]
        in_turn = np.column_stack([_least_first(costs, _SEEDS) for costs in rankings]).ravel()
        return np.array(list(dict.fromkeys(in_turn.tolist()))[:_SEEDS])

    def grown(self, columns: Array, width: int) -> Array:
        """At most that many, `columns` first. It doubles at most between two looks at the neighbours."""
        directions, rows = self._directions
        while len(columns) < width:
            cosines = abs(directions[columns].conj() @ rows)
            links = sp.coo_array(sp.csr_array(np.ones((1, len(columns)))) @ cosines)
            is_new = ~np.isin(links.col, columns)
            if not is_new.any():
                break
            nearest = links.col[is_new][np.argsort(-links.data[is_new].astype(np.float32), kind="stable")]
            columns = np.r_[columns, nearest[: min(len(columns), width - len(columns))]]
        return columns

    @cached_property
    def _freedom(self) -> list[Matrix]:
        assert self._changes is not None
        return self._changes.freedom(self._F.degree + 1, self._F.size)

    @cached_property
    def _directions(self) -> tuple[Matrix, Matrix]:
        """A row for each column of all coefficients, of length 1; and its transpose."""
        stack = sp.hstack([sp.csr_array(part) for part in self.slices(slice(0, self._F.size))], "csr")
        owners, values = np.repeat(np.arange(stack.shape[0]), np.diff(stack.indptr)), stack.data
        for _ in range(_SWEEPS * bool(self._changes)):
            for groups in stack.indices, owners:
                largest = np.zeros(max(stack.shape))
                np.maximum.at(largest, groups, abs(values))
                values = values / np.sqrt(np.where(largest, largest, 1))[groups]
        stack.data = values / abs(values).max(initial=np.finfo(float).tiny)
        lengths = np.sqrt(_row_squares(stack, 1.0))
        stack.data /= np.where(lengths, lengths, 1)[owners]
        return stack, stack.T.tocsr()

    def _largest_cosines(self) -> Array:
        directions, rows = self._directions
        rows = sp.diags_array(1.0 * (np.diff(rows.indptr) <= _LONG_ROW)) @ rows
        largest = []
        for first in range(0, self._F.size, _CHUNK):
            cosines = sp.coo_array(abs(directions[first : first + _CHUNK].conj() @ rows))
            cosines.data[cosines.row + first == cosines.col] = 0
            largest.append(cosines.tocsr().max(axis=1).toarray().ravel())
        return np.concatenate(largest)

    def slices(self, columns: Array | slice) -> list[Matrix]:
        """Those columns of each coefficient, as rows. They are rows of K, which is skew."""
        F, first = self._F, self._F.inputs.start
        rows = (
            slice(first + columns.start, first + columns.stop)
            if isinstance(columns, slice)
            else first + columns
        )
        sign = 1 if F.side == "left" else -1
        return [sign * matrix[rows][:, F.outputs] for matrix in self._matrices]


def _least_first(costs: Array, count: int) -> Array:
    costs = np.log(costs + np.finfo(float).tiny).astype(np.float32)  # rounding must not order equals
    some = np.flatnonzero(
        costs <= np.partition(costs, min(count, len(costs)) - 1)[min(count, len(costs)) - 1]
    )
    return some[np.argsort(costs[some], kind="stable")[:count]]


def _row_squares(matrix: Matrix, scale: float) -> Array:
    matrix = sp.csr_array(matrix)
    squares = sp.csr_array((abs(matrix.data * scale) ** 2, matrix.indices, matrix.indptr), matrix.shape)
    return squares @ np.ones(matrix.shape[1])
