"""The two loops of L-BFGS. `solvers/lbfgs.py` states the formulas.

The memory is a ring: of the `stored` pairs so far, number i went to slot i mod its length. `pairs[slot]`
holds the step s and the change of gradient y as real vectors, and `weights[:, slot]` holds ρ = 1/(s·y) and α.
Other arrays are real vectors of that length. The loops wait on memory, so each update of the vector also
takes the inner product that the next update needs.
"""

from functools import partial

from ..runtime.types import Array
from .jit import jit_helper, jit_reordered

_LEAST_CURVATURE = 1e-100  # ρ must not overflow; problems are scaled to norm 1

_helper = partial(jit_helper, reordered=True)


@_helper
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@_helper
def _copy(source: Array, target: Array) -> None:
    """Numba's own assignment of a slice is several times slower."""
    for i in range(len(source)):
        target[i] = source[i]


@_helper
def _add_then_dot(vector: Array, weight: float, term: Array, other: Array) -> float:
    """Add weight·term to `vector`, and return vector·other."""
    total = 0.0
    for i in range(len(vector)):
        value = vector[i] + weight * term[i]
        vector[i] = value
        total += value * other[i]
    return total


@jit_reordered
def store_pair(pairs: Array, weights: Array, stored: int, s: Array, y: Array) -> float:
    """Put the pair in the next slot and return s·y, if that is positive. If not, only return 0."""
    slot, curvature = stored % len(pairs), _dot(s, y)
    if not curvature > _LEAST_CURVATURE:
        return 0.0
    _copy(s, pairs[slot, 0])
    _copy(y, pairs[slot, 1])
    weights[0, slot] = 1 / curvature
    return curvature


@jit_reordered
def first_loop(pairs: Array, weights: Array, stored: int, gradient: Array, q: Array) -> None:
    """q = −gradient; then from the newest pair to the oldest, α = ρ s·q and q ← q − αy."""
    rho, alpha = weights[0], weights[1]
    for i in range(len(q)):
        q[i] = -gradient[i]
    length, oldest = len(pairs), max(stored - len(pairs), 0)
    overlap = _dot(pairs[(stored - 1) % length, 0], q)
    for number in range(stored - 1, oldest - 1, -1):
        slot, older = number % length, max(number - 1, oldest) % length
        alpha[slot] = rho[slot] * overlap
        overlap = _add_then_dot(q, -alpha[slot], pairs[slot, 1], pairs[older, 0])


@jit_reordered
def second_loop(pairs: Array, weights: Array, stored: int, r: Array) -> None:
    """From the oldest pair to the newest, r ← r + (α − ρ y·r)s."""
    rho, alpha = weights[0], weights[1]
    length, oldest = len(pairs), max(stored - len(pairs), 0)
    overlap = _dot(pairs[oldest % length, 1], r)
    for number in range(oldest, stored):
        slot, newer = number % length, min(number + 1, stored - 1) % length
        overlap = _add_then_dot(r, alpha[slot] - rho[slot] * overlap, pairs[slot, 0], pairs[newer, 1])
