"""P as a list of its nonzero terms p·λᵏ, and the block triangular form of their pattern.

The equations are put in the order of a maximum matching, so that equation i goes with variable i, and the two
make *place* i. The strong components of the graph with an edge from i to j for each term at (i, j) are then
the diagonal blocks of a block triangular form. det P is the product of their determinants, whatever the terms
between them. A rectangular P is made square by zero rows or columns.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from ..core.budget import Budget
from ..linalg.cost import streaming_seconds
from ..polynomials.checks import working_dtype
from ..polynomials.csr import canonical_csr
from ..runtime.rounding import PRODUCT_ROUNDING
from ..runtime.types import Array, Matrix
from .limits import after_holding, require_space, require_time
from .matching import matched_rows, pattern

_ALWAYS_DENSE = 200  # rows; LAPACK then takes less time than SuperLU takes to set up, and nothing is compiled
_DENSE_FILL = 0.25  # terms for each position, from which sparse factors would be full
_TERM_COPIES = 12  # numbers held for each term: it and its indices, two selections, and P at a point
_DENSE_COPIES = 2  # of a dense matrix: it and its factors, or its moduli


@dataclass(frozen=True)
class Terms:
    size: int
    powers: Array
    rows: Array
    columns: Array
    values: Array
    is_dense: bool
    """Whether to factorize densely, however few the terms are."""
    fractions: Array | float = 1.0
    """Where a term is known only against a larger size, `values` has that size, and this the term over it."""
    spreads: Array | float = 1.0
    """How freely each term may change, over its size."""
    rounding: float = PRODUCT_ROUNDING
    """The size of the random error in each term, over its size."""
    precision: Array | float = 0.0
    """A bound on a further relative error in each term, which need not be random."""

    def by_power(self) -> list[slice]:
        """The terms are listed in ascending powers."""
        cuts = np.searchsorted(self.powers, np.arange(self.powers.max(initial=0) + 2))
        return [slice(start, stop) for start, stop in pairwise(cuts)]

    def at(self, selection: Array) -> "Terms":
        kept: dict[str, Any] = {
            name: array[selection] for name, array in vars(self).items() if np.ndim(array)
        }
        return replace(self, **kept)

    def where(self, is_kept: Array) -> "Terms":
        return self if is_kept.all() else self.at(is_kept)

    def among(self, is_kept: Array, is_row_kept: Array | None = None) -> "Terms":
        """The submatrix on those places, or on those columns and as many rows, numbered anew."""
        is_row_kept = is_kept if is_row_kept is None else is_row_kept
        if is_kept.all() and is_row_kept.all():
            return self
        kept = self.where(is_row_kept[self.rows] & is_kept[self.columns])
        rows, columns = (np.cumsum(is_row_kept) - 1)[kept.rows], (np.cumsum(is_kept) - 1)[kept.columns]
        return replace(kept, size=int(is_kept.sum()), rows=rows, columns=columns)

    @property
    def is_held_dense(self) -> bool:
        return self.is_dense or self.size <= _ALWAYS_DENSE or len(self.values) >= _DENSE_FILL * self.size**2

    def matrix(self, values: Array) -> Matrix:
        """The sum of the terms, with these values in place of theirs."""
        return self.assembled(self.rows, self.columns, values)

    def assembled(self, rows: Array, columns: Array, values: Array) -> Matrix:
        """A matrix with any entries, of the size and storage of the terms' own."""
        if not self.is_held_dense:
            return sp.csr_array((values, (rows.astype(np.int32), columns.astype(np.int32))), (self.size,) * 2)
        total = np.zeros(self.size**2, values.dtype)
        np.add.at(total, rows.astype(np.int64) * self.size + columns, values)
        return total.reshape(self.size, self.size)

    def require_dense(self, count: int, dtype: np.dtype, budget: Budget) -> None:
        """Room for that many matrices of this size, if they are dense."""
        if self.is_held_dense:
            needed = count * _DENSE_COPIES * self.size**2 * dtype.itemsize
            require_space(budget, needed, "a dense factorization")


