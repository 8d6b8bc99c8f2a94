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

_PIVOT_FLOOR = 1e-20  # of the norm: far under rounding, since graded matrices have true pivots there
_HUGE = 1e100  # a chain of tiny pivots would overflow the solution, of which only the direction counts

_inlined = partial(jit_helper, forceinline=True)


@jit
def iterate_at_nodes(S: Array, powers: Array, vectors: Array, is_skew: bool, rounds: int, group: int) -> None:
    """Improve `vectors[:, :, group]` in place, at the nodes whose φ are `powers[:, group]`.

    For a skew S they become an orthonormal basis of the least singular vectors of S(φ). Otherwise they are
    two, the u and v with uᵀS(φ)v = σ_min. S is complex, of shape `(d+1, m, m)`.
    """
    count, size = vectors.shape[:2]
    lu, order = np.empty((size, size, LANES), np.complex128), np.empty((size, LANES), np.int64)
    x = np.empty((count, size, LANES), np.complex128)
    _factorize(S, powers, group, lu, order, x[0])
    for i in range(count):
        for row in range(size):
            store(x, (i, row), load(vectors, (i, row, group)))
    for _ in range(rounds):
        if is_skew:
            for i in range(count):
                _solve(lu, order, x[i], x[i])
                for earlier in range(2 * i):  # Gram and Schmidt, twice
                    _remove(x[earlier % i], x[i])
        else:
            _solve(lu, order, x[0], x[1])
            _solve_transposed(lu, order, x[1], x[0])
    for i in range(count):
        for row in range(size):
            store(vectors, (i, row, group), load(x, (i, row)))


@jit_helper
def _factorize(S: Array, powers: Array, group: int, lu: Array, order: Array, scratch: Array) -> None:
    """Crout's LU of S(φ) with row pivoting. The diagonal gets the pivots' inverses, `order` the exchanges."""
    size, total = len(lu), spread(0.0)
    for row in range(size):
        for column in range(size):
            entry = spread(0.0)
            for power in range(len(S)):
                entry = entry + spread(S[power, row, column]) * load(powers, (power, group))
            store(lu, (row, column), entry)
            total = total + squares(entry)
    store(scratch, (0,), total)

    for step in range(size):
        for row in range(step, size):
            store(lu, (row, step), _reduced(lu, row, step, step))
        for lane in range(LANES):
            largest, order[step, lane] = 0.0, step
            for row in range(step, size):
                length = abs(lu[row, step, lane].real) + abs(lu[row, step, lane].imag)
                order[step, lane] = row if length > largest else order[step, lane]
                largest = length if length > largest else largest
            other = np.uint64(order[step, lane])  # unsigned: no test for counting from the end
            for column in range(size):
                lu[step, column, lane], lu[other, column, lane] = (
                    lu[other, column, lane],
                    lu[step, column, lane],
                )
            floor = _PIVOT_FLOOR * scratch[0, lane].real ** 0.5 + 1 / _HUGE
            if largest < floor:
                lu[step, step, lane] = floor
        pivot = load(lu, (step, step))
        root = inverse_root(squares(pivot), 0.0)
        inverse = conj(pivot) * root * root
        store(lu, (step, step), inverse)
        for other_step in range(step + 1, size):
            store(lu, (other_step, step), load(lu, (other_step, step)) * inverse)
            store(lu, (step, other_step), _reduced(lu, step, other_step, step))


@_inlined
def _reduced(lu: Array, row: int, column: int, steps: int) -> Lanes:
    """That entry after so many steps of elimination."""
    entry = load(lu, (row, column))
    for k in range(steps):
        entry = entry - load(lu, (row, k)) * load(lu, (k, column))
    return entry


@jit_helper
def _solve(lu: Array, order: Array, b: Array, x: Array) -> None:
    """x ← A⁻¹ conj(b), scaled to length 1. The two may be the same array."""
    size = len(lu)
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
    size = len(lu)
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
def _remove(unit: Array, x: Array) -> None:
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
