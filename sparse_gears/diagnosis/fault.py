"""The normal rank of a singular P, and the equations and variables in its null vectors.

Both come from LU factors of an augmented matrix, which is nonsingular whatever A = P(λ) is:

    M(ε) = ⎡ εI    A  ⎤,    |det M(ε)| = Π (σᵢ² + ε²),    εM(ε)⁻¹ = ⎡ ε²(AAᴴ + ε²)⁻¹        ∗        ⎤
           ⎣ Aᴴ  −εI ⎦                                              ⎣       ∗        −ε²(AᴴA + ε²)⁻¹ ⎦

A singular value far under ε puts the factor ε² in the determinant, and one far over it a constant. So two
determinants count the lost directions, however many they are. The diagonal blocks of εM⁻¹ project on the null
spaces. A poor point or poor units can only add lost directions, so the least count is taken.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..runtime.rounding import PRODUCT_ROUNDING
from ..runtime.types import Array
from .effort import LU, Effort, Factorizer, UndecidedError
from .terms import BlockForm, Terms
from .units import Point, evaluated, fitted_units, given_units

_SHIFTS = 80 * PRODUCT_ROUNDING, 20 * PRODUCT_ROUNDING  # ε, on both sides of what the verdict takes for zero
_PROBES = 8  # random null vectors, whose mean square ranks the equations and variables
_PROJECTIONS = 3  # each leaves (ε/σ)² of a direction that is not lost
_INVOLVED = 1e-8  # of the largest component; rounding leaves 10⁻¹⁶/σ in the others, for the next σ


class NullSpaces(NamedTuple):
    dimension: int
    left: Array
    right: Array
    """How large each component is in a random null vector."""


class Fault:
    """Of a P whose singular diagonal blocks are known.

    A right null vector is zero outside the places with a path to those, and a left one outside those with a
    path from them. Only the places with both bear on the rank. The rest is left out, however ill conditioned.
    """

    def __init__(self, form: BlockForm, is_faulty: Array, rng: np.random.Generator, effort: Effort) -> None:
        self._form, self._rng, self._effort = form, rng, effort
        self._leads_to, self._leads_from = form.reach(is_faulty)
        least = max(1, int(form.is_unmatched.sum()))
        self._core = _null_spaces(form.terms.among(self._leads_to & self._leads_from), least, rng, effort)
        self.rank = form.terms.size - self._core.dimension

    def equations(self) -> Array:
        return _ranked(self._form.equations[self._leads_from], self._among(self._leads_from).left)

    def variables(self) -> Array:
        return _ranked(np.flatnonzero(self._leads_to), self._among(self._leads_to).right)

    def _among(self, is_kept: Array) -> NullSpaces:
        if is_kept.sum() == len(self._core.left):
            return self._core
        return _null_spaces(self._form.terms.among(is_kept), self._core.dimension, self._rng, self._effort)


def _ranked(indices: Array, sizes: Array) -> Array:
    sizes = (sizes / sizes.max()).astype(np.float32)  # so that rounding does not order equals
    order = np.lexsort((indices, -sizes))
    return indices[order[sizes[order] > _INVOLVED]]


def _null_spaces(terms: Terms, least: int, rng: np.random.Generator, effort: Effort) -> NullSpaces:
    """At the first point with the fewest lost directions, of which there are known to be `least` or more."""
    if not len(terms.values):
        return NullSpaces(terms.size, np.ones(terms.size), np.ones(terms.size))
    best, factorize = None, Factorizer(effort)
    for point in _points(terms, rng, effort):
        values = evaluated(terms, point, effort)[0]
        terms.require_dense(5, values.dtype, effort)
        logarithms = []
        for shift in _SHIFTS:
            factors = None  # the next need its memory
            factors = factorize(_augmented(terms, values, shift))
            if factors is None or not factors.is_exact():
                break
            logarithms.append(np.log(abs(factors.pivots())))
        else:
            count = (logarithms[0] - logarithms[1]).sum() / (2 * np.log(_SHIFTS[0] / _SHIFTS[1]))
            dimension = max(least, round(count))
            if factors and (best is None or dimension < best.dimension):
                best = NullSpaces(dimension, *_null_vectors(factors, terms.size, values.dtype, rng, effort))
            if dimension == least:
                break
    if best is None:
        raise UndecidedError("no factorization was accurate enough to count the lost directions")
    return best


def _points(terms: Terms, rng: np.random.Generator, effort: Effort) -> Iterator[Point]:
    """The first has |λ| = 1, where the components of a null vector of high degree are equally large."""
    for units in fitted_units(terms, effort), given_units(terms):
        for decade in units.decades():
            yield Point(units, decade, np.exp(1j * rng.uniform(1, 2)) if units.has_lambda else 1.0)


def _augmented(terms: Terms, values: Array, shift: float) -> Array:
    A = terms.matrix(values)
    if terms.is_held_dense:
        corner = shift * np.eye(terms.size)
        return np.block([[corner, A], [A.conj().T, -corner]])
    corner = shift * sp.eye_array(terms.size)
    return sp.block_array([[corner, A], [A.conj().T, -corner]], format="csc")


def _null_vectors(
    factors: LU, size: int, dtype: np.dtype, rng: np.random.Generator, effort: Effort
) -> tuple[Array, Array]:
    squares = np.zeros(2 * size)
    for _ in range(_PROBES):
        effort.spend_on_solves(factors, 2 * _PROJECTIONS)
        x = rng.standard_normal((2 * size, 2)).astype(dtype)
        for _ in range(_PROJECTIONS):
            x[size:, 0] = x[:size, 1] = 0
            x = _SHIFTS[-1] * factors.solve(x)
        squares += abs(np.r_[x[:size, 0], x[size:, 1]]) ** 2
    return np.sqrt(squares[:size]), np.sqrt(squares[size:])
