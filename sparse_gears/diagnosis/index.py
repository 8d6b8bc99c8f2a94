"""The index of a regular P: it is ν if P(λ)⁻¹ grows like λ^(ν−1), and 0 if it decays.

P(λ)x = b is solved for a few random b, at points further and further out from the unit of λ. Each variable
is followed for as long as rounding errors leave it accurate, and its last slope of log|x| against log λ is
rounded, if the one before agrees. Slopes are free of units, and they see cancellation that the pattern
does not show.
"""

import math

import numpy as np

from ..core.budget import Budget
from ..runtime.rounding import STEP_ROUNDING
from ..runtime.types import Array
from .limits import PatternFactorizer, UndecidedError, require_time, solve_seconds
from .refinement import SOLVES_WITH_ERRORS, solve_with_errors
from .terms import Terms
from .units import Point, Units, evaluated, fitted_units

# The ratio between points, and their direction. The second ray is for high indices, of which rounding leaves
# only two or three decades to see. It is complex, so that no real eigenvalue lies in its way.
_RAYS = (30.0, 1.0), (4.0, 0.6 + 0.8j)
_FARTHEST = 1e19  # past the fastest time scale that doubles can hold beside the unit of λ
_SIDES = 3  # right-hand sides, lest one lack the direction that grows fastest
_ACCURATE = 0.05  # relative error, which moves a slope by 0.07 at most
_NEAR_WHOLE = 0.25


def index_and_variables(terms: Terms, rng: np.random.Generator, budget: Budget) -> tuple[int, list[int]]:
    """If it is over 1, with the variables that grow that fast."""
    units = fitted_units(terms, budget)
    for ratio, direction in _RAYS:
        previous, slopes = _last_slopes(terms, units, ratio, direction, rng, budget)
        steepest = slopes.max()  # NaN if a variable has no slope
        is_irrelevant = slopes < max(steepest, 0) - 1 + _NEAR_WHOLE
        is_whole = (
            np.maximum(abs(slopes - np.round(slopes)), abs(previous - np.round(slopes)) / 2) < _NEAR_WHOLE
        )
        if np.all(is_irrelevant | is_whole):
            break
    else:
        if not np.any(is_whole & (slopes > steepest - _NEAR_WHOLE)):
            raise UndecidedError(
                "no index, since rounding errors swamp P(λ)⁻¹ before it grows like a power of λ"
            )
    index = max(0, round(steepest) + 1)
    return index, np.flatnonzero(np.round(slopes) == index - 1).tolist() if index > 1 else []


def _last_slopes(
    terms: Terms, units: Units, ratio: float, direction: complex, rng: np.random.Generator, budget: Budget
) -> Array:
    """The last but one and the last, for each variable."""
    factorize = PatternFactorizer(budget)
    B, start = rng.standard_normal((terms.size, _SIDES)), rng.uniform(-0.1, 0.1)
    previous, slopes, earlier = np.full((3, terms.size), np.nan)
    is_followed = np.ones(terms.size, bool)
    for count in range(round(math.log(_FARTHEST, ratio)) + 1):
        at = evaluated(terms, Point(units, start + count * np.log10(ratio), direction), budget)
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
        latest = (logarithms - earlier) / np.log2(ratio)
        is_followed &= np.isfinite(latest) | np.isnan(slopes)
        previous[is_followed] = slopes[is_followed]
        slopes[is_followed], earlier = latest[is_followed], logarithms
        if not is_followed.any():
            break
    return np.array([previous, slopes])
