"""K as the iterations see it: of norm 1, over a chosen field, with its passes counted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core.misfit import Misfit, accurate_misfit
from ..linalg.gaussian import random_block
from ..linalg.tall import gram
from ..polynomials.protocol import Coefficients
from ..runtime.rounding import SOLVED
from ..runtime.types import Array
from .factors import Factors

_TRUSTED_ERROR = 1e-8  # of a misfit: a tenth of the default `tol`, so that the stopping rule sees true gains


@dataclass
class Target:
    K: Coefficients
    dtype: np.dtype
    dense: Array | None
    """K/‖K‖ as an array `(d+1, m, m)`, where m is small or the factors are about as large anyway."""
    passes: int = 0

    def with_own_count(self) -> "Target":
        """A copy for one run, which may work beside others."""
        return replace(self, passes=0)

    def multiply(self, block: Array, spans: Sequence[slice] | None = None) -> Array:
        self.passes += 1
        return self.K.multiply(block, spans)

    def projections(self, basis: Array) -> Array:
        """The matrices BᵀKₖB. One at a time, to hold one tall product; together they are one pass."""
        self.passes += 1
        conjugate = basis.conj()
        return np.array([gram(conjugate, self.K.multiply_one(k, basis)) for k in range(self.K.degree + 1)])

    @property
    def is_square(self) -> bool:
        # Said of the factors: they are small or nearly square, so K is held densely and runs may descend.
        return self.dense is not None

    def refined(self, factors: Factors, estimate: Misfit, trusted_error: float = _TRUSTED_ERROR) -> Misfit:
        """The estimate, or the misfit recomputed if cancellation has cost it too many digits."""
        if estimate.error <= trusted_error * estimate.value or estimate.error < SOLVED:
            return estimate
        self.passes += 1
        recomputed = accurate_misfit(self.K, factors.polynomial())
        return recomputed if recomputed.error < estimate.error else estimate

    def random(self, rng: np.random.Generator, *shape: int) -> Array:
        return random_block(rng, shape, self.dtype)


def pose(K: Coefficients, dtype: np.dtype, is_square: bool) -> Target:
    if not is_square:
        return Target(K, dtype, None)
    columns = K.multiply(np.eye(K.size))
    return Target(K, dtype, np.array(np.split(columns, K.degree + 1, axis=1), dtype))
