"""Lower estimates of the least squared singular values of one matrix F, with ‖F‖ ≤ 1, by LOBPCG.

Ritz values θ lie above the values that they approach. So they count only if the iteration has converged,
and are then lowered by a margin. Otherwise they count as zero, which weakens a bound and keeps it valid.
"""

import math
from typing import NamedTuple

import numpy as np

from ..linalg.lobpcg import RitzPairs, has_settled
from ..linalg.tall import frobenius_norm
from ..runtime.rounding import KERNEL_FLOOR, STEP_ROUNDING
from ..runtime.types import Array
from ..spectrum.least_vectors import least_constants
from ..spectrum.metered import MeteredCoefficients
from ..spectrum.preconditioner import Preconditioner
from .budget import Budget

MARGIN = 1e-3
"""The share by which the caller lowers every estimate: 10⁵ times what the values still moved."""

_SETTLED = 1e-8
_MARGIN_PER_SECOND = 5e-4  # a cluster is left with a wider margin where steps are dear
_LEAST_STEPS = 80  # allowed whatever they cost: multigrid that suits needs fewer
_EXACT_STEPS = 250  # the same with an exact inverse: `_unseen` is then under `MARGIN` at any size
_MOST_STEPS = 5000  # however cheap; what a mesh of some thousand rows needs without a preconditioner
_RESOLVED = 0.25  # the residual over the values, under which an eigenvalue is sure to lie near them


class LeastValues(NamedTuple):
    squares: Array
    """Ascending. Less `MARGIN`, they are at most the true ones."""
    vectors: Array
    converged: bool


def least_values(
    F: MeteredCoefficients,
    start: Array,
    preconditioner: Preconditioner,
    rng: np.random.Generator,
    patience: float,
    budget: Budget,
) -> LeastValues:
    """As many as `start` has columns, within about `patience` modelled seconds."""
    margin, booked = MARGIN, 0.0

    def has_converged(history: list[float], pairs: RitzPairs) -> bool:
        nonlocal margin
        if not _is_resolved(pairs, preconditioner.is_exact):
            return has_settled(history, 0)  # stalled
        if has_settled(history, _SETTLED):
            return True
        unseen = _unseen(F.size, len(history)) if preconditioner.is_exact else math.inf
        if unseen > max(MARGIN, _MARGIN_PER_SECOND * F.work):
            return False
        margin = max(MARGIN, unseen)
        return True

    zeros = np.zeros(start.shape[1])
    for step, pairs in enumerate(least_constants(F, start, preconditioner, rng, has_converged)):
        budget.spend(F.work - booked)
        booked = F.work
        if pairs.values.sum() < KERNEL_FLOOR:
            return LeastValues(zeros, pairs.vectors, True)
        least_steps = _EXACT_STEPS if preconditioner.is_exact else _LEAST_STEPS
        if step >= (_MOST_STEPS if F.work < patience else least_steps):
            return LeastValues(zeros, pairs.vectors, False)
    if not _is_resolved(pairs, preconditioner.is_exact):
        return LeastValues(zeros, pairs.vectors, False)
    return LeastValues(np.sort(pairs.values) * (1 - margin) / (1 - MARGIN), pairs.vectors, True)


def _unseen(size: int, steps: int) -> float:
    """With an exact inverse, the share by which a Ritz value may still be too high, however clustered.

    A random start has about 1/√m of each eigenvector. A Chebyshev polynomial of the degree reached would
    have lifted one that lies lower than this into view, with a factor of 100 to spare.
    """
    return math.tanh(math.log(200 * math.sqrt(size)) / (2 * steps)) ** 2


def _is_resolved(pairs: RitzPairs, is_exact: bool) -> bool:
    """Whether the residuals are well below the values. If not, the iteration may only have stalled.

    Values under the rounding of a residual are trusted only if they come from an exact inverse.
    """
    allowed = _RESOLVED * pairs.values.sum() + (STEP_ROUNDING if is_exact else 0)
    return bool(frobenius_norm(pairs.residuals) <= allowed)
