"""Where a run begins: an L, from which the first half-step finds R."""

import numpy as np

from ...core.misfit import Misfit
from ...linalg.cost import flop_seconds
from ...linalg.tall import frobenius_norm
from ...linalg.truncated_svd import truncated_svd
from ...polynomials.layout import Degrees, layout
from ...runtime.rounding import PRODUCT_ROUNDING
from ...runtime.types import Array
from ..factors import Factor, Factors, Iterate, factors_from, start_from
from ..half_step import side_by_side
from ..heavy_rows import largest, row_weights
from .half_step import completed
from .target import ProductTarget

_SVD_FLOPS = 8  # for each entry and each singular value, with the vectors


def generic_degrees(split: int, count: int) -> Degrees:
    """That many degrees which add up to `split` and differ by at most 1.

    The more frequent one comes first, since a pass then takes fewer columns that it does not need.
    """
    low, raised = divmod(split, count)
    degrees = (low,) * (count - raised) + (low + 1,) * raised
    return degrees if 2 * raised <= count else degrees[::-1]


def start_with(target: ProductTarget, L: Factor) -> Factors:
    return start_from(L, target.K.shape[1], target.K.degree)


def random_start(
    target: ProductTarget, degrees: Degrees, rng: np.random.Generator, known: Factors | None = None
) -> Factors:
    """Random columns of those degrees, after the `known` ones."""
    L = Factor(target.random(rng, target.K.shape[0], layout(degrees).width), degrees)
    return start_with(target, known.U.joined(L) if known else L)


def spectral_start(target: ProductTarget, degrees: Degrees, known: Factors | None = None) -> Factors:
    """For a dense K: columns of those degrees, after the `known` ones.

    The columns of each degree in turn come from the leading singular vectors of what the earlier ones leave.
    That is the minimum if L or R is constant.
    """
    assert target.dense is not None
    for degree in dict.fromkeys(degrees):
        residual = target.residual(completed(target, known.U)) if known else target.dense
        count = degrees.count(degree)
        target.check(flop_seconds(_SVD_FLOPS * residual.size * min(target.K.shape), target.dtype))
        columns = _leading_columns(residual, target.v, degree, count)
        L = Factor(layout((degree,) * count).flat(columns), (degree,) * count)
        known = start_with(target, known.U.joined(L) if known else L)
    assert known is not None
    return known


def _leading_columns(K: Array, v: Array, degree: int, count: int) -> Array:
    """As an array `(degree + 1, p, count)`."""
    if degree == 0:
        return _first(truncated_svd(side_by_side(K)).left, count)[None]
    stacked = K.reshape(-1, K.shape[2])
    whole = _first(truncated_svd(stacked.T).right.T, count).reshape(len(K), -1, count)
    # Of these columns of degree d, each keeps the consecutive powers that hold most of it.
    squares = np.sum(abs(whole) ** 2, axis=1)
    first = np.argmax([squares[low : low + degree + 1].sum(axis=0) for low in range(len(K) - degree)], axis=0)
    powers = first + np.arange(degree + 1)[:, None]
    return np.take_along_axis(whole / v[:, None, None], powers[:, None, :], axis=0)


def _first(vectors: Array, count: int) -> Array:
    """That many columns. Missing ones are zero, and the first sweep gives them a direction."""
    return np.pad(vectors[:, :count], [(0, 0), (0, max(0, count - vectors.shape[1]))])


def heavy_rows_answer(target: ProductTarget, count: int, rng: np.random.Generator) -> Iterate:
    """The S that is K in its heaviest rows, and zero elsewhere. It takes two passes."""
    K = target.K
    L = np.zeros((K.shape[0], count), target.dtype)
    L[largest(row_weights(target, rng), count), np.arange(count)] = 1
    rows = target.multiply_transposed(L)
    R = np.array(np.hsplit(rows, K.degree + 1)) / target.v[:, None, None]
    factors = factors_from(L[None], R, (0,) * count, K.degree)
    return target.evaluated(factors, Misfit(1 - frobenius_norm(rows) ** 2, PRODUCT_ROUNDING))
