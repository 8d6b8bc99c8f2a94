"""The iterate (U, V), with U∧V = UVᵀ − VUᵀ.

Its *split* is the degree of each column of U; the partner in V has the rest of the grade d. The paper's split
is ⌊d/2⌋ in every column, and that of GEARS-SVD is 0.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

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

    def padded(self, scale: float = 1.0) -> Array:
        stack = self.layout.padded(self.block)
        if scale == 1:
            return stack
        return np.multiply(stack, scale, out=None if np.may_share_memory(stack, self.block) else stack)


@dataclass(frozen=True)
class Factors:
    """S/‖K‖ = U∧V. Column j of U and column j of V have degrees that add up to the grade of K."""

    U: Factor
    V: Factor

    @property
    def split(self) -> Degrees:
        return self.U.degrees

    def polynomial(self, norm: float = 1.0) -> WedgePolynomial:
        """U∧V times `norm`."""
        U, V = (factor.padded(norm**0.5) for factor in (self.U, self.V))
        return WedgePolynomial(U, V, self.U.degrees[0] + self.V.degrees[0])


def factors_from(U: Array, V: Array | None, split: Degrees, degree: int) -> Factors:
    """From arrays `(n, m, r)`; without V, it is zero."""
    other = tuple(degree - low for low in split)
    second = np.zeros((U.shape[1], layout(other).width), U.dtype) if V is None else layout(other).flat(V)
    return Factors(Factor(layout(split).flat(U), split), Factor(second, other))
