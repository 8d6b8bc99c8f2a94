"""`nearest` and `distance_to_singularity`."""

import inspect
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from ..runtime.errors import ConvergenceWarning, warn
from ..runtime.memory import MemoryLimit, resolve_limit
from ..runtime.threads import use_threads
from ..runtime.types import FilePath
from ..solvers.monitor import Step, Stop
from ..solvers.options import LeastSquares, PreconditionerMaker
from .checks import even_rank, whole_number
from .driver import solve
from .option_use import OptionUse
from .options import checked_options, checked_oversight
from .posing import opened, pose, warn_of_discarded_part
from .reporting import result_from
from .result import Result
from .supervision import Supervisor
from .user_start import checked_start


def nearest(
    P: Any,
    rank: int,
    *,
    method: Literal["auto", "gears", "gears-svd", "kernel", "newton"] = "auto",
    field: Literal["real", "complex"] | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    stopping: Literal["window", "paper"] | None = None,
    start: Any = "spectral",
    n_starts: int | None = None,
    rng: int | np.random.Generator | None = 0,
    accelerate: bool | None = None,
    solver: Literal["lsmr", "lsqr"] | LeastSquares | None = None,
    warm_start: bool | None = None,
    precondition: bool | PreconditionerMaker | None = None,
    inner_tol: float | None = None,
    inner_residuals: bool | None = None,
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

    P(λ) = P₀ + λP₁ + … + λᵈP_d has *grade* d, also if P_d is zero, and ‖P‖² = Σ ‖Pₖ‖² in the Frobenius norm.
    Only the skew part K = (P − Pᵀ)/2 matters to S. The problem is not convex: the answer is the best local
    minimum found, and `lower_bound` limits how much nearer another S can be.

    Parameters
    ----------
    P : sequence of matrices
        The coefficients in ascending powers (sparse, dense, LinearOperators, memory-mapped or Dask
        arrays), an array `(d+1, m, m)`, one matrix, or what `load` returns. It is never modified.
    rank : int
        An odd rank rounds down, since that of a skew-symmetric matrix is even. Rank 0 gives S = 0, and a rank
        that the size guarantees gives S = K.

    Returns
    -------
    Result
        S, its distance, and how it was found. `converged` says whether the solve ended by itself at a
        minimum, and `stop_reason` why it ended. `starts` and `seconds` count the whole solve, and `history`
        has the steps of the run that gave S.

    Other Parameters
    ----------------
    method : {"auto", "gears", "gears-svd", "kernel", "newton"}
        "gears" is alternating least squares (ALS) on S = UVᵀ − VUᵀ, with the paper's degrees of U and V.
        "gears-svd" keeps U constant. "newton" serves ranks from m − 6 up, on dense matrices. "kernel" serves
        ranks near m at any size, less well. "auto" tries those that fit, cheap ones first, and lets ALS try
        all degrees of U and V.
    field : {"real", "complex"}, optional
        The default is that of P. "complex" allows a complex S for a real P.
    tol : float, optional
        A run has converged when it gains less than this share of the squared distance. The default is 1e-7.
    max_iter : int, optional
        Steps of each run, in this call. The default is 50,000 for ALS and 1,000 for Newton's method.
    time_limit : float, optional
        Seconds for the whole call, kept to 10% and a second once the input is read and there is some S. A
        solve that is cut off by a limit or by Ctrl-C returns its best S with `converged=False`.
    start : {"spectral", "random"}, array, tuple or Result
        Your own start is a factor U of shape `(m, r)` or `(n, m, r)`, a pair `(U, V)`, or an earlier result
        of any rank. Its degrees are kept, and missing columns come from its residual.
    n_starts : int, optional
        By default further starts follow while they are cheap. There is only one with your own start, with
        `accelerate=False`, or with the paper's stopping rule.
    rng : int, numpy.random.Generator or None
        Seeds the starts; None draws a fresh seed. No global random state is used.
    accelerate : bool, optional
        False is plain sweeps, and with `method="gears"` the paper's iteration. By default momentum and
        quasi-Newton steps are added, and the latter solve no half-step. This keyword and those down to
        `inner_residuals` belong to ALS, and passing any of them keeps "auto" from Newton's method.
    stopping : {"window", "paper"}, optional
        "window", the default, holds the gain of the last tenth of the run against `tol`. "paper" stops once a
        step changes the distance by less than `tol`·‖P‖, where `tol` is by default 1e-3 for real problems and
        1e-4 for complex ones.
    solver : {"lsmr", "lsqr"} or callable, optional
        For the least-squares problem min ‖Ax − b‖ of a half-step; the default is "lsmr". A function
        `solver(A, b)` returns x, or a tuple that starts with x. A is a rank-deficient `LinearOperator`, and
        ‖b‖ = 1. An x that would raise the distance is discarded. `half_step_problem` explains A and b.
    warm_start : bool, optional
        By default x is the correction to the previous iterate. False solves for the whole factor.
    precondition : bool or callable, optional
        By default the solver gets A times our right preconditioner, and with False the plain A. A function
        `precondition(A)` gets the plain A of each half-step, and returns a matrix or `LinearOperator` F, with
        an adjoint. The solver then gets AF, and x is F times its answer.
    inner_tol : float, optional
        LSMR and LSQR stop when ‖Aᴴ(b − Ax)‖ has fallen by this factor, and 0 is exact. The default is 0.1 for
        nearly square factors and 0.001 for tall ones.
    inner_residuals : bool, optional
        True records the residual norms of each iteration of LSMR or LSQR in `Step.inner_residuals`. That
        doubles the time of the inner solves.
    max_kernel_degree : int, optional
        For the kernel route. By default the degree rises while that pays, but a general kernel stays
        constant under method="kernel". With 0, `Result.kernel` is always constant.
    callback : callable, optional
        Gets each `Step` of each run, and ends the solve by returning True or raising `StopIteration`.
    progress : bool
        Show a line on standard error.
    memory_limit : int or str, optional
        Bytes, or a size such as "2GB". The default is what is free.
    threads : int, optional
        The default is `NUMBA_NUM_THREADS`, `OMP_NUM_THREADS` or all cores. While a solve runs, the process's
        BLAS threads are limited too.
    norm : float or pair of floats, optional
        ‖K‖, which also declares P skew, or the pair (‖K‖, ‖P − K‖). It saves LinearOperators m products.
    checkpoint : path, optional
        A file to which the state is written, and from which a rerun resumes.
    checkpoint_interval : float
        The seconds between those writes.
    client : distributed.Client, optional
        Its workers make the products.

    Raises
    ------
    InputError
        If a coefficient or a keyword cannot be used, or the named method cannot answer. For an argument of
        the wrong type it is a `TypeError` too.
    MemoryLimitError
        If no route fits in `memory_limit`.

    Warns
    -----
    ConvergenceWarning
        If the solve was cut off, unless by the callback.
    InputWarning
        If a keyword for ALS was passed, and no step used it; or if a checkpoint could not be written.

    Examples
    --------
    >>> J = np.array([[0, 1], [-1, 0]])
    >>> result = nearest([np.kron(np.diag([5, 1]), J), np.kron(np.diag([5, 1]), J)], rank=2)
    >>> round(result.distance, 10)
    2.0
    """
    keywords = dict(locals())
    return _answer(keywords.pop("P"), even_rank(keywords.pop("rank")), keywords, structure="skew")


def distance_to_singularity(
    P: Any,
    *,
    structure: Literal["skew", "general"] | None = None,
    fixed: int | Iterable[int] | None = None,
    weights: Iterable[float] | Literal["relative"] | None = None,
    **options: Any,
) -> Result:
    """The singular S(λ), with det S(λ) = 0 for all λ, that is nearest to P.

    It minimizes Σ wₖ²‖Pₖ − Sₖ‖² over the polynomials of P's grade. Up to some thousand rows Newton's method
    finds a local minimum. Past that the answer has a kernel of low degree, and may be further from the least
    distance. `lower_bound` gives the other end of the bracket. The distance depends on the units of P; to
    learn whether P is singular, ask `diagnose`.

    Parameters
    ----------
    P : sequence of matrices
        As for `nearest`.
    structure : {"skew", "general"}, optional
        "skew", the default, keeps S skew-symmetric, so all of P's symmetric part counts towards the distance.
        "general" allows any singular S, and is the question to ask of a model that is not skew.
    fixed : int or sequence of int, optional
        The powers k whose Pₖ may not change.
    weights : sequence of float or "relative", optional
        The wₖ, which are 1 by default. "relative" takes wₖ = 1/‖Pₖ‖, and fixes the coefficients that are
        zero.
    **options
        The keywords of `nearest`. For the general structure `norm` is ‖P‖.

    Returns
    -------
    Result
        `polynomial` is S, `perturbation` the change, and `distance` the weighted distance. `leading_rows`,
        `leading_columns` and `leading_entries` say where the change falls.

    Raises
    ------
    InputError
        As for `nearest`, and also if the fixed coefficients let no singular polynomial be reached.

    Warns
    -----
    InputWarning
        If no structure is given and the symmetric part is over 1% of ‖P‖.

    Examples
    --------
    >>> P = [np.diag([3.0, 1.0]), np.diag([4.0, 0.0])]
    >>> round(distance_to_singularity(P, structure="general").distance, 10)
    1.0
    """
    call = inspect.signature(nearest).bind(P, 0, **options)
    call.apply_defaults()
    return _answer(P, None, call.kwargs, structure, weights, fixed)


def _answer(
    P: Any,
    rank: int | None,
    keywords: dict[str, Any],
    structure: str | None,
    weights: Any = None,
    fixed: Any = None,
) -> Result:
    """`keywords` are all those of `nearest`. Without a rank, S is to be singular."""
    began = time.perf_counter()
    options, oversight = checked_options(keywords), checked_oversight(keywords)
    threads = None if keywords["threads"] is None else whole_number("threads", keywords["threads"], 1)
    with use_threads(threads), opened(P, **keywords, structure=structure) as K:
        if keywords["memory_limit"] is None:  # K has taken its share
            options = replace(options, memory_limit=resolve_limit(None))
        if rank is None:
            rank = K.input_size - 1
        question = pose(K, rank, field=keywords["field"], weights=weights, fixed=fixed)
        if structure is None:
            warn_of_discarded_part(K, "the answer is the nearest singular")
        options = replace(options, start=checked_start(options.start, question))
        use = OptionUse(options.als_keywords)
        conclusion = solve(question, options, Supervisor(question, use.watching(oversight), began))
        result = result_from(question, conclusion, began)
    if question.rank:  # rank 0 needs no solver, and opens many a `distance_curve`
        use.warn_of_unused(conclusion.outcome)
    if not result.converged and conclusion.stop is not Stop.CALLBACK:
        warn(
            f"not converged: {result.stop_reason}. S is valid, but a nearer one may exist",
            ConvergenceWarning,
        )
    return result
