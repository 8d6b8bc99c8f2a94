"""Where a run begins: a U, with V zero or taken over from an earlier result."""

from itertools import pairwise

import numpy as np

from ..linalg.tall import combine, frobenius_norm, gram, householder_qr
from ..polynomials.layout import Degrees, layout
from ..polynomials.polynomial import WedgePolynomial
from ..runtime.types import Array
from .effort import power_steps
from .factors import Factor, Factors, factors_from
from .target import Target

_OVERSAMPLING = 4  # two more pairs, so that the last one wanted converges too
_DIRECT_SIZE, _DIRECT_RATIO = 128, 3  # up to this size, or this multiple of the block, a full SVD is cheaper
_SHAKE = 0.3  # of a column's length: far enough to leave a symmetry, near enough to keep the plane
_TINY = 1e-150  # a vector this short cannot be normalized, since its squares underflow
_SAME_VALUE = 1e-7  # of the largest singular value; the SVD mixes vectors of nearer values by over 10⁻⁹


def random_start(target: Target, split: Degrees, rng: np.random.Generator) -> Factors:
    other = tuple(target.K.degree - low for low in split)
    U = target.random(rng, target.K.size, layout(split).width)
    return Factors(Factor(U, split), Factor(np.zeros((len(U), layout(other).width), U.dtype), other))


def heaviest_rows(target: Target, count: int, rng: np.random.Generator) -> tuple[Factors, float]:
    """The S that is K in its heaviest rows and their columns, and zero elsewhere; and its misfit."""
    size, degree = target.K.size, target.K.degree
    weights = np.linalg.norm(target.multiply(target.random(rng, size, _OVERSAMPLING)), axis=1)
    rows, U = np.argsort(-weights)[:count], np.zeros((size, count), target.dtype)
    U[rows, np.arange(count)] = 1
    V = -target.multiply(U)
    misfit = 1 - 2 * frobenius_norm(V) ** 2 + frobenius_norm(V[rows]) ** 2
    V[rows] /= 2  # where rows and columns cross, UVᵀ and VUᵀ each give half
    return factors_from(U[None], np.array(np.hsplit(V, degree + 1)), (0,) * count, degree), max(misfit, 0.0)


