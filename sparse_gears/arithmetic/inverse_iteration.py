"""Inverse iteration for the least singular vectors of a matrix polynomial at many nodes, by one LU each.

The matrices are small, and singular by design. LAPACK's call would cost as much as the arithmetic, and it
leaves exact zero pivots, which are replaced here by a number of the size of rounding.

Real and imaginary parts lie in planes of their own, `[0]` and `[1]`, so that the loops use whole vector
registers. A plane holds the transpose of its matrix: a column is contiguous.
"""

import numpy as np

from ..runtime.types import Array
from .jit import jit_reordered

_PIVOT_FLOOR = 1e-20  # of the largest entry: far under rounding, since graded matrices have true pivots there
_RESCALE = 1e100  # a chain of tiny pivots would overflow the solution, of which only the direction counts


@jit_reordered
def iterate_at_nodes(
    coefficients: Array, powers: Array, vectors: Array, is_skew: bool, rounds: int, first: int, last: int
) -> None:
    """Improve `vectors[:, :, j]` in place, for the nodes j from `first` to `last`.

    For a skew S they become an orthonormal basis of the least singular vectors of S(φⱼ). Otherwise they are
    two, the u and v with uᵀS(φⱼ)v = σ_min. Row j of `powers` is φⱼ. `coefficients` has shape
    `(planes, d+1, m·m)` and holds the Sₖᵀ; real ones have one plane.
    """
    count, size, _ = vectors.shape
    lu, order, x = np.empty((2, size, size)), np.empty(size, np.int64), np.empty((count, 2, size))
    for node in range(first, last):
        _evaluate(coefficients, powers[node], lu.reshape(2, size * size))
        _factorize(lu, order)
        for i in range(count):
            for row in range(size):
                x[i, 0, row], x[i, 1, row] = vectors[i, row, node].real, vectors[i, row, node].imag
        for _ in range(rounds):
            if is_skew:
                for i in range(count):
                    _solve_conjugate(lu, order, x[i])
                    _normalize(x[i])
                    for earlier in range(2 * i):  # Gram and Schmidt, twice
                        _remove(x[earlier % i], x[i])
                        _normalize(x[i])
            else:
                _copy(x[0], x[1])
                _solve_conjugate(lu, order, x[1])
                _normalize(x[1])
                _copy(x[1], x[0])
                _solve_transposed_conjugate(lu, order, x[0])
                _normalize(x[0])
        for i in range(count):
            for row in range(size):
                vectors[i, row, node] = complex(x[i, 0, row], x[i, 1, row])


@jit_reordered
def _evaluate(coefficients: Array, powers: Array, out: Array) -> None:
    real, imaginary = out[0], out[1]
    for at in range(len(real)):
        real[at] = imaginary[at] = 0.0
    for plane in range(len(coefficients)):
        for power in range(len(powers)):
            factor, source = powers[power] * (1j if plane else 1 + 0j), coefficients[plane, power]
            for at in range(len(real)):
                real[at] += factor.real * source[at]
                imaginary[at] += factor.imag * source[at]


@jit_reordered
def _subtract(
    lu: Array, column: int, factor: complex, real: Array, imaginary: Array, top: int, end: int
) -> None:
    """x −= factor · that column of `lu`, on the rows from `top` to `end`."""
    source_real, source_imaginary = lu[0, column], lu[1, column]
    for row in range(np.uint64(top), np.uint64(end)):  # unsigned: no test for wrapping around
        a, b = source_real[row], source_imaginary[row]
        real[row] -= factor.real * a - factor.imag * b
        imaginary[row] -= factor.real * b + factor.imag * a


