"""The bound for ranks near m, from the least singular values of K on the unit circle."""

import numpy as np

from ...coefficients.protocol import Coefficients
from ...kernels.tall import frobenius_norm
from ..kernel.effort import MeteredCoefficients
from ..kernel.least_vectors import least_constants, random_block
from ..kernel.lobpcg import has_settled
from ..kernel.preconditioner import Preconditioner
from ..kernel.workspace import stage_memory
from .bound import PARSEVAL, MisfitBound, circle_points, highest
from .point_value import PointValue

_SETTLED = 1e-8
_MARGIN = 1e-3  # Ritz values lie above the eigenvalues; this is 10⁵ times what they still moved
_RESIDUAL = 0.25  # of the values, so that a stalled iteration does not pass for a converged one
_ROUNDING = 1e-26
_WORK = 30  # in the units of `MeteredCoefficients`, for all points
_STEPS = 80, 5000  # taken whatever they cost, and at most
_BLOCK_ENTRIES = 2_000_000


def trailing_bound(
    K: Coefficients, rank: int, rng: np.random.Generator, memory_limit: int
) -> tuple[MisfitBound, bool]:
    """The bound, and whether it is as high as exact singular values would make it."""
    # Keep off the real axis, where a real K has singular values down to zero whatever its distance.
    points = circle_points(K.degree, 0.5, K.dtype.kind != "c")
    misfit, is_sharp = 0.0, True
    for point, weight in points:
        at_least, sharp = _trailing_sum(
            PointValue(K, point), K.size - rank, rng, memory_limit, _WORK * weight
        )
        misfit += weight * at_least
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
    history = []
    for pairs in least_constants(products, start, preconditioner):
        history.append(float(pairs.values.sum()))
        if history[-1] < _ROUNDING:
            return 0.0, True
        if has_settled(history, _SETTLED) and frobenius_norm(pairs.residuals) <= _RESIDUAL * history[-1]:
            total = history[-1] + (count - width) * float(pairs.values[-1])
            return (1 - _MARGIN) * total, width == count - 1
        if len(history) >= _STEPS[products.work < work]:
            break
    return 0.0, False
