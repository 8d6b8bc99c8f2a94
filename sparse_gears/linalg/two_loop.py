"""The two loops of L-BFGS. `solvers/lbfgs.py` states the formulas.

The memory is a ring: of the `stored` pairs so far, number i went to slot i mod its length, and those
from `oldest` on are still there. `pairs[slot]` holds the step s and the change of gradient y as real
vectors, and `weights[:, slot]` holds ρ = 1/(s·y) and α. Other arrays are real vectors of that length. The
loops wait on memory, so each update of the vector also takes the inner product that the next update needs.
"""

from functools import partial

from ..runtime.types import Array
from .jit import jit_helper, jit_reordered

_helper = partial(jit_helper, reordered=True)


@_helper
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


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
def first_loop(pairs: Array, weights: Array, oldest: int, stored: int, gradient: Array, q: Array) -> None:
    """q = −gradient; then from the newest pair to the oldest, α = ρ s·q and q ← q − αy."""
    rho, alpha = weights[0], weights[1]
    for i in range(len(q)):
        q[i] = -gradient[i]
    length = len(pairs)
    overlap = _dot(pairs[(stored - 1) % length, 0], q)
    for number in range(stored - 1, oldest - 1, -1):
        slot, older = number % length, (number - (number > oldest)) % length
        alpha[slot] = rho[slot] * overlap
        overlap = _add_then_dot(q, -alpha[slot], pairs[slot, 1], pairs[older, 0])


@jit_reordered
def second_loop(pairs: Array, weights: Array, oldest: int, stored: int, r: Array) -> None:
    """From the oldest pair to the newest, r ← r + (α − ρ y·r)s."""
    rho, alpha = weights[0], weights[1]
    length = len(pairs)
    overlap = _dot(pairs[oldest % length, 1], r)
    for number in range(oldest, stored):
        slot, newer = number % length, (number + (number + 1 < stored)) % length
        overlap = _add_then_dot(r, alpha[slot] - rho[slot] * overlap, pairs[slot, 0], pairs[newer, 1])
