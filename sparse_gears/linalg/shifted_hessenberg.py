"""Solving (H − ωI)y = b for an upper Hessenberg H and many shifts ω at once, mostly by matrix products.

Write A = H − ωI. The rows are met from the last one up. Before row k, two vectors live on the entries from
k on: y satisfies the rows below k, and the unit vector p satisfies them with a zero right-hand side. With
c = (Ap)ₖ, a = A[k, k−1] and ρ² = |c|² + |a|², a Givens rotation brings in the unit vector e at k − 1:

    y ← y + z·(conj(a) e + conj(c) p)/ρ,  where z = (b − Ay)ₖ/ρ;        p ← (c e − a p)/ρ.

This is the RQ factorization of A, and as stable. Rows come in blocks. One product of H with the p and y of
all shifts gives Ap and Ay on a block, and only the rotations inside it are made shift by shift.
"""

import numpy as np

from ..runtime.threads import blas_threads, thread_map
from ..runtime.types import Array
from .jit import jit
from .lanes import LANES, conj, inverse_root, load, spread, squares, store
from .products import times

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

    width = -(-count // (2 * -(-count // (2 * _GROUPS_AT_ONCE))))  # an even number of like tasks
    with blas_threads(1):
        thread_map(solve, [slice(first, first + width) for first in range(0, count, width)])


@jit
def _eliminate(H: Array, shifts: Array, top: int, images: Array, vectors: Array) -> None:
    """Meet the block of rows from `top`. On it `images` holds Hp and each Hy − b, and is spoilt."""
    rows, columns, groups, _ = images.shape
    last, zero = top + rows - 1, spread(0.0)
    cosines, sines = np.empty((rows, LANES), np.complex128), np.empty((rows, LANES), np.complex128)
    weights = np.empty((columns, groups, LANES), np.complex128)
    for g in range(groups):
        omega = load(shifts, (g,))
        for j in range(columns):
            store(
                images, (rows - 1, j, g), load(images, (rows - 1, j, g)) - omega * load(vectors, (last, j, g))
            )

        # Upwards: the rotations c/ρ and a/ρ. Each z takes the place of the residual that it removes.
        for k in range(rows - 1, -1, -1):
            c, a = load(images, (k, 0, g)), spread(H[top + k, top + k - 1]) if top + k else zero
            scale = inverse_root(squares(c) + squares(a), _LEAST_SQUARE)
            cosine, sine = c * scale, a * scale
            store(cosines, (k,), cosine)
            store(sines, (k,), sine)
            for j in range(columns - 1, -1, -1):  # p last, since each y needs the old one
                z = zero - load(images, (k, j, g)) * scale
                store(images, (k, j, g), z)
                on_e, on_p = (z * conj(sine), z * conj(cosine)) if j else (cosine, zero - sine)
                for i in range(k):
                    change = on_e * spread(H[top + i, top + k - 1]) + on_p * load(images, (i, 0, g))
                    store(images, (i, j, g), load(images, (i, j, g)) + change if j else change)
                if k:
                    store(images, (k - 1, j, g), load(images, (k - 1, j, g)) - omega * on_e)

        # Downwards: the new entries of p and y, and their weights on the p that entered the block.
        for j in range(columns):
            weight = zero if j else spread(1.0)
            for k in range(rows):
                z, cosine, sine = (
                    load(images, (k, j, g)) if j else zero,
                    load(cosines, (k,)),
                    load(sines, (k,)),
                )
                if top + k:
                    store(vectors, (top + k - 1, j, g), weight * cosine + z * conj(sine))
                weight = z * conj(cosine) - weight * sine
            store(weights, (j, g), weight)

    for row in range(last, len(vectors)):
        for g in range(groups):
            p = load(vectors, (row, 0, g))
            store(vectors, (row, 0, g), p * load(weights, (0, g)))
            for j in range(1, columns):
                store(vectors, (row, j, g), load(vectors, (row, j, g)) + p * load(weights, (j, g)))
