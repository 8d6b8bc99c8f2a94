"""K as the iterations see it: of norm 1, over a chosen field, with its passes counted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..core.misfit import Misfit, accurate_misfit
from ..linalg.gaussian import random_block
from ..linalg.tall import gram
from ..polynomials.protocol import Coefficients
from ..runtime.rounding import SOLVED
from ..runtime.types import Array
from .factors import Factors, Iterate

_TRUSTED_ERROR = 1e-8  # of a misfit: a tenth of the default `tol`, so that the stopping rule sees true gains


def go_on(seconds: float = 0.0) -> None:
    """The `check` of work that has no limit."""


@dataclass
class Target:
    K: Coefficients
    dtype: np.dtype
    check: Callable[..., None] = go_on
    """As `Budget.check`. All long work calls it, and is left by the exception CutOff."""
    dense: Array | None = None
    """K/‖K‖ as an array `(d+1, m, m)`, where m is small or the factors are about as large anyway."""
    passes: int = 0

    def densified(self) -> "Target":
        columns = self.K.multiply(np.eye(self.K.size))
        dense = np.array(np.hsplit(columns, self.K.degree + 1), self.dtype)
        return Target(self.K, self.dtype, self.check, dense)

    def multiply(self, block: Array, spans: Sequence[slice] | None = None) -> Array:
        self.check()
        self.passes += 1
        return self.K.multiply(block, spans)

    def projected(self, basis: Array) -> Array:
        """The matrices BᴴKₖ conj(B). They are made one at a time, to hold only one tall product."""
        self.check()
        self.passes += 1
        conjugate = basis.conj()
        products = (self.K.multiply_one(power, conjugate) for power in range(self.K.degree + 1))
        return np.array([gram(basis, product) for product in products], self.dtype)

    def evaluated(self, factors: Factors, estimate: Misfit, trusted_error: float = _TRUSTED_ERROR) -> Iterate:
        """The factors with that misfit, which is recomputed if cancellation has cost it too many digits."""
        if estimate.error <= trusted_error * estimate.value or estimate.error < SOLVED:
            return Iterate(factors, estimate)
        self.passes += 1
        recomputed = accurate_misfit(self.K, factors.polynomial())
        return Iterate(factors, recomputed if recomputed.error < estimate.error else estimate)

    def random(self, rng: np.random.Generator, *shape: int) -> Array:
        return random_block(rng, shape, self.dtype)
