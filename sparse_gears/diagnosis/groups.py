"""The null vectors of least support, and the equations or variables in each.

With C, I and J as in `completion.py`, the columns of C⁻¹ at I are the null vectors of A that are 1 at one of
the pivots J and 0 at the others. So separate faults fall apart. An entry belongs to the group of its pivot if
it is well above what the errors in A could make of a zero, which does not depend on the units.
"""

from typing import NamedTuple

import numpy as np

from ..core.budget import Budget
from ..runtime.types import Array
from .completion import BLOCK_COPIES, WIDEST, Completion
from .limits import require_space, require_time, solve_seconds
from .refinement import SOLVES_WITH_ERRORS, solve_with_errors
from .units import ValueAtPoint
from .verdict import BY_COEFFICIENT, has_residual

_SIGNIFICANT = 10  # times its estimated error, for an entry of a null vector
_MEMBER_BYTES = 100  # for each member of a group: a Python integer, in several lists, and any label


class NullSpace(NamedTuple):
    groups: list[Array]
    """The support of each basis vector: its pivot, and then the others from the largest down."""
    sizes: Array
    """For each place, its largest share of any basis vector."""
    is_constant: bool
    """Whether each coefficient annuls it."""
    is_full: bool
    """Whether no entry was taken for noise."""


class NullSpaces(NamedTuple):
    rows: Array
    columns: Array
    left: NullSpace
    right: NullSpace


def null_spaces(
    at: ValueAtPoint, completion: Completion, rng: np.random.Generator, budget: Budget
) -> NullSpaces | None:
    """None if A does not annul them, because a pivot stood for a singular value that is merely small."""
    right = null_space(at, completion, False, rng, budget)
    left = right and null_space(at, completion, True, rng, budget)
    return NullSpaces(completion.rows, completion.columns, left, right) if left and right else None


def null_space(
    at: ValueAtPoint,
    completion: Completion,
    adjoint: bool,
    rng: np.random.Generator,
    budget: Budget,
) -> NullSpace | None:
    """The right one, or with `adjoint` the left."""
    terms, (rows, columns, factors) = at.terms, completion
    C = at.A + terms.assembled(rows, columns, np.ones(len(rows)))
    errors, precision = (
        terms.matrix(abs(at.values) * (terms.rounding + terms.precision)),
        np.max(terms.precision, initial=0),
    )
    if adjoint:
        rows, columns = columns, rows
    A, E = (at.A[:, rows].conj().T, at.E[:, rows].T) if adjoint else (at.A[rows], at.E[rows])
    # An empty row or column, such as those that make P square, is a group by itself.
    is_empty = at.E.sum(axis=1 if adjoint else 0)[columns] == 0
    groups, solved = list(columns[is_empty, None]), np.flatnonzero(~is_empty)
    sizes, is_constant, is_full = np.zeros(terms.size), True, True
    sizes[columns[is_empty]] = 1
    for first in range(0, len(solved), WIDEST):
        own = solved[first : first + WIDEST]
        held = 2 * _MEMBER_BYTES * sum(map(len, groups))
        require_space(budget, held + BLOCK_COPIES * terms.size * len(own) * C.dtype.itemsize, "the groups")
        require_time(
            budget, solve_seconds(factors, SOLVES_WITH_ERRORS * (len(solved) - first)), "finding the groups"
        )
        B = np.zeros((terms.size, len(own)))
        B[rows[own], np.arange(len(own))] = 1
        X, noise = solve_with_errors(C, errors, factors, B, rng, adjoint)
        if not np.isfinite(noise).all():
            return None
        # All that the errors leave of AX gathers in the pivot rows, and spreads from there into X.
        residuals = abs(A @ X)
        if not precision and np.any(residuals > _SIGNIFICANT**2 * (E @ noise)):
            return None
        is_noise = (abs(X) <= _SIGNIFICANT * noise) & (X != 0)
        is_noise[columns] = False
        is_full = is_full and not is_noise.any()
        X[is_noise], X[columns] = 0, B[rows]
        tolerance = BY_COEFFICIENT * terms.rounding + _SIGNIFICANT * (residuals.max(axis=0) + precision)
        is_constant = is_constant and not any(
            has_residual(P, entries, X, tolerance, adjoint).any() for P, entries in at.coefficients
        )
        shares = abs(X) / abs(X).max(axis=0)
        sizes = np.maximum(sizes, shares.max(axis=1))
        shares[columns[own], np.arange(len(own))] = np.inf
        groups += [by_size(vector) for vector in shares.T]
    return NullSpace(groups, sizes, is_constant, is_full)


def by_size(sizes: Array) -> Array:
    """The places of those that are not zero, from the largest down."""
    places = np.flatnonzero(sizes)
    rounded = sizes[places].astype(np.float32)  # so that rounding errors do not order equals
    return places[np.argsort(-rounded, kind="stable")]
