"""Jumping across the poles of the factorization, for even grades.

The paper's factors miss a hypersurface of the polynomials of rank 2r. Near it one pair of columns is
almost dependent: u = λc + a and v = −c + b, with a long c and short a and b. Replacing (c, a, b) by
(c/√t, √t·a, √t·b) changes u∧v by only (t − 1)·a∧b: a straight line for S, on which the factors run through
infinity at t = 0. Descent crawls along that line and, over the reals, cannot pass t = 0, so it ends in
false minima. A jump to a large t of the descending sign, or phase, avoids both.

For odd grades the missing set has codimension 2, and descent goes around it.
"""

import numpy as np

from ..polynomials.layout import pairing
from ..polynomials.polynomial import WedgePolynomial
from ..runtime.rounding import EPSILON
from ..runtime.types import Array
from .balance import balanced
from .factors import Factors, factors_from

_JUMP_TARGET = 2.5  # times the radius: far enough from the pole that the next look does not jump back
_LARGEST_CHANGE = 0.2  # of S, against the residual, so that the trial can win it back
_LEAST_JUMP = 1.2  # of |t|; a shorter one is left to descent


def across_poles(K: Array, factors: Factors, radius: float) -> Factors | None:
    """Factors of nearly the same S on the better side of each pole within `radius`, or None if there is none.

    Nearness is a singular value of W's block-Toeplitz matrix against their lower quartile; it goes like √t.
    """
    if factors.has_constant_U or factors.U.degrees != factors.V.degrees:  # Uneven splits are `resplit`'s.
        return None
    S, count = balanced(factors).polynomial(), len(factors.split)
    W = np.concatenate([S.U, S.V], axis=2)  # S = WJWᵀ, with J = [[0, I], [−I, 0]]
    poles = _near_null_vectors(W, radius)
    if not poles:
        return None
    residual = K - S.toarray(np.inf)
    has_jumped = False
    largest_change = _LARGEST_CHANGE * np.linalg.norm(residual)
    for nearness, (first, second) in poles:
        # W(λ)(n₀ + λn₁) = u + λv is short, so u ≈ λc and v ≈ −c.
        u, v = W @ first, W @ second
        weight = first @ _turned(second)  # S holds u∧v / weight.
        c = (u[1:] - v[:-1]) / 2
        a, b = u.copy(), v.copy()
        a[1:] -= c
        b[:-1] += c
        change = WedgePolynomial(a[:, :, None], b[:, :, None], S.degree).toarray(np.inf)
        slope = np.vdot(change, residual) * weight  # has the phase of ⟨change / weight, residual⟩
        if not abs(slope) > 0:
            continue
        length = min(
            (_JUMP_TARGET * radius / nearness) ** 2, largest_change * abs(weight) / np.linalg.norm(change)
        )
        if length < _LEAST_JUMP:
            continue
        t = length * slope / abs(slope)
        new_u = (u + (t - 1) * a) / length**0.5
        new_v = (v + (t - 1) * b) * length**0.5 / t
        # Put the new pair in the place of the old; n₀ and n₁ are dual to Jn₁ and −Jn₀, up to `weight`.
        W += ((new_u - u)[:, :, None] * _turned(second) - (new_v - v)[:, :, None] * _turned(first)) / weight
        has_jumped = True
    return factors_from(W[:, :, :count], W[:, :, count:], factors.split, S.degree) if has_jumped else None


def _near_null_vectors(W: Array, radius: float) -> list[tuple[float, Array]]:
    """Pairs n₀, n₁ with W(λ)(n₀ + λn₁) ≈ 0, each with how near that is."""
    terms = pairing((1,) * W.shape[2], (len(W) - 1,) * W.shape[2])
    toeplitz = np.hstack(list(terms.toeplitz(np.hstack(list(W)))))
    squares, vectors = np.linalg.eigh(toeplitz.conj() @ toeplitz.T)
    quartile = squares[len(squares) // 4]
    if not quartile > 0:
        return []
    ratios = np.sqrt(np.maximum(squares / quartile, EPSILON))
    return [(ratios[index], vectors[:, index].reshape(2, -1)) for index in np.flatnonzero(ratios < radius)]


def _turned(vector: Array) -> Array:
    """J·vector."""
    top, bottom = np.split(vector, 2)
    return np.concatenate([bottom, -top])
