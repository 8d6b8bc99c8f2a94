"""What is asked: which input, which set of polynomials, and in which norm."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..polynomials.protocol import Coefficients
from ..runtime.rounding import SOLVE_ROUNDING
from ..runtime.types import Array
from .changes import Changes
from .mirror import Mirror


class Outside(NamedTuple):
    """The norm of P − K, which is the part of P that lacks the structure, without weights and with them."""

    norm: float
    weighted: float


@dataclass(frozen=True)
class Problem:
    """Find the S of K's shape and this structure, rank and field that minimizes Σ wₖ²‖Pₖ − Sₖ‖².

    Solvers work with the *misfit*: the part of that sum which depends on S, divided by `norm`².
    """

    K: Coefficients
    """The part of P that has the structure."""
    rank: int
    dtype: np.dtype
    weights: Array | None = None
    """wₖ, which is infinite where Pₖ may not change. None if all are 1. Mirror images share a weight."""
    mirror: Mirror | None = None
    """None for the general structure."""
    changes: Changes | None = None
    """What Δ is made of, if it may not be dense. It holds the weights too."""
    outside: Outside | None = None
    """The part of P that lacks the structure, unless K itself tells of it."""
    given_weights: Array | None = None
    """wₖ as they were asked for, if a coefficient and its mirror image got different ones."""
    is_regular: bool = False
    """Whether K is known to be regular, so that no distance is zero, however small it is against ‖K‖."""

    @property
    def structure(self) -> str:
        return self.mirror.name if self.mirror else "general"

    @property
    def size(self) -> int:
        """m, or the number p of rows if K is not square."""
        return self.K.size

    @property
    def shape(self) -> tuple[int, int]:
        return self.K.shape

    @property
    def degree(self) -> int:
        return self.K.degree

    @property
    def asks_singularity(self) -> bool:
        """Whether the rank is the highest at which S is singular. A skew matrix has an even rank."""
        return self.rank == min(self.shape) - (2 if self.structure == "skew" else 1)

    @property
    def asks_product(self) -> bool:
        """Whether S is sought as LRᵀ: at any general rank, but rank m − 1 of a square K has other methods."""
        rows, columns = self.shape
        return self.structure == "general" and (rows != columns or self.rank < rows - 1)

    @property
    def has_fixed(self) -> bool:
        return not self.free_weights.all()

    @cached_property
    def fixed_powers(self) -> tuple[int, ...]:
        """Those of the fixed coefficients that are not zero. A zero one has every kernel."""
        if self.weights is None:
            return ()
        return tuple(map(int, np.flatnonzero(np.isinf(self.weights) & (self.coefficient_norms > 0))))

    @property
    def end_powers(self) -> tuple[int, int]:
        """The first and last power of S. Fixed zeros beyond them only multiply it by λ or lower its grade."""
        present = [*self.fixed_powers, *np.flatnonzero(self.free_weights)]
        return int(min(present)), int(max(present))

    @property
    def fixed_ends(self) -> list[int]:
        """The `end_powers` that are fixed. They give S's values at 0 and infinity, so must be singular."""
        return sorted(set(self.end_powers) & set(self.fixed_powers))

    @cached_property
    def free_weights(self) -> Array:
        """wₖ, with zero for a fixed coefficient, which adds nothing to the distance."""
        return np.ones(self.degree + 1) if self.weights is None else np.nan_to_num(self.weights, posinf=0)

    @property
    def reported_weights(self) -> list[float] | None:
        """Those of a `Result`: as they were asked for, with zero for a fixed coefficient."""
        weights = self.weights if self.given_weights is None else self.given_weights
        return None if weights is None else np.nan_to_num(weights, posinf=0).tolist()

    @cached_property
    def coefficient_norms(self) -> Array:
        """‖Kₖ‖."""
        return self.K.coefficient_norms()[0]

    @cached_property
    def norm(self) -> float:
        """The weighted norm of those coefficients that may change, or a stand-in if they are all zero."""
        whole = self.K.norm
        if self.changes and self.changes.kind == "entrywise":
            return math.sqrt(self.changes.count)
        if self.changes and self.changes.kind == "basis":
            return whole / float(abs(self.changes.entries.values).max())
        if self.weights is None:
            return whole
        return math.hypot(*self.free_weights * self.coefficient_norms) or whole * self.free_weights.max()

    @property
    def outside_norm(self) -> float:
        """‖P − K‖."""
        return self.outside.norm if self.outside else self.K.symmetric_norm

    @cached_property
    def symmetric_norm(self) -> float:
        """The part of the distance that no S changes."""
        if self.outside:
            return self.outside.weighted
        if self.weights is None:
            return self.K.symmetric_norm
        return math.hypot(*self.free_weights * self.K.coefficient_norms()[1])

    @property
    def negligible_misfit(self) -> float:
        """A misfit that is only rounding error, even if all of it falls on the lightest coefficient."""
        if self.changes and self.changes.kind != "pattern":
            return SOLVE_ROUNDING**2
        lightest = self.free_weights[self.free_weights > 0].min()
        return (SOLVE_ROUNDING * min(1.0, lightest * self.K.norm / self.norm)) ** 2

    def is_negligible(self, misfit: float) -> bool:
        """Whether that may be all rounding error, so that no method could tell a nearer S."""
        return misfit <= self.negligible_misfit and not self.is_regular

    def __str__(self) -> str:
        rows, columns = self.shape
        size = rows if rows == columns else f"{rows}×{columns}"
        return f"rank {self.rank} at size {size} and degree {self.degree}"
