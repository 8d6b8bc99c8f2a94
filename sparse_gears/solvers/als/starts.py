"""Where a run begins: a U, with V zero or taken over from an earlier result."""

import numpy as np

from ...arithmetic.tall import combine, gram, householder_qr
from ...operators.layout import Degrees, layout
from ...runtime.types import Array
from .effort import power_steps
from .factors import Factor, Factors, factors_from
from .problem import Problem

_OVERSAMPLING = 4
_DIRECT_SIZE = 128
_SHAKE = 0.3


def random_start(problem: Problem, split: Degrees, rng: np.random.Generator) -> Factors:
    other = tuple(problem.K.degree - low for low in split)
    U = problem.random(rng, problem.K.size, layout(split).width)
    return Factors(Factor(U, split), Factor(np.zeros((len(U), layout(other).width), U.dtype), other))


def leading_pairs(
    problem: Problem, weights: Array, count: int, rng: np.random.Generator, known: Factors | None
) -> Array:
    """Roughly the top singular pairs of Σ weights[k] Kₖ, as an array `(2, m, count)`.

    With `known`, they are those of the residual. A few block iterations do: ARPACK would cost as much as
    the solve, and drops one vector of a pair at loose tolerances.
    """
    size, fitted = problem.K.size, known and known.polynomial()

    def apply(block: Array) -> Array:
        products = combine([(problem.multiply(block), np.kron(weights[:, None], np.eye(block.shape[1])))])
        if fitted:
            products -= fitted.apply(weights, block)
        return products

    width = 2 * count + _OVERSAMPLING
    if size <= max(_DIRECT_SIZE, 3 * width):
        basis = np.eye(size, dtype=problem.dtype)
    elif (steps := power_steps(problem, width)) >= 2:
        basis = problem.random(rng, size, width)
        for _ in range(steps):
            basis = householder_qr(apply(basis.conj()))[0]
    else:  # random vectors have independent parts in each pair, so they too hold one vector of each
        partners = apply(problem.random(rng, size, count))
        pairs = np.array([apply(partners.conj()), partners])
        return (
            pairs / np.maximum(np.sqrt([gram(half, half).diagonal().real for half in pairs]), 1e-150)[:, None]
        )
    pairs = _youla_pairs(gram(basis, apply(basis.conj())), count)
    return np.array([combine([(basis, vectors)]) for vectors in pairs])


def spectral_start(
    problem: Problem, pairs: Array, degree: int, rng: np.random.Generator, known: Factors | None, shake: bool
) -> Factors:
    """New columns of `degree`, after those of `known`, each in the plane of one singular pair.

    Both vectors of a pair in U would be a saddle point. Random higher coefficients within the plane let V
    make up any scalar polynomial, so K = p(λ)K₀ is solved at once under every split.
    """
    _, size, count = pairs.shape
    U = np.empty((degree + 1, size, count), problem.dtype)
    U[0] = pairs[0]
    for coefficient in U[1:]:
        first, second = problem.random(rng, 2, count)
        coefficient[:] = pairs[0] * first + pairs[1] * second
    if shake:
        U += _SHAKE / size**0.5 * problem.random(rng, *U.shape)
    fresh = factors_from(U, None, (degree,) * count, problem.K.degree)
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

    Within a repeated singular value the SVD mixes pairs, so each chosen pair is projected out of the rest.
    """
    remaining = np.linalg.svd(skew)[0]
    pairs = np.zeros((2, len(skew), count), skew.dtype)

    def take(vector: Array) -> Array:
        unit = vector / np.linalg.norm(vector)
        remaining[...] -= np.outer(unit, unit.conj() @ remaining)
        return unit

    def next_vector() -> Array:
        squares = np.einsum("ij,ij->j", remaining.conj(), remaining).real
        return remaining[:, np.argmax(squares >= min(0.5 / len(skew), squares.max()))]

    for column in range(count):
        vector = pairs[0, :, column] = take(next_vector())
        partner = remaining @ (remaining.conj().T @ (skew @ vector.conj()))
        pairs[1, :, column] = take(partner if np.linalg.norm(partner) > 1e-150 else next_vector())
    return pairs
