"""Inverse iteration for the least singular vectors of a matrix polynomial at many nodes, by one LU each.

The matrices are small, so a call of LAPACK would cost more than its arithmetic. Eight nodes are factorized
at once instead, one in each of the `lanes`. The matrices are also singular by design, so a pivot that is
exactly zero is replaced by a tiny number.
"""

from functools import partial

import numpy as np

from ..runtime.types import Array
from .jit import jit, jit_helper
from .lanes import LANES, Lanes, conj, inverse_root, load, spread, squares, store

_LEAST_PIVOT = 1e-20  # of the norm: far under rounding, since graded matrices have true pivots there
_HUGE = 1e100  # a chain of tiny pivots would overflow the solution, of which only the direction counts
_PANEL = 4  # columns; a tile of two rows then takes half of the vector registers

_inlined = partial(jit_helper, forceinline=True)


@jit
def iterate_at_nodes(S: Array, powers: Array, vectors: Array, is_skew: bool, rounds: int, group: int) -> None:
    """Improve `vectors[:, :, group]` in place, at the nodes whose φ are `powers[:, group]`.

    For a skew S they become an orthonormal basis of the least singular vectors of S(φ). Otherwise they are
    two, the u and v with uᵀS(φ)v = σ_min. S is complex, of shape `(d+1, m, m)`.
    """
    count, size = vectors.shape[:2]
    padded = size + -size % _PANEL
    lu = np.empty((padded, padded + 1, LANES), np.complex128)  # an odd stride spreads a column over the cache
    order = np.empty((size, LANES), np.int64)
    x = np.empty((count, size, LANES), np.complex128)
    squared_norm = np.empty((1, LANES), np.complex128)
    _evaluate(S, powers, group, lu, squared_norm)
    _factorize(lu, order, squared_norm)
    for i in range(count):
        for row in range(size):
            store(x, (i, row), load(vectors, (i, row, group)))
    for _ in range(rounds):
        if is_skew:
            for i in range(count):
                _solve(lu, order, x[i], x[i])
                for _ in range(2):  # Gram–Schmidt is orthogonal to rounding only if it is repeated
                    for earlier in range(i):
                        _orthogonalize(x[earlier], x[i])
        else:
            _solve(lu, order, x[0], x[1])
            _solve_transposed(lu, order, x[1], x[0])
    for i in range(count):
        for row in range(size):
            store(vectors, (i, row, group), load(x, (i, row)))


@jit_helper
def _evaluate(S: Array, powers: Array, group: int, lu: Array, squared_norm: Array) -> None:
    """Put S(φ) in the top left corner of `lu`, zeros around it, and ‖S(φ)‖² in `squared_norm`."""
    size, total = S.shape[1], spread(0.0)
    for row in range(len(lu)):
        for column in range(len(lu)):
            entry = spread(0.0)
            if row < size and column < size:
                for power in range(len(S)):
                    entry = entry + spread(S[power, row, column]) * load(powers, (power, group))
            store(lu, (row, column), entry)
            total = total + squares(entry)
    store(squared_norm, (0,), total)


@jit_helper
def _factorize(lu: Array, order: Array, squared_norm: Array) -> None:
    """Crout's LU in panels, with row pivoting. The diagonal gets the pivots' inverses."""
    size = len(order)
    for first in range(0, size, _PANEL):
        end = min(first + _PANEL, size)
        for row in range(first, size, 2):
            _reduce_tile(lu, row, first, first)
        for step in range(first, end):
            for row in range(first, size):
                _reduce(lu, row, step, first, min(row, step))
            inverse = _inverse_pivot(lu, order, squared_norm, step)
            for row in range(step + 1, size):
                store(lu, (row, step), load(lu, (row, step)) * inverse)
        for column in range(end, size, _PANEL):
            for row in range(first, end, 2):
                _reduce_tile(lu, row, column, first)
        for row in range(first, end):
            for column in range(end, size):
                _reduce(lu, row, column, first, row)


@_inlined
def _reduce(lu: Array, row: int, column: int, first: int, end: int) -> None:
    """Apply the elimination steps from `first` to `end` − 1 to one entry."""
    entry = load(lu, (row, column))
    for k in range(first, end):
        entry = entry - load(lu, (row, k)) * load(lu, (k, column))
    store(lu, (row, column), entry)


@jit_helper
def _reduce_tile(lu: Array, row: int, column: int, steps: int) -> None:
    """The same for two rows of a panel, from step 0. They stay in registers, which triples the speed."""
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = spread(0.0)
    for k in range(steps):
        a, b = load(lu, (row, k)), load(lu, (row + 1, k))
        u0, u1 = load(lu, (k, column)), load(lu, (k, column + 1))
        u2, u3 = load(lu, (k, column + 2)), load(lu, (k, column + 3))
        a0, a1, a2, a3 = a0 + a * u0, a1 + a * u1, a2 + a * u2, a3 + a * u3
        b0, b1, b2, b3 = b0 + b * u0, b1 + b * u1, b2 + b * u2, b3 + b * u3
    for at, total in enumerate((a0, a1, a2, a3, b0, b1, b2, b3)):
        index = row + at // _PANEL, column + at % _PANEL
        store(lu, index, load(lu, index) - total)


