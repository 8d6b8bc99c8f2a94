"""Starts in the splits next to that of a minimum.

Neighbouring families meet in the polynomials with an eigenvalue μ. There a column of R vanishes at μ, so it
has the factor λ − μ, which its partner in L can take over; or the other way round. A minimum is carried
across at the point where one of its factors comes nearest to that.
"""

import numpy as np

from ...polynomials.layout import layout
from ..balance import equalized
from ..factors import Factor, Factors
from .half_step import half_step
from .starts import start_with
from .target import ProductTarget

_POINTS = 4  # that are tried at random; with more, each attempt would cross at the same place


def neighbours(target: ProductTarget, factors: Factors, rng: np.random.Generator) -> list[Factors]:
    """One in the next higher split and one in the next lower, where those exist."""
    L, R = equalized(factors.U, factors.V)
    starts = []
    if any(R.degrees):
        starts.append(start_with(target, _raised(target, L, R, rng)))
    if any(L.degrees):
        lowered = half_step(target, _raised(target, R, L, rng), is_for_R=False).solution
        starts.append(start_with(target, lowered))
    return starts


def _raised(target: ProductTarget, W: Factor, partner: Factor, rng: np.random.Generator) -> Factor:
    """W with one of its columns of least degree multiplied by s − cλ, for μ = s/c."""
    group = np.flatnonzero(np.equal(W.degrees, min(W.degrees)))
    coefficients = partner.padded()[:, :, group]
    c, s = target.random(rng, 2, _POINTS, 1)
    powers = np.arange(len(coefficients))
    monomials = s**powers * c ** powers[::-1]
    monomials /= np.linalg.norm(monomials, axis=1, keepdims=True)
    _, values, directions = np.linalg.svd(np.tensordot(monomials, coefficients, 1), full_matrices=False)
    point, column = values[:, -1].argmin(), group[-1]

    stack = np.pad(W.padded(), [(0, 1), (0, 0), (0, 0)])
    stack[:, :, group] = stack[:, :, group] @ directions[point].T
    stack[:, :, column] = s[point] * stack[:, :, column] - c[point] * np.roll(stack[:, :, column], 1, axis=0)
    degrees = tuple(degree + 1 if at == column else degree for at, degree in enumerate(W.degrees))
    return Factor(layout(degrees).flat(stack), degrees)
