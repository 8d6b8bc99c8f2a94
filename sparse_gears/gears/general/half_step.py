"""One half-step, min ‖K − X(λ)W(λ)ᵀ‖ over X, where K stands for its transpose if X is R.

X and W stand for the blocks of their coefficients, side by side. Write W = Qw with an orthonormal Q, and let
T = [T₀ … T_d] be w's block-Toeplitz matrix with the weights, so that the coefficient of λᵏ in the product is
XTₖQᵀ. All rows of X have the same small matrix T, so no iteration is needed:

    X = G(TTᴴ)⁺ = GFFᴴ,    with G = Σ Kₖ conj(Q) Tₖᴴ,    and F = LΣ⁻¹ from the SVD T = LΣNᴴ.

Each block of G is a sum of products Kₖ conj(Wᵢ), which one pass over K gives. The misfit is 1 − ‖XT‖².
"""

import numpy as np

from ...core.misfit import Misfit
from ...linalg.tall import combine
from ...linalg.truncated_svd import truncated_svd
from ...polynomials.layout import pairing
from ..basis import orthonormal_basis
from ..factors import Factor, Factors
from ..half_step import GRAM_ERROR, LARGEST_ONE_PASS_R, HalfStep
from ..sweeps import Sweeps
from .target import ProductTarget


class ProductSweeps(Sweeps):
    """The sweeps of GEARS, with this half-step."""

    _target: ProductTarget

    def _half_step(self, fixed: Factor, previous: Factor, is_for_V: bool) -> HalfStep:
        return half_step(self._target, fixed, is_for_V)


def half_step(target: ProductTarget, W: Factor, is_for_R: bool) -> HalfStep:
    degrees = tuple(target.K.degree - degree for degree in W.degrees)
    terms = pairing(degrees, W.degrees)
    Q = orthonormal_basis(W.block, W.gram)
    T = target.toeplitz(terms, Q.coordinates)
    # With rows of length 1 in T, truncating its SVD drops dependent rows, not light ones.
    lengths = np.linalg.norm(T, axis=1)
    lengths[lengths == 0] = 1
    svd = truncated_svd(T / lengths[:, None])
    F = svd.left / svd.values / lengths[:, None]

    multiply = target.multiply_transposed if is_for_R else target.multiply
    products = multiply(W.block.conj(), terms.spans)
    weights = np.repeat(target.v, [span.stop - span.start for span in terms.spans])
    to_GF = weights[:, None] * terms.spread_over_products(F)
    if svd.values.min(initial=1) * LARGEST_ONE_PASS_R > 1:
        X = Factor(combine([(products, to_GF @ F.conj().T)]), degrees)
    else:
        X = Factor(combine([(combine([(products, to_GF)]), F.conj().T)]), degrees)

    captured = np.vdot(T, X.gram @ T).real
    error = GRAM_ERROR * (1 + X.gram.diagonal().real @ lengths**2) * Q.condition
    return HalfStep(X, Misfit(float(1 - captured), float(error)))


def completed(target: ProductTarget, L: Factor) -> Factors:
    """L with the best R for it."""
    return Factors(L, half_step(target, L, is_for_R=True).solution)
