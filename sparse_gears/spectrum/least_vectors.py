"""The vectors that F shrinks most: the lowest eigenvectors of A = Σ FₖᴴFₖ. `effort.py` says what F is."""

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from typing import TypeAlias

import numpy as np
import scipy.linalg

from ..linalg.cost import flop_seconds
from ..linalg.gaussian import random_block
from ..linalg.lobpcg import BlockMap, RitzPairs, has_settled, lobpcg
from ..linalg.tall import combine, frobenius_norm, gram
from ..runtime.rounding import KERNEL_FLOOR
from ..runtime.types import Array
from .metered import MeteredCoefficients
from .preconditioner import Preconditioner

Convergence: TypeAlias = Callable[[list[float], RitzPairs], bool]


# A preconditioner that suits has roughly converged by the first of these steps, and fully by the second.
_FIRST_LOOK, _SLOW = 15, 40
_ROUGHLY = 1e-2
_STUCK = 0.5  # a value that a step leaves above this share of itself is not on its way to zero
_SHIFT_SAFETY = 2  # gains by which a shift lies under the Ritz value: six times the likely error
_RESOLVED = 1e-8  # of the trace; an eigenvalue below it loses half its digits to forming the normal matrix
_SWAMPED = 1e-24  # and one below this loses all but four digits to an SVD
_INVERSE_STEPS = 100  # together they cost less than the QR
_SVD_OVER_EIGH = 8  # in time
_CLEARLY_LOWER = 0.999  # a vector that gains less is not worth another run
_VANISHED = 0.01  # of a standard normal number, which is smaller once in a hundred times


def _guarded_lobpcg(
    F: MeteredCoefficients,
    start: Array,
    preconditioner: Preconditioner,
    rng: np.random.Generator,
    has_converged: Convergence,
    history: list[float],
) -> Iterator[RitzPairs]:
    """Until `has_converged` accepts the `history` of the values' sum, and no lower vector is found."""
    is_impartial = preconditioner.is_exact or preconditioner.is_normal_inverse  # then it can hide none
    while True:
        for pairs in lobpcg(F.forward, F.adjoint, preconditioner, start):
            F.iterations += 1
            yield pairs
            history.append(float(pairs.values.sum()))
            if has_converged(history, pairs):
                break
        if is_impartial or (hidden := (yield from _hidden_vector(F, pairs, preconditioner, rng))) is None:
            return
        start = np.hstack([pairs.vectors[:, :-1], hidden])
        history.clear()


