"""Lower estimates of the least squared singular values of one matrix F, with ‖F‖ ≤ 1, by LOBPCG.

Ritz values lie above the values that they approach. So they count only if their error is known to be small,
and are then lowered by a margin. Otherwise they count as zero, which weakens a bound and keeps it valid.
"""

import math
from typing import NamedTuple

import numpy as np

from ..core.budget import Budget
from ..linalg.lobpcg import RitzPairs, has_settled
from ..linalg.tall import frobenius_norm
from ..runtime.rounding import KERNEL_ROUNDING, STEP_ROUNDING
from ..runtime.types import Array
from ..spectrum.least_pairs import least_pairs, step_seconds
from ..spectrum.preconditioning import Preconditioner

MARGIN = 1e-3
"""The least share by which an estimate is lowered: 10⁵ times what the values may still move."""

_SECONDS = 20  # modelled, for the steps; at a million rows, that is what a factorization takes
# Multigrid that suits needs fewer steps than the first number. The second is what a mesh of some thousand
# rows needs without a preconditioner.
_LEAST_STEPS, _MOST_STEPS = 80, 5000


class LeastValues(NamedTuple):
    squares: Array
    """Ascending, and at most the true ones."""
    vectors: Array
    is_accurate: bool
    """Whether they were lowered by no more than `MARGIN`."""
    seconds: float
    """Modelled."""


def least_values(M: Preconditioner, count: int, rng: np.random.Generator, budget: Budget) -> LeastValues:
    """That many, for `M.F`. The start is random, since an earlier vector could lead past a lower one."""
    error = 1.0  # the most by which the last step's values are too high, relatively

    def has_converged(pairs: RitzPairs, history: list[float]) -> bool:
        nonlocal error
        error = _inverse_iteration_error(M.F.size, len(history)) if M.is_exact else 1.0
        is_close = error <= MARGIN or has_settled(history, 1e-5 * MARGIN)
        return history[-1] < KERNEL_ROUNDING or (is_close and _is_resolved(pairs.values, pairs.residuals, M))

    seconds = step_seconds(M, count)
    max_steps = min(np.clip(_SECONDS / seconds, _LEAST_STEPS, _MOST_STEPS), budget.allowance / seconds)
    found = least_pairs(M, count, budget, rng, tol=0, max_steps=int(max_steps), on_step=has_converged)
    seconds = M.factor_seconds + found.steps * step_seconds(M, count)

    is_null = found.values.sum() < KERNEL_ROUNDING
    if is_null or not _is_resolved(found.values, found.residuals, M):
        return LeastValues(np.zeros(count), found.vectors, is_null, seconds)
    margin = MARGIN if found.converged else max(error, MARGIN)
    return LeastValues((1 - margin) * np.sort(found.values), found.vectors, found.converged, seconds)


def _is_resolved(values: Array, residuals: Array, M: Preconditioner) -> bool:
    """Whether the residuals are well below the values. If not, the iteration may only have stalled.

    Values under the rounding of a residual are trusted only if they come from an exact inverse.
    """
    return bool(frobenius_norm(residuals) <= values.sum() / 4 + (STEP_ROUNDING if M.is_exact else 0))


def _inverse_iteration_error(size: int, steps: int) -> float:
    """With an exact inverse, the share by which a Ritz value may still be too high, even in a cluster.

    A random start has about 1/√m of each eigenvector. A Chebyshev polynomial of the degree reached would
    have lifted one that lies lower than this into view, with a factor of 100 to spare.
    """
    return math.tanh(math.log(2 * 100 * math.sqrt(size)) / (2 * steps)) ** 2
