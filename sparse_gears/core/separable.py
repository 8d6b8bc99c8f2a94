"""The largest combination Σ cₖKₖ of the coefficients, and whether it is all of K: K(λ) = p(λ)K₀.

For a random X, the vectors vec(KₖX) have nearly the inner products of the Kₖ, up to a factor, and almost
surely the same rank. So c is the leading right singular vector of [vec(K₀X) … vec(K_dX)], and K is
separable if that matrix has rank one. Then Σ cₖKₖ = ‖p‖K₀, up to a phase.
"""

from typing import NamedTuple

import numpy as np

from ..linalg.gaussian import random_block
from ..linalg.tall import householder_qr
from ..polynomials.protocol import Coefficients
from ..runtime.rounding import PRODUCT_ROUNDING
from ..runtime.types import Array

_PROBES = 2  # a single one too often misjudges which combination is largest


class DominantCombination(NamedTuple):
    weights: Array
    """The unit vector c."""
    is_separable: bool


def dominant_combination(K: Coefficients, rng: np.random.Generator, dtype: np.dtype) -> DominantCombination:
    """From one pass with probes of `dtype`."""
    grades = K.degree + 1
    probes = random_block(rng, (K.shape[1], _PROBES), dtype)
    images = K.multiply(probes)
    triangle = householder_qr(images)[1]  # has the inner products of `images`, in few rows
    by_power = triangle.reshape(-1, grades, _PROBES).transpose(0, 2, 1).reshape(-1, grades)
    _, values, directions = np.linalg.svd(by_power, full_matrices=False)
    return DominantCombination(directions[0].conj(), bool(np.all(values[1:] < PRODUCT_ROUNDING * values[0])))
