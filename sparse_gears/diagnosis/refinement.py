"""Ways to show which diagonal blocks of A = P(λ) are nonsingular beyond the errors in their entries.

With Â the product of the computed factors, iterative refinement for Ax = 0 is

    x ← x − Â⁻¹(Ax + δ·g∘E|x|),    with E = Σ |λ|ᵏ|Pₖ|, and new standard normal g at each step.

The term in δ stands for relative errors of that size in the entries. A null vector of A is left as it is,
whatever Â may be. So if a random x dies away, A is nonsingular, and stays so under such errors. Unlike the
least singular value, the rate at which x dies away does not depend on the units.

Entries that were cut to a few digits do not err at random, since equal entries err alike. If F bounds their
errors, A must also survive the worst signs: ρ(A⁻¹S₁FS₂) < 1 for all diagonal S₁ and S₂ of modulus 1.

Finally x can overflow, as for banded Toeplitz matrices, whose inverses may grow exponentially along the band.
Pivots taken on the diagonal do not. If their product hardly moves under the errors, det A is not zero.
"""

from typing import NamedTuple

import numpy as np

from ..core.budget import Budget
from ..runtime.types import Array, Matrix
from .limits import LU, PatternFactorizer, Solver, require_time, solve_seconds
from .terms import Terms
from .units import Point, ValueAtPoint, evaluated

_GAIN = 0.1  # of each step but the first, in which poor units can make x grow
_DIED_AWAY = 1e-8  # the chance that a random x has so little of a null vector is of this order
_AGREEMENT = _DIED_AWAY**0.5  # of two determinants with a third; noise agrees so well with that chance
_SIGN_STEPS = 3  # Hager's method mostly ends after two
_ERROR_PROBES = 3  # all of them fall short of a tenth of the true error with a chance of 10⁻³ or less
SOLVES_WITH_ERRORS = 3 + _ERROR_PROBES
"""What `solve_with_errors` takes for each column."""


class Trial(NamedTuple):
    point: Point
    at: ValueAtPoint
    factors: LU | None
    is_regular: Array
    """For each block."""


def trial(
    terms: Terms,
    blocks: Array,
    point: Point,
    factorize: PatternFactorizer,
    rng: np.random.Generator,
    budget: Budget,
) -> Trial:
    """`terms` lie within the diagonal blocks, and `blocks` gives each place's."""
    at = evaluated(terms, point, budget)
    factors = nearby_factors(
        at.A, terms.matrix(at.values * rng.uniform(-1, 1, len(at.values))), terms, factorize
    )
    if factors is None:
        return Trial(point, at, None, np.zeros(blocks.max() + 1, bool))
    is_regular = refinement_converges(at.A, at.E, terms.rounding, blocks, factors, rng, budget)
    if np.any(terms.precision):
        F = terms.matrix(abs(at.values) * terms.precision)
        is_regular &= ~(weakest_directions(F, blocks, factors, rng, budget)[2] >= 1)
    return Trial(point, at, factors, is_regular)


def nearby_factors(A: Matrix, change: Matrix, terms: Terms, factorize: PatternFactorizer) -> LU | None:
    """Of A plus a multiple of the change that is within rounding, since SuperLU stops at a zero pivot.

    A real change of a few units in the last place can cancel exactly. An imaginary one to a real A cannot.
    """
    return factorize(A + _GAIN * terms.rounding * change) or factorize(A + 1j * terms.rounding * change)


def refinement_converges(
    A: Matrix,
    E: Matrix,
    rounding: float,
    blocks: Array,
    factors: Solver,
    rng: np.random.Generator,
    budget: Budget,
) -> Array:
    """For each block."""
    x = rng.standard_normal((len(blocks), 2))  # two, lest one be lucky
    is_open = np.bincount(blocks) > 0
    norms, is_regular = np.full(len(is_open), np.inf), np.zeros_like(is_open)
    with np.errstate(all="ignore"):
        while is_open.any():
            require_time(budget, solve_seconds(factors, x.shape[1]), "solving with the factors")
            x = x - factors.solve(A @ x + rounding * rng.standard_normal(x.shape) * (E @ abs(x)))
            earlier, norms = norms, np.bincount(blocks, abs(x[:, 0]) + abs(x[:, 1]))
            is_regular |= is_open & (norms < _DIED_AWAY)
            is_open &= ~is_regular & (norms < _GAIN * earlier)
            x[~is_open[blocks]] = 0
    return is_regular


def weakest_directions(
    F: Matrix, blocks: Array, factors: Solver, rng: np.random.Generator, budget: Budget
) -> tuple[Array, Array, Array]:
    """The x and y with the least |Ax| against F|x| and |yᴴA| against |y|F, and the ρ of each block.

    This is the power method, with the signs chosen as in Hager's condition estimator. The moduli of x and y
    sum to 1 in each block. They are zero where a solve overflows.
    """
    require_time(budget, solve_seconds(factors, 2 * _SIGN_STEPS), "solving with the factors")

    def sums(vector: Array) -> Array:
        return np.bincount(blocks, abs(vector[:, 0]))

    x, y = rng.standard_normal((2, len(blocks), 1))
    with np.errstate(all="ignore"):
        for _ in range(_SIGN_STEPS):
            y = factors.solve(np.sign(x) * (F.T @ abs(y)), adjoint=True)
            y /= sums(y)[blocks, None]
            errors = F @ abs(x)
            x = factors.solve(np.sign(y) * errors)
            growth = sums(y * (F @ abs(x))) / sums(y * errors)
            x /= sums(x)[blocks, None]
    return np.nan_to_num(x, posinf=0, neginf=0), np.nan_to_num(y, posinf=0, neginf=0), growth


def solve_with_errors(
    A: Matrix, errors: Matrix, factors: Solver, B: Array, rng: np.random.Generator, adjoint: bool = False
) -> tuple[Array, Array]:
    """A⁻¹B or A⁻ᴴB, and how far each of its entries moves under random errors of those sizes in A."""
    if adjoint:
        A, errors = A.conj().T, errors.T
    with np.errstate(all="ignore"):
        X = factors.solve(B, adjoint)
        for _ in range(2):  # The second correction shows what the factors cannot resolve.
            correction = factors.solve(B - A @ X, adjoint)
            X = X + correction
        noise, residuals = abs(correction), errors @ abs(X)
        for _ in range(_ERROR_PROBES):
            probe = factors.solve(rng.standard_normal((len(X), 1)) * residuals, adjoint)
            noise = np.maximum(noise, abs(probe))
    return X, noise


def has_steady_determinant(
    terms: Terms, blocks: Array, point: Point, rng: np.random.Generator, budget: Budget
) -> Array:
    """For each block, with the arguments of `trial`."""
    values, is_steady = evaluated(terms, point, budget).values, np.bincount(blocks) > 0
    factorize = PatternFactorizer(budget, on_diagonal=True)
    logarithms: list[Array] = []
    while is_steady.any() and len(logarithms) < 3:
        scales = rng.uniform(1, 2, terms.size)  # a pivot that is one unit of rounding would else repeat
        errors = (terms.rounding + terms.precision) * rng.standard_normal(len(values))
        factors = factorize(terms.matrix(values * scales[terms.rows] * (terms.fractions + errors)))
        if factors is None:
            return np.zeros_like(is_steady)
        with np.errstate(all="ignore"):
            logarithms.append(np.bincount(blocks, np.log(abs(factors.pivots()) / scales)))
            is_steady &= abs(logarithms[-1] - logarithms[0]) < _AGREEMENT
        del factors
    return is_steady
