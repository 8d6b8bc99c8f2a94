"""Units for the equations, the variables and λ, and P at a point in such units.

The fitted units are those of `linalg/scaling.py`, in which P is the same whatever units it came in. Where
entries of very different sizes leave no matching of large ones, the scales of the columns are
then raised until there is one. That costs a factorization or more, so the given units are tried first. At a
point, either is refined by Sinkhorn's sweeps on E = Σ |λ|ᵏ|Pₖ|.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..core.budget import Budget
from ..linalg.cost import CALL_SECONDS, streaming_seconds
from ..linalg.scaling import fitted_scaling
from ..runtime.types import Array, Matrix
from .limits import PatternFactorizer, UndecidedError, require_time
from .matching import column_prices
from .terms import Terms

_SWEEPS = 8  # they even out neighbouring rows; what is left varies slowly, and does not mislead the pivoting
_LARGE = 4  # an entry within so many bits of the largest in its row and column makes as good a pivot
_PASSES = 10  # over the terms, to evaluate P at a point
# |λ| against its unit, in decades. Long Jordan chains at both 0 and ∞ leave only a narrow ring near 1 well
# conditioned, while a stiff model may be so only where one coefficient outweighs the rest.
_DECADES = (0, 0.3, -0.3, 1, -1, 3, -3, 6, -6, 12, -12)


class Units(NamedTuple):
    """As logarithms to the base 2. Those of the equations follow from these."""

    columns: Array
    unit_of_lambda: float
    has_lambda: bool
    """False if a change of λ only rescales rows and columns, so that all points are alike."""

    def decades(self) -> tuple[float, ...]:
        return _DECADES if self.has_lambda else _DECADES[:1]


class Point(NamedTuple):
    """λ = direction·10^decade, in the unit of λ."""

    units: Units
    decade: float
    direction: complex

    def among(self, is_kept: Array) -> "Point":
        """For `Terms.among`."""
        return self._replace(units=self.units._replace(columns=self.units.columns[is_kept]))


@dataclass(frozen=True)
class ValueAtPoint:
    """P at a point, in units where the rows and columns of E sum to about 1."""

    terms: Terms
    values: Array
    """Of the terms, or of their sizes."""
    A: Matrix
    E: Matrix
    log_rows: Array
    log_columns: Array
    """The binary logarithms of the scales."""

    @cached_property
    def coefficients(self) -> list[tuple[Matrix, Matrix]]:
        """Each λᵏPₖ, and the sizes of its entries."""
        terms, values, pairs = self.terms, self.values * self.terms.fractions, []
        for own in terms.by_power():
            places = terms.rows[own], terms.columns[own]
            pairs.append(
                (terms.assembled(*places, values[own]), terms.assembled(*places, abs(self.values[own])))
            )
        return pairs


def given_units(terms: Terms) -> Units:
    """With the unit of λ that makes the terms of each power about equally large."""
    if not len(terms.powers) or terms.powers[0] == terms.powers[-1]:
        return Units(np.zeros(terms.size), 0.0, False)
    powers = terms.powers - terms.powers.mean()
    return Units(np.zeros(terms.size), -(powers @ np.log2(abs(terms.values))) / (powers @ powers), True)


def fitted_units(terms: Terms, budget: Budget) -> Units:
    require_time(
        budget,
        CALL_SECONDS + streaming_seconds(_PASSES * len(terms.rows), np.dtype(float)),
        "fitting the units",
    )
    terms.require_dense(4, np.dtype(float), budget)

    def solve(laplacian: Matrix, right: Array) -> Array:
        """Exactly: along a chain the scales may drift by hundreds of decades, which CG would not find."""
        factorize = PatternFactorizer(budget, on_diagonal=not terms.is_held_dense)
        factors = factorize(laplacian.toarray() if terms.is_held_dense else laplacian)
        if factors is None:
            raise UndecidedError("the units could not be fitted")
        return factors.solve(right)

    logarithms, shape = np.log2(abs(terms.values)), (terms.size, terms.size)
    fit = fitted_scaling(terms.rows, terms.columns, terms.powers, logarithms, shape, solve)
    return Units(_raised(terms, fit.columns, fit.unit_of_lambda, budget), fit.unit_of_lambda, fit.has_lambda)


def _raised(terms: Terms, log_columns: Array, log_lambda: float, budget: Budget) -> Array:
    logarithms = np.log2(abs(terms.values)) + log_lambda * terms.powers
    log_rows, log_columns = _levelled(terms, logarithms, log_columns)
    positions, place = np.unique(
        terms.rows.astype(np.int64) * terms.size + terms.columns, return_inverse=True
    )
    rows, columns = np.divmod(positions, terms.size)
    shortfalls = -(largest(logarithms, place, len(positions)) + log_rows[rows] + log_columns[columns])
    costs = np.maximum(np.round(shortfalls) - _LARGE, 0)
    return log_columns + column_prices(rows, columns, costs, terms.size, budget)


def _levelled(terms: Terms, logarithms: Array, log_columns: Array) -> tuple[Array, Array]:
    """Scales near these that make the largest term of each row and each column 1."""
    log_rows = -largest(logarithms + log_columns[terms.columns], terms.rows, terms.size)
    return log_rows, -largest(logarithms + log_rows[terms.rows], terms.columns, terms.size)


def real_points(units: Units, rng: np.random.Generator) -> Iterator[Point]:
    """On alternate sides, and moved a little at random so that none is an eigenvalue by design."""
    for index, decade in enumerate(units.decades()):
        yield Point(units, decade + rng.uniform(-0.02, 0.02), (-1.0) ** ((index + 1) // 2))


def fitted_points(terms: Terms, rng: np.random.Generator, budget: Budget) -> Iterator[Point]:
    """Those near |λ| = 1 are complex, since Jordan chains can leave no real one well conditioned."""
    units = fitted_units(terms, budget)
    for point in real_points(units, rng):
        is_complex = units.has_lambda and abs(point.decade) < 0.5
        yield point._replace(direction=np.exp(1j * rng.uniform(1.2, 1.9))) if is_complex else point


def trial_points(terms: Terms, rng: np.random.Generator, budget: Budget) -> Iterator[Point]:
    """The units are fitted only if a first point in the given ones fails."""
    given = real_points(given_units(terms), rng)
    return chain([next(given)], fitted_points(terms, rng, budget), given)


def evaluation_seconds(terms: Terms, dtype: np.dtype) -> float:
    return CALL_SECONDS + streaming_seconds(_PASSES * len(terms.rows), dtype)


def evaluated(terms: Terms, point: Point, budget: Budget) -> ValueAtPoint:
    """P at the point.

    Scales may lie far outside the range of doubles. So they are found as logarithms, and their whole parts
    are applied to the exponents, which rounds nothing.
    """
    rows, columns, powers = terms.rows, terms.columns, terms.powers
    dtype = np.result_type(terms.values, point.direction)
    require_time(budget, evaluation_seconds(terms, dtype), "evaluating P")
    terms.require_dense(3 + terms.powers.max(initial=0), dtype, budget)
    log_lambda = point.units.unit_of_lambda + point.decade * np.log2(10)
    log_powers = log_lambda * np.arange(powers.max(initial=0) + 1)
    logarithms = np.log2(abs(terms.values)) + log_powers[powers]
    log_rows, log_columns = _levelled(terms, logarithms, point.units.columns)
    whole = [np.floor(logs).astype(np.int32) for logs in (log_rows, log_columns, log_powers)]
    exponents = whole[0][rows] + whole[1][columns] + whole[2][powers]
    parts = terms.values.view(float).reshape(-1, terms.values.itemsize // 8)  # `ldexp` takes no complex ones
    values = np.ldexp(parts, exponents[:, None]).view(terms.values.dtype).ravel()
    values = values * (np.exp2(log_powers - whole[2]) * point.direction ** np.arange(len(log_powers)))[powers]

    E, column_scales = terms.matrix(abs(values)), np.exp2(log_columns - whole[1])
    transposed = E.T
    for _ in range(_SWEEPS):
        row_scales = _reciprocals(E @ column_scales)
        column_scales = _reciprocals(transposed @ row_scales)
    values *= row_scales[rows] * column_scales[columns]
    A, E = terms.matrix(values * terms.fractions), terms.matrix(abs(values))
    return ValueAtPoint(
        terms, values, A, E, whole[0] + np.log2(row_scales), whole[1] + np.log2(column_scales)
    )


def largest(values: Array, groups: Array, size: int) -> Array:
    """In each group, or 0 for an empty one."""
    maxima = np.full(size, -np.inf)
    np.maximum.at(maxima, groups, values)
    return np.where(maxima > -np.inf, maxima, 0)


def _reciprocals(sums: Array) -> Array:
    return 1 / np.where(sums == 0, 1, sums)
