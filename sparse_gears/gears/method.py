"""GEARS and GEARS-SVD, as the driver calls them."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.budget import Budget
from ..core.method import Cost, Start
from ..core.options import Guess, Options
from ..core.problem import Problem
from ..core.solution import Solution
from ..core.starts import ONE_START, StartCounts, StartLimits, start_numbers
from ..core.state import State
from ..core.step import Step
from ..polynomials.protocol import Coefficients
from ..polynomials.support import without_empty_rows
from ..runtime.rounding import SOLVED
from ..runtime.threads import blas_threads
from ..runtime.types import Array
from .balance import balanced
from .cost import (
    dense_run_seconds,
    dense_step_seconds,
    half_step_seconds,
    peak_bytes,
    suits_dense,
    sweep_seconds,
)
from .factors import Factors, Iterate
from .heavy_rows import heavy_rows_answer
from .inner_solver import InnerSolver
from .race import Run
from .saving import SavedRun, read_state, state_of
from .search import DenseSearch, Search, TallSearch
from .settings import Settings, settings_for
from .stopping import gain_scale
from .sweeps import Sweeps
from .target import Target
from .user_start import starting_factors

NAME, TITLE = "als", "GEARS"

_REPORTED_ERROR = 1e-10  # of the final misfit; with a larger one, the residual is evaluated
_SAME_MINIMUM = 1e-4  # of `gain_scale`; the race drops a run before it is much nearer to the leader than this
_SHORT_WORK = 0.5  # modelled seconds that are spent even after a cut-off: on a first step, or on balancing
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
    variant = _variant(problem, options)
    shape = variant.K, problem.rank // 2, problem.dtype
    return Cost(dense_run_seconds(*shape), variant.memory, 2 * half_step_seconds(*shape))


def solve(problem: Problem, options: Options, budget: Budget, start: Start) -> Solution | None:
    with blas_threads(1):  # The large products are shared among the package's own threads.
        return _Solve(problem, options, budget, start).solution()


class _Variant(NamedTuple):
    """A way to run."""

    K: Coefficients
    rows: Array | None
    """The rows of the input that K keeps, if most are empty."""
    settings: Settings
    is_dense: bool
    memory: int

    def restricted(self, factors: Factors) -> Factors:
        return factors if self.rows is None else factors.mapped(lambda block: block[self.rows])

    def extended(self, factors: Factors, size: int) -> Factors:
        def with_zero_rows(block: Array) -> Array:
            whole = np.zeros((size, block.shape[1]), block.dtype)
            whole[self.rows] = block
            return whole

        return factors if self.rows is None else factors.mapped(with_zero_rows)


def _variant(problem: Problem, options: Options) -> _Variant:
    """The first that fits in memory, or else the leanest: a dense K, tall factors, or a constant U."""
    K, rows = without_empty_rows(problem.K, problem.rank + 2)
    count = problem.rank // 2
    ways = [(options.method, suits_dense(K, count)), (options.method, False)]
    if options.method == "auto":
        ways.append(("gears-svd", False))
    variants = []
    for method, is_dense in ways:
        settings = settings_for(problem, options, method, is_dense)
        memory = peak_bytes(K, count, problem.dtype, settings.U_degrees(K.degree), is_dense)
        variants.append(_Variant(K, rows, settings, is_dense, memory))
        if memory <= options.memory_limit:
            return variants[-1]
    return min(variants, key=lambda variant: variant.memory)


class _Solve:
    """Ties the search to the budget: it records and reports the steps, and makes an answer of the best."""

    def __init__(self, problem: Problem, options: Options, budget: Budget, start: Start) -> None:
        self._problem, self._options, self._budget = problem, options, budget
        self._variant = variant = _variant(problem, options)
        self._count = problem.rank // 2
        shape = variant.K, self._count, problem.dtype
        self._step_seconds = dense_step_seconds(*shape) if variant.is_dense else sweep_seconds(*shape)
        self._half_step_seconds = half_step_seconds(*shape)
        self._has_incumbent = start.incumbent is not None
        # A short first sweep is made in any case, since it gives a better S than the fallback does.
        self._may_stop = self._has_incumbent or 2 * self._half_step_seconds > _SHORT_WORK

        self._settings = variant.settings
        if budget.allowance < self._settings.max_iter * self._step_seconds:
            self._settings = replace(
                self._settings, max_iter=math.ceil(budget.allowance / self._step_seconds)
            )
        self._target = Target(variant.K, problem.dtype, self._check)
        if variant.is_dense:
            self._target = self._target.densified()

        self._counts = StartCounts(int(options.rng.integers(2**53)))
        saved_runs: list[SavedRun] = []
        if start.saved:
            self._counts, saved_runs = read_state(start.saved, problem)
        rng = self._counts.rng(self._counts.starts)
        self._search: Search
        if variant.is_dense:
            self._search = DenseSearch(self._target, self._settings, self._count, rng)
        else:
            spare_bytes = options.memory_limit - variant.memory
            self._search = TallSearch(self._target, self._settings, self._count, rng, spare_bytes)
        self._race = self._search.race
        self._race.observer = self._report
        for (factors, misfit), history, misfits in saved_runs:
            run = self._race.enter(Iterate(variant.restricted(factors), misfit))
            run.number, run.history, run.misfits = history[0].run, history, misfits
            self._race.entered = max(self._race.entered, run.number + 1)
            self._may_stop = True

    def solution(self) -> Solution | None:
        guess = starting_factors(self._options.start, self._problem.K, self._count, self._problem.dtype)
        with self._budget.until_stopped():
            self._check(2 * self._half_step_seconds)
            self._try_starts(self._variant.restricted(guess) if isinstance(guess, Factors) else guess)
            self._check_users_solver(self._race.leader)

        self._may_stop = False
        closing = self._budget.closing()
        if not self._has_stepped and not self._has_incumbent:
            with closing.until_stopped():
                fallback = heavy_rows_answer(self._target, self._count, self._counts.rng(0))
                self._report(self._race.enter(fallback), "als")
        return self._answer(self._race.leader, closing) if self._has_stepped else None

    @property
    def _has_stepped(self) -> bool:
        return any(run.history for run in self._race.runs)

    def _try_starts(self, first: Factors | str) -> None:
        race, counts = self._race, self._counts
        counts.starts = max(counts.starts, 1)
        if isinstance(first, Factors) and len(first.split) == self._count:
            race.run([] if race.runs else [first])
        else:
            self._search.first_start(first)
        for numbers in start_numbers(counts, self._options.n_starts, self._start_limits):
            best = race.leader
            race.runs = [best]
            misfit = self._search.further_start(numbers[0])
            counts.record(misfit, best.misfit, _SAME_MINIMUM * gain_scale(best.misfit))

    def _check(self, seconds: float = 0.0) -> None:
        if self._may_stop:
            self._budget.check(seconds)

    def _start_limits(self) -> StartLimits:
        """The paper's iteration is a single run, and so is one from the user's own start or of few steps."""
        options = self._options
        is_single = not options.accelerate or options.stopping == "paper" or isinstance(options.start, Guess)
        best = self._race.leader
        if is_single or not best.converged or best.misfit <= SOLVED:
            return ONE_START
        return self._search.start_limits()

    def _report(self, run: Run, kind: str) -> None:
        """Record a step with all the work since the last one, and show it to the observers."""
        solver, target = self._settings.solver, self._target
        step = self._budget.step(
            len(run.history) + 1, run.misfit, solver.iterations, target.passes, kind, run.number
        )
        run.history.append(step._replace(inner_residuals=tuple(solver.residuals)))
        solver.iterations, solver.residuals, target.passes = 0, [], 0
        passes_per_step = 1 if self._variant.is_dense else 2
        self._counts.seconds += self._step_seconds * step.passes / passes_per_step
        self._may_stop = True
        self._budget.report(run.history[-1], self._state)

    def _state(self) -> State:
        runs: list[tuple[Factors, list[Step]]] = []
        for run in self._race.runs:
            if run.history:
                factors = self._variant.extended(run.iterate().factors, self._problem.size)
                runs.append((factors, run.history))
        return state_of(self._counts, runs)

    def _check_users_solver(self, best: Run) -> None:
        """A solver or preconditioner of the user's that gives nothing useful would look like convergence."""
        if not (self._settings.solver.is_users and best.converged):
            return
        with_lsmr = replace(self._settings, solver=InnerSolver())
        sweeps = Sweeps(self._target, with_lsmr, best.iterate(), self._counts.rng(0))
        sweeps.step()
        if best.misfit - sweeps.misfit > max(_STALLED * self._settings.least_gain(best.misfit), SOLVED):
            best.converged, best.stop_reason = False, "the given solver stalled where LSMR would go on"

    def _answer(self, best: Run, closing: Budget) -> Solution:
        factors, misfit = best.iterate()
        with closing.until_stopped():  # The answer is usable without this.
            # Balancing costs about as much as a half-step.
            if self._half_step_seconds < _SHORT_WORK or closing.has_time_for(self._half_step_seconds):
                factors = balanced(factors)
            misfit = self._target.evaluated(factors, misfit, _REPORTED_ERROR).misfit
        note = best.stop_reason
        if best.steps == self._settings.max_iter != self._variant.settings.max_iter:
            note = "GEARS used up its budget, which time_limit would replace"
        is_svd = self._settings.method != "gears" and factors.has_constant_U
        return Solution(
            method="gears-svd" if is_svd else "gears",
            polynomial=self._variant.extended(factors, self._problem.size).polynomial(self._problem.K.norm),
            misfit=misfit,
            converged=best.converged,
            note=note,
            history=best.history,
            starts=max(self._counts.starts, 1),
        )
