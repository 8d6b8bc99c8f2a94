"""GEARS and GEARS-SVD, as the driver calls them."""

import math
from dataclasses import replace

import numpy as np

from ..core.budget import Budget
from ..core.method import Cost, Start
from ..core.options import Guess, Options
from ..core.problem import Problem
from ..core.solution import Solution
from ..core.starts import ONE_START, StartCounts, StartLimits, start_numbers
from ..runtime.rounding import SOLVED
from ..runtime.threads import blas_threads
from .balance import balanced
from .cost import dense_run_seconds, half_step_seconds
from .factors import Factors
from .heavy_rows import heavy_rows_answer
from .inner_solver import InnerSolver
from .race import Run
from .recording import Recorder, saved_counts
from .search import DenseSearch, Search, TallSearch
from .settings import Settings
from .stopping import gain_scale
from .sweeps import Sweeps
from .target import Target, go_on
from .user_start import starting_factors
from .variant import Variant, variant_for

NAME, TITLE = "als", "GEARS"

_SHORT_HALF_STEP = 0.25  # modelled seconds; a first sweep of two such is made even past the time limit
_SAME_MINIMUM = 1e-4  # of `gain_scale`; the race drops a run before it is much nearer to the leader than this
_STALLED = 100  # times what `tol` allows. If LSMR gains more, the user's solver has stalled, not converged.
_REPORTED_ERROR = 1e-10  # of the final misfit; with a larger one, the residual is evaluated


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
    if isinstance(first, Factors):
        first = variant.restricted(first)
    counts = saved_counts(start.saved) if start.saved else StartCounts(seed=int(options.rng.integers(2**53)))
    rng = counts.rng(counts.starts)

    settings = _within(budget.allowance, variant)
    target = Target(variant.K, problem.dtype)
    search: Search
    if variant.is_dense:
        target = target.densified()
        search = DenseSearch(target, settings, count, rng)
    else:
        search = TallSearch(target, settings, count, rng, options.memory_limit - variant.memory)
    race = search.race
    recorder = Recorder(race, target, variant, counts, budget)
    race.observer = recorder.record
    if start.saved:
        recorder.resume(start.saved)

    half_step = half_step_seconds(variant.K, count, problem.dtype)
    if start.incumbent or recorder.has_answer or half_step > _SHORT_HALF_STEP:
        target.check = budget.check
    with budget.until_stopped():
        target.check(2 * half_step)
        _try_starts(search, first, counts, options)
        _check_users_solver(race.leader, target, settings, rng)

    if not recorder.has_answer and not start.incumbent:
        with budget.closing().until_stopped():
            target.check = go_on
            recorder.record(race.enter(heavy_rows_answer(target, count, rng)), "als")
    if not recorder.has_answer:
        return None
    return _solution(race.leader, target, variant, counts.starts, budget.closing())


def _within(allowance: float, variant: Variant) -> Settings:
    """The variant's settings, with no more steps in a run than fit that many modelled seconds."""
    steps = allowance / variant.step_seconds
    if steps >= variant.settings.max_iter:
        return variant.settings
    reason = "GEARS used up its budget, which time_limit would replace"
    return replace(variant.settings, max_iter=math.ceil(steps), reason_at_max_iter=reason)


def _try_starts(search: Search, first: Factors | str, counts: StartCounts, options: Options) -> None:
    race = search.race
    # The paper's iteration is a single run, and so is one from the user's own start.
    is_single = not options.accelerate or options.stopping == "paper" or isinstance(options.start, Guess)

    def limits() -> StartLimits:
        if is_single or not race.leader.converged or race.leader.misfit <= SOLVED:
            return ONE_START
        return search.start_limits()

    counts.starts = max(counts.starts, 1)
    if isinstance(first, Factors) and len(first.split) == search.count:
        race.run([] if race.runs else [first])  # A resumed race has its runs already.
    else:
        search.first_start(first)
    for number in start_numbers(counts, options.n_starts, limits):
        best = race.leader
        race.runs = [best]
        misfit = search.further_start(number)
        counts.record(misfit, best.misfit, _SAME_MINIMUM * gain_scale(best.misfit))


def _check_users_solver(best: Run, target: Target, settings: Settings, rng: np.random.Generator) -> None:
    """A solver or preconditioner of the user's that gives nothing useful would look like convergence."""
    if not (settings.solver.is_users and best.converged):
        return
    with_lsmr = Sweeps(target, replace(settings, solver=InnerSolver()), best.iterate(), rng)
    with_lsmr.step()
    if best.misfit - with_lsmr.misfit > max(_STALLED * settings.least_gain(best.misfit), SOLVED):
        best.converged, best.stop_reason = False, "the given solver stalled where LSMR would go on"


def _solution(best: Run, target: Target, variant: Variant, starts: int, closing: Budget) -> Solution:
    factors, misfit = best.iterate()
    with closing.until_stopped():  # The answer is usable without this.
        seconds = half_step_seconds(
            target.K, len(factors.split), target.dtype
        )  # Balancing takes about as long.
        if seconds < _SHORT_HALF_STEP or closing.has_time_for(seconds):
            factors = balanced(factors)
        misfit = target.evaluated(factors, misfit, _REPORTED_ERROR).misfit
    is_svd = variant.settings.method != "gears" and factors.has_constant_U
    return Solution(
        method="gears-svd" if is_svd else "gears",
        polynomial=variant.extended(factors).polynomial(variant.K.norm),
        misfit=misfit,
        converged=best.converged,
        note=best.stop_reason,
        history=best.history,
        starts=max(starts, 1),
    )