class BlockForm(NamedTuple):
    terms: Terms
    equations: Array
    """The input's row that each row of `terms` is."""
    blocks: Array
    """The diagonal block of each place, numbered from 0."""
    is_unmatched: Array
    """Whether the variable got no equation, and so shares its place with an equation that was left over."""

    def diagonal_blocks(self) -> Terms:
        return self.terms.where(self.blocks[self.terms.rows] == self.blocks[self.terms.columns])

    def reach(self, is_source: Array) -> tuple[Array, Array]:
        """Which places have a path to a source, and which have one from a source."""
        graph = pattern(self.terms.rows, self.terms.columns, self.terms.size)
        sources = np.flatnonzero(is_source)
        to, away = (dijkstra(g, indices=sources, unweighted=True, min_only=True) for g in (graph.T, graph))
        return np.isfinite(to), np.isfinite(away)


def block_form(terms: Terms, budget: Budget) -> BlockForm:
    graph = pattern(terms.rows, terms.columns, terms.size)
    equations = matched_rows(graph, budget)
    is_unmatched, is_left_over = equations < 0, np.ones(terms.size, bool)
    is_left_over[equations[~is_unmatched]] = False
    equations[is_unmatched] = np.flatnonzero(is_left_over)
    terms = replace(terms, rows=np.argsort(equations).astype(np.int32)[terms.rows])
    blocks = connected_components(graph[equations], connection="strong")[1]
    return BlockForm(terms, equations, blocks, is_unmatched)


def listed(
    matrices: Sequence[Matrix], budget: Budget, precisions: Sequence[Array] = ()
) -> tuple[Terms, Budget]:
    """The terms, and the budget that is left beside them.

    `precisions` go with the `data` of canonical CSR matrices. Dense matrices are also factorized densely,
    which spares them the compilation that a first sparse factorization takes.
    """
    size, dtype = max(matrices[0].shape), working_dtype(list(matrices))
    count = sum(P.nnz if sp.issparse(P) else np.count_nonzero(P) for P in matrices)
    numbers = _TERM_COPIES * (count + size)
    budget = after_holding(budget, numbers * dtype.itemsize, "the list of entries")
    require_time(budget, streaming_seconds(numbers, np.dtype(float)), "listing the entries")
    parts = []
    for power, P in enumerate(matrices):
        if sp.issparse(P):
            P = canonical_csr(P, dtype)
            rows, columns, values = np.repeat(np.arange(P.shape[0]), np.diff(P.indptr)), P.indices, P.data
        else:
            rows, columns = np.nonzero(P)
            values = P[rows, columns]
        parts.append((np.full(len(rows), power), rows, columns, values))
    *indices, entries = zip(*parts, strict=True)
    powers, all_rows, all_columns = (np.concatenate(part, dtype=np.int32) for part in indices)
    is_dense = not sp.issparse(matrices[0])
    terms = Terms(size, powers, all_rows, all_columns, np.concatenate(entries, dtype=dtype), is_dense)
    if any(map(np.any, precisions)):
        terms = replace(terms, precision=np.concatenate(precisions))
    return terms.where(terms.values != 0), budget


def over_sizes(matrices: Sequence[Matrix], sizes: Terms) -> Array:
    """The entries of the CSR matrices where `sizes` has a term, over that term."""
    places = zip(matrices, sizes.by_power(), strict=False)
    entries = [matrix[sizes.rows[own], sizes.columns[own]] for matrix, own in places if own.stop > own.start]
    return np.concatenate([np.zeros(0), *entries]) / sizes.values


def known_against(sizes: Terms, matrices: Sequence[Matrix]) -> Terms:
    """The terms of the CSR matrices, whose errors are relative to those sizes."""
    fractions = over_sizes(matrices, sizes)
    return replace(sizes, values=sizes.values.astype(fractions.dtype), fractions=fractions)
