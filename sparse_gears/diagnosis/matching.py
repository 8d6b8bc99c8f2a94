"""Matchings of rows with columns: a largest one, and the scaling that gives one large entries."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra, maximum_bipartite_matching, maximum_flow

from ..core.budget import Budget
from ..linalg.sparse_lu import banded_order, ordering_seconds
from ..runtime.types import Array, Matrix
from .limits import require_time

_FEW_ROWS = 20  # too few for a search to go astray in; setting up a flow would take longer than the verdict


def pattern(rows: Array, columns: Array, size: int) -> Matrix:
    edges = rows.astype(np.int32, copy=False), columns.astype(np.int32, copy=False)
    return sp.csr_array((np.ones(len(rows), bool), edges), (size, size))


def matched_rows(graph: Matrix, budget: Budget) -> Array:
    """The row of each column in a maximum matching, or −1.

    SciPy's `maximum_bipartite_matching` can take minutes on a shuffled mesh. So this is Dinic's flow from a
    source through the rows and the columns to a sink. In a banded order its greedy first round does most.
    """
    size, count = graph.shape[0], graph.nnz
    on_diagonal = graph.diagonal()
    largest = min(np.count_nonzero(np.diff(graph.indptr)), np.count_nonzero(np.bincount(graph.indices)))
    if on_diagonal.sum() == largest:  # Each row, or each column, that is not empty has its diagonal entry.
        return np.where(on_diagonal, np.arange(size), -1)
    require_time(budget, ordering_seconds(count + size), "matching equations with variables")
    if size <= _FEW_ROWS:
        return maximum_bipartite_matching(graph)
    order = banded_order(sp.block_array([[None, graph], [graph.T, None]], format="csr"))
    row_order, column_order = order[order < size], order[order >= size] - size
    graph = graph[row_order][:, column_order].sorted_indices()
    source, sink = 2 * size, 2 * size + 1
    heads = np.concatenate([graph.indices + size, np.full(size, sink), np.arange(size)], dtype=np.int32)
    starts = np.r_[graph.indptr, count + 1 + np.arange(size), len(heads), len(heads)].astype(np.int32)
    network = sp.csr_array((np.ones(len(heads), np.int32), heads, starts), (sink + 1, sink + 1))
    flow = maximum_flow(network, source, sink).flow
    arcs = np.flatnonzero(flow.data[: flow.indptr[size]] > 0)
    rows = np.full(size, -1)
    rows[column_order[flow.indices[arcs] - size]] = row_order[flow.indptr.searchsorted(arcs, "right") - 1]
    return rows


def column_prices(rows: Array, columns: Array, costs: Array, size: int, budget: Budget) -> Array:
    """v such that, for some u, costsᵢⱼ + uᵢ − vⱼ is nowhere negative, and is 0 on a maximum matching.

    The costs are whole numbers from 0 up, one for each position. This is the Hungarian method: the shortest
    alternating paths from the unmatched rows are made free, until no more rows can be matched.
    """
    prices = np.zeros(size)
    while True:
        matched = matched_rows(pattern(rows[costs == 0], columns[costs == 0], size), budget)
        if matched.min() >= 0:
            return prices
        require_time(budget, ordering_seconds(len(rows) + size), "matching equations with variables")
        leads_on = matched[columns] >= 0
        steps = rows[leads_on].astype(np.int32), matched[columns[leads_on]].astype(np.int32)
        graph = sp.csr_array((costs[leads_on], steps), (size, size))
        to_rows = dijkstra(graph, indices=np.setdiff1d(np.arange(size), matched), min_only=True)
        to_columns = np.full(size, np.inf)
        np.minimum.at(to_columns, columns, to_rows[rows] + costs)
        if np.isinf(to_columns[matched < 0]).all():
            return prices
        farthest = to_columns[np.isfinite(to_columns)].max()
        to_rows, to_columns = np.minimum(to_rows, farthest), np.minimum(to_columns, farthest)
        costs, prices = costs + to_rows[rows] - to_columns[columns], prices + to_columns
