"""The bound for ranks near m, from the least singular values of K on the unit circle."""

import numpy as np

from ...arithmetic.tall import frobenius_norm
from ...coefficients.protocol import Coefficients
from ..kernel.effort import MeteredCoefficients
from ..kernel.least_vectors import ROUNDING, least_constants, random_block
from ..kernel.lobpcg import RitzPairs, has_settled
from ..kernel.preconditioner import Preconditioner
from ..kernel.workspace import stage_memory
from .bound import PARSEVAL, MisfitBound, highest
from .combinations import circle_values, common_matrix

_SETTLED = 1e-8
_MARGIN = 1e-3  # Ritz values lie above the eigenvalues; this is 10⁵ times what they still moved
_WORK = 30  # in the units of `MeteredCoefficients`, for all points
_LEAST_STEPS = 80  # allowed whatever they cost
_MOST_STEPS = 5000
_BLOCK_ENTRIES = 2_000_000


def trailing_bound(
    K: Coefficients, rank: int, rng: np.random.Generator, memory_limit: int
) -> tuple[MisfitBound, bool]:
    """The bound, and whether it is as high as exact singular values would make it."""
    common = common_matrix(K, rng)
    # Keep off the real axis, where a real K has singular values down to zero whatever its distance.
    values = [common] if common else circle_values(K, 0.5)
    misfit, is_sharp = 0.0, True
    while values:
        value = values.pop()  # each may come to hold a matrix
        at_least, sharp = _trailing_sum(value, K.size - rank, rng, memory_limit, _WORK * value.weight)
        misfit += value.weight * at_least
        is_sharp &= sharp
    return highest(MisfitBound(misfit, False, f"{PARSEVAL}, the least estimated by iteration")), is_sharp


def _trailing_sum(
    K: Coefficients, count: int, rng: np.random.Generator, memory_limit: int, work: float
) -> tuple[float, bool]:
    """At least the sum of the `count` least squared singular values; zero unless the iteration converges."""
    # The last two are a pair, so one vector fewer gives them all.
    width = min(count - 1, max(2, min(_BLOCK_ENTRIES // K.size, 32)))
    spare = (
        memory_limit
        - stage_memory(K, width, K.dtype)
        - 2 * K.entry_count * (K.dtype.itemsize + 4) * K.has_entries
    )
    if spare < 0:
        return 0.0, False
    products = MeteredCoefficients(K)
    preconditioner = Preconditioner(products, spare)
    start = preconditioner(random_block(rng, (K.size, width), K.dtype))
    for step, pairs in enumerate(least_constants(products, start, preconditioner, rng, _has_converged)):
        if pairs.values.sum() < ROUNDING:
            return 0.0, width == count - 1
        if step >= (_MOST_STEPS if products.work < work else _LEAST_STEPS):
            return 0.0, False
    total = float(pairs.values.sum() + (count - width) * pairs.values[-1])
    if not _is_resolved(pairs):
        return 0.0, False
    return max(0, ((1 - _MARGIN) * total) ** 0.5 - ROUNDING**0.5) ** 2, width == count - 1


def _has_converged(history: list[float], pairs: RitzPairs) -> bool:
    return has_settled(history, 0) or (has_settled(history, _SETTLED) and _is_resolved(pairs))


def _is_resolved(pairs: RitzPairs) -> bool:
    """Whether the residuals are well below the values. If not, the iteration may only have stalled."""
    return bool(frobenius_norm(pairs.residuals) <= pairs.values.sum() / 4)
