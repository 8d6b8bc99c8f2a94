"""`nearest` and `distance_to_singularity`."""

import inspect
import math
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from ..runtime.errors import ConvergenceWarning, warn
from ..runtime.memory import MemoryLimit, resolve_limit
from ..runtime.threads import use_threads
from ..runtime.types import FilePath
from ..solvers.monitor import CALLBACK_STOP, Step
from ..solvers.options import LeastSquares
from .checks import even_rank, whole_number
from .options import checked_options, checked_oversight
from .posing import opened, pose
from .reporting import result_from
from .result import Result
from .solving import solve
from .summary import percent
from .supervision import Supervisor
from .user_start import checked_start

_NOTABLE_SYMMETRY = 0.01  # of ‖P‖; less may be noise on a model that is meant to be skew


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
    precondition: bool | None = None,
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

    P(λ) = P₀ + λP₁ + … + λᵈP_d has *grade* d, also if P_d is zero, and ‖P‖² = Σ ‖Pₖ‖² in the Frobenius norm.
    The problem is not convex: the answer is the best local minimum found, and `lower_bound` limits how much
    nearer another S can be.

    Parameters
    ----------
    P
        The coefficients in ascending powers (sparse, dense, LinearOperators, memory-mapped or Dask
        arrays), an array `(d+1, m, m)`, one matrix, or what `load` returns. It is never modified.
    rank
        An odd rank rounds down, since that of a skew-symmetric matrix is even.
    method
        "auto" chooses among the others. "gears" is alternating least squares (ALS) with the paper's degrees
        of U and V, and with `accelerate=False` the paper's iteration. "gears-svd" keeps U constant. "newton"
        serves ranks from m − 6 up, on dense matrices. "kernel" serves ranks near m at any size, less well.
    field
        "complex" allows a complex S for a real P.
    tol
        A run has converged when it gains less than this share of the squared distance (default 1e-7).
    max_iter, time_limit
        Steps of each run, and seconds for the whole call. A solve that is cut off, also by Ctrl-C, returns
        its best S with `converged=False`, and gives a `ConvergenceWarning`.
    start
        "spectral", "random", a factor U, a pair (U, V) or an earlier result, also of another rank.
    n_starts, rng
        By default further starts follow while they are cheap. `rng` seeds them; None draws a fresh seed.
    accelerate, stopping
        For ALS. False is plain sweeps, and "paper" the paper's stopping rule in place of "window".
    solver, warm_start, precondition, inner_tol
        For ALS. Half-steps are solved by "lsmr" (the default), "lsqr" or a function `solver(A, b)`, from the
        last iterate and preconditioned unless False, until the gradient has fallen by `inner_tol`; 0 is
        exact. Passing any keyword for ALS keeps "auto" from Newton's method.
    max_kernel_degree
        For the kernel route. By default the degree rises while that pays.
    callback, progress
        `callback` gets each `Step`, and ends the solve by returning True. `progress` shows a line on stderr.
    memory_limit, threads
        Bytes or a size such as "2GB", and a count. The defaults are what is free.
    norm
        ‖K‖ for K = (P − Pᵀ)/2, or the pair (‖K‖, ‖P − K‖). It saves LinearOperators m products.
    checkpoint, checkpoint_interval
        A file to which the state is written every so many seconds, and from which a rerun resumes.
    client
        A `distributed.Client`, whose workers make the products.

    Returns
    -------
    Result
        S, its distance, and how it was found.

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
    distance. `lower_bound` gives the other end of the bracket.

    Parameters
    ----------
    P
        As for `nearest`.
    structure
        "skew", the default, keeps S skew-symmetric, so all of P's symmetric part counts towards the distance.
        "general" allows any singular S, and is the question to ask of a model that is not skew. If no
        structure is given and the symmetric part is over 1% of ‖P‖, an `InputWarning` says so.
    fixed
        The powers k whose Pₖ may not change.
    weights
        The wₖ, which are 1 by default. "relative" takes wₖ = 1/‖Pₖ‖, and fixes the coefficients that are
        zero.
    **options
        The keywords of `nearest`. For the general structure `norm` is ‖P‖.

    Returns
    -------
    Result
        `polynomial` is S, `perturbation` the change, and `distance` the weighted distance.

    Raises
    ------
    InputError
        Also if the fixed coefficients let no singular polynomial be reached.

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
            rank = (K.size if K.structure == "skew" else K.size // 2) - 1
        question = pose(K, rank, field=keywords["field"], weights=weights, fixed=fixed)
        if (
            structure is None
            and (share := K.symmetric_norm / (math.hypot(K.norm, K.symmetric_norm) or 1)) > _NOTABLE_SYMMETRY
        ):
            warn(
                f"the symmetric part of P, {percent(share)} of its norm, is being discarded: the answer is "
                'the nearest singular skew-symmetric polynomial. Pass structure="general" (--structure '
                'general) for the nearest singular one of any kind, or "skew" if this is what you want'
            )
        options = replace(options, start=checked_start(options.start, question))
        outcome = solve(question, options, Supervisor(question, oversight, began))
        result = result_from(question, outcome, began)
    if not outcome.converged and not outcome.stop_reason.startswith(CALLBACK_STOP):
        warn(
            f"not converged: {outcome.stop_reason}. S is valid, but a nearer one may exist",
            ConvergenceWarning,
        )
    return result
