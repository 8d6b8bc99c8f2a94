"""The choices that shape a solve, from the caller's options."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..core.options import Options
from ..core.problem import Problem
from .inner_solver import InnerSolver
from .stopping import LBFGS_WINDOW, SWEEP_WINDOW, PaperRule, WindowRule, gain_scale

_MAX_ITER = 50_000  # a guard: the slowest runs that converge, at 200 dense rows, take a third of it
_PAPER_TOL = {"f": 1e-3, "c": 1e-4}  # those of its experiments on real and on complex inputs
# Beside a tall product the inner solve is cheap, and its slow modes would cost sweeps.
_DENSE_INNER_TOL, _TALL_INNER_TOL = 0.1, 1e-3


@dataclass(frozen=True)
class Settings:
    method: str
    """"gears" keeps to the paper's split, "gears-svd" to a constant U, and "auto" tries several."""
    rule: WindowRule | PaperRule
    max_iter: int
    accelerate: bool = True
    solver: InnerSolver = field(default_factory=InnerSolver)
    reason_at_max_iter: str = "reached max_iter"

    def U_degrees(self, degree: int) -> list[int]:
        """The uniform splits to start from, for a K of that degree. The paper's comes first.

        "auto" halves it again and again, so that the work grows gently with the degree. `resplit.py` finds
        the splits in between.
        """
        if self.method == "gears-svd":
            return [0]
        degrees = [degree // 2]
        while self.method == "auto" and degrees[-1] > 0:
            degrees.append(degrees[-1] // 2)
        return degrees

    def least_gain(self, misfit: float) -> float:
        """The gain that `tol` counts as none."""
        return self.rule.tol * gain_scale(misfit)


def settings_for(problem: Problem, options: Options, method: str, is_dense: bool) -> Settings:
    rule: WindowRule | PaperRule
    if options.stopping == "paper":
        tol = _PAPER_TOL[problem.dtype.kind] if options.tol is None else options.tol
        symmetric_share = problem.K.symmetric_norm / problem.K.norm
        rule = PaperRule(tol, min(symmetric_share, math.sqrt(np.finfo(float).max)))
    else:
        rule = WindowRule(options.tolerance, LBFGS_WINDOW if is_dense else SWEEP_WINDOW)
    inner_tol = options.inner_tol
    if inner_tol is None:
        inner_tol = _DENSE_INNER_TOL if is_dense else _TALL_INNER_TOL
    solver = InnerSolver(
        options.solver,
        options.warm_start,
        options.precondition,
        inner_tol,
        options.inner_max_iter,
        options.inner_residuals,
    )
    max_iter = options.max_iter or _MAX_ITER
    return Settings(method, rule, max_iter, options.accelerate, solver, f"reached max_iter = {max_iter}")
