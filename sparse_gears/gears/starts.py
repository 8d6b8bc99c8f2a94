"""Where a run begins: a U, with V zero or taken over from factors of a lower rank."""

import numpy as np

from ..linalg.youla import youla_pairs
from ..polynomials.layout import Degrees
from ..runtime.types import Array
from .factors import Factors, factors_from
from .target import Target

_PERTURBATION = 0.3  # of a column's length: far enough to leave a symmetry, near enough to keep the plane


def random_start(target: Target, split: Degrees, rng: np.random.Generator) -> Factors:
    U = target.random(rng, max(split) + 1, target.K.size, len(split))
    return factors_from(U, None, split, target.K.degree)


def spectral_starts(
    target: Target, count: int, degrees: list[int], rng: np.random.Generator, known: Factors | None = None
) -> list[Factors]:
    """For a dense K, a start of `count` columns for each of the `degrees` of U.

    The first columns are those of `known`. Each other one lies in the plane of a leading singular pair of the
    residual. Both vectors of a pair in U would be a saddle point. Random higher coefficients within the plane
    let V make up any scalar polynomial, so K = p(λ)K₀ is solved at once under every split.
    """
    residual = target.dense
    assert residual is not None
    if known is not None:
        residual = residual - known.polynomial().toarray(np.inf)
        count -= len(known.split)
    pairs = _leading_pairs(residual, count)

    starts = []
    for degree in degrees:
        weights = target.random(rng, degree, 2, 1, count)
        U = np.concatenate([pairs[:1], np.sum(weights * pairs, axis=1)])
        if degree > 0 and 0 in degrees and known is None:
            # The constant U keeps the exact start. The others leave any symmetry that K has, as on a grid.
            U += _PERTURBATION / np.sqrt(target.K.size) * target.random(rng, *U.shape)
        start = factors_from(U, None, (degree,) * count, target.K.degree)
        starts.append(start if known is None else known.joined(start))
    return starts


def _leading_pairs(K: Array, count: int) -> Array:
    """Those of the largest combination Σ cₖKₖ with ‖c‖ = 1, as an array `(2, m, count)`.

    The combination treats all vectors of a pair's plane alike, but a constant U captures Σ ‖Kₖ conj(u)‖². So
    each pair is turned within its plane until that is largest for its first vector.
    """
    flat = K.reshape(len(K), -1)
    weights = np.linalg.eigh(flat.conj() @ flat.T)[1][:, -1]
    pairs = youla_pairs(np.tensordot(weights, K, 1), count)
    images = K.reshape(-1, K.shape[2]) @ pairs.conj()
    planes = np.einsum("amj,bmj->jab", images, images.conj())
    return np.einsum("amj,jab->bmj", pairs, np.linalg.eigh(planes)[1][:, :, ::-1])
