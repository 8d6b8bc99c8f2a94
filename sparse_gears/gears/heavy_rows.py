"""Starts from the rows of K that have the greatest norms.

On a graph with hubs the best constant U lives almost wholly on those rows. Let E hold their unit vectors. For
conj(U) = EX, `grassmann.py` needs only EᵀAE and the EᵀKₖE, and these come from the rows' own entries.
"""

import numpy as np
import scipy.sparse as sp

from ..core.misfit import Misfit
from ..linalg.jit import jit
from ..linalg.tall import frobenius_norm, row_chunks
from ..polynomials.polynomial import as_array
from ..runtime.rounding import PRODUCT_ROUNDING
from ..runtime.types import Array, Matrix
from ..spectrum.subspace import block_width
from .factors import Factors, Iterate, factors_from
from .grassmann import best_span
from .target import Target

ROWS_PER_COLUMN = 20  # of U; near ties and the links between hubs reach well past the first few
STANDING_OUT = 2  # The heaviest row must have so many times the squared norm of the last that is taken.
_PROBES = 4  # for the rows of an operator; they find the hubs, though not in their order
# A stronger part of K may be spread over light rows. With a random component of this size in each direction
# it shows in the gains before they fall below `tol`, while the others die out in two or three sweeps.
NOISE = 0.01


def heavy_rows_start(target: Target, split: tuple[int, ...], tol: float, rng: np.random.Generator) -> Factors:
    """A random U, plus the best constant one on the heaviest rows if some stand out."""
    K, count = target.K, len(split)
    U = target.random(rng, max(split) + 1, K.size, count)
    if K.has_entries:
        weights = row_weights(target, rng)
        rows = largest(weights, ROWS_PER_COLUMN * count)
        if weights[rows].max() > STANDING_OUT * weights[rows].min():
            U *= NOISE
            U[:, rows] = 0
            U[0, rows] = _best_on_rows(target, rows, count, tol)
    return factors_from(U, None, split, K.degree)


def heavy_rows_answer(target: Target, count: int, rng: np.random.Generator) -> Iterate:
    """The S that is K in its heaviest rows and their columns, and zero elsewhere. It takes two passes."""
    K = target.K
    rows = largest(row_weights(target, rng), count)
    U = np.zeros((K.size, count), target.dtype)
    U[rows, np.arange(count)] = 1
    V = -target.multiply(U)
    misfit = 1 - 2 * frobenius_norm(V) ** 2 + frobenius_norm(V[rows]) ** 2
    V[rows] /= 2  # Where rows and columns cross, UVᵀ and VUᵀ each give half.
    factors = factors_from(U[None], np.array(np.hsplit(V, K.degree + 1)), (0,) * count, K.degree)
    return target.evaluated(factors, Misfit(misfit, PRODUCT_ROUNDING))


def _best_on_rows(target: Target, rows: Array, count: int, tol: float) -> Array:
    A = np.zeros((len(rows), len(rows)), target.dtype)
    crossings = []
    target.passes += 1
    for power in range(target.K.degree + 1):
        entries = rows_of(target, power, rows)
        A += as_array(entries.conj() @ entries.T)
        crossings.append(as_array(entries[:, rows]))
    width = block_width(2 * count)
    theta, vectors = np.linalg.eigh(A)
    theta, vectors = theta[::-1][:width], vectors[:, ::-1][:, :width]
    projected = vectors.T @ np.array(crossings) @ vectors
    X = best_span(theta, projected, count, tol * theta[:count].sum(), target.check)
    return np.conj(vectors @ X)


def largest(weights: Array, count: int) -> Array:
    """Their indices, ascending."""
    count = min(count, len(weights))
    return np.sort(np.argpartition(weights, -count)[-count:])


def row_weights(target: Target, rng: np.random.Generator) -> Array:
    """The squared norms of the rows of [K₀ … K_d]; for an operator, an estimate of a multiple."""
    K = target.K
    if not K.has_entries:
        return np.sum(abs(target.multiply(target.random(rng, K.shape[1], _PROBES))) ** 2, axis=1)
    weights = np.zeros(K.size)
    target.passes += 1
    for power in range(K.degree + 1):
        for first, block in K.row_blocks(power):
            target.check()
            own = weights[first : first + block.shape[0]]
            if sp.issparse(block):
                _add_row_squares(block.indptr.astype(np.int64, copy=False), block.data, K.scale, own)
            else:
                for rows in row_chunks(*block.shape):
                    own[rows] += np.linalg.norm(K.scale * block[rows], axis=1) ** 2
    return weights


@jit
def _add_row_squares(indptr: Array, data: Array, scale: float, weights: Array) -> None:
    """For a CSR matrix. SciPy's norm would copy it, and overflow at large scales."""
    for row in range(len(weights)):
        for entry in range(indptr[row], indptr[row + 1]):
            value = scale * data[entry]
            weights[row] += value.real**2 + value.imag**2


def rows_of(target: Target, power: int, rows: Array) -> Matrix:
    """Those rows of Kₖ/‖K‖, as a CSR array unless all of Kₖ is dense."""
    pieces = []
    for first, block in target.K.row_blocks(power):
        target.check()
        inside = rows[(first <= rows) & (rows < first + block.shape[0])]
        pieces.append(block[inside - first])
    if any(map(sp.issparse, pieces)):
        return target.K.scale * sp.vstack(list(map(sp.csr_array, pieces)), format="csr")
    return target.K.scale * np.vstack(pieces)
