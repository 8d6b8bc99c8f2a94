"""`nearest` and `distance_to_singularity`."""

import inspect
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from ..core.budget import Budget, Stop, stopwatch
from ..core.options import LeastSquares, Options, PreconditionerMaker
from ..core.step import Step
from ..driver.observers import observed, terminating_afterwards
from ..driver.solve import solve
from ..io.checkpoint import Checkpoint
from ..runtime.errors import ConvergenceWarning, InputTypeError, warn
from ..runtime.memory import MemoryLimit, resolve_limit
from ..runtime.threads import use_threads
from ..runtime.types import FilePath
from .checks import flag, non_negative, whole_number
from .option_use import OptionUse
from .options import asks_for_skew, checked_options, checked_time_limit, require_any_rank
from .posing import opened, pose, shape_of, warn_of_discarded_part
from .reporting import result_from
from .result import Result
from .user_start import with_checked_start


def nearest(
    P: Any,
    rank: int,
    *,
    structure: Literal["skew", "general"] | None = None,
    weights: Iterable[float] | Literal["relative"] | None = None,
    method: Literal["auto", "gears", "gears-svd", "paper", "kernel", "newton"] = "auto",
    field: Literal["real", "complex"] | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    stopping: Literal["window", "paper"] | None = None,
    start: Any = None,
    n_starts: int | None = None,
    rng: int | np.random.Generator | None = 0,
    accelerate: bool | None = None,
    solver: Literal["lsmr", "lsqr"] | LeastSquares | None = None,
    warm_start: bool | None = None,
    precondition: bool | PreconditionerMaker | None = None,
    inner_tol: float | None = None,
    inner_max_iter: int | None = None,
    inner_residuals: bool | None = None,
    max_kernel_degree: int | None = None,
    kernel_preconditioner: Callable[[Any], Any] | None = None,
    callback: Callable[[Step], Any] | None = None,
    progress: bool = False,
    memory_limit: MemoryLimit = None,
    threads: int | None = None,
    norm: float | tuple[float, float] | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_interval: float = 60,
    client: Any = None,
) -> Result:
    """The S(λ) of P's grade and of rank at most `rank` that minimizes ‖P − S‖.

    The answer is the best local minimum found. `lower_bound` limits how much nearer another S can be.

    Parameters
    ----------
    P : sequence of matrices
        The coefficients in ascending powers, or any other input that `help(sparse_gears)` lists.
    rank : int
        For a skew S an odd rank rounds down. Rank 0 gives S = 0, and a rank that the size guarantees gives P,
        or its skew part.

    Returns
    -------
    Result

    Other Parameters
    ----------------
    structure : {"skew", "general"}, optional
        Of S. A skew S is UVᵀ − VUᵀ. A general one is LRᵀ, and P may then be rectangular; at rank m − 1 of a
        square P it is that of `distance_to_singularity`, which has other structures too. The default is
        "skew" if P is, or if GEARS or a keyword of its inner solver is named, and otherwise "general".
    weights : sequence of float or "relative", optional
        Minimize Σ wₖ²‖Pₖ − Sₖ‖², for these positive wₖ or for 1/‖Pₖ‖. A skew S takes them only at high ranks.
    method : {"auto", "gears", "gears-svd", "paper", "kernel", "newton"}
        "gears" is alternating least squares (ALS) on S = UVᵀ − VUᵀ, with the paper's degrees of U and V.
        "gears-svd" keeps U constant. "newton" serves ranks from m − 6 up, on dense matrices. "kernel" serves
        ranks near m at any size, less well. "auto" tries those that fit, and all degrees of U and V. "paper"
        is "gears" as it was published: a random start, plain sweeps, exact half-steps of least norm and
        `stopping="paper"`. A keyword that you pass replaces its part of that.
    field : {"real", "complex"}, optional
        Of S. The default is that of P.
    tol : float, optional
        A run has converged when it gains less than this share of the squared distance; by default 1e-7.
        Without it long runs of Newton's method end sooner, and `stop_reason` says so.
    max_iter : int, optional
        Steps of each run, in this call; by default 50,000 for ALS and 1,000 for Newton's method.
    time_limit : float, optional
        Seconds for the whole call, kept to 10% and a second once the input is read and there is some S. At a
        limit or Ctrl-C the best S is returned, with `converged=False`.
    start : {"spectral", "random"}, array, tuple or Result, optional
        By default "spectral". Your own is a factor U of shape `(m, r)` or `(n, m, r)`, a pair `(U, V)`, or a
        result of any rank; for a general S, L or `(L, R)`. Its degrees are kept, and missing columns come
        from its residual.
    n_starts : int, optional
        By default as many as are cheap; but one with your own start, `accelerate=False` or
        `stopping="paper"`. The kernel route tries so many at each degree and on each side.
    rng : int, numpy.random.Generator or None
        The only source of randomness. None draws a fresh seed.
    accelerate : bool, optional
        False is plain sweeps, without momentum or quasi-Newton steps. This keyword and those down to
        `inner_residuals` belong to ALS, and keep "auto" from Newton's method.
    stopping : {"window", "paper"}, optional
        "window", the default, holds the gain of the run's last tenth against `tol`. "paper" stops once a step
        changes the distance by less than `tol`·‖P‖, with a default `tol` of 1e-3 (real) or 1e-4 (complex).
    solver : {"lsmr", "lsqr"} or callable, optional
        For min ‖Ax − b‖ in a half-step; by default "lsmr". `solver(A, b)` gets a rank-deficient
        `LinearOperator` and a unit vector, and returns x or a tuple that starts with x.
    warm_start : bool, optional
        By default x corrects the previous iterate. False solves for the whole factor.
    precondition : bool or callable, optional
        The solver gets AF, with our right preconditioner F by default and none with False. `precondition(A)`
        returns your F: a matrix, or a `LinearOperator` with an adjoint.
    inner_tol : float, optional
        LSMR and LSQR stop when ‖Aᴴ(b − Ax)‖ is this share of its value at the previous factor; 0 is exact.
        The default is 0.1 for nearly square factors and 0.001 for tall ones.
    inner_max_iter : int, optional
        They also stop after so many iterations. The default is 200, or ten for each unknown in a solve that
        is exact or starts cold.
    inner_residuals : bool, optional
        Fill `Step.inner_residuals`. This and the two keywords before it cannot reach a solver of your own.
    max_kernel_degree : int, optional
        Try kernels up to this degree. By default the degree rises while that gains.
    kernel_preconditioner : callable, optional
        Gets the large Hermitian matrix of the kernel route's eigenproblem, which is sparse where P's entries
        are in memory, and returns what SciPy's `lobpcg` takes as `M`. It replaces our own choice.
    callback : callable, optional
        Gets each `Step` of each run, and ends the solve by returning True or raising `StopIteration`.
    progress : bool
        Show a line on standard error.
    memory_limit : int or str, optional
        Bytes, or a size such as "2GB". The default is what is free.
    threads : int, optional
        The default is `NUMBA_NUM_THREADS`, `OMP_NUM_THREADS` or all cores. BLAS is limited too while a solve
        runs.
    norm : float or pair of floats, optional
        ‖K‖, which also declares P skew, or (‖K‖, ‖P − K‖). It saves LinearOperators m products.
    checkpoint, checkpoint_interval : path, float
        A file from which a rerun resumes, and the seconds between writes.
    client : distributed.Client, optional
        Its workers make the products.

    Raises
    ------
    InputError
        If a coefficient or keyword cannot be used, or the named method cannot answer. For a wrong type it is
        also a `TypeError`.
    MemoryLimitError
        If no route fits.

    Warns
    -----
    ConvergenceWarning
        If the solve was cut off, unless by the callback.
    InputWarning
        If no step used a keyword for ALS or `kernel_preconditioner`, or a checkpoint could not be written.

    Examples
    --------
    >>> J = np.array([[0, 1], [-1, 0]])
    >>> result = nearest([np.kron(np.diag([5, 1]), J), np.kron(np.diag([5, 1]), J)], rank=2)
    >>> round(result.distance, 10)
    2.0
    """
    keywords = dict(locals())
    posed = {name: keywords.pop(name) for name in ("structure", "weights")}
    require_any_rank(**posed)
    return _answer(keywords.pop("P"), whole_number("rank", keywords.pop("rank"), 0), keywords, posed)


