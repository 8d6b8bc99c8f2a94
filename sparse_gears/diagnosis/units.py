"""Units for the equations, the variables and λ, and P at a point in such units.

The fitted units minimize Σ (log₂|p| + rᵢ + cⱼ + k·s)² over the terms p·λᵏ at (i, j). In them P is the same
whatever units it came in. Where entries of very different sizes leave no matching of large ones, the cⱼ are
then raised until there is one. That costs a factorization or more, so the given units are tried first. At a
point, either is refined by Sinkhorn's sweeps on E = Σ |λ|ᵏ|Pₖ|.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..linalg.cost import CALL_SECONDS, streaming_seconds
from ..runtime.types import Array, Matrix
from .effort import Effort, Factorizer, UndecidedError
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


def given_units(terms: Terms) -> Units:
    """With the unit of λ that makes the terms of each power about equally large."""
    if not len(terms.powers) or terms.powers[0] == terms.powers[-1]:
        return Units(np.zeros(terms.size), 0.0, False)
    powers = terms.powers - terms.powers.mean()
    return Units(np.zeros(terms.size), -(powers @ np.log2(abs(terms.values))) / (powers @ powers), True)


def fitted_units(terms: Terms, effort: Effort) -> Units:
    """The normal equations for r and −c are the Laplacian of the graph that joins rows with columns."""
    size, rows, columns = terms.size, terms.rows, terms.columns + terms.size
    effort.spend(CALL_SECONDS + streaming_seconds(_PASSES * len(rows), np.dtype(float)), "fitting the units")
    terms.require_dense(4, np.dtype(float), effort)
    edges = sp.csr_array((np.ones(len(rows)), (rows, columns)), (2 * size, 2 * size))
    edges = edges + edges.T
    degrees = edges.sum(axis=0)
    degrees[np.unique(connected_components(edges)[1], return_index=True)[1]] += 1  # fixes the free constants
    laplacian = sp.diags_array(degrees) - edges
    factorize = Factorizer(effort, on_diagonal=not terms.is_held_dense)
    factors = factorize(laplacian.toarray() if terms.is_held_dense else laplacian)
    if factors is None:
        raise UndecidedError("the units could not be fitted")
    # The logarithms and the powers are each fitted by rᵢ + cⱼ. What is left of them gives s.
    targets = np.log2(abs(terms.values)), terms.powers
    sums = [np.bincount(rows, t, 2 * size) - np.bincount(columns, t, 2 * size) for t in targets]
    fits = factors.solve(np.column_stack(sums).astype(float))
    logarithms, powers = (t - fit[rows] + fit[columns] for t, fit in zip(targets, fits.T, strict=True))
    # Around a cycle of n terms the powers leave a whole number, so their squares sum to 0 or to 1/n at least.
    has_lambda = bool(powers @ powers * len(powers) > 0.5)
    unit = -(powers @ logarithms) / (powers @ powers) if has_lambda else 0.0
    return Units(_raised(terms, fits[size:] @ [1, unit], unit, effort), unit, has_lambda)


def _raised(terms: Terms, log_columns: Array, log_lambda: float, effort: Effort) -> Array:
    logarithms = np.log2(abs(terms.values)) + log_lambda * terms.powers
    log_rows, log_columns = _levelled(terms, logarithms, log_columns)
    positions, place = np.unique(
        terms.rows.astype(np.int64) * terms.size + terms.columns, return_inverse=True
    )
    rows, columns = np.divmod(positions, terms.size)
    shortfalls = -(_largest(logarithms, place, len(positions)) + log_rows[rows] + log_columns[columns])
    costs = np.maximum(np.round(shortfalls) - _LARGE, 0)
    return log_columns + column_prices(rows, columns, costs, terms.size, effort)


def _levelled(terms: Terms, logarithms: Array, log_columns: Array) -> tuple[Array, Array]:
    """Scales near these that make the largest term of each row and each column 1."""
    log_rows = -_largest(logarithms + log_columns[terms.columns], terms.rows, terms.size)
    return log_rows, -_largest(logarithms + log_rows[terms.rows], terms.columns, terms.size)


def real_points(units: Units, rng: np.random.Generator) -> Iterator[Point]:
    """On alternate sides, and moved a little at random so that none is an eigenvalue by design."""
    for index, decade in enumerate(units.decades()):
        yield Point(units, decade + rng.uniform(-0.02, 0.02), (-1.0) ** ((index + 1) // 2))


def evaluated(terms: Terms, point: Point, effort: Effort) -> tuple[Array, Matrix]:
    """The value of each term, and E, in units where the rows and columns of E sum to about 1.

    Scales may lie far outside the range of doubles. So they are found as logarithms, and their whole parts
    are applied to the exponents, which rounds nothing.
    """
    rows, columns, powers = terms.rows, terms.columns, terms.powers
    dtype = np.result_type(terms.values, point.direction)
    effort.spend(CALL_SECONDS + streaming_seconds(_PASSES * len(rows), dtype), "evaluating P")
    terms.require_dense(2, dtype, effort)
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
    return values, terms.matrix(abs(values))


def _largest(values: Array, groups: Array, size: int) -> Array:
    largest = np.full(size, -np.inf)
    np.maximum.at(largest, groups, values)
    return np.where(largest > -np.inf, largest, 0)


def _reciprocals(sums: Array) -> Array:
    return 1 / (sums + (sums == 0))
