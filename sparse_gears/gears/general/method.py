"""ALS for S = LRᵀ, as the driver calls it."""

from dataclasses import replace
from functools import partial

from ...core.budget import Budget
from ...core.method import Cost, Start
from ...core.options import Guess, Options
from ...core.problem import Problem
from ...core.solution import Solution
from ...polynomials.support import without_empty_lines
from ...polynomials.views import weighted
from ...runtime.threads import blas_threads
from ..balance import equalized
from ..cost import dense_run_seconds, dense_step_seconds, half_step_seconds, suits_dense, sweep_seconds
from ..factors import Factors
from ..running import Running, finished
from ..settings import settings_for
from ..user_start import starting_factors
from ..variant import Variant
from .memory import dense_bytes, projection_bytes, sweep_bytes
from .splits import SplitSearch
from .starts import heavy_rows_answer
from .tall import ProjectedSearch
from .target import ProductTarget, weighting_for

NAME, TITLE = "product", "ALS"

_KERNEL_RANKS = "rank m − 1 of a square P, or high ranks with structure='skew'"


def objection(problem: Problem, options: Options) -> str:
    if options.method != "auto":
        served = "structure='skew'" if "gears" in options.method else _KERNEL_RANKS
        return f"method={options.method!r} is for {served}; use method='auto'"
    if options.max_kernel_degree is not None or options.kernel_preconditioner:
        keyword = "kernel_preconditioner" if options.kernel_preconditioner else "max_kernel_degree"
        return f"{keyword} is for the kernel route, at {_KERNEL_RANKS}; leave it out"
    if options.inner_keywords:
        keyword = options.inner_keywords[0]
        return f"{keyword} is for the inner solver of structure='skew', and these half-steps need none"
    if problem.has_fixed:
        return (
            "no coefficient can be fixed, as fixed= asks and as weights='relative' does for a zero one; "
            "pass a list of weights instead"
        )
    return ""


def cost(problem: Problem, options: Options) -> Cost:
    variant = _variant_for(problem, options)
    shape = variant.K, problem.rank, problem.dtype
    return Cost(dense_run_seconds(*shape), variant.memory, 2 * half_step_seconds(*shape))


@blas_threads(1)  # The large products are shared among the package's own threads.
def solve(problem: Problem, options: Options, budget: Budget, start: Start) -> Solution | None:
    variant, count = _variant_for(problem, options), problem.rank
    weighting, guess = weighting_for(problem.free_weights), options.start
    if isinstance(guess, Guess) and guess.U is not None:
        L, R = weighting.scaled(guess.U, guess.V)
        guess = replace(guess, U=L, V=R)
    first = starting_factors(guess, weighted(problem.K, problem.free_weights), count, problem.dtype)
    running = Running(variant, options, budget, start)

    target = ProductTarget(variant.K, problem.dtype, v=weighting.v)
    if variant.is_dense:
        target = target.densified()
    if isinstance(first, str) or len(first.split) < count:
        target.check = budget.check  # Finding a start is much work, so the limits hold before any sweep.
    search: SplitSearch
    if variant.projects:
        search = ProjectedSearch(target, running.settings, count, running.rng, options.memory_limit)
    else:
        search = SplitSearch(target, running.settings, count, running.rng)
    best = running.best_run(search, target, first, partial(heavy_rows_answer, target, count, running.rng))
    if best is None:
        return None

    factors, misfit = finished(best, target, lambda found: Factors(*equalized(found.U, found.V)), budget)
    return Solution(
        method="als",
        polynomial=weighting.unscaled(variant.extended(factors), variant.K.norm),
        misfit=misfit,
        converged=best.converged,
        note=best.stop_reason,
        history=best.history,
        starts=running.starts,
    )


def _variant_for(problem: Problem, options: Options) -> Variant:
    """Short of memory, the splits run one after another on K itself."""
    K, rows, columns = without_empty_lines(problem.K, problem.rank + 1)
    K = weighted(K, problem.free_weights)
    shape = K, problem.rank, problem.dtype
    is_dense = suits_dense(K, problem.rank)
    projects = not is_dense
    memory = projection_bytes(*shape, isinstance(options.start, Guess)) if projects else dense_bytes(*shape)
    if memory > options.memory_limit:
        is_dense, projects, memory = False, False, sweep_bytes(*shape)
    settings = settings_for(problem, options, "auto", is_dense)
    seconds = dense_step_seconds(*shape) if is_dense else sweep_seconds(*shape)
    return Variant(K, (rows, columns), problem.shape, settings, is_dense, memory, seconds, projects)
