"""The choices that shape an ALS solve."""

import math
from dataclasses import dataclass

import numpy as np

from ..core.options import Options
from ..core.problem import Problem
from .core import CoreSolver
from .effort import gains_from_blas_threads, is_nearly_square
from .stopping import PaperRule, WindowRule

_MAX_ITER = 50_000  # a guard: the slowest runs that converge, at 200 dense rows, take a third of it
_PAPER_TOL = {"f": 1e-3, "c": 1e-4}  # those of its experiments on real and on complex inputs
# Beside a tall product the core is cheap, and its slow modes would cost sweeps.
_SQUARE_INNER_TOL, _TALL_INNER_TOL = 0.1, 1e-3


@dataclass(frozen=True)
class Settings:
    method: str
    """"auto", "gears" or "gears-svd"."""
    core_solver: CoreSolver
    accelerate: bool
    rule: WindowRule | PaperRule
    max_iter: int
    glides: bool = False
    """Whether runs begin without sweeps. One who names a method or an option of ALS wants to see those."""


def settings_for(problem: Problem, options: Options, method: str) -> Settings:
    K = problem.K
    rule: WindowRule | PaperRule = WindowRule(options.tolerance)
    if options.stopping == "paper":
        tol = _PAPER_TOL[problem.dtype.kind] if options.tol is None else options.tol
        rule = PaperRule(tol, min(K.symmetric_norm / K.norm, math.sqrt(np.finfo(float).max)))
    inner_tol = options.inner_tol
    if inner_tol is None:
        inner_tol = _SQUARE_INNER_TOL if is_nearly_square(K, problem.rank // 2) else _TALL_INNER_TOL
    is_dear = gains_from_blas_threads(K, problem.rank // 2, problem.dtype)
    return Settings(
        method,
        CoreSolver(
            options.solver, options.warm_start, options.precondition, inner_tol, options.inner_residuals
        ),
        options.accelerate,
        rule,
        options.max_iter or _MAX_ITER,
        glides=K.degree == 1 and method == "auto" and not options.als_keywords and is_dear,
    )
