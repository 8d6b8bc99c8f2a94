"""The leading pairs of Youla's decomposition A = Σ σⱼ(pⱼuⱼᵀ − uⱼpⱼᵀ) of a dense skew matrix.

The uⱼ and their partners pⱼ, which are parallel to A conj(uⱼ), are orthonormal. They are singular vectors,
but the SVD gives an arbitrary basis for each group of equal singular values, in which the pairs are mixed.
"""

from itertools import pairwise

import numpy as np

from ..runtime.types import Array

_TINY = 1e-150  # A vector this short cannot be normalized, since its squares underflow.
_SAME_VALUE = 1e-7  # of the largest singular value; the SVD mixes vectors of nearer values by over 10⁻⁹


def youla_pairs(skew: Array, count: int) -> Array:
    """The u and the p of the largest `count` pairs, as an array `(2, m, count)`."""
    left, values, _ = np.linalg.svd(skew)
    images = skew @ left.conj()
    gaps = values[1:-1:2] - values[2::2]  # between each pair and the next
    group_ends = 2 + 2 * np.flatnonzero(gaps > _SAME_VALUE * values[0])
    groups = []
    for first, last in pairwise([0, *group_ends, len(skew)]):
        wanted = min(last // 2, count) - first // 2
        if wanted <= 0:
            break
        basis = left[:, first:last]
        groups.append(basis @ _unmixed(basis.conj().T @ images[:, first:last], wanted))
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
