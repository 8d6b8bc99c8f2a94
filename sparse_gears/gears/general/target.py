"""K as the general iteration sees it: with its weights, and of norm 1.

The target holds the wₖKₖ. Write wₖ = w₀γᵏvₖ, with v₀ = v_d = 1. The factor γᵏ only rescales λ, which L and R
take up, so the iteration fits the vₖ(LRᵀ)ₖ to the target. Weights that make up for the unit of λ thus leave
it as well scaled as none.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...core.misfit import Misfit, accurate_misfit
from ...linalg.tall import combine
from ...polynomials.layout import Pairing
from ...polynomials.polynomial import ProductPolynomial
from ...polynomials.views import transposed
from ...runtime.types import Array
from ..factors import Factor, Factors
from ..half_step import side_by_side
from ..target import Target


class Weighting(NamedTuple):
    w0: float
    gamma: float
    v: Array

    def scaled(self, L: Array, R: Array | None) -> tuple[Array, Array | None]:
        """From factors of S to those of w₀S(γλ), as arrays `(n, m, r)`."""
        return L * self._powers(len(L)), None if R is None else R * (self.w0 * self._powers(len(R)))

    def unscaled(self, factors: Factors, norm: float) -> ProductPolynomial:
        """S, from factors that fit the target of a weighted K with that norm."""
        root = math.sqrt(norm) / math.sqrt(self.w0)
        L, R = (_padded(W, root / self.gamma**W.layout.power) for W in (factors.U, factors.V))
        return ProductPolynomial(L, R, factors.degree)

    def _powers(self, count: int) -> Array:
        return self.gamma ** np.arange(count)[:, None, None]


def weighting_for(weights: Array) -> Weighting:
    degree, relative = len(weights) - 1, weights / weights[0]
    gamma = float(relative[-1] ** (1 / max(degree, 1)))
    return Weighting(float(weights[0]), gamma, relative / gamma ** np.arange(degree + 1))


@dataclass
class ProductTarget(Target):
    v: Array = field(kw_only=True)

    def multiply_transposed(self, block: Array, spans: Sequence[slice] | None = None) -> Array:
        self.check()
        self.passes += 1
        return self.K.multiply_transposed(block, spans)

    def projected(self, left: Array, right: Array) -> Array:
        """The products are made on the shorter side, which takes less time and memory."""
        if len(left) <= len(right):
            return super().projected(left, right)
        self.passes += 1
        return Target(transposed(self.K), self.dtype, self.check).projected(right, left).mT

    def toeplitz(self, terms: Pairing, fixed: Array) -> Array:
        """The matrix T for which XT holds the vₖ(X(λ)W(λ)ᵀ)ₖ side by side, for the block `fixed` of W."""
        return side_by_side(self.v[:, None, None] * terms.toeplitz(fixed))

    def residual(self, factors: Factors) -> Array:
        """What the factors leave of a dense target."""
        assert self.dense is not None
        return self.dense - self.v[:, None, None] * _product(factors).toarray(np.inf)

    def _accurate_misfit(self, factors: Factors) -> Misfit:
        return accurate_misfit(self.K, _product(factors), self.v)


def _padded(factor: Factor, scales: Array) -> Array:
    """`factor.padded()`, with the columns of its block scaled. It writes the tall array only once."""
    layout = factor.layout
    stack = np.empty((max(layout.degrees) + 1, len(factor.block), len(layout.degrees)), factor.block.dtype)
    for power, coefficient in enumerate(stack):
        picks = (
            np.equal.outer(layout.column, np.arange(len(layout.degrees))) & (layout.power == power)[:, None]
        )
        combine([(factor.block, picks * scales[:, None])], out=coefficient)
    return stack


def _product(factors: Factors) -> ProductPolynomial:
    return ProductPolynomial(factors.U.padded(), factors.V.padded(), factors.degree)
