"""Minimizing ‖Δ‖² over kernel vectors x(λ) of one degree, by L-BFGS with a backtracking line search.

A step δx adds about 2·tr(δxᴴ A δx H) to the misfit, with A = Σ KₖᴴKₖ and the small matrix H of
`Projection.column_weights`. So the Hessian is modelled by 4·A ⊗ H, and L-BFGS starts from its inverse.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ...arithmetic.tall import combine
from ...runtime.types import Array
from ..lbfgs import Memory
from .effort import MeteredCoefficients
from .lobpcg import BlockMap
from .projection import Projection

_CORE_TOLERANCE = 1e-6  # leaves the misfit right to about its square
_SUFFICIENT_DECREASE = 1e-4  # Armijo's usual share of the slope
_LONGEST_STEP = 0.5  # relative to the kernel vectors; a longer one could cancel them
_MOST_BACKTRACKS = 12  # each about halves the step or better, and costs a projection
_LEAST_SHRINKAGE = 0.1  # the parabola is not trusted to cut a step by more
_ROUNDING = 1e-15  # relative


def descend(
    K: MeteredCoefficients, start: Array, columns: int, precondition: BlockMap, history: int
) -> Iterator[Projection]:
    """Inexact projections of falling misfit, from `start` on. It ends when no step lowers the misfit."""
    current = Projection(K, start, columns, _CORE_TOLERANCE)
    yield current
    gradient, memory = current.gradient(), Memory(history)
    while True:
        direction = memory.direction(gradient, partial(_model_inverse, current, precondition))
        trial = _line_search(K, current, direction, _dot(gradient, direction))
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


def _dot(left: Array, right: Array) -> float:
    return float(np.vdot(left, right).real)


def _model_inverse(at: Projection, precondition: BlockMap, block: Array) -> Array:
    """A⁻¹·block·H⁻¹/4."""
    values, vectors = np.linalg.eigh(at.column_weights())
    inverse = (vectors / np.maximum(values, _ROUNDING * values[-1])) @ vectors.conj().T
    return combine([(precondition(block), inverse / 4)])


def _line_search(K: MeteredCoefficients, at: Projection, direction: Array, slope: float) -> Projection | None:
    if not slope < 0:
        return None
    length = min(1.0, _LONGEST_STEP * (_dot(at.vectors, at.vectors) / _dot(direction, direction)) ** 0.5)
    for _ in range(_MOST_BACKTRACKS):
        if -length * slope < _ROUNDING * at.misfit:
            break
        trial = Projection(K, at.vectors + length * direction, at.columns, _CORE_TOLERANCE)
        rise = trial.misfit - at.misfit
        if rise <= _SUFFICIENT_DECREASE * length * slope:
            return trial
        length *= max(_LEAST_SHRINKAGE, -length * slope / (2 * (rise - length * slope)))  # the parabola's
    return None