def least_constants(
    F: MeteredCoefficients,
    start: Array,
    preconditioner: Preconditioner,
    rng: np.random.Generator,
    has_converged: Convergence,
) -> Iterator[RitzPairs]:
    """LOBPCG, with a stronger preconditioner whenever this one is slow or too coarse."""
    began = F.work
    while True:
        history: list[float] = []
        restarted, steps = F.work, _guarded_lobpcg(F, start, preconditioner, rng, has_converged, history)
        for step, pairs in enumerate(steps):
            yield pairs
            is_stuck = bool(history) and pairs.values.sum() > max(_STUCK * history[-1], KERNEL_FLOOR)
            # Further steps cannot make up for a blur, so then a factorization is worth any price.
            if is_stuck and preconditioner.blurs(pairs) and preconditioner.strengthen(math.inf, True):
                break
            is_far = step >= _FIRST_LOOK and bool(history) and not has_settled(history, _ROUGHLY)
            if (is_far or step >= _SLOW) and preconditioner.strengthen(F.work - began):
                break
            if step >= _SLOW and F.degree and len(history) > 1:
                # In a cluster the error falls like 1/steps², so it is a third of the last half's gain.
                level = pairs.values[0] - _SHIFT_SAFETY * (history[len(history) // 2] - history[-1])
                if preconditioner.shift(level, F.work - restarted):
                    break
        else:
            return
        # The old preconditioner may have hidden a lower vector altogether, so some of every vector is added.
        noise = preconditioner(random_block(rng, start.shape, start.dtype))
        start = pairs.vectors + noise / frobenius_norm(noise)


def _hidden_vector(
    F: MeteredCoefficients, pairs: RitzPairs, precondition: BlockMap, rng: np.random.Generator
) -> Generator[RitzPairs, None, Array | None]:
    """A lower vector, if LOBPCG converged past one. Yields `pairs` at every step.

    That happens to a vector that the preconditioner does not favour, such as a local null vector among
    smooth ones. Conjugate gradients on Az = 0 remove all else from a random z, and so expose it.
    """
    to_beat = _CLEARLY_LOWER * pairs.values[-1]
    # Without entries there is no preconditioner, so nothing is favoured.
    if to_beat <= KERNEL_FLOOR or not F.coefficients.has_entries:
        return None

    def deflated(block: Array) -> Array:
        block -= combine([(pairs.vectors, gram(pairs.vectors, block))])
        return block

    vector = deflated(random_block(rng, (len(pairs.vectors), 1), pairs.vectors.dtype))
    gradient = deflated(F.adjoint(F.forward(vector)))
    direction, change, curvature = np.zeros_like(vector), gradient, 1.0
    while (length := frobenius_norm(vector)) > _VANISHED:
        seems_lower = np.vdot(vector, gradient).real < to_beat * length**2
        if seems_lower and frobenius_norm(F.forward(vector)) ** 2 < to_beat * length**2:
            return vector
        fresh = deflated(precondition(gradient))
        direction = fresh - np.vdot(change, fresh) / curvature * direction
        change = deflated(F.adjoint(F.forward(direction)))
        if not (curvature := float(np.vdot(direction, change).real)) > 0:
            break
        step = np.vdot(direction, gradient) / curvature
        vector -= step * direction
        gradient = gradient - step * change
        F.iterations += 1
        yield pairs
    return None


def dense_least_vectors(F: MeteredCoefficients, matrix: Array, columns: int) -> Array:
    """The least right singular vectors of a tall matrix of norm about 1.

    The normal matrix gives them several times sooner than an SVD, and is trusted where it loses no digit
    that matters: a vector's error enters the distance squared.
    """
    seconds = eigh_seconds(len(matrix), matrix.shape[1], matrix.dtype)
    values, vectors = scipy.linalg.eigh(
        matrix.conj().T @ matrix, subset_by_index=(0, columns - 1), overwrite_a=True, check_finite=False
    )
    if values[0] < _RESOLVED:
        _, singular_values, right = np.linalg.svd(matrix, full_matrices=False)
        values, vectors = singular_values[-columns:] ** 2, right[-columns:].conj().T
        if columns == 1 and values[0] < _SWAMPED:
            vectors = _graded_least_vector(matrix, vectors)
        seconds *= _SVD_OVER_EIGH
    F.work += seconds
    return vectors


def _graded_least_vector(matrix: Array, rough: Array) -> Array:
    """Inverse iteration, for a least vector that an SVD loses in the rounding of the largest entries.

    With the rows sorted and the columns pivoted, QR errs in each row and column only by that one's own size.
    """
    R, order = scipy.linalg.qr(matrix[np.argsort(-abs(matrix).max(axis=1))], mode="r", pivoting=True)
    R, vector = R[: len(order)], np.ones_like(rough)
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):  # R may be singular
        for transposition in "CN" * _INVERSE_STEPS:
            vector = scipy.linalg.solve_triangular(R, vector, trans=transposition, check_finite=False)
            vector /= frobenius_norm(vector)
    candidates = np.hstack([rough, vector[np.argsort(order)] / frobenius_norm(vector)])
    squares = np.nan_to_num(np.sum(abs(matrix @ candidates) ** 2, axis=0), nan=np.inf)
    return candidates[:, [squares.argmin()]]


def eigh_seconds(height: int, width: int, dtype: np.dtype) -> float:
    """To form the normal matrix and reduce it to tridiagonal form."""
    return flop_seconds(height * width * (height + width) / 2, dtype)


def dense_coefficients(F: MeteredCoefficients) -> Array:
    """F as an array `(d + 1, m, m)`."""
    return F.multiply(np.eye(F.size)).reshape(F.size, F.degree + 1, F.size).transpose(1, 0, 2)