@jit_reordered
def _factorize(lu: Array, order: Array) -> None:
    """LU with row pivoting. The diagonal gets the inverses of the pivots, and `order` the exchanges."""
    size, largest = len(order), 0.0
    entries = lu.reshape(-1)
    for at in range(len(entries)):
        largest += entries[at] * entries[at]
    floor = _PIVOT_FLOOR * np.sqrt(largest) + 1 / _RESCALE
    for step in range(size):
        real, imaginary = lu[0, step], lu[1, step]
        best, pivot = -1.0, step
        for row in range(step, size):
            length = abs(real[row]) + abs(imaginary[row])
            if length > best:
                best, pivot = length, row
        order[step] = pivot
        for plane in range(2):
            for column in range(size):
                upper = lu[plane, column, step]
                lu[plane, column, step] = lu[plane, column, pivot]
                lu[plane, column, pivot] = upper
        inverse = 1 / complex(real[step], imaginary[step]) if best > floor else complex(1 / floor)
        real[step], imaginary[step] = inverse.real, inverse.imag
        for row in range(step + 1, size):
            entry = complex(real[row], imaginary[row]) * inverse
            real[row], imaginary[row] = entry.real, entry.imag
        for column in range(step + 1, size):
            factor = complex(lu[0, column, step], lu[1, column, step])
            _subtract(lu, step, factor, lu[0, column], lu[1, column], step + 1, size)


@jit_reordered
def _solve_conjugate(lu: Array, order: Array, x: Array) -> None:
    """x ← a positive multiple of A⁻¹ conj(x)."""
    size, real, imaginary = len(order), x[0], x[1]
    for row in range(size):
        imaginary[row] = -imaginary[row]
    for row in range(size):
        _exchange(x, row, order[row])
    for step in range(size):
        _subtract(lu, step, complex(real[step], imaginary[step]), real, imaginary, step + 1, size)
    for step in range(size - 1, -1, -1):
        entry = _divide(lu, x, step, complex(real[step], imaginary[step]))
        _subtract(lu, step, entry, real, imaginary, 0, step)


@jit_reordered
def _solve_transposed_conjugate(lu: Array, order: Array, x: Array) -> None:
    """x ← a positive multiple of A⁻ᵀ conj(x)."""
    size = len(order)
    for step in range(size):
        _divide(lu, x, step, complex(x[0, step], -x[1, step]) - _dot(lu, step, x, 0, step))
    for step in range(size - 1, -1, -1):
        known = _dot(lu, step, x, step + 1, size)
        x[0, step] -= known.real
        x[1, step] -= known.imag
    for row in range(size - 1, -1, -1):
        _exchange(x, row, order[row])


@jit_reordered
def _divide(lu: Array, x: Array, step: int, numerator: complex) -> complex:
    """Set that entry of x to the numerator over its pivot, and return it."""
    entry = numerator * complex(lu[0, step, step], lu[1, step, step])
    x[0, step], x[1, step] = entry.real, entry.imag
    if abs(entry.real) + abs(entry.imag) > _RESCALE:
        _scale(x, 1 / _RESCALE)
    return complex(x[0, step], x[1, step])


@jit_reordered
def _dot(lu: Array, column: int, x: Array, top: int, end: int) -> complex:
    real = imaginary = 0.0
    for row in range(np.uint64(top), np.uint64(end)):
        a, b = lu[0, column, row], lu[1, column, row]
        real += a * x[0, row] - b * x[1, row]
        imaginary += a * x[1, row] + b * x[0, row]
    return complex(real, imaginary)


@jit_reordered
def _remove(unit: Array, x: Array) -> None:
    """Take the part along `unit` out of x."""
    overlap = 0j
    for row in range(x.shape[1]):
        overlap += complex(unit[0, row], -unit[1, row]) * complex(x[0, row], x[1, row])
    for row in range(x.shape[1]):
        part = overlap * complex(unit[0, row], unit[1, row])
        x[0, row] -= part.real
        x[1, row] -= part.imag


@jit_reordered
def _normalize(x: Array) -> None:
    square = 0.0
    for row in range(x.shape[1]):
        square += x[0, row] * x[0, row] + x[1, row] * x[1, row]
    _scale(x, 1 / np.sqrt(square) if square > 0 else 0.0)


@jit_reordered
def _scale(x: Array, factor: float) -> None:
    for row in range(x.shape[1]):
        x[0, row] *= factor
        x[1, row] *= factor


@jit_reordered
def _copy(source: Array, target: Array) -> None:
    for row in range(source.shape[1]):
        target[0, row], target[1, row] = source[0, row], source[1, row]


@jit_reordered
def _exchange(x: Array, row: int, other: int) -> None:
    for plane in range(2):
        x[plane, row], x[plane, other] = x[plane, other], x[plane, row]
