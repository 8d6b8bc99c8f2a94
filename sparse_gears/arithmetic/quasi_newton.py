"""One L-BFGS step on ‖K − U∧V‖² for a dense K.

A point is a matrix whose rows are the factors' columns: those of U, each with its powers in a run, then
those of V. Vectors of the L-BFGS memory are the same numbers seen as doubles.
"""

import numpy as np

from ..runtime.types import Array
from .jit import jit, jit_reordered

_TILE = 16
_LINE_SEARCH_STEPS = 20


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
def _update_and_dot(out: Array, scale: float, weight: float, term: Array, other: Array) -> float:
    """out = scale·out + weight·term; returns out·other. One pass, since these loops wait on the cache."""
    total = 0.0
    for i in range(len(out)):
        value = scale * out[i] + weight * term[i]
        out[i] = value
        total += value * other[i]
    return total


@jit_reordered
def _accept(vectors: Array, pair: Array, is_complex: bool) -> float:
    """Move to the trial point; `pair` gets the step and the change of descent. Returns their product."""
    point, descent, trial, trial_descent = vectors[0], vectors[1], vectors[2], vectors[3]
    steps, changes, curvature = pair[0], pair[1], 0.0
    if is_complex:
        for i in range(1, len(point), 2):
            trial_descent[i] = -trial_descent[i]
    for i in range(len(point)):
        steps[i], point[i] = trial[i] - point[i], trial[i]
    for i in range(len(point)):
        changes[i], descent[i] = descent[i] - trial_descent[i], trial_descent[i]
        curvature += np.float64(steps[i]) * changes[i]
    return curvature


@jit
def lbfgs_step(
    K: Array,
    count: int,
    hankel: Array,
    matrices: Array,
    vectors: Array,
    preconditioner: Array,
    work_matrices: Array,
    work_vectors: Array,
    pairs: Array,
    weights: Array,
    stored: int,
    gain: float,
    misfit: float,
) -> tuple[int, float, float, int]:
    """Step from `matrices[0]`. Returns the last three arguments as they now are, and the evaluations made.

    `matrices` holds the point, its descent direction and two of scratch. `work_matrices` are two more, in
    the preconditioner's precision. The `vectors` of each are the same memory as real numbers. `pairs` is a
    ring of steps and changes of descent, unused where `weights[:, 0]` is 0. `gain` scales the
    preconditioner; it follows the best step lengths, which saves the usual scaling's product.
    """
    point, descent, trial = vectors[0], vectors[1], vectors[2]
    reduced, direction = work_vectors[0], work_vectors[1]
    memory, oldest = len(pairs), stored % len(pairs)
    for i in range(len(point)):
        reduced[i] = descent[i]
    overlap = _dot(pairs[oldest - 1, 0], reduced)
    for age in range(1, memory + 1):
        slot = (oldest - age) % memory
        weights[slot, 1] = weights[slot, 0] * overlap
        overlap = _update_and_dot(reduced, 1.0, -weights[slot, 1], pairs[slot, 1], pairs[slot - 1, 0])
    np.dot(preconditioner, work_matrices[0], work_matrices[1])
    overlap, scale = gain * _dot(pairs[oldest, 1], direction), gain
    for age in range(memory):
        slot = (oldest + age) % memory
        weight = weights[slot, 1] - weights[slot, 0] * overlap
        overlap = _update_and_dot(direction, scale, weight, pairs[slot, 0], pairs[(slot + 1) % memory, 1])
        scale = 1.0

    slope, length, evaluations = 4 * _dot(descent, direction), 1.0, 0
    while slope > 0 and evaluations < _LINE_SEARCH_STEPS:
        for i in range(len(point)):
            trial[i] = point[i] + length * direction[i]
        value = misfit_and_gradient(K, matrices[2], count, hankel, matrices[3])
        evaluations += 1
        if value < misfit - 1e-4 * length * slope:
            curvature = _accept(vectors, pairs[oldest], len(point) > matrices[0].size)
            weights[oldest, 0] = 0.0
            if curvature > 1e-100:
                weights[oldest, 0] = 1 / curvature
                gain = min(max(gain * (length**2 * slope / (4 * curvature)) ** 0.3, 0.25), 16.0)
            return stored + 1, gain, value, evaluations
        parabola = 0.5 * length * slope / (value - misfit + length * slope)
        length *= min(0.5, parabola) if parabola > 0.1 else 0.1
    return stored, gain, misfit, evaluations
