"""Bounds for low ranks: ‖K‖² less the leading squared singular values, which must be overestimated."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...arithmetic.tall import combine, frobenius_norm, gram, row_chunks
from ...coefficients.protocol import Coefficients
from ...operators.polynomial import WedgePolynomial
from ...runtime.types import Array
from ..kernel.effort import MeteredCoefficients
from ..kernel.least_vectors import random_block
from ..kernel.lobpcg import RitzPairs, lobpcg
from ..misfit import accurate_misfit
from .bound import PARSEVAL, UNFOLDING, MisfitBound, highest, unfolding_count
from .combinations import circle_values, common_matrix

_GUARDS = 4  # vectors beyond those wanted
_PROBES = 4
_SLACK = 8e-4  # the margin to aim for, relative to the squared singular values that remain
_ROUNDING = 1e-13
_CANCELLING = 1e-9  # a rest below this is not found well by subtracting from ‖K‖²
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
    captured = rest = 0.0
    is_sharp = True
    common = common_matrix(K, rng)
    for value in [common] if common else circle_values(K, 0):
        *_, last = _leading_sums(value, rank, rng, memory_limit, _WORK * value.weight)
        captured += value.weight * last.at_most
        rest += value.weight * last.rest_at_least
        is_sharp &= last.is_sharp
    best = highest(
        MisfitBound(1 - captured - _ROUNDING, False, f"{PARSEVAL}, the largest estimated by iteration"),
        MisfitBound(max(0, rest**0.5 - _ROUNDING) ** 2, True, f"{PARSEVAL}, bounded by Ritz values"),
    )
    if not common:
        for last in _leading_sums(K, unfolding_count(K.degree, rank), rng, memory_limit, _WORK / 2):
            if 1 - 2 * last.at_least <= (1 + _SLACK) * best.misfit:
                break  # this bound cannot come out much higher
        method = f"{UNFOLDING}, estimated by iteration"
        best = highest(best, MisfitBound(1 - 2 * last.at_most - _ROUNDING, False, method))
    return best, is_sharp


class _LeadingSum(NamedTuple):
    at_least: float
    at_most: float
    rest_at_least: float
    is_sharp: bool


def _leading_sums(
    K: Coefficients, count: int, rng: np.random.Generator, memory_limit: int, work: float
) -> Iterator[_LeadingSum]:
    """Ever closer brackets on the sum of the `count` leading eigenvalues of Σ KₖᴴKₖ."""
    yield _LeadingSum(0.0, np.inf, 0.0, False)
    widest = min(memory_limit // ((5 * K.degree + 14) * K.size * 16), int((_BLOCK_WORK / K.size) ** 0.5))
    width = min(count + _GUARDS + count // 8, widest, K.size)
    if not width:
        return
    products = MeteredCoefficients(K)
    start = random_block(rng, (K.size, width), K.dtype)
    wanted = np.minimum(np.arange(count), width - 1)  # past the block, its last value stands for the others
    steps = lobpcg(products.forward, products.adjoint, lambda block: block, start, largest=True)
    remaining = 1.0
    for step, pairs in enumerate(steps, 1):
        at_most, rest = float(_overestimates(pairs, step)[wanted].sum()), float(pairs.values[count:].sum())
        margin = at_most - pairs.values[wanted].sum()
        if margin <= max(_SLACK * remaining, _ROUNDING):  # else the probe is not worth its pass
            remaining = rest + _outside(products, pairs, rng)
        is_close = bool(margin <= max(_SLACK * remaining, _ROUNDING))
        is_sharp = is_close and width >= count
        if is_sharp and remaining < _CANCELLING:
            tiny, is_sharp = _tiny_rest(K, pairs, count) if K.has_entries and not K.degree else (0.0, False)
            rest = max(rest, tiny)
        yield _LeadingSum(float(pairs.values[:count].sum()), at_most, rest, is_sharp)
        if is_close or (products.work > work and step >= _LEAST_STEPS):
            return


def _tiny_rest(K: Coefficients, pairs: RitzPairs, count: int) -> tuple[float, bool]:
    """At least the squared singular values of one matrix past the first `count`, and whether that is sharp.

    With Π the projector off the Ritz vectors X, the residual E of KX ∧ conj(X)/2 has ‖E‖² ≤ ‖KΠ‖² ≤ 2‖E‖².
    The second inequality gives a gap below the Ritz values, so they err by at most ‖residuals‖²/gap.
    """
    vectors = np.ascontiguousarray(pairs.vectors[:, :count])
    misfit = accurate_misfit(K, WedgePolynomial(K.multiply(vectors)[None] / 2, vectors.conj()[None], 0))
    gap = pairs.values[count - 1] - 2 * (misfit.value + misfit.error)
    if gap <= 0:
        return 0.0, False
    margin = misfit.error + frobenius_norm(pairs.residuals[:, :count]) ** 2 / float(gap)
    return misfit.value - margin, margin <= max(_SLACK * misfit.value, _ROUNDING**2)


def _outside(K: MeteredCoefficients, pairs: RitzPairs, rng: np.random.Generator) -> float:
    """Roughly the trace outside the Ritz vectors, from a random probe. It only decides when to stop."""
    probe = random_block(rng, (K.size, _PROBES), pairs.vectors.dtype)
    probe -= combine([(pairs.vectors, gram(pairs.vectors, probe))])
    return frobenius_norm(K.forward(probe)) ** 2 / (_PROBES * probe.itemsize / 8)


def _overestimates(pairs: RitzPairs, steps: int) -> Array:
    """Ritz values lie below the eigenvalues. Add the residuals, and allow for values not yet seen.

    The start has about √(width/m) of any eigenvector. A Chebyshev polynomial of the degree reached would
    have lifted one above `unseen` into view, with a factor of 100 to spare.
    """
    size, width = pairs.vectors.shape
    unseen = pairs.values[-1] * np.cosh(np.log(200 * (size / width) ** 0.5) / max(1, 2 * steps - 2)) ** 2
    residuals = np.sqrt(gram(pairs.residuals, pairs.residuals).diagonal().real)
    return np.maximum(pairs.values + residuals, unseen)
