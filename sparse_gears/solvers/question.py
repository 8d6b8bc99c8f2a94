"""What is asked: which input, which set of polynomials, and in which norm."""

from dataclasses import dataclass

import numpy as np

from ..coefficients.protocol import Coefficients
from ..runtime.types import Array


@dataclass(frozen=True)
class Question:
    """Find the S of at most this rank, over this field, that minimizes Σ wₖ²‖Pₖ − Sₖ‖².

    Solvers work with the *misfit*: the part of that sum which depends on S, divided by `norm`².
    """

    K: Coefficients
    rank: int
    dtype: np.dtype
    weights: Array | None = None
    """wₖ, which is infinite where Pₖ may not change. None if all are 1."""

    @property
    def structure(self) -> str:
        return "skew"

    @property
    def size(self) -> int:
        """m."""
        return self.K.size

    @property
    def degree(self) -> int:
        return self.K.degree

    @property
    def norm(self) -> float:
        """The weighted norm of the coefficients of K that may change."""
        return self.K.norm

    @property
    def symmetric_norm(self) -> float:
        """The part of the distance that no S changes."""
        return self.K.symmetric_norm

    def __str__(self) -> str:
        return f"rank {self.rank} at size {self.size} and degree {self.degree}"