def distance_to_singularity(
    P: Any,
    *,
    structure: Literal["skew", "general", "symmetric", "even", "odd", "palindromic"] | None = None,
    fixed: int | Iterable[int] | None = None,
    weights: Iterable[float] | Literal["relative", "entrywise"] | None = None,
    pattern: Any = None,
    basis: Any = None,
    **options: Any,
) -> Result:
    """The singular S(λ) of P's grade that minimizes Σ wₖ²‖Pₖ − Sₖ‖².

    The answer is a local minimum, or at large sizes has a kernel of low degree, so its distance is an upper
    bound. Unless entrywise, it depends on the units; to learn whether P is singular, ask `diagnose`. For a
    p×q P this is `nearest` at rank min(p, q) − 1.

    Parameters
    ----------
    P, **options
        As for `nearest`. For the general structure `norm` is ‖P‖.
    structure : {"skew", "general", "symmetric", "even", "odd", "palindromic"}, optional
        Of S: Sₖᵀ is −Sₖ, anything, Sₖ, (−1)ᵏSₖ, −(−1)ᵏSₖ or S_{d−k}, without conjugation. The part of P that
        lacks the structure counts towards the distance. The default is "skew" if each row of P is skew to the
        rounding of its type, or if a method, start or keyword of GEARS is given; otherwise it is "general".
    fixed : int or sequence of int, optional
        The powers k whose Pₖ may not change.
    weights : sequence of float, "relative" or "entrywise", optional
        The positive wₖ, by default 1. "relative" takes 1/‖Pₖ‖, and fixes zero coefficients. "entrywise" takes
        the change of each entry relative to it, and keeps zeros; that distance does not depend on the units.
    pattern : True, mask or sequence of masks, optional
        Only the entries that are not zero in P, in the mask, or in the mask of their power, may change.
    basis : sequence of polynomials, optional
        S = P + Σ δᵢEᵢ(λ), at the distance ‖δ‖. Each Eᵢ has the form of P, and at most its grade. This
        replaces the other four keywords.

    Returns
    -------
    Result

    Raises
    ------
    InputError
        As for `nearest`, and if the fixed coefficients allow no singular S.

    Warns
    -----
    InputWarning
        If over 1% of ‖P‖ lacks a structure other than "skew" that was named.

    Examples
    --------
    >>> P = [np.diag([3.0, 1.0]), np.diag([4.0, 0.0])]
    >>> round(distance_to_singularity(P).distance, 10)
    1.0
    """
    posed = {"structure": structure, "weights": weights, "fixed": fixed, "pattern": pattern, "basis": basis}
    keywords = {name: value for name, value in with_defaults(options).items() if name not in posed}
    return _answer(P, None, keywords, posed)


