"""Is P singular, to the errors in its entries?

It is not if its first or last coefficient has a dominant diagonal, as the I in A − λI does. It is if its
pattern has no perfect matching. Otherwise it is regular if each diagonal block of its block triangular form
is nonsingular at some point, so a sound model costs one factorization. A block is singular if each
coefficient annuls the null vector that this factorization gives, as for a floating node or pressure.
Failing that, it counts as singular if it is so at every point tried, in both the given and the fitted units.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.budget import Budget
from ..linalg.cost import streaming_seconds
from ..runtime.rounding import SOLVE_ROUNDING
from ..runtime.types import Array, Matrix
from .limits import PatternFactorizer, UndecidedError, require_space, require_time
from .refinement import Trial, has_steady_determinant, trial, weakest_directions
from .terms import BlockForm, Terms, block_form, listed
from .units import largest, trial_points

# A residual counts as zero up to these multiples of the error in the entries.
_AT_THE_POINT = 30  # about where refinement stops converging
BY_COEFFICIENT = 1000  # a null vector also has the errors of the other coefficients, times a condition number
_HIDDEN = 1e-3  # of the coefficients on either side; only far smaller terms can escape all points


class Verdict(NamedTuple):
    singular: bool | None
    """None if undecided."""
    reason: str


REGULAR = Verdict(False, "det P(λ) is not zero, and rounding errors in the entries cannot make it so")
SINGULAR = Verdict(True, "P(λ) is singular to rounding error, whatever λ")


def verdict(matrices: Sequence[Matrix], rng: np.random.Generator, budget: Budget) -> Verdict:
    """For square P₀, …, P_d of doubles, all CSR or all dense, which are not modified.

    No piece of the work takes more than the budget's allowance. There are some twenty at most.
    """
    try:
        if has_dominant_end(matrices, budget):
            return REGULAR
        terms, budget = listed(matrices, budget)
        return verdict_on(terms, rng, budget)
    except (UndecidedError, MemoryError) as reason:
        return Verdict(None, str(reason) or "out of memory")


def verdict_on(terms: Terms, rng: np.random.Generator, budget: Budget) -> Verdict:
    form = block_form(terms, budget)
    if form.is_unmatched.any():
        return Verdict(True, "whatever its nonzero entries, no equation is left for some of its variables")
    return SINGULAR if faulty_places(form, rng, budget)[0].any() else REGULAR


def has_dominant_end(matrices: Sequence[Matrix], budget: Budget, precision: float = 0.0) -> bool:
    for end in matrices[-1], matrices[0]:
        diagonal = abs(end.diagonal())
        if diagonal.all():
            require_time(budget, streaming_seconds(end.size, end.dtype), "summing the rows")
            require_space(budget, 2 * end.size * end.dtype.itemsize, "summing the rows")
            if np.all(abs(end).sum(axis=1) < (2 - SOLVE_ROUNDING - 2 * precision) * diagonal):
                return True
    return False


def faulty_places(form: BlockForm, rng: np.random.Generator, budget: Budget) -> tuple[Array, Trial | None]:
    """For each place, whether its diagonal block is singular; and the first trial, if it showed all that."""
    is_faulty = np.bincount(form.blocks, form.is_unmatched)[form.blocks] > 0
    is_open, diagonal_blocks = ~is_faulty, form.diagonal_blocks()
    if not is_open.any():
        return is_faulty, None
    terms, factorize = diagonal_blocks.among(is_open), PatternFactorizer(budget)
    for count, point in enumerate(trial_points(diagonal_blocks, rng, budget)):
        blocks = form.blocks[is_open]
        tried = trial(terms, blocks, point.among(is_open), factorize, rng, budget)
        is_settled = tried.is_regular[blocks]
        if count < 2 and not is_settled.all():  # once in each kind of units
            is_constant, terms = _by_null_vectors(tried, blocks, rng, budget)
            is_faulty[is_open] = is_constant[blocks] & ~is_settled
            is_settled |= is_constant[blocks]
        if is_settled.all():
            return is_faulty, tried if count == 0 else None
        if is_settled.any():
            is_open[is_open] = ~is_settled
            terms, factorize = terms.among(~is_settled), PatternFactorizer(budget)
        if count == 1:
            central_point = point
        del tried  # The next factors need the memory.
    blocks = form.blocks[is_open]
    is_steady = has_steady_determinant(terms, blocks, central_point.among(is_open), rng, budget)
    is_faulty[is_open] = ~is_steady[blocks]
    return is_faulty, None


def _by_null_vectors(
    tried: Trial, blocks: Array, rng: np.random.Generator, budget: Budget
) -> tuple[Array, Terms]:
    """Whether each block has a constant null vector on either side, and the terms to go on with."""
    at, terms, block_count = tried.at, tried.at.terms, len(tried.is_regular)
    is_constant = np.zeros(block_count, bool)
    if tried.factors is None:
        return is_constant, terms
    x, y, _ = weakest_directions(at.E, blocks, tried.factors, rng, budget)
    imprecision = 2 * np.max(terms.precision)
    at_the_point = _AT_THE_POINT * terms.rounding + imprecision
    by_coefficient = BY_COEFFICIENT * terms.rounding + imprecision

    def annuls(A: Matrix, sizes: Matrix, vector: Array, tolerance: float) -> Array:
        fails = has_residual(A, sizes, vector, tolerance, adjoint=vector is y)[:, 0]
        return np.bincount(blocks, fails) == 0

    annuls_both = np.ones((block_count, len(at.coefficients)), bool)
    for vector in x, y:
        # Noise in place of a zero would fail the tests in the rows that meet only zeros.
        moduli = abs(vector[:, 0])
        peaks = largest(moduli, blocks, block_count)
        vector[moduli < at_the_point**0.5 * peaks[blocks]] = 0
        by_power = np.column_stack([annuls(P, sizes, vector, by_coefficient) for P, sizes in at.coefficients])
        is_constant |= (peaks > 0) & annuls(at.A, at.E, vector, at_the_point) & by_power.all(axis=1)
        annuls_both &= by_power

    groups, weights = (blocks[terms.rows], terms.powers), np.zeros(annuls_both.shape)
    np.add.at(weights, groups, abs(y[terms.rows, 0] * at.values * x[terms.columns, 0]))
    return is_constant, replace(terms, values=terms.values * _magnifications(weights, annuls_both)[groups])


def _magnifications(weights: Array, annuls_both: Array) -> Array:
    """For each block and power, given |y|ᵀ|λᵏPₖ||x| and whether Pₖ annuls both null vectors.

    In (1 + λ²)A + 10⁻¹⁴λB, the term in B is under the rounding of the others at every point, and yet no small
    change of them makes up for it. So coefficients that do not annul the vectors, and lie between far larger
    ones that do, are scaled up together. A true null vector stays one.
    """
    annulling, others = np.where(annuls_both, weights, 0), np.where(annuls_both, 0, weights)
    below = np.maximum.accumulate(annulling, axis=1)
    above = np.maximum.accumulate(annulling[:, ::-1], axis=1)[:, ::-1]
    is_hidden = others.any(axis=1) & np.all(others <= _HIDDEN * np.minimum(below, above), axis=1)
    scales = np.ones(len(weights))
    scales[is_hidden] = annulling[is_hidden].max(axis=1) / others[is_hidden].max(axis=1)
    return np.where(annuls_both, 1, scales[:, None])


def has_residual(A: Matrix, sizes: Matrix, X: Array, tolerance: Array | float, adjoint: bool) -> Array:
    """For each entry of AX or AᴴX, whether it is more than cancellation leaves."""
    if adjoint:
        A, sizes, X = A.T, sizes.T, X.conj()
    return abs(A @ X) > tolerance * (sizes @ abs(X))
