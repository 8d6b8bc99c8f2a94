"""Upper estimates of the largest eigenvalues of A = Σ FₖᴴFₖ, by LOBPCG.

The iteration gives Ritz values θⱼ, which lie below the eigenvalues, and residuals rⱼ. Eigenvalue j is taken
to be at most θⱼ + ‖rⱼ‖, or as high as a value could be that has not yet shown. The *margin* is by how much
these estimates exceed the θⱼ in all, and the *rest* is the sum of the eigenvalues that are not wanted.
"""

import math
from typing import NamedTuple

import numpy as np

from ..core.budget import Budget
from ..core.misfit import product_misfit, rounded
from ..linalg.gaussian import random_block
from ..linalg.lobpcg import RitzPairs, lobpcg, lobpcg_blocks
from ..linalg.tall import combine, frobenius_norm, gram
from ..runtime.rounding import FACTOR_ROUNDING
from ..runtime.types import Array
from ..spectrum.side import OneSide, product_seconds
from .combination import Combination

TOLERANCE = 8e-4
"""The margin to aim for, against the rest. It lowers a distance by under 0.05%."""

_BLOCK_WORK = 2e9  # m·width², which a step takes a few seconds for
_LEAST_STEPS = 8  # allowed whatever they cost; values that are apart have settled by then
_CANCELLING = 1e-9  # a rest below this is not found well by subtracting from ‖K‖²


class LeadingValues(NamedTuple):
    at_least: Array
    at_most: Array
    """For each wanted eigenvalue, descending."""
    rest: float
    """At most the true rest, rigorously."""
    is_accurate: bool
    """Whether the margin is within the tolerance."""


def leading_values(
    F: OneSide,
    count: int,
    rng: np.random.Generator,
    budget: Budget,
    seconds: float,
    useless_above: float = math.inf,
) -> LeadingValues:
    """The `count` largest, within about so many modelled seconds.

    The iteration also ends once their sum is known to exceed `useless_above`, and at the time limit.
    """
    width = _block_width(F, count, budget.memory_limit)
    step_seconds = 2 * product_seconds(F.K, width, F.dtype)
    if not width or _LEAST_STEPS * step_seconds > budget.allowance:
        return LeadingValues(np.zeros(count), np.full(count, np.inf), 0.0, False)
    max_steps = max(_LEAST_STEPS, min(seconds, budget.allowance) / step_seconds)
    wanted = np.minimum(np.arange(count), width - 1)  # Past the block, its last value stands for the others.

    budget.check(step_seconds)
    start = random_block(rng, (F.size, width), F.dtype)
    rough_rest = math.inf
    for step, pairs in enumerate(lobpcg(F.forward, F.adjoint, lambda block: block, start, largest=True)):
        at_most = _upper_estimates(pairs, degree=step)[wanted]
        margin, rest = np.sum(at_most - pairs.values[wanted]), float(pairs.values[count:].sum())
        # A block that is too narrow can overestimate by all that its last value stands for, so a twentieth of
        # that is margin enough.
        harmless = max(FACTOR_ROUNDING, (count - width) * pairs.values[-1] / 20)
        if margin <= max(TOLERANCE * rough_rest, harmless):  # else a new probe is not worth its pass
            rough_rest = rest + _trace_outside(F, pairs.vectors, rng)
        is_close = bool(margin <= max(TOLERANCE * rough_rest, harmless))
        if is_close or step + 1 >= max_steps or pairs.values[:count].sum() > useless_above:
            break
        if not budget.has_time_for(step_seconds):  # The estimates of any step are valid.
            break

    is_accurate = is_close and width >= min(count, F.size)
    if is_accurate and rough_rest < _CANCELLING:
        tiny_rest, is_accurate = _tiny_rest(F, pairs, count)
        rest = max(rest, tiny_rest)
    rest = max(math.sqrt(rest) - FACTOR_ROUNDING, 0) ** 2
    return LeadingValues(pairs.values[:count], at_most, rest, is_accurate)


def _block_width(F: OneSide, count: int, memory_limit: int) -> int:
    """A few vectors beyond those wanted let the last of those converge too."""
    blocks = lobpcg_blocks(F.degree + 1) + (F.K.product_blocks if isinstance(F.K, Combination) else 0)
    length = max(F.K.shape)
    fitting = memory_limit // (blocks * length * F.dtype.itemsize)
    return min(count + 4 + count // 8, fitting, math.isqrt(int(_BLOCK_WORK / length)), F.size)


def _upper_estimates(pairs: RitzPairs, degree: int) -> Array:
    """For each Ritz value, the highest eigenvalue that it may stand for after that degree in A.

    The start has about √(width/m) of any eigenvector. Chebyshev's polynomial would have lifted one at the
    ratio cosh²(t) above the last Ritz value by cosh(2·degree·t), and so into view with a factor 100 to spare.
    """
    size, width = pairs.vectors.shape
    needed_lift = 100 * math.sqrt(size / width)
    highest_unseen = pairs.values[-1] * math.cosh(math.log(2 * needed_lift) / max(1, 2 * degree)) ** 2
    residual_norms = np.sqrt(gram(pairs.residuals, pairs.residuals).diagonal().real)
    return np.maximum(pairs.values + residual_norms, highest_unseen)


def _trace_outside(F: OneSide, vectors: Array, rng: np.random.Generator) -> float:
    """That of A outside the vectors. Four probes give it within a half; it only decides when to stop."""
    probes = random_block(rng, (F.size, 4), vectors.dtype)
    mean_square = frobenius_norm(probes) ** 2 / F.size
    probes -= combine([(vectors, gram(vectors, probes))])
    return frobenius_norm(F.forward(probes)) ** 2 / mean_square


def _tiny_rest(F: OneSide, pairs: RitzPairs, count: int) -> tuple[float, bool]:
    """At most the rest of one matrix, found without cancellation; and whether that is accurate.

    The residual F − FXXᴴ of the Ritz vectors X has the rest as its squared norm, but for the errors of the
    Ritz values. It also shows a gap below those, so they err by at most ‖r‖²/gap in all.
    """
    if F.degree or not F.K.has_entries or count > len(pairs.values):
        return 0.0, False
    vectors = np.ascontiguousarray(pairs.vectors[:, :count])
    outside = rounded(product_misfit(F.K, 0, F.multiply(vectors), vectors.conj()))
    gap = float(pairs.values[count - 1]) - outside.value - outside.error
    if gap <= 0:
        return 0.0, False
    margin = outside.error + frobenius_norm(pairs.residuals[:, :count]) ** 2 / gap
    return outside.value - margin, margin <= max(TOLERANCE * outside.value, FACTOR_ROUNDING**2)
