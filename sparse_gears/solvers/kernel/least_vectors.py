"""The x(λ) that K(λ) shrinks most: least singular vectors of multiplication by K.

For constant x they are the lowest eigenvectors of A = Σ KₖᴴKₖ.
"""

from collections.abc import Iterator

import numpy as np

from ...runtime.types import Array
from .effort import MeteredCoefficients
from .lobpcg import BlockMap, RitzPairs, lobpcg
from .preconditioner import Preconditioner

_SLOW = 50  # iterations, by which multigrid that suits has converged
_RESOLVED = 1e-8  # of A's largest eigenvalue; below it, forming A loses too much


def least_polynomials(
    K: MeteredCoefficients, start: Array, columns: int, precondition: BlockMap
) -> Iterator[RitzPairs]:
    """LOBPCG from `start`, whose coefficients stand side by side. Reshape the vectors to that layout."""

    def stacked(apply: BlockMap) -> BlockMap:
        return lambda block: apply(block.reshape(K.size, -1)).reshape(-1, block.shape[1])

    def forward(block: Array) -> Array:
        return stacked(lambda vectors: K.convolve(vectors, block.shape[1]))(block)

    adjoint = stacked(lambda image: K.correlate(image, columns))
    for pairs in lobpcg(forward, adjoint, stacked(precondition), start.reshape(-1, columns)):
        K.iterations += 1
        yield pairs


def least_constants(
    K: MeteredCoefficients, start: Array, preconditioner: Preconditioner
) -> Iterator[RitzPairs]:
    """LOBPCG on A. If it is slow, A is factorized as soon as that costs no more than the steps so far."""
    began = K.work
    for step, pairs in enumerate(least_polynomials(K, start, start.shape[1], preconditioner)):
        yield pairs
        if step >= _SLOW:
            preconditioner.strengthen(K.work - began)


def dense_least_constants(K: MeteredCoefficients, count: int) -> tuple[Array, BlockMap]:
    """The vectors by a dense decomposition, and the inverse of A as a preconditioner."""
    stacked = K.multiply(np.eye(K.size)).reshape(-1, K.size)  # the rows of all coefficients
    values, vectors = np.linalg.eigh(stacked.conj().T @ stacked)
    if values[0] < _RESOLVED * values[-1]:
        _, singular_values, rows = np.linalg.svd(stacked, full_matrices=False)
        values, vectors = singular_values[::-1] ** 2, np.ascontiguousarray(rows[::-1].conj().T)
    inverses = 1 / np.maximum(values, max(values[count - 1], 1e-24))[:, None]
    return vectors[:, :count].copy(), lambda block: vectors @ (inverses * (vectors.conj().T @ block))


def random_block(rng: np.random.Generator, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    return rng.standard_normal((shape[0], shape[1] * dtype.itemsize // 8)).view(dtype)
