"""How well an S that is held as factors is defined in double precision.

Some polynomials of bounded rank are only limits of products whose factors grow without bound. Near one, the
terms of Sₖ = Σ LᵢRⱼᵀ, over i + j = k, cancel. Forming Sₖ then errs by about ε Σ ‖Lᵢ‖‖Rⱼ‖, which is far more
than ε‖Sₖ‖, and so does any distance to it.
"""

import numpy as np

from ..linalg.tall import frobenius_norm
from ..polynomials.polynomial import Polynomial, ProductPolynomial, WedgePolynomial
from ..runtime.rounding import EPSILON
from ..runtime.types import Array


def factor_rounding(S: Polynomial) -> Array:
    """That error for each power, or zeros if S is not held as factors."""
    errors = np.zeros(S.degree + 1)
    if isinstance(S, ProductPolynomial | WedgePolynomial):
        factors = (S.L, S.R) if isinstance(S, ProductPolynomial) else (S.U, S.V)
        left, right = (np.array([frobenius_norm(part) for part in factor]) for factor in factors)
        by_power = np.convolve(EPSILON * left, right)[: len(errors)]
        errors[: len(by_power)] = by_power
    return errors
