"""Newton's method, as the driver calls it."""

import math

import numpy as np
import scipy.sparse as sp

from ...core.budget import Budget
from ...core.method import Cost, Start
from ...core.misfit import rounded
from ...core.options import Guess, Options
from ...core.problem import Problem
from ...core.solution import Solution
from ...polynomials.polynomial import DensePolynomial, Polynomial
from ...runtime.threads import blas_threads
from ...runtime.types import Array
from ..patching import patched
from .cost import CostModel
from .scaled import ScaledProblem, scaled_problem, structure_for
from .search import NewtonSearch

NAME, TITLE = "newton", "Newton's method"

_WIDEST_KERNEL = 6  # The constraints grow as its square, and GEARS is the faster from here on.


def objection(problem: Problem, options: Options) -> str:
    if problem.size - problem.rank > _WIDEST_KERNEL:
        return f"it serves ranks from m − {_WIDEST_KERNEL} up"
    if problem.changes and problem.changes.kind == "basis":
        return "it takes a pattern or entrywise weights, but no basis"
    if options.als_keywords:
        return f"{options.als_keywords[0]} is an option of ALS"
    if isinstance(options.start, Guess) and options.start.polynomial is None:
        return "it starts from an earlier result, not from factors"
    return ""


def cost(problem: Problem, options: Options) -> Cost:
    free_entries = len(problem.changes.parameters) if problem.changes and not problem.changes.is_full else 0
    model = CostModel(problem.size, problem.degree, structure_for(problem), problem.dtype, free_entries)
    return Cost(model.run_seconds, model.memory, model.stage_seconds)


def solve(problem: Problem, options: Options, budget: Budget, start: Start) -> Solution | None:
    incumbent = start.incumbent
    if incumbent and problem.is_regular and incumbent.misfit.value <= problem.negligible_misfit:
        return None  # The parts of P differ so much in size that a regular S could pass for singular.
    scaled = scaled_problem(problem, math.sqrt(incumbent.misfit.value) if incumbent else 0.0)
    search = NewtonSearch(scaled, options, budget, incumbent)
    if start.saved:
        with start.saved.reading():
            search.restore(start.saved)

    with blas_threads(1):
        with budget.until_stopped():
            search.run_starts(problem.is_regular)
        with budget.closing().until_stopped():
            search.polish_unfinished_run()

    if search.best is None:
        return None
    best, size = search.best, problem.size  # This size leaves out the padding of an odd skew input.
    return Solution(
        method=NAME,
        polynomial=_polynomial(problem, scaled, best.D),
        misfit=rounded(float(np.linalg.norm(best.D[:, :size, :size])) ** 2),
        converged=best.converged,
        note=best.note,
        history=best.history,
        starts=search.counts.starts,
    )


def _polynomial(problem: Problem, scaled: ScaledProblem, D: Array) -> Polynomial:
    if problem.changes:
        return patched(problem.K, [sp.csr_array(change) for change in scaled.unscaled_change(D)])
    return DensePolynomial(np.ascontiguousarray(scaled.unscaled(D)[:, : problem.size, : problem.size]))
