"""Newton's method at nodes, as the driver sees it."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ...core.method import Cost
from ...core.misfit import rounded
from ...core.monitor import Monitor
from ...core.options import Guess, Options
from ...core.problem import Problem
from ...core.route import Briefing, Pause, Route
from ...core.solution import AT_ROUNDING, Solution
from ...core.starts import ONE_START, StartCounts, StartLimits
from ...core.state import State
from ...core.step import history_from, history_table
from ...polynomials.polynomial import DensePolynomial
from ...runtime.errors import InputError
from ...runtime.types import Array
from .descent import REMEMBERED
from .effort import lapack_threads, newton_memory, run_seconds
from .finishing import gap_elsewhere
from .scaled import ScaledProblem, scaled_problem, structure_for
from .search import Run, Search

_WIDEST_KERNEL = 6  # the constraints grow as its square, and ALS is the faster from here on
_USUAL_RIVAL = 4  # where there is no constant kernel, about how many gaps away it would be at small sizes
_FIRST_ANSWER = 0.35  # the share of a run that it takes to land on the set and to finish an S there
_SETTING_OUT = 0.1  # and that for the first check, nodes and linearization, whose time is not yet known
_DEFAULT_MAX_ITER = 1000  # some twenty steps are usual, and a few hundred beside an edge of the set


class NewtonRoute(Route):
    name, title = "newton", "Newton's method"
    methods = ("newton",)

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        self._search: Search | None = None
        self._restored: State | None = None
        self._has_own_start = False

    def objection(self) -> str:
        problem, start = self.problem, self.options.start
        if problem.size - problem.rank > _WIDEST_KERNEL:
            return f"it serves ranks from m − {_WIDEST_KERNEL} up"
        if problem.changes:
            return "its change is always dense"
        if self.options.als_keywords:
            return f"{self.options.als_keywords[0]} is an option of ALS"
        if isinstance(start, Guess) and start.polynomial is None:
            return "it starts from an earlier result, not from factors"
        return ""

    def cost(self) -> Cost:
        problem, structure = self.problem, structure_for(self.problem)
        shape = problem.size, problem.degree, structure, problem.dtype
        seconds = run_seconds(*shape)
        return Cost(seconds, newton_memory(*shape, REMEMBERED), _FIRST_ANSWER * seconds)

    def setting(self) -> AbstractContextManager[None]:
        return lapack_threads(self.problem.size * self.problem.degree)

    def first_start(self, monitor: Monitor, briefing: Briefing) -> Iterator[Pause]:
        problem, options, rival = self.problem, self.options, briefing.rival
        rival_distance = math.sqrt(rival.misfit.value) if rival else 0.0
        tally = StartCounts(seed=int(options.rng.integers(2**53)))
        rng = np.random.default_rng(self._restored.fields["tally"]["seed"] if self._restored else tally.seed)
        if rival:
            monitor.check(_SETTING_OUT * self.cost().seconds)
        scaled = scaled_problem(problem, rival_distance)
        _require_reachable(scaled, problem.fixed_ends)
        try:
            gap = gap_elsewhere(scaled, np.zeros_like(scaled.X), rng)
        except np.linalg.LinAlgError:  # no run could start either, and the other routes may do better
            return
        if briefing.is_regular and (not gap or (rival and rival.misfit.value <= problem.negligible_misfit)):
            return  # its parts differ so much in size that a regular S could pass for singular
        # One point asks for too little, the more so the larger m, and a constant kernel for too much.
        scaled = replace(scaled, reach=math.sqrt(gap * max(gap, rival_distance or _USUAL_RIVAL * gap)))
        rival_change = scaled.change_to(rival.polynomial.toarray(np.inf)) if rival else None
        max_iter = options.max_iter or _DEFAULT_MAX_ITER
        self._search = search = Search(
            scaled, monitor, tally, options.tolerance, max_iter, rival_change, options.tol is None
        )
        if not gap:
            search.best = Run(np.zeros_like(scaled.X), [], True, AT_ROUNDING)
        elif self._restored:
            self._resume(search, self._restored)
        else:
            self._enter_first(search, rng)
        yield from search.descend()

    @property
    def tally(self) -> StartCounts | None:
        return self._search.tally if self._search and self.least_misfit else None

    @property
    def least_misfit(self) -> float:
        return self._search.best.misfit if self._search and self._search.best else math.inf

    def effort(self) -> StartLimits:
        assert self._search is not None
        return ONE_START if self._has_own_start else self._search.effort()

    def further_starts(self, count: int) -> Iterator[Pause]:
        assert self._search is not None
        self._search.enter_next()
        return self._search.descend()

    def solution(self, closing: Monitor) -> Solution | None:
        if (search := self._search) is None:
            return None
        # A second Ctrl-C, or another failure, leaves the best of the runs that had ended.
        with suppress(KeyboardInterrupt, MemoryError, np.linalg.LinAlgError):
            search.finish_current(closing)
        if (best := search.best) is None:
            return None
        size = self.problem.size
        return Solution(
            method="newton",
            polynomial=DensePolynomial(np.ascontiguousarray(search.scaled.unscaled(best.D)[:, :size, :size])),
            misfit=rounded(float(np.linalg.norm(best.D[:, :size, :size])) ** 2),
            converged=best.converged,
            note=best.stop_reason,
            history=best.history,
            starts=search.tally.starts,
        )

    def state(self) -> State | None:
        if (search := self._search) is None or not (search.best or search.current):
            return None
        fields: dict[str, Any] = {"tally": asdict(search.tally), "ends": search.ends}
        arrays: dict[str, Array] = {}
        for name, run in ("best", search.best), ("current", search.current):
            if run is not None:
                fields[name] = {"converged": run.converged, "stop_reason": run.stop_reason}
                arrays |= {f"{name}_change": run.D, f"{name}_history": history_table(run.history)}
        return State(fields, arrays)

    def restore(self, state: State) -> None:
        size = self.problem.rank + structure_for(self.problem).nullity
        runs = _runs_in(state)
        if not runs or any(run.D.shape != (self.problem.degree + 1, size, size) for run in runs.values()):
            raise ValueError("its changes do not fit its size")
        StartCounts(**state.fields["tally"])
        self._restored = state

    def _resume(self, search: Search, state: State) -> None:
        runs = _runs_in(state)
        search.tally, search.best, search.current = (
            StartCounts(**state.fields["tally"]),
            runs.get("best"),
            runs.get("current"),
        )
        search.ends = list(state.fields.get("ends", []))
        if search.best and not search.best.converged and not search.current:  # as after max_iter
            search.current = replace(search.best, history=list(search.best.history))

    def _enter_first(self, search: Search, rng: np.random.Generator) -> None:
        start, scaled = self.options.start, search.scaled
        D = scaled.random_change(rng, scaled.reach) if start == "random" else np.zeros_like(scaled.X)
        if isinstance(start, Guess) and start.polynomial is not None and start.rank >= self.problem.rank:
            # An S of a lower rank lies where the set is least smooth, and is no help.
            if not np.can_cast(start.polynomial.dtype, self.problem.dtype):
                raise InputError("the start is complex and the problem real; pass field='complex'")
            D = scaled.structure.project(scaled.change_to(start.polynomial.toarray(np.inf)))
            self._has_own_start = True
        search.current, search.tally.starts = Run(D), 1


def _runs_in(state: State) -> dict[str, Run]:
    fields, arrays, _ = state
    return {
        name: Run(arrays[f"{name}_change"], history_from(arrays[f"{name}_history"]), **fields[name])
        for name in ("best", "current")
        if name in fields
    }


def _require_reachable(scaled: ScaledProblem, fixed_ends: list[int]) -> None:
    for power in fixed_ends:
        rank = int(np.linalg.matrix_rank(scaled.X[power]))
        if rank > (wanted := scaled.size - scaled.structure.nullity):
            raise InputError(
                f"no singular polynomial can be reached: coefficient {power} is fixed and has rank "
                f"{rank}, where the first and last coefficient of a singular one have {wanted} at most"
            )
