"""The kernel search in a window, so that a minimum in a few columns costs the same at any size.

An x that is zero outside some columns meets only the rows that those touch. They are cut out as a small
square polynomial, in which x is confined to the first columns. Its least change is that of all of P.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...core.problem import Problem
from ...linalg.cost import LARGEST_DENSE
from ...polynomials.dense import DenseCoefficients
from ...runtime.types import Array
from ...spectrum.metered import MeteredCoefficients, Side
from ...spectrum.workspace import window_memory
from .columns import Columns
from .constant import Resources
from .iterate import Record
from .null_spaces import NullSpaces
from .scaling import scaling_for
from .search import SURE_DEGREE, KernelSearch

_WIDTH = 48  # columns: some eight around each seed, and twice as many each time that the best window grows
_SECONDS = 0.3  # modelled, for each degree
_MOST_GAIN = 1e-4  # on the misfit of clearing a column; a rival that is nearer still is no local one


class LocalKernel(NamedTuple):
    misfit: float
    side: Side | None
    columns: Array
    x: Array
    """On those columns."""

    def kernel(self, size: int) -> Array:
        kernel = np.zeros((size, self.x.shape[1]), self.x.dtype)
        kernel[self.columns] = self.x
        return kernel


def local_kernel(
    problem: Problem,
    sides: Sequence[Side | None],
    highest_degree: int,
    tol: float,
    resources: Resources,
    rival_misfit: float,
) -> LocalKernel | None:
    """The best of degree 1 or more that the windows of a large sparse P have."""
    matrices = problem.K.matrices()
    is_sparse = matrices is not None and sp.issparse(matrices[0]) and problem.size > LARGEST_DENSE
    if not (is_sparse and problem.asks_singularity and 2 * window_memory(problem) <= resources.memory_limit):
        return None
    found = []
    for side in sides:
        columns = Columns(problem, MeteredCoefficients(problem.K, side))
        if rival_misfit < _MOST_GAIN * columns.least_cost:
            continue
        degrees, window = range(1, min(highest_degree, SURE_DEGREE) + 1), columns.grown(columns.seeds, _WIDTH)
        while len(window) > 1 and len(columns.rows_of(window)) > LARGEST_DENSE:
            window = window[: len(window) // 2]
        best = _best_in(problem, columns, window, degrees, None, tol, resources)
        while best and best.misfit < rival_misfit:
            peaks = best.columns[np.argsort(-np.linalg.norm(best.x, axis=1))[: len(best.columns) // 2]]
            window = columns.grown(peaks, 2 * len(best.columns))
            wider = _best_in(problem, columns, window, (), best.kernel(problem.size)[window], tol, resources)
            if not (wider and wider.misfit < (1 - tol) * best.misfit):
                break
            best = wider
        found += [best] if best else []
    return min(found, key=lambda each: each.misfit, default=None)


def _best_in(
    problem: Problem,
    columns: Columns,
    window: Array,
    degrees: Sequence[int],
    start: Array | None,
    tol: float,
    resources: Resources,
) -> LocalKernel | None:
    rows, width = columns.rows_of(window), len(window)
    if problem.mirror:  # the change has its mirror image in the window's own rows
        rows = np.r_[window, np.setdiff1d(rows, window)]
    if (size := max(len(rows), width)) > LARGEST_DENSE:
        return None
    small = np.zeros((problem.degree + 1, size, size), problem.K.dtype)
    for coefficient, part in zip(small, columns.slices(rows if problem.mirror else window), strict=True):
        coefficient[: len(rows), : part.shape[0]] = part[:, rows].toarray().T
    if not small.any():
        return None
    K = DenseCoefficients(list(small), problem.K.dtype, problem.K.structure)
    own = replace(problem, K=K, rank=size - (problem.size - problem.rank))
    record, null_spaces = Record(), NullSpaces(own, resources, width)
    search = KernelSearch(
        None if problem.structure == "skew" else "right", scaling_for(own), null_spaces, resources, record
    )
    record.turn_to(search.F)
    if start is not None:
        search.offer_given(np.pad(start, [(0, size - width), (0, 0)]))
    for degree in filter(search.allows, degrees):
        list(search.try_degree(degree, _SECONDS))
    if record.best:
        list(search.polish(tol, _SECONDS))
    if not (best := record.best):
        return None
    return LocalKernel(
        best.misfit * (own.norm / problem.norm) ** 2, columns.side, window, best.kernel[:width]
    )
