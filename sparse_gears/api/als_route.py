"""The route through GEARS and GEARS-SVD."""

import math
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from ..coefficients.dense import DenseCoefficients
from ..files.history import history_from, history_table
from ..files.records import Record
from ..runtime.recycling import recycling
from ..runtime.threads import blas_threads, thread_count
from ..runtime.types import Array
from ..solvers.als.balance import balanced
from ..solvers.als.dispatch import InTurn, OnThreads, OnWorkers
from ..solvers.als.effort import gains_from_blas_threads
from ..solvers.als.factors import Factor, Factors
from ..solvers.als.problem import Problem, pose
from ..solvers.als.race import Race, Tally
from ..solvers.als.search import Search, Snapshot
from .outcome import Outcome
from .planning import AlsPlan
from .supervision import Supervisor
from .user_start import als_start

_REPORTED_ERROR = 1e-10
_SIDE_BY_SIDE = 4


def solve_by_als(supervisor: Supervisor, plan: AlsPlan) -> Outcome | None:
    """None if it was cut off before its first step."""
    K, options, count = supervisor.K, supervisor.options, supervisor.rank // 2
    dtype = options.dtype(K)
    start = supervisor.resume("als", _decode) or als_start(options.start, K, count, dtype)
    if isinstance(start, Snapshot):
        start = start._replace(
            contenders=[(_restricted(factors, plan.rows), steps) for factors, steps in start.contenders]
        )
        supervisor.monitor.continue_after([step for _, steps in start.contenders for step in steps])
    elif isinstance(start, Factors):
        start = _restricted(start, plan.rows)

    with blas_threads(
        thread_count() if plan.is_square and gains_from_blas_threads(plan.K, count, dtype) else 1
    ):
        problem = pose(plan.K, dtype, plan.is_square)
        dispatch = InTurn() if options.client is None else _on_cluster(problem, options.client)
        tally = Tally(seed=int(options.rng.integers(2**53)))
        race = Race(problem, options.als_settings(K, plan.method, count), supervisor.monitor, tally, dispatch)
        search = Search(race, count)
        with supervisor.watching(partial(_encode, search, plan.rows, K.size)):
            search.enter_first(start)
            del start
            with recycling():
                search.solve()
        if (best := race.best) is None:
            return None
        factors, misfit = best.iterate()
        if supervisor.cut_off and problem.is_square:  # a signal can come between a step and its misfit
            misfit = misfit._replace(error=math.inf)
        with suppress(KeyboardInterrupt):  # the answer is usable without this polish
            factors = balanced(factors)
            misfit = problem.refined(factors, misfit, _REPORTED_ERROR)
    method = "gears-svd" if plan.method != "gears" and not any(factors.split) else "gears"
    polynomial = _embedded(factors, plan.rows, K.size).polynomial(K.norm)
    converged = best.converged and not supervisor.cut_off
    reason = supervisor.cut_off or best.stop_reason
    return Outcome(method, polynomial, misfit, converged, reason, best.history, race.tally.starts)


def _on_cluster(problem: Problem, client: Any) -> InTurn:
    workers = sum(client.nthreads().values())
    if problem.dense is None:
        return OnThreads(min(max(workers, 1), _SIDE_BY_SIDE))
    problem.K = DenseCoefficients(list(problem.dense * problem.K.norm), problem.dtype)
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


def _encode(search: Search, rows: Array | None, size: int) -> Record | None:
    if search.race.best is None:
        return None
    tally, contenders = search.snapshot()
    arrays: dict[str, Array] = {}
    fields = {"tally": asdict(tally), "splits": [factors.split for factors, _ in contenders]}
    for index, (factors, history) in enumerate(contenders):
        factors = _embedded(factors, rows, size)
        arrays |= {
            f"U{index}": factors.U.block,
            f"V{index}": factors.V.block,
            f"history{index}": history_table(history),
        }
    return Record(fields, arrays)


def _decode(record: Record) -> Snapshot:
    fields, arrays = record
    contenders = []
    for index, split in enumerate(fields["splits"]):
        U = Factor(arrays[f"U{index}"], tuple(split))
        V = Factor(arrays[f"V{index}"], tuple(fields["degree"] - low for low in split))
        if any(factor.block.shape != (fields["size"], factor.layout.width) for factor in (U, V)):
            raise ValueError("its factors do not fit its size")
        contenders.append((Factors(U, V), history_from(arrays[f"history{index}"])))
    return Snapshot(Tally(**fields["tally"]), contenders)
