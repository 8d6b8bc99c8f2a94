"""GEARS and GEARS-SVD, as the driver calls them."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..core.budget import Budget
from ..core.method import Cost, Start
from ..core.options import Options
from ..core.problem import Problem
from ..core.separable import dominant_combination
from ..core.solution import Solution
from ..runtime.rounding import SOLVED
from ..runtime.threads import blas_threads
from .balance import balanced
from .cost import dense_run_seconds, half_step_seconds
from .heavy_rows import heavy_rows_answer
from .inner_solver import InnerSolver
from .race import Run
from .running import Running, Search, finished
from .search import DenseSearch, TallSearch
from .settings import Settings
from .sweeps import Sweeps
from .target import Target
from .user_start import starting_factors
from .variant import Variant, variant_for

NAME, TITLE = "als", "GEARS"

_STALLED = 100  # times what `tol` allows. If LSMR gains more, the user's solver has stalled, not converged.


def objection(problem: Problem, options: Options) -> str:
    if problem.structure != "skew":
        return "its S is always skew-symmetric"
    if problem.changes:
        return "its change is always dense"
    if problem.weights is not None:
        return "it cannot honour weights or fixed coefficients"
    return ""


def cost(problem: Problem, options: Options) -> Cost:
    """The time is that of ranks near m, since only there does the driver weigh it."""
    variant = variant_for(problem, options)
    shape = variant.K, problem.rank // 2, problem.dtype
    return Cost(dense_run_seconds(*shape), variant.memory, 2 * half_step_seconds(*shape))


@blas_threads(1)  # The large products are shared among the package's own threads.
def solve(problem: Problem, options: Options, budget: Budget, start: Start) -> Solution | None:
    variant, count = variant_for(problem, options), problem.rank // 2
    first = starting_factors(options.start, problem.K, count, problem.dtype)
    running = Running(variant, options, budget, start)
    settings, rng = running.settings, running.rng

    target = Target(variant.K, problem.dtype)
    search: Search
    if variant.is_dense:
        target = target.densified()
        search = DenseSearch(target, settings, count, rng)
    else:
        search = TallSearch(
            target, settings, count, rng, options.memory_limit - variant.memory, variant.projects
        )
    best = running.best_run(search, target, first, partial(heavy_rows_answer, target, count, rng))
    if best is None:
        return None
    with budget.until_stopped():
        _check_users_solver(best, target, settings, rng)

    factors, misfit = finished(best, target, balanced, budget)
    converged, note = best.converged, best.stop_reason
    if converged and misfit.value > SOLVED and _has_left_out_splits(variant, options, rng):
        converged, note = False, "memory_limit left room only for a constant U"
    is_svd = variant.settings.method != "gears" and factors.has_constant_U
    return Solution(
        method="gears-svd" if is_svd else "gears",
        polynomial=variant.extended(factors).polynomial(variant.K.norm),
        misfit=misfit,
        converged=converged,
        note=note,
        history=best.history,
        starts=running.starts,
    )


def _has_left_out_splits(variant: Variant, options: Options, rng: np.random.Generator) -> bool:
    """For K = p(λ)K₀ that loses nothing, since a constant U is best."""
    K = variant.K
    if variant.settings.method == options.method or K.degree < 2:
        return False
    return not dominant_combination(K, rng, K.dtype).is_separable


def _check_users_solver(best: Run, target: Target, settings: Settings, rng: np.random.Generator) -> None:
    """A solver or preconditioner of the user's that gives nothing useful would look like convergence."""
    if not (settings.solver.is_users and best.converged):
        return
    with_lsmr = Sweeps(target, replace(settings, solver=InnerSolver()), best.iterate(), rng)
    with_lsmr.step()
    if best.misfit - with_lsmr.misfit > max(_STALLED * settings.least_gain(best.misfit), SOLVED):
        best.converged, best.stop_reason = False, "the given solver stalled where LSMR would go on"
