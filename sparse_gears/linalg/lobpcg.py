"""The least or largest singular vectors of an operator F, by LOBPCG on FᴴF.

Each step takes the best vectors X in the span of the last ones, the last step, and the preconditioned
residuals M(FᴴFX − XΘ), where Θ holds the squared singular values so far.

SciPy's `lobpcg` shows no iterate to its caller, warns through the global filters when it is cut off, and
sees only FᴴF, where a singular value under 10⁻⁸ of the largest is rounding. This one is a generator and keeps
the images under F. Its basis stays orthonormal, as in Hetmaniuk and Lehoucq's variant.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..runtime.types import Array
from .stagnation import Window
from .tall import combine, gram, householder_qr

BlockMap: TypeAlias = Callable[[Array], Array]

_NEGLIGIBLE = 1e-32  # a squared singular value that is rounding, for ‖F‖ ≤ 1
_DEPENDENT = 1e-13  # what a projection leaves of a vector that lay in the span: a few hundred roundings
_SPREAD = 1e-8  # of squared singular values, past which the Gram matrix leaves the least too few digits
_WINDOW = Window(least=4, one_in=8)  # shorter ones stop multigrid a digit early
_MOST_ROUNDS = 3  # of orthogonalization; two are enough unless the first met rounding
# One round is enough if it keeps this much of each squared length, and the columns are this independent.
_LITTLE_CANCELLED = 1e-4
_WELL_CONDITIONED = 1e-3


class RitzPairs(NamedTuple):
    """Valid until the next step, which overwrites the arrays."""

    values: Array
    """Squared singular values, the most extreme first."""
    vectors: Array
    residuals: Array
    """FᴴF x − θ x for each pair."""


def lobpcg(
    forward: BlockMap, adjoint: BlockMap, precondition: BlockMap, start: Array, *, largest: bool = False
) -> Iterator[RitzPairs]:
    """Ever better pairs, as many as `start` has columns. It ends only if no direction is left to try."""
    count = start.shape[1]
    fresh = householder_qr(start)[0]
    image = forward(fresh)
    # Columns: the Ritz vectors, the last step, the preconditioned residuals.
    basis = np.empty((len(fresh), 3 * count), image.dtype, order="F")
    images = np.empty((len(image), 3 * count), image.dtype, order="F")
    kept = 0
    while fresh.shape[1]:
        used = kept + fresh.shape[1]
        basis[:, kept:used] = fresh
        images[:, kept:used] = forward(fresh) if kept else image
        upright = _orthonormalizer(basis[:, :used])
        rotation = upright @ _ritz_rotation(_right_vectors(images[:, :used], upright, count, largest), count)
        kept = rotation.shape[1]
        for block in basis, images:
            combine([(block[:, :used], rotation)], out=block[:, :kept])
        vectors, image = basis[:, :count], images[:, :count]
        values = _squared_norms(image)
        residuals = adjoint(image) - vectors * values
        yield RitzPairs(values, vectors, residuals)
        fresh = _orthonormal_outside(precondition(residuals), basis[:, :kept])


def lobpcg_blocks(image_ratio: int) -> int:
    """Blocks of the start's size that `lobpcg` holds at most, if F is that many times as high as wide."""
    return 9 + 6 * image_ratio  # the basis and its images, which are three blocks each, and temporaries


def has_settled(history: Sequence[float], tol: float) -> bool:
    """Whether a falling sequence is within about `tol` of its limit, relatively."""
    return history[-1] <= _NEGLIGIBLE or _WINDOW.gain(history) <= tol * history[-1]


def _orthonormalizer(basis: Array) -> Array:
    """The upper triangle T, all but I, for which `basis`·T is orthonormal.

    A projection multiplies the basis's own defect by what it cancels, so left alone that grows at each step.
    """
    return np.linalg.inv(np.linalg.cholesky(gram(basis, basis), upper=True))


def _right_vectors(images: Array, upright: Array, count: int, largest: bool) -> Array:
    """The right singular vectors of `images`·`upright`, the most extreme first."""
    products = upright.conj().T @ gram(images, images) @ upright
    values, vectors = np.linalg.eigh(-products if largest else products)
    if largest or values[count - 1] > _SPREAD * values[-1]:
        return vectors
    return np.linalg.svd(np.linalg.qr(images, mode="r") @ upright)[2][::-1].conj().T


def _ritz_rotation(rotation: Array, count: int) -> Array:
    """Coordinates of the new Ritz vectors, then of what the old ones add to their span."""
    wanted, others = rotation[:, :count], rotation[:, count:]
    if others.shape[1] <= count:
        return rotation
    return np.hstack([wanted, others @ np.linalg.qr(others[:count].conj().T)[0]])


def _squared_norms(block: Array) -> Array:
    return np.array([np.vdot(column, column).real for column in block.T])


def _orthonormal_outside(block: Array, basis: Array) -> Array:
    """An orthonormal basis of what `block` adds to the span of the orthonormal `basis`."""
    for _ in range(_MOST_ROUNDS):
        overlap = gram(basis, block)
        block -= combine([(basis, overlap)])
        products = gram(block, block)
        squares = products.diagonal().real
        before = squares + np.sum(abs(overlap) ** 2, axis=0)
        is_outside = squares > _DEPENDENT**2 * before
        weights = np.where(is_outside, 1 / np.sqrt(np.maximum(squares, np.finfo(float).tiny)), 0)
        values, vectors = np.linalg.eigh(weights[:, None] * products * weights)
        independent = values > _DEPENDENT
        mixing = weights[:, None] * vectors[:, independent] / np.sqrt(values[independent])
        block = block * mixing if mixing.shape == (1, 1) else combine([(block, mixing)])
        is_accurate = values[0] > _WELL_CONDITIONED and np.all(squares > _LITTLE_CANCELLED * before)
        if is_accurate or not independent.any():
            break
    return block
