"""How the caller wants the problem solved. `sparse_gears.nearest` says what each option means."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..polynomials.polynomial import Polynomial
from ..runtime.types import Array

LeastSquares: TypeAlias = Callable[[LinearOperator, Array], Any]
PreconditionerMaker: TypeAlias = Callable[[LinearOperator], Any]

DEFAULT_TOL = 1e-7  # leaves distances right to about seven digits, and is well above rounding


@dataclass(frozen=True)
class Guess:
    """The caller's own start. Each method takes the part that it can use."""

    U: Array | None = None
    """An array `(n, m, r)`, in the scale of the input."""
    V: Array | None = None
    kernel: Array | None = None
    """Set only if it belongs to the rank and structure that are asked for."""
    polynomial: Polynomial | None = None
    """S, if the start is an earlier result."""
    rank: int = 0
    """Of that result."""


@dataclass(frozen=True)
class Options:
    method: str
    tol: float | None
    max_iter: int | None
    n_starts: int | None
    start: str | Guess
    rng: np.random.Generator
    memory_limit: int
    client: Any
    # For ALS alone:
    solver: str | LeastSquares
    accelerate: bool
    warm_start: bool
    precondition: bool | PreconditionerMaker
    inner_tol: float | None
    inner_max_iter: int | None
    inner_residuals: bool
    stopping: str
    als_keywords: tuple[str, ...]
    """Which of those the caller passed. Any of them asks for ALS."""
    # For the kernel route alone:
    max_kernel_degree: int | None
    kernel_preconditioner: Callable[[Any], Any] | None

    @property
    def tolerance(self) -> float:
        return DEFAULT_TOL if self.tol is None else self.tol

    @property
    def inner_keywords(self) -> list[str]:
        """Those of `als_keywords` that act on the inner solver, which only a skew S needs."""
        return [name for name in self.als_keywords if name not in ("accelerate", "stopping")]