@_inlined
def _inverse_pivot(lu: Array, order: Array, squared_norm: Array, step: int) -> Lanes:
    """Bring the largest entry of each lane to the diagonal, and invert it there. `order` gets its row."""
    for lane in range(LANES):
        largest, order[step, lane] = 0.0, step
        for row in range(step, len(order)):
            length = abs(lu[row, step, lane].real) + abs(lu[row, step, lane].imag)
            # Written as selections, since a branch here could not be predicted.
            order[step, lane] = row if length > largest else order[step, lane]
            largest = length if length > largest else largest
        other = np.uint64(order[step, lane])  # Numba tests a signed index for being negative
        if order[step, lane] != step:
            for column in range(len(order)):
                entry = lu[step, column, lane]
                lu[step, column, lane] = lu[other, column, lane]
                lu[other, column, lane] = entry
        least = _LEAST_PIVOT * squared_norm[0, lane].real ** 0.5 + 1 / _HUGE
        if largest < least:
            lu[step, step, lane] = least
    pivot = load(lu, (step, step))
    root = inverse_root(squares(pivot), 0.0)
    store(lu, (step, step), conj(pivot) * root * root)
    return load(lu, (step, step))


@jit_helper
def _solve(lu: Array, order: Array, b: Array, x: Array) -> None:
    """x ← A⁻¹ conj(b), scaled to length 1. The two may be the same array."""
    size = len(x)
    for row in range(size):
        store(x, (row,), conj(load(b, (row,))))
    for row in range(size):
        _exchange(x, order, row)
        entry = load(x, (row,))
        for k in range(row):
            entry = entry - load(lu, (row, k)) * load(x, (k,))
        store(x, (row,), entry)
    for row in range(size - 1, -1, -1):
        entry = load(x, (row,))
        for k in range(size - 1, row, -1):
            entry = entry - load(lu, (row, k)) * load(x, (k,))
        store(x, (row,), entry * load(lu, (row, row)))
        _keep_in_range(x, row)
    _normalize(x)


@jit_helper
def _solve_transposed(lu: Array, order: Array, b: Array, x: Array) -> None:
    """x ← A⁻ᵀ conj(b), scaled to length 1."""
    size = len(x)
    for row in range(size):
        store(x, (row,), conj(load(b, (row,))))
    for row in range(size):
        entry = load(x, (row,))
        for k in range(row):
            entry = entry - load(lu, (k, row)) * load(x, (k,))
        store(x, (row,), entry * load(lu, (row, row)))
        _keep_in_range(x, row)
    for row in range(size - 1, -1, -1):
        entry = load(x, (row,))
        for k in range(size - 1, row, -1):
            entry = entry - load(lu, (k, row)) * load(x, (k,))
        store(x, (row,), entry)
    for row in range(size - 1, -1, -1):
        _exchange(x, order, row)
    _normalize(x)


@_inlined
def _exchange(x: Array, order: Array, row: int) -> None:
    for lane in range(LANES):
        other = np.uint64(order[row, lane])
        x[row, lane], x[other, lane] = x[other, lane], x[row, lane]


@_inlined
def _keep_in_range(x: Array, row: int) -> None:
    """Scale down the lanes whose entry in that row is huge."""
    largest = 0.0
    for lane in range(LANES):
        largest += abs(x[row, lane].real) + abs(x[row, lane].imag)
    if largest > _HUGE:
        scale = inverse_root(squares(load(x, (row,)) * spread(1 / _HUGE)), 1.0)
        for other in range(len(x)):
            store(x, (other,), load(x, (other,)) * scale)


@jit_helper
def _orthogonalize(unit: Array, x: Array) -> None:
    """Take the part along `unit` out of x, and scale the rest to length 1."""
    overlap = spread(0.0)
    for row in range(len(x)):
        overlap = overlap + conj(load(unit, (row,))) * load(x, (row,))
    for row in range(len(x)):
        store(x, (row,), load(x, (row,)) - overlap * load(unit, (row,)))
    _normalize(x)


@jit_helper
def _normalize(x: Array) -> None:
    total = spread(0.0)
    for row in range(len(x)):
        total = total + squares(load(x, (row,)))
    scale = inverse_root(total, 1 / _HUGE**3)
    for row in range(len(x)):
        store(x, (row,), load(x, (row,)) * scale)
