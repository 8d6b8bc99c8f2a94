"""The route through GEARS and GEARS-SVD, as the driver sees it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..core.method import Cost
from ..core.monitor import Monitor
from ..core.options import Guess, Options
from ..core.problem import Problem
from ..core.route import Briefing, Pause, Route
from ..core.solution import Solution
from ..core.starts import ONE_START, StartLimits
from ..core.state import State
from ..core.step import history_from, history_table
from ..polynomials.dense import DenseCoefficients
from ..polynomials.protocol import Coefficients
from ..polynomials.support import without_empty_rows
from ..runtime.recycling import recycling
from ..runtime.rounding import SOLVED
from ..runtime.threads import blas_threads, thread_count
from ..runtime.types import Array
from .balance import balanced, balancing_seconds
from .dispatch import InTurn, OnThreads, OnWorkers
from .effort import (
    als_memory,
    gains_from_blas_threads,
    half_step_seconds,
    is_nearly_square,
    square_solve_seconds,
)
from .factors import Factor, Factors
from .leap import Leaper
from .progress import flattened, unflattened
from .race import Race, Tally
from .search import Search, Snapshot
from .settings import settings_for
from .target import Target, pose
from .user_start import starting_factors

_REPORTED_ERROR = 1e-10  # of the final misfit: above it the residual is evaluated
_PROMPTLY = 0.5  # modelled seconds that are spent even past a cut-off: on a first step, or on balancing
# Runs on a cluster: more tall ones would only queue for its workers, fewer small ones idle them.
_SIDE_BY_SIDE = 4


class _Variant(NamedTuple):
    K: Coefficients
    rows: Array | None
    """The rows of the input that `K` keeps, if it is not all of them."""
    method: str
    is_square: bool
    memory: int


class AlsRoute(Route):
    name, title, gives_factors = "als", "GEARS", True
    methods = "gears", "gears-svd"

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        self._count = problem.rank // 2
        self._restored: Snapshot | None = None
        self._search: Search | None = None

    def objection(self) -> str:
        if self.problem.structure != "skew":
            return "its S is always skew-symmetric"
        if self.problem.changes:
            return "its change is always dense"
        if self.problem.weights is not None:
            return "it cannot honour weights or fixed coefficients"
        return ""

    def cost(self) -> Cost:
        shape = self._variant.K, self._count, self.problem.dtype
        # The time is that of ranks near m, whatever the variant: only there does the plan weigh it.
        return Cost(square_solve_seconds(*shape), self._variant.memory, 2 * half_step_seconds(*shape))

    @contextmanager
    def setting(self) -> Iterator[None]:
        variant = self._variant
        gains = variant.is_square and gains_from_blas_threads(variant.K, self._count, self.problem.dtype)
        with blas_threads(thread_count() if gains else 1), recycling():
            yield

    def first_start(self, monitor: Monitor, briefing: Briefing) -> Iterator[Pause]:
        problem, options, variant = self.problem, self.options, self._variant
        start, has_time = self._start(monitor), monitor.has_time_for(self.cost().first_seconds)
        if briefing.rival and not isinstance(start, Snapshot):
            monitor.require(self.cost().first_seconds)
        target = pose(variant.K, problem.dtype, variant.is_square)
        dispatch = InTurn() if options.client is None else _on_cluster(target, options.client)
        tally = Tally(seed=int(options.rng.integers(2**53)))
        tally = start.tally if isinstance(start, Snapshot) else tally
        settings = settings_for(problem, options, variant.method)
        spare_bytes = options.memory_limit - variant.memory
        leaper = None if variant.is_square else Leaper(target, problem.rank, spare_bytes, tally.rng(2))
        self._search = Search(Race(target, settings, monitor, tally, dispatch, leaper), self._count)
        self.width = dispatch.width
        if isinstance(start, Snapshot):
            self._search.resume(start)
        elif has_time or self.cost().first_seconds < _PROMPTLY:
            self._search.enter_first(start)
        else:
            self._search.enter_stopgap()
        return self._search.heat()

    @property
    def tally(self) -> Tally | None:
        return self._search.race.tally if self._search and self.least_misfit > SOLVED else None

    @property
    def least_misfit(self) -> float:
        return self._search.race.leader.misfit if self._search else math.inf

    def effort(self) -> StartLimits:
        assert self._search is not None
        options = self.options
        # The paper's iteration is a single run, and so is one from the user's own start or of few steps.
        is_single = not options.accelerate or options.stopping == "paper" or isinstance(options.start, Guess)
        is_cut_off = options.max_iter and self._search.race.leader.is_cut_off
        return ONE_START if is_single or is_cut_off else self._search.effort()

    def further_starts(self, count: int) -> Iterator[Pause]:
        assert self._search is not None
        self._search.enter_further(count)
        return self._search.heat()

    def solution(self, closing: Monitor) -> Solution | None:
        if self._search is None or (best := self._search.race.best) is None:
            return None
        race, K, variant = self._search.race, self.problem.K, self._variant
        factors, misfit = best.iterate()
        with suppress(KeyboardInterrupt, MemoryError):  # the answer is usable without this polish
            seconds = balancing_seconds(factors)
            if closing.has_time_for(seconds) and (best.stop_reason or seconds < _PROMPTLY):
                factors = balanced(factors)
            misfit = race.target.refined(factors, misfit, _REPORTED_ERROR)
        *history, last = best.history
        if race.settings.glides and last.kind == "quasi-newton":  # it may have been in single precision
            last = race.monitor.step(last.iteration, misfit.value, *last[4:8])._replace(seconds=last.seconds)
        return Solution(
            method="gears-svd" if variant.method != "gears" and not any(factors.split) else "gears",
            polynomial=_embedded(factors, variant.rows, K.size).polynomial(K.norm),
            misfit=misfit,
            converged=best.converged,
            note=best.stop_reason,
            history=[*history, last],
            starts=race.tally.starts,
        )

    def state(self) -> State | None:
        if self._search is None or self._search.race.best is None:
            return None
        tally, contenders, progress = self._search.snapshot()
        arrays: dict[str, Array] = {}
        fields = {"tally": asdict(tally), "splits": [factors.split for factors, _ in contenders]}
        if progress is not None:
            fields["progress"] = flattened(progress, arrays, "progress")
        for index, (factors, history) in enumerate(contenders):
            factors = _embedded(factors, self._variant.rows, self.problem.size)
            arrays |= {
                f"U{index}": factors.U.block,
                f"V{index}": factors.V.block,
                f"history{index}": history_table(history),
            }
        return State(fields, arrays)

    def restore(self, state: State) -> None:
        (fields, arrays, _), contenders = state, []
        for index, split in enumerate(fields["splits"]):
            U = Factor(arrays[f"U{index}"], tuple(split))
            V = Factor(arrays[f"V{index}"], tuple(self.problem.degree - low for low in split))
            if any(factor.block.shape != (self.problem.size, factor.layout.width) for factor in (U, V)):
                raise ValueError("its factors do not fit its size")
            factors = _restricted(Factors(U, V), self._variant.rows)
            contenders.append((factors, history_from(arrays[f"history{index}"])))
        progress = unflattened(fields["progress"], arrays) if "progress" in fields else None
        self._restored = Snapshot(Tally(**fields["tally"]), contenders, progress)

    @cached_property
    def _variant(self) -> _Variant:
        """The fastest way to run that fits in memory, or else the leanest."""
        problem, options = self.problem, self.options
        K, rows = without_empty_rows(problem.K, problem.rank + 2)
        ways = [
            (options.method, options.accelerate and is_nearly_square(K, self._count)),
            (options.method, False),
        ]
        if options.method == "auto" and K.degree > 1:
            ways.append(("gears-svd", False))
        variants = [_Variant(K, rows, *way, als_memory(K, self._count, problem.dtype, *way)) for way in ways]
        fitting = [variant for variant in variants if variant.memory <= options.memory_limit]
        return fitting[0] if fitting else min(variants, key=lambda variant: variant.memory)

    def _start(self, monitor: Monitor) -> Snapshot | Factors | str:
        restored, self._restored = self._restored, None
        if restored is not None:
            return restored
        start = starting_factors(self.options.start, self.problem.K, self._count, self.problem.dtype)
        return _restricted(start, self._variant.rows) if isinstance(start, Factors) else start


def _on_cluster(target: Target, client: Any) -> InTurn:
    workers = sum(client.nthreads().values())
    if target.dense is None:
        return OnThreads(min(max(workers, 1), _SIDE_BY_SIDE))
    target.K = DenseCoefficients(list(target.dense * target.K.norm), target.dtype)
    return OnWorkers(max(2 * workers, _SIDE_BY_SIDE), client)


def _restricted(factors: Factors, rows: Array | None) -> Factors:
    if rows is None:
        return factors
    return Factors(*(Factor(factor.block[rows], factor.degrees) for factor in (factors.U, factors.V)))


def _embedded(factors: Factors, rows: Array | None, size: int) -> Factors:
    if rows is None:
        return factors

    def embed(factor: Factor) -> Factor:
        block = np.zeros((size, factor.block.shape[1]), factor.block.dtype)
        block[rows] = factor.block
        return Factor(block, factor.degrees)

    return Factors(embed(factors.U), embed(factors.V))
