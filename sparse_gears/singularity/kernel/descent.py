"""Minimizing ‖Δ‖² over kernel vectors x(λ) of one degree, by L-BFGS with a backtracking line search.

A step δx adds about 2·tr(δxᴴ A δx H) to the misfit, with A = Σ KₖᴴKₖ and the small matrix H of
`column_weights`. So the Hessian is modelled by 4·A ⊗ H, and L-BFGS starts from its inverse.
"""

from collections.abc import Callable, Generator
from functools import partial

import numpy as np

from ...linalg.lbfgs import Memory
from ...linalg.lobpcg import BlockMap, has_settled
from ...linalg.tall import combine
from ...runtime.rounding import KERNEL_FLOOR, STEP_ROUNDING
from ...runtime.types import Array
from ...spectrum.metered import MeteredCoefficients
from .iterate import Record, Stage
from .least_change import LeastChange

_SUFFICIENT_DECREASE = 1e-4  # Armijo's usual share of the slope
_LONGEST_STEP = 0.5  # relative to the kernel vectors; a longer one could cancel them
_MOST_BACKTRACKS = 12  # each about halves the step or better, and costs a pass
_LEAST_SHRINKAGE = 0.1  # the parabola is not trusted to cut a step by more


def descend(
    K: MeteredCoefficients,
    start: Array,
    project: Callable[[Array], LeastChange],
    inverse_hessian: Callable[[LeastChange, Array], Array],
    history: int,
) -> Generator[LeastChange, None, None]:
    """Changes of falling misfit, from `start` on. It ends when no step lowers the misfit."""
    current = project(start)
    yield current
    if current.misfit == np.inf:
        return
    gradient, memory = current.gradient(), Memory(history)
    while True:
        direction = memory.direction(gradient, partial(inverse_hessian, current))
        trial = _line_search(project, current, direction, _dot(gradient, direction))
        if trial is None:
            if not memory:
                return
            memory.clear()
            continue
        K.iterations += 1
        yield trial
        step, previous = trial.vectors - current.vectors, gradient
        current, gradient = trial, trial.gradient()
        memory.remember(step, gradient - previous)


def followed(
    points: Generator[LeastChange, None, None],
    record: Record,
    offer: Callable[[LeastChange], None],
    tol: float,
    give_up: Callable[[list[float]], bool],
) -> Stage[tuple[Array, float, bool]]:
    """Take a descent to its end, and offer that. Return its vectors, its misfit, and whether it settled."""
    history, settled = [], True
    for point in points:
        history.append(point.misfit)
        if point.misfit <= KERNEL_FLOOR or has_settled(history, tol):
            break
        if give_up(history):
            settled = False
            break
        if record.is_report_due:
            offer(point)
            if record.best:
                yield record.report()
    points.close()  # which frees its vectors
    offer(point)
    return point.vectors, point.misfit, settled


def _dot(left: Array, right: Array) -> float:
    return float(np.vdot(left, right).real)


def model_inverse(precondition: BlockMap, at: LeastChange, block: Array) -> Array:
    """A⁻¹·block·H⁻¹/4."""
    values, vectors = np.linalg.eigh(at.column_weights())
    inverse = (vectors / np.maximum(values, STEP_ROUNDING * values[-1])) @ vectors.conj().T
    return combine([(precondition(block), inverse / 4)])


def _line_search(
    project: Callable[[Array], LeastChange], at: LeastChange, direction: Array, slope: float
) -> LeastChange | None:
    if not slope < 0:
        return None
    length = min(1.0, _LONGEST_STEP * (_dot(at.vectors, at.vectors) / _dot(direction, direction)) ** 0.5)
    for _ in range(_MOST_BACKTRACKS):
        if -length * slope < STEP_ROUNDING * at.misfit:
            break
        trial = project(at.vectors + length * direction)
        rise = trial.misfit - at.misfit
        if rise <= _SUFFICIENT_DECREASE * length * slope:
            return trial
        length *= max(_LEAST_SHRINKAGE, -length * slope / (2 * (rise - length * slope)))  # the parabola's
    return None
