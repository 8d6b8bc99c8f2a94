"""One L-BFGS step on ‖K − U∧V‖² for a dense K.

A point is a matrix whose rows are the factors' columns: those of U, each with its powers in a run, then
those of V. Vectors of the L-BFGS memory are the same numbers seen as doubles.
"""

import numpy as np

from ..runtime.types import Array
from .jit import jit, jit_reordered

_TILE = 16


@jit_reordered
def misfit_and_gradient(K: Array, point: Array, count: int, hankel: Array, gradient: Array) -> float:
    """‖K − U∧V‖², and a quarter of the steepest descent direction, conjugated, in `gradient`.

    `hankel` has a block of m×m for each pair of a coefficient of U and one of V. It first holds their
    products, and then the residual's coefficient for that pair's power.
    """
    size = K.shape[1]
    low, high = hankel.shape[0] // size, hankel.shape[1] // size
    U = point[: count * low].reshape(count, low * size)
    V = point[count * low :].reshape(count, high * size)
    np.dot(U.T, V, hankel)
    misfit = 0.0
    for power in range(len(K)):
        first, last = max(0, power - high + 1), min(power, low - 1)
        top, left = first * size, (power - first) * size
        for other in range(first + 1, last + 1):
            for row in range(size):
                total, term = hankel[top + row, left:], hankel[other * size + row, (power - other) * size :]
                for column in range(size):
                    total[column] += term[column]
        for tile in range(0, size, _TILE):  # tiles keep the transposed reads in the cache
            for row in range(tile, size):
                lower, data = hankel[top + row, left + tile :], K[power, row, tile:]
                for column in range(min(_TILE, row - tile + 1)):
                    at = np.uint64(top + tile + column), np.uint64(left + row)
                    entry = (data[column] - lower[column] + hankel[at]).conjugate()
                    misfit += entry.real * entry.real + entry.imag * entry.imag
                    lower[column] = entry
                    hankel[at] = -entry
        for other in range(first + 1, last + 1):
            for row in range(size):
                total, term = hankel[top + row, left:], hankel[other * size + row, (power - other) * size :]
                for column in range(size):
                    term[column] = total[column]
    np.dot(V, hankel.T, gradient[: count * low].reshape(count, low * size))
    np.dot(U, hankel, gradient[count * low :].reshape(count, high * size))
    return 2 * misfit


@jit_reordered
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@jit_reordered
def _add(out: Array, a: Array, weight: float, b: Array) -> None:
    for i in range(len(out)):
        out[i] = a[i] + weight * b[i]


@jit_reordered
def _accumulate(out: Array, weight: float, b: Array) -> None:
    for i in range(len(out)):
        out[i] += weight * b[i]


@jit
def lbfgs_step(
    K: Array,
    count: int,
    hankel: Array,
    preconditioner: Array,
    matrices: Array,
    vectors: Array,
    pairs: Array,
    weights: Array,
    stored: int,
    misfit: float,
) -> tuple[float, int, int]:
    """Step from `matrices[0]`. Returns the misfit, the pairs stored so far, and the evaluations made.

    `matrices` holds the point, its descent direction (conjugated) and four of scratch; `vectors` is the
    same memory as doubles. `pairs` is a ring of steps and changes of descent. If no step is found the
    point stays, and the misfit returned is the one given.
    """
    point, descent, trial, trial_descent = vectors[0], vectors[1], vectors[2], vectors[3]
    reduced, direction = vectors[4], vectors[5]
    memory, oldest = len(pairs), max(0, stored - len(pairs))
    _add(reduced, descent, 0.0, descent)
    for age in range(stored - 1, oldest - 1, -1):
        slot = age % memory
        weights[slot, 1] = weights[slot, 0] * _dot(pairs[slot, 0], reduced)
        _accumulate(reduced, -weights[slot, 1], pairs[slot, 1])
    np.dot(preconditioner, matrices[4], matrices[5])
    for age in range(oldest, stored):
        slot = age % memory
        _accumulate(
            direction, weights[slot, 1] - weights[slot, 0] * _dot(pairs[slot, 1], direction), pairs[slot, 0]
        )

    slope, length = 4 * _dot(descent, direction), 1.0
    for evaluations in range(1, 21):
        if not slope > 0:
            break
        _add(trial, point, length, direction)
        value = misfit_and_gradient(K, matrices[2], count, hankel, matrices[3])
        if value < misfit - 1e-4 * length * slope:
            if len(point) > matrices[0].size:
                for i in range(1, len(point), 2):
                    trial_descent[i] = -trial_descent[i]
            curvature = length * (slope / 4 - _dot(trial_descent, direction))
            if curvature > 0:
                slot = stored % memory
                _add(pairs[slot, 0], trial, -1.0, point)
                _add(pairs[slot, 1], descent, -1.0, trial_descent)
                weights[slot, 0] = 1 / curvature
                stored += 1
            _add(point, trial, 0.0, trial)
            _add(descent, trial_descent, 0.0, trial_descent)
            return value, stored, evaluations
        parabola = 0.5 * length * slope / (value - misfit + length * slope)
        length *= min(0.5, parabola) if parabola > 0.1 else 0.1
    return misfit, stored, evaluations
