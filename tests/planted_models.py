"""Models whose faults are known, ways to hide them, and ranks by exact rational arithmetic."""

import itertools
from fractions import Fraction

import numpy as np
import scipy.sparse as sp
from dense_truth import gaussian


def kronecker(*blocks):
    """Each is (kind, n): L, which is n×(n + 1), its transpose T, N, or an eigenvalue for a Jordan block."""

    def pencil(kind, n):
        if kind in ("L", "T"):
            pair = [sp.coo_array(np.eye(n, n + 1, k)) for k in (0, 1)]
            return pair if kind == "L" else [part.T for part in pair]
        shift, one = sp.coo_array(np.eye(n, k=1)), sp.eye_array(n)
        return [one, shift] if kind == "N" else [shift + kind * one, -one]

    return [sp.block_diag(parts, "csr") for parts in zip(*itertools.starmap(pencil, blocks), strict=True)]


def band(values, lowest, size):
    return sp.diags_array(
        np.array(values, float), offsets=range(lowest, lowest + len(values)), shape=(size, size)
    )


def mixed(P, rng):
    """Between tridiagonal matrices that are well conditioned. Their entries are rounded."""
    m = P[0].shape[0]
    left, right = (
        sp.diags_array(
            [rng.uniform(-1, 1, m - 1), 3 + rng.random(m), rng.uniform(-1, 1, m - 1)], offsets=[-1, 0, 1]
        )
        for _ in range(2)
    )
    return [left @ coefficient @ right for coefficient in P]


def disguised(P, rng, decades=8, field="real"):
    """In other units and in another order; and the rows and columns of P that the new ones are."""
    left, right = (
        sp.diags_array(10 ** rng.uniform(-decades, decades, m) * gaussian(rng, field, m)) for m in P[0].shape
    )
    rows, columns = map(rng.permutation, P[0].shape)
    unit = 10 ** rng.uniform(-decades, decades)
    return (
        [sp.csr_array(unit**k * left @ c @ right)[rows][:, columns] for k, c in enumerate(P)],
        rows,
        columns,
    )


def combined(P, rng, count):
    """After so many whole-number row and column operations, which keep the Kronecker form."""
    P = np.array([sp.csr_array(c).toarray() for c in P])
    for _ in range(2 * count):
        if P.shape[1] > 1:
            first, second = rng.choice(P.shape[1], 2, replace=False)
            P[:, first] += rng.choice([-1, 1]) * P[:, second]
        P = P.transpose(0, 2, 1)
    return P


def exact_value(P, point=1_000_003):
    """Of whole-number coefficients, by default at a large prime, which is no eigenvalue."""
    return sum(c.astype(int).astype(object) * point**k for k, c in enumerate(P)) * Fraction(1)


def reduced(A):
    """The reduced row echelon form of a matrix of fractions, and its pivot columns."""
    A, pivots = A.copy(), []
    for column in range(A.shape[1]):
        row = len(pivots)
        for other in np.flatnonzero(A[row:, column])[:1] + row:
            A[[row, other]] = A[[other, row]]
            pivot_row = A[row] / A[row, column]
            A -= np.outer(A[:, column], pivot_row)
            A[row] = pivot_row
            pivots.append(column)
    return A, pivots


def exact_groups(A, firsts):
    """Each of those columns with the others that it depends on. None unless the others are a basis."""
    order = np.r_[np.setdiff1d(np.arange(A.shape[1]), firsts), firsts].astype(int)
    echelon, pivots = reduced(A[:, order])
    if pivots != list(range(A.shape[1] - len(firsts))):
        return None
    return [{first, *order[np.flatnonzero(echelon[:, len(pivots) + at])]} for at, first in enumerate(firsts)]


def grid_laplacian(side, dimensions, rng=None):
    """Of a grid of resistors without a ground."""
    step, eye = sp.diags_array([1.0, -1], offsets=[0, 1], shape=(side - 1, side)), sp.eye_array
    edges = sp.vstack(
        [sp.kron(sp.kron(eye(side**k), step), eye(side ** (dimensions - k - 1))) for k in range(dimensions)]
    )
    conductances = rng.uniform(1, 3, edges.shape[0]) if rng else np.ones(edges.shape[0])
    return sp.csr_array(edges.T @ sp.diags_array(conductances) @ edges)


def truss(side, rng):
    """The stiffness of a plane truss without supports, which has three rigid motions."""
    grid = np.array(list(itertools.product(range(side), repeat=2)))
    places = grid + rng.uniform(-0.2, 0.2, grid.shape)
    K = np.zeros((len(grid), 2, len(grid), 2))
    for a, b in itertools.combinations(range(len(grid)), 2):
        if abs(grid[a] - grid[b]).max() == 1:
            bar = places[a] - places[b]
            stiffness = 2.1e8 * np.outer(bar, bar) / np.linalg.norm(bar) ** 3
            for i, j in itertools.product((a, b), repeat=2):
                K[i, :, j] += stiffness if i == j else -stiffness
    return K.reshape(2 * len(grid), -1)
