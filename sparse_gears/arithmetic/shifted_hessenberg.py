"""Solving (H − ωI)y = b for an upper Hessenberg H and many shifts ω at once, mostly by matrix products.

Write A = H − ωI. The rows are met from the last one up. Before row k, two vectors live on the entries from
k on: y satisfies the rows below k, and the unit vector p satisfies them with a zero right-hand side. With
c = (Ap)ₖ, a = A[k, k−1] and ρ² = |c|² + |a|², a Givens rotation brings in the unit vector e at k − 1:

    y ← y + z·(conj(a) e + conj(c) p)/ρ,  where z = (b − Ay)ₖ/ρ;        p ← (c e − a p)/ρ.

This is the RQ factorization of A, and as stable. Rows come in blocks. One product of H with the p and y of
all shifts gives Ap and Ay on a block, and only the rotations inside it are made shift by shift.
"""

import numpy as np

from ..runtime.threads import thread_map
from ..runtime.types import Array
from .jit import jit_reordered
from .products import times

_BLOCK_ROWS = 40  # fewer rows slow the products down, and more add to the rotations
_SHIFTS_AT_ONCE = 32  # so that their p and y stay near the second-level cache
_LEAST_LENGTH = 1e-100  # stands for ρ = 0, where a shift is an exact eigenvalue


def solve_shifted(H: Array, shifts: Array, right_sides: Array) -> Array:
    """For complex `right_sides` of shape `(n, sides, shifts)`, which are overwritten by the solutions."""
    size, sides, count = right_sides.shape

    def solve(group: slice) -> None:
        omega = np.ascontiguousarray(shifts[group])
        vectors = np.zeros((size, 1 + sides, len(omega)), complex)  # p, then each y
        vectors[-1, 0] = 1
        for end in range(size, 0, -_BLOCK_ROWS):
            top = max(0, end - _BLOCK_ROWS)
            images = times(H[top:end, end - 1 :], vectors[end - 1 :].reshape(size - end + 1, -1))
            images = images.reshape(end - top, 1 + sides, -1)
            images[:, 1:] -= right_sides[top:end, :, group]
            _eliminate(H, omega, top, images, vectors)
        right_sides[:, :, group] = vectors[:, 1:]

    width = -(-count // (2 * -(-count // (2 * _SHIFTS_AT_ONCE))))  # an even number of like groups
    thread_map(solve, [slice(first, first + width) for first in range(0, count, width)])
    return right_sides


@jit_reordered
def _eliminate(H: Array, omega: Array, top: int, images: Array, vectors: Array) -> None:
    """Meet the block of rows from `top`. On it `images` holds Hp and each Hy − b, and is spoilt."""
    rows, columns, count = images.shape
    end = top + rows
    cosines, sines = np.empty((rows, count), np.complex128), np.empty((rows, count), np.complex128)
    along_e, along_p = np.empty(count, np.complex128), np.empty(count, np.complex128)
    for column in range(columns):
        for j in range(count):
            images[rows - 1, column, j] -= omega[j] * vectors[end - 1, column, j]

    # Upwards: the rotations. z takes the place of the residual that it removes.
    for k in range(rows - 1, -1, -1):
        a = H[top + k, top + k - 1] if top + k else 0 * H[0, 0]
        cosine, sine = cosines[k], sines[k]
        for j in range(count):
            c = images[k, 0, j]
            inverse = 1 / max(np.sqrt(c.real**2 + c.imag**2 + a.real**2 + a.imag**2), _LEAST_LENGTH)
            cosine[j], sine[j] = c * inverse, a * inverse
            for column in range(1, columns):
                images[k, column, j] *= -inverse
        for column in range(columns - 1, -1, -1):  # p last, since each y needs the old one
            for j in range(count):
                z = images[k, column, j]
                along_e[j] = z * sine[j].conjugate() if column else cosine[j]
                along_p[j] = z * cosine[j].conjugate() if column else -sine[j]
            for i in range(k):
                entry, image, of_p = H[top + i, top + k - 1], images[i, column], images[i, 0]
                if column:
                    for j in range(count):
                        image[j] += _scaled(entry, along_e[j]) + along_p[j] * of_p[j]
                else:
                    for j in range(count):
                        image[j] = _scaled(entry, along_e[j]) + along_p[j] * image[j]
            if k:
                for j in range(count):
                    images[k - 1, column, j] -= omega[j] * along_e[j]

    # Downwards: the new entries of p and y, and their weights on the p that entered the block.
    weights = np.zeros((columns, count), np.complex128)
    for j in range(count):
        weights[0, j] = 1
    for k in range(rows):
        for column in range(columns):
            for j in range(count):
                weight, z = weights[column, j], images[k, column, j] if column else 0j
                if top + k:
                    vectors[top + k - 1, column, j] = weight * cosines[k, j] + z * sines[k, j].conjugate()
                weights[column, j] = z * cosines[k, j].conjugate() - weight * sines[k, j]
    for row in range(end - 1, len(vectors)):
        p = vectors[row, 0]
        for column in range(1, columns):
            y, weight_of = vectors[row, column], weights[column]
            for j in range(count):
                y[j] += weight_of[j] * p[j]
        for j in range(count):
            p[j] *= weights[0, j]


@jit_reordered
def _scaled(entry: complex, number: complex) -> complex:
    """The product. Written out, so that the compiler drops the zero imaginary part of a real entry."""
    if entry.imag == 0:
        return complex(entry.real * number.real, entry.real * number.imag)
    return entry * number
