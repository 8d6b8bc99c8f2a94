"""One half-step, min ‖K − X∧W‖ over X, compressed so that nothing has size m².

Here X∧W = X(λ)W(λ)ᵀ − W(λ)X(λ)ᵀ, K is scaled to norm 1, and the *misfit* is ‖K − X∧W‖².

X and W stand for the blocks of their coefficients, side by side. Write W = Qw with an orthonormal Q, and
X = QY + Z with QᴴZ = 0. Let T = [T₀ … T_d] be w's block-Toeplitz matrix, so that the coefficient of λᵏ in
X(λ)W(λ)ᵀ is XTₖQᵀ. With Π = I − QQᴴ and the *core* Cₖ = QᴴKₖ conj(Q), the misfit falls in three:

    ‖K − X∧W‖² = Σ‖Cₖ − YTₖ + (YTₖ)ᵀ‖²  +  2 Σ‖ΠKₖ conj(Q) − ZTₖ‖²  +  Σ‖ΠKₖΠᵀ‖².

The first part is the paper's problem with w for W, whose size is free of m; `inner_solver.py` solves it for
Y. No X changes the last. In the second, all m rows of Z have the same small matrix T, so

    Z = ΠG(TTᴴ)⁺ = ΠGRRᴴ,    with G = Σ Kₖ conj(Q) Tₖᴴ,    and R = LΣ⁻¹ from the SVD T = LΣNᴴ.

Each block of G is a sum of products Kₖ conj(Wᵢ). One pass over K gives these, and they also give the core.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.misfit import Misfit, rounded
from ..linalg.tall import combine
from ..linalg.truncated_svd import truncated_svd
from ..polynomials.layout import Pairing, pairing
from ..runtime.rounding import EPSILON
from ..runtime.types import Array
from .basis import Basis, orthonormal_basis
from .factors import Factor
from .inner_solver import InnerSolver, closed_form
from .target import Target

_TINY_SIZE = 16  # Up to so many rows, finding Q costs more than it saves.
LARGEST_ONE_PASS_R = 30  # ‖R‖; applying RRᴴ as one matrix squares its rounding errors
GRAM_ERROR = 8 * EPSILON  # of a squared norm that is taken from Gram matrices, against the squares in them


class HalfStep(NamedTuple):
    solution: Factor
    misfit: Misfit


class Compressed(NamedTuple):
    """What one pass over K leaves of the problem. W's columns are taken at length 1."""

    Q: Basis
    w: Array
    core: Array
    products: Array
    """The Kₖ conj(Wᵢ) side by side, in W's own scale."""
    projected: Array
    """Qᴴ times those."""
    product_scale: Array
    """What each column of the products must be divided by, to belong to w."""


class _CoreSolution(NamedTuple):
    Y: Array
    T: Array
    """The Tₖ, as an array `(d + 1, X's width, Q's width)`."""
    R: Array
    misfit: float
    """The first of the three parts."""


def half_step(target: Target, W: Factor, previous: Factor, sign: int, solver: InnerSolver | None) -> HalfStep:
    """The X that brings sign·X∧W nearest to K, and is no worse than `previous`.

    Without a solver W must be constant, and the core problem has a closed form.
    """
    terms = pairing(previous.degrees, W.degrees)
    # Scaling the columns would change which of the solutions has the least norm.
    lengths = np.ones(len(W.degrees)) if solver and solver.seeks_least_norm else W.column_norms
    W_scale, X_scale = column_scales(lengths, terms, sign)

    if target.dense is not None and target.K.size <= max(_TINY_SIZE, terms.fixed.width):  # Q = I and Z = 0
        target.passes += 1
        inside = _solve_core(
            target.dense, W.block / W_scale, previous.block * X_scale, terms, solver, target.check
        )
        return HalfStep(Factor(inside.Y / X_scale, previous.degrees), rounded(inside.misfit))

    small = compressed(target, W, terms, W_scale)
    previous_Y = small.Q.project(previous.block) * X_scale if solver else None
    inside = _solve_core(small.core, small.w, previous_Y, terms, solver, target.check)
    X = Factor(assembled(small, terms, inside.Y, inside.R, X_scale), previous.degrees)
    return HalfStep(X, _misfit(small.core, inside, X.gram * np.outer(X_scale, X_scale), small.Q.condition))


def column_scales(lengths: Array, terms: Pairing, sign: int) -> tuple[Array, Array]:
    """What the columns of W's block are divided by, and those of X's multiplied by, for W's `lengths`.

    With columns of length 1 in W, truncating an SVD drops dependent columns, not light ones. The sign goes
    into W's scale alone, so that the rest of the half-step fits X∧W without one.
    """
    lengths = np.where(lengths == 0, 1, lengths)
    return sign * lengths[terms.fixed.column], lengths[terms.free.column]


