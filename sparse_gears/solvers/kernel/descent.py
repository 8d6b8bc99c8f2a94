"""Minimizing ‖Δ‖² over kernel vectors of one degree, by preconditioned L-BFGS."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from ...arithmetic.tall import combine
from ...runtime.types import Array
from .effort import MeteredCoefficients
from .lobpcg import BlockMap
from .projection import Projection

_CORE_TOLERANCE = 1e-6
_SUFFICIENT_DECREASE = 1e-4
_LONGEST_STEP = 0.5  # relative to the kernel vectors


def descend(
    K: MeteredCoefficients, start: Array, columns: int, precondition: BlockMap, history: int
) -> Iterator[Projection]:
    """Inexact projections of falling misfit, from `start` on. It ends when no step lowers the misfit."""
    current = Projection(K, start, columns, _CORE_TOLERANCE)
    yield current
    gradient = current.gradient()
    pairs: deque[tuple[Array, Array, float]] = deque(maxlen=history)
    while True:
        direction = _direction(current, gradient, pairs, precondition)
        trial = _line_search(K, current, direction, _dot(gradient, direction))
        if trial is None:
            if not pairs:
                return
            pairs.clear()
            continue
        K.iterations += 1
        yield trial
        step, previous = trial.vectors - current.vectors, gradient
        current, gradient = trial, trial.gradient()
        change = gradient - previous
        if (curvature := _dot(step, change)) > 0:
            pairs.append((step, change, curvature))


def _dot(left: Array, right: Array) -> float:
    return float(np.vdot(left, right).real)


def _direction(
    at: Projection, gradient: Array, pairs: deque[tuple[Array, Array, float]], precondition: BlockMap
) -> Array:
    """The two-loop recursion around the inverse of A ⊗ H, a model of the Hessian."""
    direction, weights = -gradient, []
    for step, change, curvature in reversed(pairs):
        weights.append(_dot(step, direction) / curvature)
        direction -= weights[-1] * change
    values, vectors = np.linalg.eigh(at.column_weights())
    inverse = (vectors / np.maximum(values, 1e-15 * values[-1])) @ vectors.conj().T
    direction = combine([(precondition(direction), inverse / 4)])
    for step, change, curvature in pairs:
        direction += (weights.pop() - _dot(change, direction) / curvature) * step
    return direction


def _line_search(K: MeteredCoefficients, at: Projection, direction: Array, slope: float) -> Projection | None:
    if not slope < 0:
        return None
    length = min(1.0, _LONGEST_STEP * (_dot(at.vectors, at.vectors) / _dot(direction, direction)) ** 0.5)
    for _ in range(12):
        if -length * slope < 1e-15 * at.misfit:
            break
        trial = Projection(K, at.vectors + length * direction, at.columns, _CORE_TOLERANCE)
        rise = trial.misfit - at.misfit
        if rise <= _SUFFICIENT_DECREASE * length * slope:
            return trial
        length *= max(0.1, -length * slope / (2 * (rise - length * slope)))  # the parabola's minimum
    return None
