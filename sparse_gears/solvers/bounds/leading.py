"""Bounds for low ranks: ‖K‖² less the leading squared singular values, which must be overestimated."""

import numpy as np
import scipy.sparse as sp

from ...coefficients.protocol import Coefficients
from ...kernels.tall import combine, frobenius_norm, gram, row_chunks
from ...runtime.types import Array
from ..kernel.effort import MeteredCoefficients
from ..kernel.least_vectors import random_block
from ..kernel.lobpcg import RitzPairs, lobpcg
from .bound import PARSEVAL, UNFOLDING, MisfitBound, circle_points, highest, unfolding_count
from .point_value import PointValue

_GUARDS = 4  # vectors beyond those wanted
_SLACK = 4e-4  # the margin to aim for, relative to the squared singular values that remain
_ROUNDING = 1e-13
_WORK = 40  # in the units of `MeteredCoefficients`, for all points
_BLOCK_WORK = 2e9  # m·width², which a step takes a few seconds for
_LEAST_STEPS = 8


def row_sum_bound(K: Coefficients, rank: int) -> MisfitBound:
    """No singular value of a skew matrix exceeds its largest absolute row sum."""
    sums = np.zeros(K.size)
    for power in range(K.degree + 1):
        for first, block in K.row_blocks(power):
            for rows in [slice(0, block.shape[0])] if sp.issparse(block) else row_chunks(len(block), 64):
                sums[first:][rows] += abs(block[rows]).sum(axis=1)
    misfit = 1 - rank * float(sums.max() * K.scale) ** 2 - _ROUNDING
    return highest(MisfitBound(misfit, True, f"{PARSEVAL}, bounded by row sums"))


def leading_bound(
    K: Coefficients, rank: int, rng: np.random.Generator, memory_limit: int
) -> tuple[MisfitBound, bool]:
    """The better of the two bounds, and whether it is as high as exact singular values would make it."""
    points = circle_points(K.degree, 0, K.dtype.kind != "c")
    captured = beyond = 0.0
    is_sharp = True
    for point, weight in points:
        at_most, at_least_beyond, sharp = _leading_sum(
            PointValue(K, point), rank, rng, memory_limit, _WORK * weight
        )
        captured += weight * at_most
        beyond += weight * at_least_beyond
        is_sharp &= sharp
    bounds = [
        MisfitBound(1 - captured - _ROUNDING, False, f"{PARSEVAL}, the largest estimated by iteration"),
        MisfitBound(max(0, beyond**0.5 - _ROUNDING) ** 2, True, f"{PARSEVAL}, bounded by Ritz values"),
    ]
    if K.degree:
        captured = _leading_sum(K, unfolding_count(K.degree, rank), rng, memory_limit, _WORK / 2)[0]
        bounds.append(
            MisfitBound(1 - 2 * captured - _ROUNDING, False, f"{UNFOLDING}, estimated by iteration")
        )
    return highest(*bounds), is_sharp and bounds[0].misfit > _ROUNDING / _SLACK


def _leading_sum(
    K: Coefficients, count: int, rng: np.random.Generator, memory_limit: int, work: float
) -> tuple[float, float, bool]:
    """For Σ KₖᴴKₖ: at most the sum of `count` leading eigenvalues, at least that of the rest, and whether
    the first is sharp."""
    column_bytes = (5 * K.degree + 14) * K.size * 16
    width = int(
        min(count + _GUARDS + count // 8, memory_limit // column_bytes, (_BLOCK_WORK / K.size) ** 0.5)
    )
    if width < 1:
        return np.inf, 0.0, False
    products = MeteredCoefficients(K)

    def forward(block: Array) -> Array:
        return products.convolve(block, block.shape[1]).reshape(-1, block.shape[1])

    def adjoint(image: Array) -> Array:
        return products.correlate(image.reshape(K.size, -1), image.shape[1])

    start, probe = (random_block(rng, (K.size, columns), K.dtype) for columns in (width, 1))
    wanted = np.minimum(np.arange(count), width - 1)  # past the block, its last value stands for the others
    for step, pairs in enumerate(lobpcg(forward, adjoint, lambda block: block, start, largest=True), 1):
        at_most = float(_overestimates(pairs, step)[wanted].sum())
        beyond = float(pairs.values[count:].sum())
        outside = probe - combine([(pairs.vectors, gram(pairs.vectors, probe))])
        remaining = beyond + frobenius_norm(forward(outside)) ** 2 * 8 / K.dtype.itemsize  # only roughly
        is_sharp = at_most - pairs.values[wanted].sum() <= max(_SLACK * remaining, _ROUNDING)
        if is_sharp or (products.work > work and step >= _LEAST_STEPS):
            break
    return at_most, beyond, bool(is_sharp and width >= count)


def _overestimates(pairs: RitzPairs, steps: int) -> Array:
    """Ritz values lie below the eigenvalues. Add the residuals, and allow for values not yet seen.

    The start has about 1/√m of any eigenvector. A Chebyshev polynomial of the degree reached would have
    lifted one above `unseen` into view, with a factor of 100 to spare.
    """
    size, width = pairs.vectors.shape
    unseen = pairs.values[-1] * np.cosh(np.log(200 * (size / width) ** 0.5) / max(1, 2 * steps - 3)) ** 2
    residuals = np.sqrt(gram(pairs.residuals, pairs.residuals).diagonal().real)
    return np.maximum(pairs.values + residuals, unseen)
