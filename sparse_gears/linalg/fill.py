"""The size of a sparse Cholesky factor L, before it is computed. SuperLU cannot be asked for that."""

import numpy as np

from ..runtime.types import Array
from .jit import jit


@jit
def factor_column_counts(indptr: Array, indices: Array, most: int) -> Array:
    """The entries below the diagonal in each column of L; empty as soon as there are over `most` in all.

    Row i of L holds the nodes on the paths from the entries of row i of the symmetric matrix up to i, in the
    elimination tree. That tree is built on the way: a column's parent is the first row that reaches it.
    """
    size = len(indptr) - 1
    counts, parent, reached_by = np.zeros(size, np.int64), np.full(size, -1), np.full(size, -1)
    total = 0
    for row in range(size):
        for entry in range(indptr[row], indptr[row + 1]):
            node = np.int64(indices[entry])
            while node < row and reached_by[node] != row:
                reached_by[node] = row
                counts[node] += 1
                total += 1
                if parent[node] < 0:
                    parent[node] = row
                node = parent[node]
        if total > most:
            return counts[:0]
    return counts
