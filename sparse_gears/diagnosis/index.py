"""The index of a regular P: it is ν if P(λ)⁻¹ grows like λ^(ν−1), and 0 if it decays.

P(λ)x = b is solved for a few random b, at points further and further out from the unit of λ. Each variable
is followed for as long as rounding errors leave it accurate, and its last slope of log|x| against log λ is
rounded. Slopes are free of units, and they see cancellation that the pattern does not show.
"""

import numpy as np

from ..core.budget import Budget
from ..runtime.rounding import STEP_ROUNDING
from ..runtime.types import Array
from .limits import Factorizer, UndecidedError, require_time, solve_seconds
from .refinement import SOLVES_WITH_ERRORS, solve_with_errors
from .terms import Terms
from .units import Point, evaluated, fitted_units

_RATIO = 30.0  # between points; an index of 4 leaves only three of them accurate
_POINTS = 14  # they reach 10¹⁹, past the fastest time scale that doubles can hold beside the unit
_SIDES = 3  # right-hand sides, lest one lack the direction that grows fastest
_ACCURATE = 0.05  # relative error, which moves a slope by 0.03 at most
_NEAR_WHOLE = 0.25


def index_and_variables(terms: Terms, rng: np.random.Generator, budget: Budget) -> tuple[int, list[int]]:
    """If it is over 1, with the variables that grow that fast."""
    slopes = _last_slopes(terms, rng, budget)
    steepest = slopes.max()  # NaN if a variable has no slope
    if not (steepest < _NEAR_WHOLE - 1 or abs(steepest - np.round(steepest)) < _NEAR_WHOLE):
        raise UndecidedError("no index, since rounding errors swamp P(λ)⁻¹ before it grows like a power of λ")
    index = max(0, round(steepest) + 1)
    return index, np.flatnonzero(np.round(slopes) == index - 1).tolist() if index > 1 else []


def _last_slopes(terms: Terms, rng: np.random.Generator, budget: Budget) -> Array:
    units, factorize = fitted_units(terms, budget), Factorizer(budget)
    B, start = rng.standard_normal((terms.size, _SIDES)), rng.uniform(-0.1, 0.1)
    slopes, earlier = np.full((2, terms.size), np.nan)
    is_followed = np.ones(terms.size, bool)
    for count in range(_POINTS):
        at = evaluated(terms, Point(units, start + count * np.log10(_RATIO), 1.0), budget)
        if count == 0:
            first_rows = at.log_rows
        logarithms = np.full(terms.size, np.nan)
        factors = factorize(at.A)
        if factors:
            require_time(budget, solve_seconds(factors, SOLVES_WITH_ERRORS * _SIDES), "the index")
            errors = terms.matrix(abs(at.values) * (STEP_ROUNDING + terms.precision))
            # b is the same at each point, while the scales of the rows are not.
            X, noise = solve_with_errors(
                at.A, errors, factors, B * np.exp2(at.log_rows - first_rows)[:, None], rng
            )
            sizes = abs(X).max(axis=1)
            is_accurate = noise.max(axis=1) < _ACCURATE * sizes
            logarithms[is_accurate] = np.log2(sizes[is_accurate]) + at.log_columns[is_accurate]
        del factors
        latest = (logarithms - earlier) / np.log2(_RATIO)
        is_followed &= np.isfinite(latest) | np.isnan(slopes)
        slopes[is_followed], earlier = latest[is_followed], logarithms
        if not is_followed.any():
            break
    return slopes
