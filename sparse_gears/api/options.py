"""The keywords of `nearest`, checked."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..coefficients.protocol import Coefficients
from ..runtime.errors import InputError, InputTypeError
from ..runtime.types import FilePath
from ..solvers.als.core import CoreSolver, LeastSquares
from ..solvers.als.effort import is_nearly_square
from ..solvers.als.settings import DEFAULT_MAX_ITER, Settings
from ..solvers.als.stopping import PaperRule, WindowRule
from ..solvers.monitor import Step
from .checks import flag, non_negative, one_of, whole_number

METHODS = "auto", "gears", "gears-svd", "kernel"
DEFAULT_TOL = 1e-7
_PAPER_TOL = {"f": 1e-3, "c": 1e-4}


@dataclass(frozen=True)
class Options:
    """See `nearest` for their meaning."""

    method: str
    solver: str | LeastSquares
    accelerate: bool
    warm_start: bool
    precondition: bool
    inner_tol: float | None
    stopping: str
    tol: float | None
    max_iter: int | None
    time_limit: float | None
    n_starts: int | None
    start: Any
    rng: np.random.Generator
    field: str | None
    max_kernel_degree: int | None
    callback: Callable[[Step], Any] | None
    progress: bool
    memory_limit: int
    threads: int | None
    checkpoint: FilePath | None
    checkpoint_interval: float
    client: Any

    def __post_init__(self) -> None:
        one_of("method", self.method, METHODS)
        one_of("stopping", self.stopping, ("window", "paper"))
        if not callable(self.solver):
            one_of("solver", self.solver, ("lsmr", "lsqr"), " or a function solver(A, b)")
        if self.field is not None:
            one_of("field", self.field, ("real", "complex"))
        if isinstance(self.start, str):
            one_of("start", self.start, ("spectral", "random"), ", a factor U, a pair (U, V) or a result")
        if self.callback is not None and not callable(self.callback):
            raise InputTypeError(f"callback must be a function of one step, not {self.callback!r}")
        for name in "accelerate", "warm_start", "precondition", "progress":
            flag(name, getattr(self, name))
        for name, least in ("max_iter", 1), ("n_starts", 1), ("threads", 1), ("max_kernel_degree", 0):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, whole_number(name, value, least))
        non_negative("checkpoint_interval", self.checkpoint_interval)
        for name in "tol", "inner_tol":
            if (value := getattr(self, name)) is not None:
                non_negative(name, value, below=1)
        if self.time_limit is not None:
            non_negative("time_limit", self.time_limit)

    def dtype(self, K: Coefficients) -> np.dtype:
        if self.field == "real" and K.dtype.kind == "c":
            raise InputError("field='real' needs real coefficients, and P is complex; pass its real part")
        return np.dtype(np.complex128) if self.field == "complex" else K.dtype

    def als_settings(self, K: Coefficients, method: str, count: int) -> Settings:
        rule: WindowRule | PaperRule = WindowRule(DEFAULT_TOL if self.tol is None else self.tol)
        if self.stopping == "paper":
            tol = _PAPER_TOL[self.dtype(K).kind] if self.tol is None else self.tol
            rule = PaperRule(tol, min(K.symmetric_norm / K.norm, math.sqrt(np.finfo(float).max)))
        # The paper's iteration, and one from the user's own start, are single runs.
        is_single = not self.accelerate or self.stopping == "paper" or not isinstance(self.start, str)
        # Beside a tall product the core is cheap, and its slow modes would cost sweeps.
        inner_tol = (
            (0.1 if is_nearly_square(K, count) else 1e-3) if self.inner_tol is None else self.inner_tol
        )
        return Settings(
            method,
            CoreSolver(self.solver, self.warm_start, self.precondition, inner_tol),
            self.accelerate,
            rule,
            self.max_iter or DEFAULT_MAX_ITER,
            self.n_starts or (1 if is_single else None),
        )
