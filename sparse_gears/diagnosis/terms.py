"""P as a list of its nonzero terms p·λᵏ, and the block triangular form of their pattern.

The equations are put in the order of a maximum matching, so that equation i goes with variable i. The strong
components of the graph with an edge from i to j for each term at (i, j) are then the diagonal blocks of a
block triangular form. det P is the product of their determinants, whatever the terms between them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from ..linalg.cost import streaming_seconds
from ..runtime.rounding import PRODUCT_ROUNDING
from ..runtime.types import Array, Matrix
from .effort import Effort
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
    """The error in each term, over its size."""

    def where(self, is_kept: Array) -> "Terms":
        if is_kept.all():
            return self
        kept: dict[str, Any] = {name: array[is_kept] for name, array in vars(self).items() if np.ndim(array)}
        return replace(self, **kept)

    def among(self, is_kept: Array) -> "Terms":
        """The principal submatrix on those equations and variables, numbered anew."""
        if is_kept.all():
            return self
        kept, place = self.where(is_kept[self.rows] & is_kept[self.columns]), np.cumsum(is_kept) - 1
        return replace(kept, size=int(is_kept.sum()), rows=place[kept.rows], columns=place[kept.columns])

    @property
    def is_held_dense(self) -> bool:
        return self.is_dense or self.size <= _ALWAYS_DENSE or len(self.values) >= _DENSE_FILL * self.size**2

    def matrix(self, values: Array) -> Matrix:
        """The sum of the terms, with these values in place of theirs."""
        if not self.is_held_dense:
            return sp.csr_array((values, (self.rows, self.columns)), (self.size, self.size))
        total = np.zeros(self.size**2, values.dtype)
        np.add.at(total, self.rows.astype(np.int64) * self.size + self.columns, values)
        return total.reshape(self.size, self.size)

    def require_dense(self, count: int, dtype: np.dtype, effort: Effort) -> None:
        """Room for that many matrices of this size, if they are dense."""
        if self.is_held_dense:
            effort.require(count * _DENSE_COPIES * self.size**2 * dtype.itemsize, "a dense factorization")


class BlockForm(NamedTuple):
    terms: Terms
    equations: Array
    """The input's row that each row of `terms` is."""
    blocks: Array
    """The diagonal block of each row and column, numbered from 0."""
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


def block_form(matrices: Sequence[Matrix], effort: Effort, keep_dense: bool = True) -> BlockForm:
    """`keep_dense` spares dense input the sparse factorization, whose first use compiles."""
    return form_of(_listed(matrices, effort, keep_dense and not sp.issparse(matrices[0])), effort)


def sized_terms(
    sizes: Sequence[Matrix],
    matrices: Sequence[Matrix],
    freedom: Sequence[Matrix] | None,
    effort: Effort,
    rounding: float = PRODUCT_ROUNDING,
) -> Terms:
    """Those of the CSR `matrices`, wherever `sizes` has an entry."""
    terms = _listed(sizes, effort, is_dense=False)
    cuts = np.searchsorted(terms.powers, np.arange(1, len(sizes)))
    places = list(zip(np.split(terms.rows, cuts), np.split(terms.columns, cuts), strict=True))

    def over_sizes(parts: Sequence[Matrix]) -> Array:
        found = [part[at] for part, at in zip(parts, places, strict=True) if len(at[0])]
        return np.concatenate([np.zeros(0), *found]) / terms.values

    fractions, spreads = over_sizes(matrices), 1.0 if freedom is None else over_sizes(freedom)
    values = terms.values.astype(fractions.dtype)
    return replace(terms, values=values, fractions=fractions, spreads=spreads, rounding=rounding)


def form_of(terms: Terms, effort: Effort) -> BlockForm:
    graph = pattern(terms.rows, terms.columns, terms.size)
    equations = matched_rows(graph, effort)
    is_unmatched, is_left_over = equations < 0, np.ones(terms.size, bool)
    is_left_over[equations[~is_unmatched]] = False
    equations[is_unmatched] = np.flatnonzero(is_left_over)
    terms = replace(terms, rows=np.argsort(equations).astype(np.int32)[terms.rows])
    blocks = connected_components(graph[equations], connection="strong")[1]
    return BlockForm(terms, equations, blocks, is_unmatched)


def _listed(matrices: Sequence[Matrix], effort: Effort, is_dense: bool) -> Terms:
    size, dtype = matrices[0].shape[0], np.dtype(complex if any(map(np.iscomplexobj, matrices)) else float)
    count = sum(P.nnz if sp.issparse(P) else np.count_nonzero(P) for P in matrices)
    effort.hold(_TERM_COPIES * (count + size) * dtype.itemsize, "the list of entries")
    effort.spend(streaming_seconds(_TERM_COPIES * (count + size), np.dtype(float)), "listing the entries")
    parts = []
    for power, P in enumerate(matrices):
        if not sp.issparse(P):
            rows, columns = np.nonzero(P)
            values = P[rows, columns]
        else:
            if not P.has_canonical_format:
                (P := P.copy()).sum_duplicates()
            rows, columns, values = np.repeat(np.arange(size), np.diff(P.indptr)), P.indices, P.data
        parts.append((np.full(len(rows), power), rows, columns, values))
    *indices, entries = zip(*parts, strict=True)
    powers, all_rows, all_columns = (np.concatenate(part, dtype=np.int32) for part in indices)
    terms = Terms(size, powers, all_rows, all_columns, np.concatenate(entries, dtype=dtype), is_dense)
    return terms.where(terms.values != 0)