def leading_pairs(
    target: Target, weights: Array, count: int, rng: np.random.Generator, fitted: WedgePolynomial | None
) -> Array:
    """Roughly the top singular pairs of Σ weights[k] Kₖ, as an array `(2, m, count)`.

    With `fitted`, they are those of its residual. A few block iterations do: ARPACK would cost as much as
    the solve, and drops one vector of a pair at loose tolerances.
    """
    size = target.K.size

    def products(block: Array) -> Array:
        images = target.multiply(block)
        if fitted is not None:
            images -= np.hstack([fitted.apply(unit, block) for unit in np.eye(len(weights))])
        return images

    def combined(images: Array) -> Array:
        return combine([(images, np.kron(weights[:, None], np.eye(images.shape[1] // len(weights))))])

    def apply(block: Array) -> Array:
        return combined(products(block))

    width = 2 * count + _OVERSAMPLING
    if size <= max(_DIRECT_SIZE, _DIRECT_RATIO * width):
        basis = np.eye(size, dtype=target.dtype)
    elif (steps := power_steps(target, width)) >= 2:
        basis = target.random(rng, size, width)
        for _ in range(steps):
            basis = householder_qr(apply(basis.conj()))[0]
    else:  # random vectors have independent parts in each pair, so they too hold one vector of each
        partners = apply(target.random(rng, size, count))
        pairs = np.array([apply(partners.conj()), partners])
        norms = np.sqrt([gram(half, half).diagonal().real for half in pairs])
        return pairs / np.maximum(norms, _TINY)[:, None]
    images = products(basis.conj())
    pairs = _youla_pairs(gram(basis, combined(images)), count)
    normal = sum(gram(image, image) for image in np.hsplit(images, len(weights)))
    return np.array([combine([(basis, vectors)]) for vectors in _strongest_first(pairs, np.conj(normal))])


def _strongest_first(pairs: Array, normal: Array) -> Array:
    """Each pair, turned within its plane until the first vector u has the largest uᴴ·normal·u.

    The combination treats all vectors of the plane alike, but a constant U captures Σ ‖Kₖ conj(u)‖².
    """
    planes = np.einsum("amj,bmj->jab", pairs.conj(), normal @ pairs)
    return np.einsum("amj,jab->bmj", pairs, np.linalg.eigh(planes)[1][:, :, ::-1])


def spectral_start(
    target: Target, pairs: Array, degree: int, rng: np.random.Generator, known: Factors | None, shake: bool
) -> Factors:
    """New columns of `degree`, after those of `known`, each in the plane of one singular pair.

    Both vectors of a pair in U would be a saddle point. Random higher coefficients within the plane let V
    make up any scalar polynomial, so K = p(λ)K₀ is solved at once under every split.
    """
    _, size, count = pairs.shape
    U = np.empty((degree + 1, size, count), target.dtype)
    U[0] = pairs[0]
    for coefficient in U[1:]:
        first, second = target.random(rng, 2, count)
        coefficient[:] = pairs[0] * first + pairs[1] * second
    if shake:
        U += _SHAKE / size**0.5 * target.random(rng, *U.shape)
    fresh = factors_from(U, None, (degree,) * count, target.K.degree)
    return fresh if known is None else joined(known, fresh)


def joined(first: Factors, second: Factors) -> Factors:
    """The columns of both."""

    def join(left: Factor, right: Factor) -> Factor:
        degrees = left.degrees + right.degrees
        is_left = layout(degrees).column < len(left.degrees)
        block = np.empty((len(left.block), len(is_left)), left.block.dtype)
        block[:, is_left], block[:, ~is_left] = left.block, right.block
        return Factor(block, degrees)

    return Factors(join(first.U, second.U), join(first.V, second.V))


def _youla_pairs(skew: Array, count: int) -> Array:
    """Vectors u and their partners, parallel to `skew` conj(u), for the largest `count` pairs.

    The SVD gives an arbitrary basis for each group of equal singular values, in which pairs are mixed.
    """
    left, values, _ = np.linalg.svd(skew)
    images = skew @ left.conj()
    ends = 2 + 2 * np.flatnonzero(values[1:-1:2] - values[2::2] > _SAME_VALUE * values[0])
    groups = []
    for first, last in pairwise(
        [0, *ends[ends < 2 * count], np.append(ends[ends >= 2 * count], len(skew))[0]]
    ):
        basis = left[:, first:last]
        groups.append(
            basis @ _unmixed(basis.conj().T @ images[:, first:last], min(last // 2, count) - first // 2)
        )
    return np.concatenate(groups, axis=2)


def _unmixed(skew: Array, count: int) -> Array:
    """The same for one group, in its basis. Each pair that is chosen is projected out of the rest."""
    remaining = np.eye(len(skew), dtype=skew.dtype)
    pairs = np.zeros((2, len(skew), count), skew.dtype)

    def take(vector: Array) -> Array:
        unit = vector / np.linalg.norm(vector)
        remaining[...] -= np.outer(unit, unit.conj())
        return unit

    def next_vector() -> Array:
        """The first that is not almost used up. The squared lengths add up to at least 1."""
        squares = remaining.diagonal().real
        return remaining @ remaining[:, np.argmax(squares >= min(0.5 / len(skew), squares.max()))]

    for column in range(count):
        vector = pairs[0, :, column] = take(next_vector())
        partner = remaining @ (remaining @ (skew @ vector.conj()))  # twice, since most of it may cancel
        pairs[1, :, column] = take(partner if np.linalg.norm(partner) > _TINY else next_vector())
    return pairs