def implied_structure(P: Any, options: Options, asks_singularity: bool = False) -> str | None:
    """What exists only for a skew S names that structure, if P is square. Otherwise P decides."""
    if not asks_for_skew(options, asks_singularity):
        return None
    rows, columns = shape_of(P)
    return "skew" if rows == columns else None


def with_defaults(options: dict[str, Any]) -> dict[str, Any]:
    """All keywords of `nearest`."""
    call = inspect.signature(nearest).bind(None, 0, **options)
    call.apply_defaults()
    return call.kwargs


def _answer(P: Any, rank: int | None, keywords: dict[str, Any], posed: dict[str, Any]) -> Result:
    """`posed` are the keywords that define the problem, and `keywords` the rest. No rank means singular."""
    clock, options = stopwatch(), checked_options(keywords)
    time_limit, progress = checked_time_limit(keywords["time_limit"]), flag("progress", keywords["progress"])
    interval = non_negative("checkpoint_interval", keywords["checkpoint_interval"])
    threads = None if keywords["threads"] is None else whole_number("threads", keywords["threads"], 1)
    callback, path, memory_limit = keywords["callback"], keywords["checkpoint"], keywords["memory_limit"]
    if callback is not None and not callable(callback):
        raise InputTypeError(f"callback must be a function of one step, not {callback!r}")
    P = list(P) if isinstance(P, Iterator) else P
    if posed["structure"] is None and posed.get("basis") is None:
        posed["structure"] = implied_structure(P, options, asks_singularity=rank is None)
    may_hold_input = rank is None or rank >= min(shape_of(P)) - 1  # Factors of a lower rank do not.

    with use_threads(threads), opened(P, copy=may_hold_input, **keywords, **posed) as K:
        rank = min(K.shape) - 1 if rank is None else rank
        problem = pose(K, rank, field=keywords["field"], memory_limit=memory_limit, **posed)
        warn_of_discarded_part(problem, "the answer is the nearest singular")
        if memory_limit is None:  # The default is what is free now that K has taken its share.
            options = replace(options, memory_limit=resolve_limit(None))
        options = with_checked_start(options, problem)
        budget, use = Budget(options.memory_limit, time_limit, clock), OptionUse(options)
        with (
            nullcontext() if path is None else terminating_afterwards(),
            observed(budget, problem, use.watching(callback), progress) as budget,
        ):
            conclusion = solve(problem, use.watched_options(), budget, Checkpoint(path, interval, problem))
        result = result_from(problem, conclusion, clock, posed.get("pattern"))

    if problem.rank:  # Rank 0 needs no solver, and opens many a `distance_curve`.
        use.warn_of_unused(conclusion.solution)
    if not result.converged and conclusion.stop is not Stop.CALLBACK:
        message = f"not converged: {result.stop_reason}. S is valid, but a nearer one may exist"
        warn(message, ConvergenceWarning)
    return result
