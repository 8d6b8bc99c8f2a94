"""Bounds for low ranks: ‖K‖² less the leading squared singular values, which must be overestimated.

They are eigenvalues of A = Σ KₖᴴKₖ/‖K‖², for K at a point of the unit circle or for all its coefficients;
`bound.py` has both inequalities. An iteration gives Ritz values θⱼ, which lie below the eigenvalues, and
residuals rⱼ. Eigenvalue j is taken to be at most θⱼ + ‖rⱼ‖, or as high as a value could be that has not yet
shown. The *margin* is by how much these estimates exceed the θⱼ in all.

LOBPCG comes first: it needs the fewest passes where the values are apart, and resolves tiny ones. Where they
turn out to be clustered, the filtered iteration of `spectrum/` takes over its vectors.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..core.misfit import accurate_misfit
from ..linalg.gaussian import random_block
from ..linalg.lobpcg import RitzPairs, lobpcg
from ..linalg.tall import combine, frobenius_norm, gram, row_chunks
from ..polynomials.polynomial import WedgePolynomial
from ..polynomials.protocol import Coefficients
from ..runtime.rounding import FACTOR_ROUNDING
from ..runtime.types import Array
from ..spectrum.metered import MeteredCoefficients
from ..spectrum.subspace import LeadingSubspace, block_width, subspace_fits, typical_seconds
from .bound import PARSEVAL, UNFOLDING, MisfitBound, highest, unfolding_count
from .combinations import circle_values, common_matrix

_GUARDS, _GUARDS_ONE_IN = 4, 8  # vectors beyond those wanted, so that the last of those converges too
_PROBES = 4  # they estimate a trace to within a half, which is enough to decide when to stop
_SLACK = 8e-4  # the margin to aim for, against what the bound leaves; in a cluster also against what it takes
_CANCELLING = 1e-9  # a rest below this is not found well by subtracting from ‖K‖²
_WORK = 40  # modelled seconds, for all points
_SHARPENING_SHARE = 0.1  # of the work, for going on in a cluster once the bound is sharp against the rest
_BLOCK_WORK = 2e9  # m·width², which a step takes a few seconds for
_LEAST_STEPS = 8  # allowed whatever they cost; values that are apart have settled by then
_CLUSTERED = 0.5  # the last Ritz value against the last one wanted
_SPARE_LIFT = 100  # by which an unseen eigenvector may be rarer in the start than a typical one


def row_sum_bound(K: Coefficients, rank: int) -> MisfitBound:
    """No singular value of a skew matrix exceeds its largest absolute row sum."""
    sums = np.zeros(K.size)
    for power in range(K.degree + 1):
        for first, block in K.row_blocks(power):
            for rows in [slice(0, block.shape[0])] if sp.issparse(block) else row_chunks(len(block), 64):
                sums[first:][rows] += abs(block[rows]).sum(axis=1)
    misfit = 1 - rank * float(sums.max() * K.scale) ** 2 - FACTOR_ROUNDING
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
        MisfitBound(1 - captured - FACTOR_ROUNDING, False, f"{PARSEVAL}, the largest estimated by iteration"),
        MisfitBound(max(0, rest**0.5 - FACTOR_ROUNDING) ** 2, True, f"{PARSEVAL}, bounded by Ritz values"),
    )
    if not common:
        for last in _leading_sums(K, unfolding_count(K.degree, rank), rng, memory_limit, _WORK / 2):
            if 1 - 2 * last.at_least <= best.misfit + _SLACK * min(best.misfit, 1 - best.misfit):
                break  # this bound cannot come out much higher
        method = f"{UNFOLDING}, estimated by iteration"
        best = highest(best, MisfitBound(1 - 2 * last.at_most - FACTOR_ROUNDING, False, method))
    return best, is_sharp


class _LeadingSum(NamedTuple):
    at_least: float
    at_most: float
    rest_at_least: float
    is_sharp: bool


def _leading_sums(
    K: Coefficients, count: int, rng: np.random.Generator, memory_limit: int, work: float
) -> Iterator[_LeadingSum]:
    """Ever closer brackets on the sum of the `count` leading eigenvalues of A, within about `work`."""
    yield _LeadingSum(0.0, np.inf, 0.0, False)
    # LOBPCG holds three blocks with their d + 1 images, and copies of those; a complex number has 16 bytes.
    widest = min(memory_limit // ((5 * K.degree + 14) * K.size * 16), int((_BLOCK_WORK / K.size) ** 0.5))
    width = min(count + _GUARDS + count // _GUARDS_ONE_IN, widest, K.size)
    if not width:
        return
    products = MeteredCoefficients(K)
    filter_seconds = _filter_seconds(K, count, memory_limit) if width > count else np.inf
    steps = _lobpcg_sums(products, count, random_block(rng, (K.size, width), K.dtype), rng)
    for step, (bracket, pairs, is_close) in enumerate(steps, 1):
        yield bracket
        if not (is_close or step >= _LEAST_STEPS):
            continue
        work_left = _SHARPENING_SHARE * work if is_close else work - products.work
        if filter_seconds < work_left and _is_open_cluster(bracket, pairs.values, count):
            start = pairs.vectors.copy()
            del pairs, steps  # LOBPCG's blocks
            subspace = LeadingSubspace(K, block_width(count), rng, memory_limit - start.nbytes, start)
            yield from _filtered_sums(products, subspace, count, bracket, rng, work_left)
            return
        if is_close or products.work > work:
            return


def _lobpcg_sums(
    products: MeteredCoefficients, count: int, start: Array, rng: np.random.Generator
) -> Iterator[tuple[_LeadingSum, RitzPairs, bool]]:
    """Each bracket with its Ritz pairs, and whether its margin is small against the rest."""
    K, width = products.coefficients, start.shape[1]
    wanted = np.minimum(np.arange(count), width - 1)  # past the block, its last value stands for the others
    steps = lobpcg(products.forward, products.adjoint, lambda block: block, start, largest=True)
    remaining = 1.0
    for step, pairs in enumerate(steps, 1):
        residual_norms = np.sqrt(gram(pairs.residuals, pairs.residuals).diagonal().real)
        unseen = _highest_unseen(pairs.values, K.size, degree=step - 1)
        at_most = float(np.maximum(pairs.values + residual_norms, unseen)[wanted].sum())
        margin, rest = at_most - pairs.values[wanted].sum(), float(pairs.values[count:].sum())
        if margin <= max(_SLACK * remaining, FACTOR_ROUNDING):  # else the probe is not worth its pass
            remaining = rest + _outside(products, pairs.vectors, rng)
        is_close = bool(margin <= max(_SLACK * remaining, FACTOR_ROUNDING))
        is_sharp = is_close and width >= count
        if is_sharp and remaining < _CANCELLING:
            tiny, is_sharp = _tiny_rest(K, pairs, count) if K.has_entries and not K.degree else (0.0, False)
            rest = max(rest, tiny)
        yield _LeadingSum(float(pairs.values[:count].sum()), at_most, rest, is_sharp), pairs, is_close


def _filter_seconds(K: Coefficients, count: int, memory_limit: int) -> float:
    """Infinite if the filtered iteration does not fit, with one more block for its start."""
    width = block_width(count)
    start_bytes = K.size * width * K.dtype.itemsize
    return typical_seconds(K, width) if subspace_fits(K, width, memory_limit - start_bytes) else np.inf


def _is_open_cluster(bracket: _LeadingSum, values: Array, count: int) -> bool:
    """Whether filtering would help. It cannot resolve a tiny rest, which the last test rules out."""
    is_open = bracket.at_most - bracket.at_least > _SLACK * min(bracket.at_least, 1 - bracket.at_least)
    return bool(is_open and values[-1] > _CLUSTERED * values[count - 1] and values[-1] > _CANCELLING)


def _filtered_sums(
    products: MeteredCoefficients,
    subspace: LeadingSubspace,
    count: int,
    bracket: _LeadingSum,
    rng: np.random.Generator,
    work: float,
) -> Iterator[_LeadingSum]:
    """Brackets that are closer than `bracket`, until the margin is small against both parts of ‖K‖²."""
    while True:
        values = subspace.values
        unseen = np.full(count, _highest_unseen(values, products.size, subspace.degree))
        for shift, count_above in subspace.shifts:  # a factorization has counted the values above its shift
            unseen[count_above:] = np.minimum(unseen[count_above:], shift)
        at_least = float(values[:count].sum())
        at_most = float(np.maximum((values + subspace.residual_norms)[:count], unseen).sum())
        margin = at_most - at_least
        remaining = values[count:].sum() + _outside(products, subspace.vectors, rng)
        is_sharp = bracket.is_sharp or bool(margin <= _SLACK * remaining)
        bracket = _LeadingSum(at_least, min(at_most, bracket.at_most), bracket.rest_at_least, is_sharp)
        yield bracket
        goal = _SLACK * min(remaining, at_least)
        if margin <= goal or subspace.seconds > work:
            return
        # Residuals go like the root of the errors that `improve` aims at.
        subspace.improve(
            count, max(subspace.errors()[:count].sum(), FACTOR_ROUNDING**2) * (goal / margin) ** 2
        )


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
    return misfit.value - margin, margin <= max(_SLACK * misfit.value, FACTOR_ROUNDING**2)


def _outside(K: MeteredCoefficients, vectors: Array, rng: np.random.Generator) -> float:
    """Roughly the trace outside the Ritz vectors, from a random probe. It only decides when to stop."""
    probe = random_block(rng, (K.size, _PROBES), vectors.dtype)
    probe -= combine([(vectors, gram(vectors, probe))])
    return frobenius_norm(K.forward(probe)) ** 2 / (_PROBES * probe.itemsize / 8)


def _highest_unseen(values: Array, size: int, degree: int) -> float:
    """The highest eigenvalue that a block with these Ritz values may have missed, after that degree in A.

    The start has about √(width/m) of any eigenvector. Chebyshev's polynomial would have lifted one at the
    ratio cosh²(t) above the last Ritz value by cosh(2·degree·t), and so into view.
    """
    needed_lift = _SPARE_LIFT * (size / len(values)) ** 0.5
    return float(values[-1] * np.cosh(np.log(2 * needed_lift) / max(1, 2 * degree)) ** 2)
