"""`minimal_indices`: the degrees of the null vectors of a singular or rectangular P."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..core.budget import Budget
from ..diagnosis.limits import UndecidedError
from ..diagnosis.minimal_indices import right_and_left_indices
from ..diagnosis.terms import listed
from ..polynomials.checks import checked_matrices, working_dtype
from ..polynomials.polynomial import as_array
from ..polynomials.stored import StoredMatrix
from ..runtime.errors import InputError, warn
from ..runtime.memory import MemoryLimit, require_memory, resolve_limit
from ..runtime.types import Matrix
from .checks import non_negative
from .diagnosis import diagnose, entries_and_errors

_DENSE_COPIES = 30  # numbers for each entry of P: the list of terms, and P at a point with its factors


class MinimalIndices(NamedTuple):
    right: list[int]
    left: list[int]


def minimal_indices(
    P: Any,
    *,
    precision: float | None = None,
    zero_below: float | None = None,
    rng: int | np.random.Generator | None = 0,
    time_limit: float | None = None,
    memory_limit: MemoryLimit = None,
) -> MinimalIndices:
    """The degrees of minimal polynomial bases of the right and left null spaces of P, in any units.

    It is dense: an index e takes e SVDs, of up to e times the size of P. That is slow past 3,000 rows.

    Parameters
    ----------
    P, precision, zero_below, rng, time_limit, memory_limit
        As for `diagnose`, which gives the rank. P may be rectangular, an operator, or `result.polynomial`.

    Returns
    -------
    named tuple (right, left)
        Ascending lists, of q − rank and p − rank degrees for a p×q polynomial. A regular P has none.

    Raises
    ------
    InputError
        If the rank is undecided, the singular values that decide an index have no clear gap, or the next SVD
        would pass `time_limit`.
    MemoryLimitError
        If the next dense matrix would not fit.

    Examples
    --------
    The null space of [λ², λ, 0] is spanned by (0, 0, 1) and (1, −λ, 0).

    >>> minimal_indices([[[0, 0, 0]], [[0, 1, 0]], [[1, 0, 0]]])
    MinimalIndices(right=[0, 1], left=[])
    """
    seconds = math.inf if time_limit is None else non_negative("time_limit", time_limit)
    budget = Budget(resolve_limit(memory_limit), seconds)
    given = checked_matrices(P, square=False)
    needed = _DENSE_COPIES * len(given) * math.prod(given[0].shape) * working_dtype(given).itemsize
    require_memory(
        needed,
        budget.memory_limit,
        "finding the minimal indices densely",
        "diagnose gives the rank of a large sparse P",
    )
    given = [_with_entries(matrix) for matrix in given]
    found = diagnose(
        given,
        margin=False,
        precision=precision,
        zero_below=zero_below,
        rng=rng,
        time_limit=time_limit,
        memory_limit=memory_limit,
    )
    doubts = [found.doubts[kind] for kind in ("digits", "residue") if kind in found.doubts]
    try:
        if found.rank is None:
            raise UndecidedError("; ".join(doubts or [found.reason]))
        for sentence in doubts:
            warn(sentence)
        matrices, errors, budget = entries_and_errors(given, precision, zero_below, budget)
        terms, budget = listed(matrices, budget, errors)
        return MinimalIndices(*right_and_left_indices(terms, found.shape, found.rank, budget))
    except UndecidedError as reason:
        raise InputError(f"the minimal indices are undecided: {reason}") from None


def _with_entries(matrix: Matrix) -> Matrix:
    is_operator = isinstance(matrix, LinearOperator) and not isinstance(matrix, StoredMatrix)
    return as_array(matrix) if is_operator else matrix
