"""Choosing the bounds that the size and the rank allow."""

import numpy as np

from ...coefficients.protocol import Coefficients
from ...runtime.threads import blas_threads
from .bound import NO_BOUND, MisfitBound, highest
from .dense import dense_bound, dense_memory, dense_work, occupied_rows
from .leading import leading_bound, row_sum_bound
from .trailing import trailing_bound

# In about seconds: dense decompositions come first up to one figure, and as a last resort up to the other.
_QUICK_DENSE = 2
_SLOW_DENSE = 40
_BLOCK_RATIO = 12  # of rows to columns, under which a block iteration is no cheaper than a dense one
_NEARLY_ALL = 1 - 5e-4  # S = 0 has misfit 1, so no bound could be much higher


def best_bound(K: Coefficients, rank: int, rng: np.random.Generator, memory_limit: int) -> MisfitBound:
    """The highest bound for the even `rank` that a bounded effort finds. It holds for complex S too."""
    rows = occupied_rows(K)
    if not K.norm or rank >= len(rows) - 1:
        return MisfitBound(0.0, True, "the skew part has this rank already")
    if not rank:
        return MisfitBound(1.0, True, "only zero has rank 0")
    work = dense_work(K, len(rows)) if dense_memory(K, len(rows)) <= memory_limit else np.inf
    is_middle_rank = _BLOCK_RATIO * min(rank, len(rows) - rank) > len(rows)
    if work <= (_SLOW_DENSE if is_middle_rank else _QUICK_DENSE):
        return dense_bound(K, rank, rows)
    cheap = row_sum_bound(K, rank) if K.has_entries else NO_BOUND
    if cheap.misfit >= _NEARLY_ALL:
        return cheap
    with blas_threads(1):
        iterate = leading_bound if 2 * rank <= len(rows) else trailing_bound
        estimate, is_sharp = iterate(K, rank, rng, memory_limit)
    if not is_sharp and work <= _SLOW_DENSE:
        return dense_bound(K, rank, rows)
    return highest(cheap, estimate)
