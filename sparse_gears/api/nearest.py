"""`nearest` and `distance_to_singularity`."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from ..coefficients.protocol import Coefficients
from ..coefficients.views import skew_part
from ..operators.polynomial import CorrectedPolynomial, WedgePolynomial
from ..runtime.errors import ConvergenceWarning, warn
from ..runtime.memory import MemoryLimit, resolve_limit
from ..runtime.threads import use_threads
from ..runtime.types import FilePath
from ..solvers.als.stopping import SOLVED
from ..solvers.misfit import Misfit
from ..solvers.monitor import CALLBACK_STOP, Step
from ..solvers.options import LeastSquares, Options
from ..solvers.question import Question
from ..solvers.route import Outcome
from .checks import even_rank, random_generator, whole_number
from .options import checked_options, checked_oversight
from .planning import plan
from .posing import opened, pose
from .result import Result
from .supervision import Oversight, Supervisor
from .user_start import checked_start

_KERNEL_MARGIN = 1e-6  # by which the kernel candidate must win, since it comes without factors
_QUICK_SIZE = 32  # up to here ALS is run for its factors even if a constant kernel is exact


def nearest(
    P: Any,
    rank: int,
    *,
    method: Literal["auto", "gears", "gears-svd", "kernel"] = "auto",
    field: Literal["real", "complex"] | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    stopping: Literal["window", "paper"] = "window",
    start: Any = "spectral",
    n_starts: int | None = None,
    rng: int | np.random.Generator | None = 0,
    accelerate: bool = True,
    solver: Literal["lsmr", "lsqr"] | LeastSquares = "lsmr",
    warm_start: bool = True,
    precondition: bool = True,
    inner_tol: float | None = None,
    max_kernel_degree: int | None = None,
    callback: Callable[[Step], Any] | None = None,
    progress: bool = False,
    memory_limit: MemoryLimit = None,
    threads: int | None = None,
    norm: float | tuple[float, float] | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_interval: float = 60,
    client: Any = None,
) -> Result:
    """The skew-symmetric S(λ) of P's grade and of rank at most `rank` that minimizes ‖P − S‖.

    The norm is Frobenius's, over all coefficients. The problem is not convex: the answer is the best
    local minimum found, and `lower_bound` limits how much nearer another S can be. Every keyword is
    described in docs/api.md.

    Parameters
    ----------
    P
        The coefficients in ascending powers (sparse, dense, LinearOperators, memory-mapped or Dask
        arrays), an array `(d+1, m, m)`, one matrix, or what `load` returns. It is never modified.
    rank
        An odd rank rounds down.
    method
        "auto" races the degree splits, and takes the kernel route where factors would not fit or finish.
        "gears" is the paper's split, and with `accelerate=False` its iteration. "gears-svd" keeps U constant.
    tol, max_iter, time_limit
        A run has converged when its last tenth gained less than `tol` (default 1e-7), relative to the
        smaller of what S captures and leaves of ‖K‖². A run that is cut off warns, and says so.
    start, n_starts, rng
        "spectral", "random", a factor U, a pair (U, V) or an earlier result, also of another rank.
        By default further starts follow while they are cheap.
    solver, warm_start, precondition, inner_tol
        How half-steps are solved: by "lsmr", "lsqr" or a function `solver(A, b)`; `inner_tol=0` is exact.
    callback
        Called with each `Step`; returning True stops the solve.

    >>> J = np.array([[0, 1], [-1, 0]])
    >>> result = nearest([np.kron(np.diag([5, 1]), J), np.kron(np.diag([5, 1]), J)], rank=2)
    >>> round(result.distance, 10)
    2.0
    """
    began, rank = time.perf_counter(), even_rank(rank)
    options = checked_options(
        Options(
            method=method,
            tol=tol,
            max_iter=max_iter,
            n_starts=n_starts,
            start="spectral" if start is None else start,
            rng=random_generator(rng),
            memory_limit=resolve_limit(memory_limit),
            client=client,
            solver=solver,
            accelerate=accelerate,
            warm_start=warm_start,
            precondition=precondition,
            inner_tol=inner_tol,
            stopping=stopping,
            max_kernel_degree=max_kernel_degree,
        )
    )
    oversight = checked_oversight(Oversight(time_limit, callback, progress, checkpoint, checkpoint_interval))
    with (
        use_threads(None if threads is None else whole_number("threads", threads, 1)),
        opened(P, memory_limit=options.memory_limit, norm=norm, client=client) as K,
    ):
        if memory_limit is None:  # K has taken its share
            options = replace(options, memory_limit=resolve_limit(None))
        question = pose(K, rank, field=field)
        rank = question.rank
        outcome = _without_iterating(K, rank, question.dtype) or _iterate(
            question, options, Supervisor(question, oversight, began)
        )
    if not outcome.converged and not outcome.stop_reason.startswith(CALLBACK_STOP):
        warn(
            f"not converged: {outcome.stop_reason}. S is valid, but a nearer one may exist",
            ConvergenceWarning,
        )
    return _result(K, rank, outcome, time.perf_counter() - began)


def distance_to_singularity(P: Any, **options: Any) -> Result:
    """`nearest` at the largest even rank below the size m, with the same keywords.

    For odd m every skew-symmetric polynomial is singular, so S = K. Past a few hundred rows the kernel
    route runs, which gives an upper bound.
    """
    with opened(P, **options) as K:
        return nearest(K, (K.size - 1) // 2 * 2, **options)


def _without_iterating(K: Coefficients, rank: int, dtype: np.dtype) -> Outcome | None:
    nothing = np.zeros((1, K.size, 0), dtype)
    zero = WedgePolynomial(nothing, nothing, K.degree)
    if not K.norm:
        return Outcome("exact", zero, Misfit(0, 0), True, "the skew part of P is zero, so S = 0")
    if not rank:
        return Outcome("exact", zero, Misfit(1, 0), True, "only S = 0 has rank 0")
    if rank >= K.size - 1:
        reason = f"every skew-symmetric polynomial of size {K.size} has rank at most {rank}, so S = K"
        return Outcome("exact", CorrectedPolynomial(skew_part(K), zero), Misfit(0, 0), True, reason)
    return None


def _iterate(question: Question, options: Options, supervisor: Supervisor) -> Outcome:
    route, rival = plan(question, replace(options, start=checked_start(options.start, question)))
    candidate = supervisor.run_unseen(rival) if rival else None
    if candidate and candidate.misfit.value <= SOLVED and question.size > _QUICK_SIZE:
        return candidate
    outcome = supervisor.run(route)
    if candidate is None or supervisor.cut_off == CALLBACK_STOP:
        return outcome
    if max(candidate.misfit.value, SOLVED) >= (1 - _KERNEL_MARGIN) * outcome.misfit.value:
        return outcome
    return (
        candidate
        if outcome.converged
        else replace(candidate, converged=False, stop_reason=outcome.stop_reason)
    )


def _result(K: Coefficients, rank: int, outcome: Outcome, seconds: float) -> Result:
    misfit = max(outcome.misfit.value, 0.0)
    skew_distance = K.norm * math.sqrt(misfit)
    return Result(
        distance=math.hypot(skew_distance, K.symmetric_norm),
        skew_distance=skew_distance,
        distance_error=K.norm * (math.sqrt(misfit + outcome.misfit.error) - math.sqrt(misfit)),
        skew_norm=K.norm,
        upper_bound=outcome.method != "exact",
        rank=rank,
        size=K.size,
        degree=K.degree,
        method=outcome.method,
        kernel_degree=outcome.kernel_degree,
        converged=bool(outcome.converged),
        stop_reason=outcome.stop_reason,
        iterations=len(outcome.history),
        starts=outcome.starts,
        seconds=seconds,
        history=outcome.history,
        polynomial=outcome.polynomial,
        kernel=outcome.kernel,
    )
