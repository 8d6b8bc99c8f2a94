"""Solving (H − ωI)y = b for an upper Hessenberg H and many shifts ω at once, mostly by matrix products.

Write A = H − ωI. The rows are eliminated from the last one up. Before row k, two vectors are zero above entry
k: y satisfies the rows below k, and the unit vector p satisfies them with a zero right-hand side. With
c = (Ap)ₖ, a = A[k, k−1] and ρ² = |c|² + |a|², a Givens rotation brings in the unit vector e at k − 1:

    y ← y + z·(conj(a) e + conj(c) p)/ρ,  where z = (b − Ay)ₖ/ρ;        p ← (c e − a p)/ρ.

This is the RQ factorization of A, and as stable. Rows come in blocks. One product of H with the p and y of
all shifts gives Ap and Ay on a block, and only the rotations inside it are made shift by shift.
"""

import numpy as np

from ..runtime.threads import thread_map
from ..runtime.types import Array
from .jit import jit, jit_helper
from .lanes import LANES, conj, inverse_root, load, spread, squares, store
from .products import equal_pieces, times

_BLOCK_ROWS = 48  # fewer rows slow the products down, and more add to the rotations
_GROUPS_AT_ONCE = 4  # of `LANES` shifts: enough columns for BLAS, while p and y stay near the cache
_LEAST_SQUARE = 1e-200  # stands for ρ² = 0, where a shift is an exact eigenvalue


def solve_shifted(H: Array, shifts: Array, right_sides: Array) -> None:
    """Overwrite `right_sides`, of shape `(n, sides, groups, LANES)`, with the solutions.

    `shifts` has shape `(groups, LANES)`. Both are complex and C-ordered.
    """
    size, sides, count, _ = right_sides.shape

    def solve(groups: slice) -> None:
        vectors = np.zeros((size, 1 + sides, len(shifts[groups]), LANES), complex)  # p, then each y
        vectors[-1, 0] = 1
        for end in range(size, 0, -_BLOCK_ROWS):
            top = max(0, end - _BLOCK_ROWS)
            images = times(H[top:end, end - 1 :], vectors[end - 1 :].reshape(size - end + 1, -1))
            images = images.reshape(end - top, *vectors.shape[1:])
            images[:, 1:] -= right_sides[top:end, :, groups]
            _eliminate(H, shifts[groups], top, images, vectors)
        right_sides[:, :, groups] = vectors[:, 1:]

    thread_map(solve, equal_pieces(count, _GROUPS_AT_ONCE))


@jit
def _eliminate(H: Array, shifts: Array, top: int, images: Array, vectors: Array) -> None:
    """Eliminate the block of rows from `top`. `images` holds Hp and each Hy − b on it, and is overwritten."""
    rows, columns, groups, _ = images.shape
    last = top + rows - 1
    cosines, sines = np.empty((rows, LANES), np.complex128), np.empty((rows, LANES), np.complex128)
    weights = np.empty((columns, groups, LANES), np.complex128)
    for group in range(groups):
        _rotate(H, shifts, top, group, images, vectors, cosines, sines)
        _accumulate(top, group, images, cosines, sines, vectors, weights)
    for row in range(last, len(vectors)):
        for group in range(groups):
            p = load(vectors, (row, 0, group))
            store(vectors, (row, 0, group), p * load(weights, (0, group)))
            for j in range(1, columns):
                y = load(vectors, (row, j, group))
                store(vectors, (row, j, group), y + p * load(weights, (j, group)))


@jit_helper
def _rotate(
    H: Array, shifts: Array, top: int, group: int, images: Array, vectors: Array, cosines: Array, sines: Array
) -> None:
    """Going up the block, find each rotation c/ρ, a/ρ. Each z replaces the residual that it removes."""
    rows, columns = images.shape[:2]
    omega, zero = load(shifts, (group,)), spread(0.0)
    for j in range(columns):  # of this block, p and y so far reach only the last row
        shifted = load(images, (rows - 1, j, group)) - omega * load(vectors, (top + rows - 1, j, group))
        store(images, (rows - 1, j, group), shifted)
    for k in range(rows - 1, -1, -1):
        c = load(images, (k, 0, group))
        a = spread(H[top + k, top + k - 1]) if top + k > 0 else zero
        scale = inverse_root(squares(c) + squares(a), _LEAST_SQUARE)
        cosine, sine = c * scale, a * scale
        store(cosines, (k,), cosine)
        store(sines, (k,), sine)
        for j in range(columns - 1, -1, -1):  # p comes last, since each y needs the old p
            is_y = j > 0
            z = zero - load(images, (k, j, group)) * scale
            store(images, (k, j, group), z)
            on_e, on_p = (z * conj(sine), z * conj(cosine)) if is_y else (cosine, zero - sine)
            for i in range(k):
                change = on_e * spread(H[top + i, top + k - 1]) + on_p * load(images, (i, 0, group))
                store(images, (i, j, group), load(images, (i, j, group)) + change if is_y else change)
            if k > 0:
                store(images, (k - 1, j, group), load(images, (k - 1, j, group)) - omega * on_e)


@jit_helper
def _accumulate(
    top: int, group: int, images: Array, cosines: Array, sines: Array, vectors: Array, weights: Array
) -> None:
    """Going down the block, set the new entries of p and y, and their weights on the p that entered it."""
    rows, columns = images.shape[:2]
    for j in range(columns):
        is_y = j > 0
        weight = spread(0.0 if is_y else 1.0)
        for k in range(rows):
            z = load(images, (k, j, group)) if is_y else spread(0.0)
            cosine, sine = load(cosines, (k,)), load(sines, (k,))
            if top + k > 0:
                store(vectors, (top + k - 1, j, group), weight * cosine + z * conj(sine))
            weight = z * conj(cosine) - weight * sine
        store(weights, (j, group), weight)