def compressed(target: Target, W: Factor, terms: Pairing, W_scale: Array) -> Compressed:
    Q = orthonormal_basis(W.block, W.gram)
    w = Q.coordinates / W_scale
    products = target.multiply(W.block.conj(), terms.spans)
    projected = Q.project(products)
    product_scale = W_scale[terms.product_source]
    return Compressed(Q, w, _core(projected / product_scale, w, terms), products, projected, product_scale)


def _core(projected: Array, w: Array, terms: Pairing) -> Array:
    """The Cₖ, from `projected`, which holds Cₖ conj(w) for those columns of w that take part in power k.

    With B an orthonormal basis of these columns, that gives Cₖ conj(B), and skew symmetry gives BᴴCₖ. What
    is left open no Y can fit, and is set to zero: finding it would take up to d + 1 times as many products.
    """
    core = np.empty((terms.degree + 1, len(w), len(w)), projected.dtype)
    first, last_span = 0, None
    for C, span in zip(core, terms.spans, strict=True):
        if span != last_span:
            B, values, right = truncated_svd(w[:, span])
        width = span.stop - span.start
        CB = projected[:, first : first + width] @ right.T / values
        # An entry between two columns of B is known twice. The stronger column has it more accurately.
        half = (CB - B @ np.triu(B.conj().T @ CB)) @ B.T
        np.subtract(half, half.T, out=C)
        first, last_span = first + width, span
    return core


def _solve_core(
    core: Array,
    w: Array,
    previous_Y: Array | None,
    terms: Pairing,
    solver: InnerSolver | None,
    check: Callable[[], None],
) -> _CoreSolution:
    T = terms.toeplitz(w)
    if solver is None or previous_Y is None:  # T has d + 1 copies of wᵀ on its diagonal
        svd = truncated_svd(w)
        Y = closed_form(core, svd)
        R = _block_diagonal(svd.right.T / svd.values, copies=len(T))
    else:
        svd = truncated_svd(side_by_side(T))
        Y = solver.solve(core, T, svd, previous_Y, check)
        R = svd.left / svd.values
    YT = Y @ T
    return _CoreSolution(Y, T, R, _square(core - YT + YT.transpose(0, 2, 1)))


def assembled(small: Compressed, terms: Pairing, Y: Array, R: Array, X_scale: Array) -> Array:
    """X = (GR − QQᴴGR)Rᴴ + QY, in W's own scale. GR is `products` @ `to_GR`.

    The small matrices are multiplied first, so that the tall blocks are read only once or twice.
    """
    Q, products = small.Q, small.products
    RH = R.conj().T / X_scale
    to_GR = terms.spread_over_products(R) / small.product_scale[:, None]
    to_QQGR = Q.mixing @ small.projected @ to_GR  # This and the next multiply Q.tall.
    to_QY = Q.mixing @ Y / X_scale
    if np.linalg.norm(R, axis=0).max(initial=0) < LARGEST_ONE_PASS_R:
        return combine([(products, to_GR @ RH), (Q.tall, to_QY - to_QQGR @ RH)])
    outside = combine([(products, to_GR), (Q.tall, -to_QQGR)])
    return combine([(outside, RH), (Q.tall, to_QY)])


def _misfit(core: Array, inside: _CoreSolution, X_gram: Array, condition: float) -> Misfit:
    """From ‖K‖ = 1, less what is fitted inside Q, less 2‖ZT‖², where ‖ZT‖² = ‖XT‖² − ‖YT‖².

    Z is a least-squares solution, so it removes just ‖ZT‖². The part of the core that `_core` sets to zero
    would count in both `core` and `inside.misfit`, and cancel.
    """
    T = side_by_side(inside.T)
    outside = np.vdot(T, X_gram @ T).real - _square(inside.Y @ T)
    value = 1 - (_square(core) - inside.misfit) - 2 * outside
    error = GRAM_ERROR * (1 + len(core) * X_gram.trace().real) * condition
    return Misfit(float(value), float(error))


def side_by_side(matrices: Array) -> Array:
    return matrices.transpose(1, 0, 2).reshape(matrices.shape[1], -1)


def _block_diagonal(block: Array, copies: int) -> Array:
    matrix = np.zeros((copies, len(block), copies, block.shape[1]), block.dtype)
    matrix[np.arange(copies), :, np.arange(copies)] = block
    return matrix.reshape(copies * len(block), -1)


def _square(array: Array) -> float:
    return float(np.vdot(array, array).real)
