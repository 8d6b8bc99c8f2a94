"""Leading left singular vectors of [K₀ … K_d], roughly: the best constant L. Those of Kᵀ give the best R."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...polynomials.views import transposed
from ...runtime.types import Array
from ...spectrum.subspace import LeadingSubspace, block_width, subspace_fits
from ..heavy_rows import ROWS_PER_COLUMN, STANDING_OUT, largest, row_weights, rows_of
from ..target import Target


class Leading(NamedTuple):
    vectors: Array
    rows: Array | None = None
    """The heaviest, if the vectors have been sought only on them."""


def leading_vectors(
    target: Target, count: int, width: int, tol: float, spare_bytes: int, rng: np.random.Generator
) -> Leading:
    """`width` vectors, of which the first `count` matter most.

    They come from the heaviest rows if that many stand out, or else from a filtered subspace iteration. If
    that does not fit in memory they are random, and the sweeps have to find them.
    """
    K = target.K
    if K.has_entries:
        weights = row_weights(target, rng)
        rows = largest(weights, ROWS_PER_COLUMN * width)
        if len(rows) == K.size:
            return Leading(_on_rows(target, rows, width))
        heaviest = np.sort(weights[rows])
        if heaviest[-count] > STANDING_OUT * heaviest[0]:
            return Leading(_on_rows(target, rows, width), rows)
    if not subspace_fits(transposed(K), block_width(width), spare_bytes):
        return Leading(target.random(rng, K.size, width))
    subspace = LeadingSubspace(transposed(K), block_width(width), rng, spare_bytes)
    subspace.converge(count, tol * subspace.values[:count].sum(), target.check)
    target.passes += subspace.passes
    return Leading(subspace.vectors[:, :width].conj())


def _on_rows(target: Target, rows: Array, width: int) -> Array:
    gram = np.zeros((len(rows), len(rows)), target.dtype)
    target.passes += 1
    for power in range(target.K.degree + 1):
        entries = rows_of(target, power, rows)
        product = entries @ entries.conj().T
        gram += product.toarray() if sp.issparse(product) else product
    leading = np.linalg.eigh(gram)[1][:, ::-1][:, :width]
    vectors = np.zeros((target.K.size, leading.shape[1]), target.dtype)
    vectors[rows] = leading
    return vectors
