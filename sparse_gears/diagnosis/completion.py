"""The lost directions of A = P(λ), by a rank-completing perturbation.

Block inverse iteration with the factors of A gives bases X and Y of its null spaces. A pivoted QR of each
picks k columns J and k rows I, on which they are best conditioned. Then

    C = A + Σ eᵢeⱼᵀ,    over the pairs (i, j) of I and J,

is nonsingular, which iterative refinement confirms in any units. That proves rank A ≥ m − k. Solves with C
need only the factors of A. C itself is factorized only if directions are still missing, as when there are
very many, or when one null vector hides another.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..core.budget import Budget
from ..linalg.cost import flop_seconds
from ..runtime.types import Array, Matrix
from .limits import PatternFactorizer, Solver, require_space, require_time, solve_seconds
from .refinement import SOLVES_WITH_ERRORS, nearby_factors, refinement_converges
from .units import ValueAtPoint

_FIRST_WIDTH, _GROWTH = 4, 4  # of the block; a few columns take little longer to solve for than one
WIDEST = 256  # columns, beyond which a QR of the block takes longer than new factors
BLOCK_COPIES = 10  # of a block, in its solves, products and QR
_NULL = 3  # times the error in the entries, for a residual, or the least residual if that is larger


class Completion(NamedTuple):
    rows: Array
    columns: Array
    factors: Solver
    """Of C."""


class _Updated:
    """Solves with C by the factors of A, given null bases that are the identity at the pivots.

    Cx = b gives x_J = Yᴴb. What is left of b is in the range of A, so its solution is not large, and nothing
    cancels as it would in Woodbury's formula.
    """

    def __init__(self, factors: Solver, X: Array, Y: Array, rows: Array, columns: Array) -> None:
        self._factors, self.entry_count = factors, factors.entry_count + X.size + Y.size
        X, Y = X @ np.linalg.inv(X[columns]), Y @ np.linalg.inv(Y[rows])
        self._sides = {False: (X, Y, rows, columns), True: (Y, X, columns, rows)}

    def solve(self, block: Array, adjoint: bool = False) -> Array:
        X, Y, rows, columns = self._sides[adjoint]
        at_pivots = Y.conj().T @ block
        consistent = block.astype(at_pivots.dtype)
        consistent[rows] -= at_pivots
        solution = self._factors.solve(consistent, adjoint)
        return solution + X @ (at_pivots - solution[columns])


def completed(
    at: ValueAtPoint, most: int, rng: np.random.Generator, budget: Budget, factors: Solver | None
) -> Completion | None:
    """None if that takes over `most` pivots, or fails. `factors` are those of A, if they are at hand."""
    terms = at.terms
    rows, columns, one_block = np.zeros(0, int), np.zeros(0, int), np.zeros(terms.size, int)
    F = terms.matrix(abs(at.values) * terms.precision) if np.any(terms.precision) else None
    width = _FIRST_WIDTH
    while True:
        factors = factors or factorized(at, rows, columns, rng, budget)
        if factors is None:
            return None
        ones = terms.assembled(rows, columns, np.ones(len(rows)))
        C = at.A + ones
        is_regular = refinement_converges(C, at.E + ones, terms.rounding, one_block, factors, rng, budget)[0]
        if is_regular and F is None:
            return Completion(rows, columns, factors)
        if isinstance(factors, _Updated):
            factors = None
            continue

        widest = min(most - len(rows) + 1, terms.size, WIDEST)
        while True:
            width = min(width, widest)
            X, Y = _null_bases(C, F, terms.rounding, factors, width, not is_regular, rng, budget)
            if X.shape[1] < width or width == widest:
                break
            width *= _GROWTH
        count = len(rows) + X.shape[1]
        if count == len(rows) or count > most:
            return Completion(rows, columns, factors) if is_regular and count <= most else None
        # Work whose result could not be used is given up early.
        require_time(budget, solve_seconds(factors, SOLVES_WITH_ERRORS * count), "finding the groups")
        new_rows, new_columns = _pivots(Y), _pivots(X)
        rows, columns = np.r_[rows, new_rows], np.r_[columns, new_columns]
        if X.shape[1] == WIDEST:
            factors = None
        else:
            factors = _Updated(factors, X, Y, new_rows, new_columns)
            F = None  # One pivot holds a large mesh so weakly that C might seem singular to a few digits.


def factorized(
    at: ValueAtPoint, rows: Array, columns: Array, rng: np.random.Generator, budget: Budget
) -> Solver | None:
    """C for these pivots, with a random diagonal at the level of rounding, since it may still be singular."""
    terms, places = at.terms, np.arange(at.terms.size)
    C = at.A + terms.assembled(rows, columns, np.ones(len(rows)))
    shift = terms.assembled(places, places, rng.uniform(-1, 1, terms.size))
    return nearby_factors(C, shift, terms, PatternFactorizer(budget))


def _null_bases(
    C: Matrix,
    F: Matrix | None,
    rounding: float,
    factors: Solver,
    width: int,
    is_singular: bool,
    rng: np.random.Generator,
    budget: Budget,
) -> tuple[Array, Array]:
    """Those of the least `width` right and left singular vectors whose residuals the errors account for."""
    size, purpose = C.shape[0], "finding the null vectors"
    require_space(budget, BLOCK_COPIES * size * width * C.dtype.itemsize, purpose)
    require_time(
        budget, solve_seconds(factors, 4 * width) + flop_seconds(20 * size * width**2, C.dtype), purpose
    )
    X = Y = rng.standard_normal((size, width))
    for adjoint in False, True, False, True:
        X, image = Y, factors.solve(Y, adjoint)
        if not np.isfinite(image).all():
            return X[:, :0], Y[:, :0]
        Y, R = scipy.linalg.qr(image, mode="economic", check_finite=False)
    U, _, Vh = np.linalg.svd(R)
    X, Y = X @ Vh.conj().T, Y @ U
    residuals = np.maximum(np.linalg.norm(C @ X, axis=0), np.linalg.norm(C.T @ Y.conj(), axis=0))
    tolerances = _NULL * max(rounding, residuals.min() if is_singular else 0)
    if F is not None:
        tolerances = tolerances + (abs(Y) * (F @ abs(X))).sum(axis=0) * _NULL / 2
    return X[:, residuals <= tolerances], Y[:, residuals <= tolerances]


def _pivots(basis: Array) -> Array:
    """Of equally good ones the last is taken, so that rounding errors do not choose."""
    basis = basis * np.linspace(1, 1 + 1e-6, len(basis))[:, None]
    return scipy.linalg.qr(basis.T, mode="r", pivoting=True, check_finite=False)[1][: basis.shape[1]]
