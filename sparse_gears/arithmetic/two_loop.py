"""The two loops of L-BFGS, on vectors of real numbers. `solvers/lbfgs.py` states the formulas.

`pairs[slot]` holds a step s and its change of gradient y, `rho[slot]` is 1/(s·y), and `slots` lists the
slots in use from the oldest to the newest. The loops wait on memory, so each update of the vector also
takes the inner product that the next update needs.
"""

import numpy as np

from ..runtime.types import Array
from .jit import jit_reordered


@jit_reordered
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(len(left)):
        total += np.float64(left[i]) * right[i]
    return total


@jit_reordered
def _add_then_dot(vector: Array, weight: float, term: Array, other: Array) -> float:
    """Add weight·term to `vector`, and return vector·other."""
    total = 0.0
    for i in range(len(vector)):
        value = vector[i] + weight * term[i]
        vector[i] = value
        total += value * other[i]
    return total


@jit_reordered
def store_pair(step: Array, change: Array, least_curvature: float, pair: Array) -> float:
    """Return s·y, and copy s and y to `pair` if it exceeds `least_curvature`."""
    curvature = _dot(step, change)
    if curvature > least_curvature:
        for i in range(len(step)):
            pair[0, i] = step[i]
        for i in range(len(step)):
            pair[1, i] = change[i]
    return curvature


@jit_reordered
def first_loop(pairs: Array, rho: Array, slots: Array, gradient: Array, alpha: Array, q: Array) -> None:
    """q = −gradient; then from the newest pair to the oldest, α = ρ s·q and q ← q − αy."""
    for i in range(len(q)):
        q[i] = -gradient[i]
    overlap = _dot(pairs[slots[-1], 0], q)
    for position in range(len(slots) - 1, -1, -1):
        slot, older = slots[position], slots[max(position - 1, 0)]
        alpha[slot] = rho[slot] * overlap
        overlap = _add_then_dot(q, -alpha[slot], pairs[slot, 1], pairs[older, 0])


@jit_reordered
def second_loop(pairs: Array, rho: Array, slots: Array, alpha: Array, r: Array) -> None:
    """From the oldest pair to the newest, r ← r + (α − ρ y·r)s."""
    overlap = _dot(pairs[slots[0], 1], r)
    for position in range(len(slots)):
        slot, newer = slots[position], slots[min(position + 1, len(slots) - 1)]
        overlap = _add_then_dot(r, alpha[slot] - rho[slot] * overlap, pairs[slot, 0], pairs[newer, 1])
