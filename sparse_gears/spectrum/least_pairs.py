"""The vectors that F shrinks most: the least eigenpairs of A = Σ FₖᴴFₖ, by preconditioned LOBPCG.

The iteration restarts in two cases. If it is slow, the preconditioner changes to a factorization, but only
once the steps have cost as much as that will; so a needless one at most doubles the work. And if it has
converged past a lower vector, it goes on from that one.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..core.budget import Budget
from ..linalg.gaussian import random_block
from ..linalg.lobpcg import RitzPairs, has_settled, lobpcg
from ..linalg.tall import combine, frobenius_norm, gram
from ..runtime.rounding import KERNEL_ROUNDING
from ..runtime.types import Array
from .preconditioning import Preconditioner
from .side import product_seconds

OnStep: TypeAlias = Callable[[RitzPairs, list[float]], bool | None]
"""Gets the pairs, and the sums of their values since the last restart. True says that they will do."""

_LONGEST = 40  # modelled seconds: enough for the steps that earn a factorization at a million rows
# A diagonal preconditioner achieves little in fewer steps, and no iteration that converges needs more.
_LEAST_STEPS, _MOST_STEPS = 200, 20_000
# With a preconditioner that suits, the values have two digits after the first number of steps, and all after
# the second.
_STEPS_FOR_TWO_DIGITS, _STEPS_FOR_ALL = 15, 40
_CLEARLY_LOWER = 0.999  # a vector that gains less is not worth a restart
_VANISHED = 0.01  # a standard normal number is smaller than this once in a hundred times


class LeastPairs(NamedTuple):
    values: Array
    """Squared singular values of the stacked Fₖ, ascending. None is below the true one."""
    vectors: Array
    residuals: Array
    converged: bool
    steps: int


def step_seconds(M: Preconditioner, columns: int) -> float:
    """Modelled seconds for one step: two passes, and the preconditioner."""
    F = M.F
    return 2 * product_seconds(F.K, columns, F.dtype) + M.column_seconds * columns * F.dtype.itemsize / 8


def least_pairs(
    M: Preconditioner,
    columns: int,
    budget: Budget,
    rng: np.random.Generator,
    tol: float,
    start: Array | None = None,
    max_steps: int | None = None,
    on_step: OnStep | None = None,
) -> LeastPairs:
    """That many pairs for `M.F`, until the sum of their values has settled to the relative tolerance.

    Random vectors fill up `start`. The budget is checked after each call of `on_step`, so a caller that
    needs an answer after a cut-off keeps it there. By default the allowance sets `max_steps`.
    """
    F, steps = M.F, 0
    if max_steps is None:
        affordable = min(budget.allowance, _LONGEST) / step_seconds(M, columns)
        max_steps = int(np.clip(affordable, _LEAST_STEPS, _MOST_STEPS))
    vectors = np.zeros((F.size, 0)) if start is None else start
    if vectors.shape[1] < columns:
        vectors = np.hstack([vectors, M(random_block(rng, (F.size, columns - vectors.shape[1]), F.dtype))])

    while True:
        history: list[float] = []
        is_strengthened = False
        for pairs in lobpcg(F.forward, F.adjoint, M, vectors):
            steps += 1
            F.iterations += 1
            history.append(float(pairs.values.sum()))
            is_good_enough = on_step is not None and on_step(pairs, history)
            budget.check()
            if is_good_enough or has_settled(history, tol):
                break
            if steps >= max_steps:
                return LeastPairs(*pairs, converged=False, steps=steps)
            is_strengthened = _strengthen_if_slow(M, pairs, history, steps)
            if is_strengthened:
                break

        if is_strengthened:
            # The old preconditioner may have hidden a lower vector, so some of every vector is added.
            noise = M(random_block(rng, vectors.shape, vectors.dtype))
            vectors = pairs.vectors + noise / frobenius_norm(noise)
            continue
        search = _search_for_lower_vector(M, pairs, budget, rng, max_steps - steps)
        steps += search.steps
        if search.vector is None:
            return LeastPairs(*pairs, converged=steps <= max_steps, steps=steps)
        vectors = np.hstack([pairs.vectors[:, :-1], search.vector])


def _strengthen_if_slow(M: Preconditioner, pairs: RitzPairs, history: list[float], steps: int) -> bool:
    """Return whether the preconditioner has changed."""
    # Values that halve at each step are on their way to zero, whether they are resolved or not.
    is_stuck = len(history) > 1 and history[-1] > max(history[-2] / 2, KERNEL_ROUNDING)
    if is_stuck and not M.resolves(pairs.values[-1], pairs.vectors[:, -1]) and M.sharpen():
        return True
    seconds = step_seconds(M, len(pairs.values))
    if len(history) <= _STEPS_FOR_ALL:
        lacks_two_digits = len(history) > _STEPS_FOR_TWO_DIGITS and not has_settled(history, 1e-2)
        return lacks_two_digits and M.strengthen(steps * seconds)
    if M.strengthen(steps * seconds):
        return True
    # Factors of A that are still slow mean a cluster, as for a Laplacian plus λI. There the error falls like
    # 1/steps², so it is a third of what the last half of the steps gained. The shift allows six times that.
    level = pairs.values[0] - 2 * (history[len(history) // 2] - history[-1])
    return M.F.degree > 0 and M.shift(max(level, 0), len(history) * seconds)


class _VectorSearch(NamedTuple):
    vector: Array | None
    steps: int


def _search_for_lower_vector(
    M: Preconditioner, pairs: RitzPairs, budget: Budget, rng: np.random.Generator, max_steps: int
) -> _VectorSearch:
    """Look for a vector that LOBPCG has converged past. Without an answer it takes over `max_steps`.

    That happens to a vector that the preconditioner does not favour, such as a local null vector among
    smooth ones. Conjugate gradients on Az = 0 remove all else from a random z, and so expose it.
    """
    F, to_beat = M.F, _CLEARLY_LOWER * pairs.values[-1]
    if to_beat <= KERNEL_ROUNDING or not M.may_hide_vectors:
        return _VectorSearch(None, 0)

    def deflated(block: Array) -> Array:
        block -= combine([(pairs.vectors, gram(pairs.vectors, block))])
        return block

    z = deflated(random_block(rng, (F.size, 1), pairs.vectors.dtype))
    gradient = deflated(F.adjoint(F.forward(z)))
    direction, change, curvature = np.zeros_like(z), gradient, 1.0
    steps = 0
    while steps <= max_steps and frobenius_norm(z) > _VANISHED:
        limit = to_beat * frobenius_norm(z) ** 2
        if np.vdot(z, gradient).real < limit:
            image = F.forward(z)
            if frobenius_norm(image) ** 2 < limit:
                return _VectorSearch(z, steps)
            gradient = deflated(F.adjoint(image))  # Rounding had led its recurrence astray.
        fresh = deflated(M(gradient))
        direction = fresh - np.vdot(change, fresh) / curvature * direction
        change = deflated(F.adjoint(F.forward(direction)))
        curvature = float(np.vdot(direction, change).real)
        if not curvature > 0:
            break
        length = np.vdot(direction, gradient) / curvature
        z -= length * direction
        gradient = gradient - length * change
        steps += 1
        F.iterations += 1
        budget.check()
    return _VectorSearch(None, steps)
