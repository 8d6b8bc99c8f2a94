"""K as the iterations see it: of norm 1, over a chosen field, with its passes counted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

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
    """K/‖K‖ as an array `(d+1, p, q)`, where K is small or the factors are about as large anyway."""
    passes: int = 0

    def densified(self) -> Self:
        columns = self.K.multiply(np.eye(self.K.shape[1]))
        dense = np.array(np.hsplit(columns, self.K.degree + 1), self.dtype)
        return replace(self, dense=dense)

    def multiply(self, block: Array, spans: Sequence[slice] | None = None) -> Array:
        self.check()
        self.passes += 1
        return self.K.multiply(block, spans)

    def projected(self, left: Array, right: Array) -> Array:
        """The matrices leftᴴKₖ conj(right). They are made one at a time, to hold only one tall product."""
        self.check()
        self.passes += 1
        conjugate = right.conj()
        powers = range(self.K.degree + 1)
        return np.array([gram(left, self.K.multiply_one(power, conjugate)) for power in powers], self.dtype)

    def evaluated(self, factors: Factors, estimate: Misfit, trusted_error: float = _TRUSTED_ERROR) -> Iterate:
        """The factors with that misfit, which is recomputed if cancellation has cost it too many digits."""
        if estimate.error <= trusted_error * estimate.value or estimate.error < SOLVED:
            return Iterate(factors, estimate)
        self.passes += 1
        recomputed = self._accurate_misfit(factors)
        return Iterate(factors, recomputed if recomputed.error < estimate.error else estimate)

    def random(self, rng: np.random.Generator, *shape: int) -> Array:
        return random_block(rng, shape, self.dtype)

    def _accurate_misfit(self, factors: Factors) -> Misfit:
        return accurate_misfit(self.K, factors.polynomial())
