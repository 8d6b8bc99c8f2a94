"""Two ways to show which diagonal blocks of A = P(λ) are nonsingular beyond rounding error.

With Â the product of the computed factors, iterative refinement for Ax = 0 is

    x ← x − Â⁻¹(Ax + δ·g∘E|x|),    with E = Σ |λ|ᵏ|Pₖ|, and new standard normal g at each step.

The term in δ stands for relative errors of that size in the entries. A null vector of A is left as it is,
whatever Â may be. So if a random x dies away, A is nonsingular, and stays so under such errors. Unlike the
least singular value, the rate at which x dies away does not depend on the units.

But x can overflow, as for banded Toeplitz matrices, whose inverses may grow exponentially along the band.
Pivots taken on the diagonal do not. If their product hardly moves under such errors, det A is not zero.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.types import Array
from .effort import LU, Effort, Factorizer
from .terms import Terms
from .units import Point, evaluated

_GAIN = 0.1  # of each step but the first, in which poor units can make x grow
_DIED_AWAY = 1e-8  # the chance that a random x has so little of a null vector is of this order
_AGREEMENT = _DIED_AWAY**0.5  # of two determinants with a third; noise agrees so well with that chance


class Trial(NamedTuple):
    values: Array
    """Of the terms, or their sizes, in the units of the factors."""
    factors: LU | None
    is_regular: Array
    """For each block."""


def trial(
    terms: Terms, blocks: Array, point: Point, factorize: Factorizer, rng: np.random.Generator, effort: Effort
) -> Trial:
    """`terms` lie within the diagonal blocks, and `blocks` gives each row's."""
    values, E = evaluated(terms, point, effort)
    A = terms.matrix(values * terms.fractions)
    is_regular = np.zeros(blocks.max() + 1, bool)
    # One singular block must not end the factorization of the others with a pivot that is exactly zero.
    factors = factorize(
        terms.matrix(values * (terms.fractions + _GAIN * terms.rounding * rng.uniform(-1, 1, len(values))))
    )
    if factors is None:
        return Trial(values, None, is_regular)
    x = rng.standard_normal((terms.size, 2)).astype(values.dtype)  # two, lest one be lucky
    norms, is_open = np.full(len(is_regular), np.inf), np.bincount(blocks) > 0
    with np.errstate(all="ignore"):
        while is_open.any():
            effort.spend_on_solves(factors, x.shape[1])
            x -= factors.solve(A @ x + terms.rounding * rng.standard_normal(x.shape) * (E @ abs(x)))
            earlier, norms = norms, np.bincount(blocks, abs(x[:, 0]) + abs(x[:, 1]))
            is_regular |= is_open & (norms < _DIED_AWAY)
            is_open &= ~is_regular & (norms < _GAIN * earlier)
            x[~is_open[blocks]] = 0
    return Trial(values, factors, is_regular)


def has_steady_determinant(
    terms: Terms, blocks: Array, point: Point, rng: np.random.Generator, effort: Effort
) -> Array:
    """For each block, with the arguments of `trial`."""
    values, is_steady = evaluated(terms, point, effort)[0], np.bincount(blocks) > 0
    factorize = Factorizer(effort, on_diagonal=True)
    logarithms: list[Array] = []
    while is_steady.any() and len(logarithms) < 3:
        scales = rng.uniform(1, 2, terms.size)  # a pivot that is one unit of rounding would else repeat
        changes = scales[terms.rows] * (terms.fractions + terms.rounding * rng.standard_normal(len(values)))
        if (factors := factorize(terms.matrix(values * changes))) is None:
            return np.zeros_like(is_steady)
        with np.errstate(all="ignore"):
            logarithms.append(np.bincount(blocks, np.log(abs(factors.pivots()) / scales)))
            is_steady &= abs(logarithms[-1] - logarithms[0]) < _AGREEMENT
        del factors
    return is_steady
