"""The factors (U, V) of S = U∧V, which also serve as those of S = LRᵀ.

Their *split* is the degree of each column of U; the partner in V has the rest of the grade d. The paper's
split is ⌊d/2⌋ in every column, and that of GEARS-SVD is 0.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.misfit import Misfit
from ..linalg.tall import combine, gram
from ..polynomials.layout import Degrees, Layout, layout
from ..polynomials.polynomial import WedgePolynomial
from ..runtime.types import Array


@dataclass(frozen=True)
class Factor:
    """U or V, as one tall block of its coefficients."""

    block: Array
    degrees: Degrees

    @property
    def layout(self) -> Layout:
        return layout(self.degrees)

    @cached_property
    def gram(self) -> Array:
        return gram(self.block, self.block)

    @property
    def column_gram(self) -> Array:
        """The Gram matrix of the polynomial's columns, between those of equal degree."""
        return self.layout.column_gram(self.gram)

    @property
    def column_norms(self) -> Array:
        return np.sqrt(np.bincount(self.layout.column, self.gram.diagonal().real))

    def mixed(self, mixing: Array) -> "Factor":
        """W(λ) @ mixing, for a matrix that only mixes columns of equal degree."""
        return Factor(combine([(self.block, self.layout.spread(mixing))]), self.degrees)

    def padded(self) -> Array:
        """As an array `(n, m, r)`, which may share its memory with `block`."""
        return self.layout.padded(self.block)

    def joined(self, other: "Factor") -> "Factor":
        """The columns of both."""
        degrees = self.degrees + other.degrees
        is_own = layout(degrees).column < len(self.degrees)
        block = np.empty((len(self.block), len(is_own)), self.block.dtype)
        block[:, is_own] = self.block
        block[:, ~is_own] = other.block
        return Factor(block, degrees)


@dataclass(frozen=True)
class Factors:
    """S/‖K‖ = U∧V. Column j of U and column j of V have degrees that add up to the grade of K."""

    U: Factor
    V: Factor

    @property
    def split(self) -> Degrees:
        return self.U.degrees

    @property
    def degree(self) -> int:
        return self.U.degrees[0] + self.V.degrees[0]

    @property
    def has_constant_U(self) -> bool:
        return not any(self.split)

    def polynomial(self, norm: float = 1.0) -> WedgePolynomial:
        """U∧V times `norm`."""
        U, V = (math.sqrt(norm) * factor.padded() for factor in (self.U, self.V))
        return WedgePolynomial(U, V, self.degree)

    def joined(self, other: "Factors") -> "Factors":
        """The factors of the sum."""
        return Factors(self.U.joined(other.U), self.V.joined(other.V))

    def first_columns(self, count: int) -> "Factors":
        U, V = (Factor(W.block[:, W.layout.column < count], W.degrees[:count]) for W in (self.U, self.V))
        return Factors(U, V)

    def heaviest_first(self) -> "Factors":
        """The same product, with the columns ordered by their weight in it."""
        order = np.argsort(-self.U.column_norms * self.V.column_norms)
        split = tuple(self.split[column] for column in order)
        return factors_from(self.U.padded()[:, :, order], self.V.padded()[:, :, order], split, self.degree)

    def mapped(self, linear_map: Callable[[Array], Array]) -> "Factors":
        """(BU, BV), for a function that applies B to a block."""
        return Factors(*(Factor(linear_map(factor.block), factor.degrees) for factor in (self.U, self.V)))


class Iterate(NamedTuple):
    """One object, so that Ctrl-C cannot part a misfit from its factors."""

    factors: Factors
    misfit: Misfit = Misfit(math.inf, 0.0)
    """Infinite for a start, which has not been evaluated."""


def factors_from(U: Array, V: Array | None, split: Degrees, degree: int) -> Factors:
    """From arrays `(n, m, r)`; without V, it is zero."""
    start = start_from(Factor(layout(split).flat(U), split), U.shape[1], degree)
    return start if V is None else Factors(start.U, Factor(start.V.layout.flat(V), start.V.degrees))


def start_from(U: Factor, V_rows: int, degree: int) -> Factors:
    """U, and V = 0."""
    other = tuple(degree - low for low in U.degrees)
    return Factors(U, Factor(np.zeros((V_rows, layout(other).width), U.block.dtype), other))


def constant_start(U: Array, degree: int) -> Factors:
    """The m×r matrix U, and V = 0."""
    return factors_from(U[None], None, (0,) * U.shape[1], degree)
