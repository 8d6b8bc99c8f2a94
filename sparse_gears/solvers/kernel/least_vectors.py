"""The x(λ) that K(λ) shrinks most: least singular vectors of multiplication by K.

For constant x they are the lowest eigenvectors of A = Σ KₖᴴKₖ.
"""

from collections.abc import Callable, Generator, Iterator
from typing import TypeAlias

import numpy as np
import scipy.linalg

from ...arithmetic.tall import combine, frobenius_norm, gram
from ...runtime.types import Array
from .effort import MeteredCoefficients
from .lobpcg import BlockMap, RitzPairs, lobpcg
from .preconditioner import Preconditioner

Convergence: TypeAlias = Callable[[list[float], RitzPairs], bool]

ROUNDING = 1e-27  # a squared singular value, or a misfit, that no further work can improve
_SLOW = 50  # steps, by which multigrid that suits has converged
_RESOLVED = 1e-8  # of the trace; an eigenvalue below it is spoilt by forming the normal matrix
_CLEARLY_LOWER = 0.999
_VANISHED = 0.01  # of a standard normal number, which is smaller once in a hundred times


def least_polynomials(
    K: MeteredCoefficients,
    start: Array,
    precondition: BlockMap,
    rng: np.random.Generator,
    has_converged: Convergence,
    history: list[float] | None = None,
) -> Iterator[RitzPairs]:
    """LOBPCG, until `has_converged` accepts the `history` of the values' sum and no lower vector is found.

    Each column of `start` holds all coefficients of one vector, as for `K.forward`.
    """
    history = [] if history is None else history

    def precondition_each_power(block: Array) -> Array:
        return precondition(block.reshape(K.size, -1)).reshape(block.shape)

    while True:
        for pairs in lobpcg(K.forward, K.adjoint, precondition_each_power, start):
            K.iterations += 1
            yield pairs
            history.append(float(pairs.values.sum()))
            if has_converged(history, pairs):
                break
        hidden = yield from _hidden_vector(K, pairs, precondition_each_power, rng)
        if hidden is None:
            return
        start = np.hstack([pairs.vectors[:, :-1], hidden])
        history.clear()


def least_constants(
    K: MeteredCoefficients,
    start: Array,
    preconditioner: Preconditioner,
    rng: np.random.Generator,
    has_converged: Convergence,
) -> Iterator[RitzPairs]:
    """The same for degree 0. If it is slow, A is factorized once that costs no more than the steps so far."""
    began = K.work
    history: list[float] = []
    for step, pairs in enumerate(least_polynomials(K, start, preconditioner, rng, has_converged, history)):
        yield pairs
        if step >= _SLOW and preconditioner.strengthen(K.work - began):
            history.clear()  # it tells of a pace that no longer holds


def _hidden_vector(
    K: MeteredCoefficients, pairs: RitzPairs, precondition: BlockMap, rng: np.random.Generator
) -> Generator[RitzPairs, None, Array | None]:
    """A lower vector, if LOBPCG converged past one. Yields `pairs` at every step.

    That happens to a vector that the preconditioner does not favour, such as a local null vector among
    smooth ones. Conjugate gradients on Az = 0 remove all else from a random z, and so expose it.
    """
    to_beat = _CLEARLY_LOWER * pairs.values[-1]
    if to_beat <= ROUNDING or not K.coefficients.has_entries:  # without a preconditioner nothing is favoured
        return None

    def deflated(block: Array) -> Array:
        block -= combine([(pairs.vectors, gram(pairs.vectors, block))])
        return block

    vector = deflated(random_block(rng, (len(pairs.vectors), 1), pairs.vectors.dtype))
    gradient = deflated(K.adjoint(K.forward(vector)))
    direction, change, curvature = np.zeros_like(vector), gradient, 1.0
    while (length := frobenius_norm(vector)) > _VANISHED:
        seems_lower = np.vdot(vector, gradient).real < to_beat * length**2
        if seems_lower and frobenius_norm(K.forward(vector)) ** 2 < to_beat * length**2:
            return vector
        fresh = deflated(precondition(gradient))
        direction = fresh - np.vdot(change, fresh) / curvature * direction
        change = deflated(K.adjoint(K.forward(direction)))
        if not (curvature := float(np.vdot(direction, change).real)) > 0:
            break
        step = np.vdot(direction, gradient) / curvature
        vector -= step * direction
        gradient = gradient - step * change
        K.iterations += 1
        yield pairs
    return None


def dense_least_polynomials(K: MeteredCoefficients, degree: int, columns: int) -> tuple[Array, float]:
    """What `least_polynomials` converges to, with the sum of the values, by a dense decomposition."""
    rows = K.multiply(np.eye(K.size)).reshape(K.size, K.degree + 1, K.size)
    blocks = np.zeros((K.size, K.degree + degree + 1, K.size, degree + 1), rows.dtype)
    for power in range(degree + 1):
        blocks[:, power : power + K.degree + 1, :, power] = rows
    toeplitz = blocks.reshape(-1, K.size * (degree + 1))
    work = 2e-11 * toeplitz.nbytes / 8 * sum(toeplitz.shape)
    values, vectors = scipy.linalg.eigh(
        toeplitz.conj().T @ toeplitz, subset_by_index=(0, columns - 1), overwrite_a=True, check_finite=False
    )
    if values[0] < _RESOLVED:
        _, singular_values, right = np.linalg.svd(toeplitz, full_matrices=False)
        values, vectors, work = singular_values[-columns:] ** 2, right[-columns:].conj().T, 8 * work
    K.work += work
    return vectors.reshape(K.size, -1), float(values.sum())


def random_block(rng: np.random.Generator, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    return rng.standard_normal((shape[0], shape[1] * dtype.itemsize // 8)).view(dtype)
