"""Checks of the keywords of `nearest`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..core.options import LeastSquares, Options, PreconditionerMaker
from ..driver.choice import METHODS
from ..runtime.errors import InputError, InputTypeError
from ..runtime.memory import resolve_limit
from .checks import flag, non_negative, one_of, random_generator, whole_number
from .result import Result

# `nearest` has None for these, so that it can tell a caller who passes one, and so asks for ALS.
_ALS_DEFAULTS = {
    "solver": "lsmr",
    "accelerate": True,
    "warm_start": True,
    "precondition": True,
    "inner_tol": None,
    "inner_max_iter": None,
    "inner_residuals": False,
    "stopping": "window",
}
_PAPER_DEFAULTS = {
    "start": "random",
    "accelerate": False,
    "warm_start": False,
    "precondition": False,
    "inner_tol": 0,
    "stopping": "paper",
}
_OF_LSMR_AND_LSQR = "inner_tol", "inner_max_iter", "inner_residuals"


def checked_options(keywords: Mapping[str, Any]) -> Options:
    method = one_of("method", keywords["method"], ("auto", *METHODS, "paper"))
    defaults = {"start": "spectral", **_ALS_DEFAULTS, **(_PAPER_DEFAULTS if method == "paper" else {})}
    passed = {name: keywords[name] for name in defaults if keywords[name] is not None}
    given: dict[str, Any] = {**keywords, **defaults, **passed}
    if isinstance(given["start"], str):
        one_of("start", given["start"], ("spectral", "random"), ", a factor U, a pair (U, V) or a result")

    def count(name: str, least: int) -> int | None:
        return None if given[name] is None else whole_number(name, given[name], least)

    def tolerance(name: str) -> float | None:
        return None if given[name] is None else non_negative(name, given[name], below=1)

    return Options(
        method="gears" if method == "paper" else method,
        tol=tolerance("tol"),
        max_iter=count("max_iter", 1),
        n_starts=count("n_starts", 1),
        start=given["start"],
        rng=random_generator(given["rng"]),
        memory_limit=resolve_limit(given["memory_limit"]),
        client=given["client"],
        solver=_checked_solver(given["solver"], passed),
        accelerate=flag("accelerate", given["accelerate"]),
        warm_start=flag("warm_start", given["warm_start"]),
        precondition=_checked_precondition(given["precondition"]),
        inner_tol=tolerance("inner_tol"),
        inner_max_iter=count("inner_max_iter", 1),
        inner_residuals=flag("inner_residuals", given["inner_residuals"]),
        stopping=one_of("stopping", given["stopping"], ("window", "paper")),
        als_keywords=tuple(name for name in passed if name in _ALS_DEFAULTS),
        max_kernel_degree=count("max_kernel_degree", 0),
        kernel_preconditioner=_checked_builder("kernel_preconditioner", given["kernel_preconditioner"]),
    )


def _checked_solver(solver: Any, passed: Mapping[str, Any]) -> str | LeastSquares:
    if not callable(solver):
        return one_of("solver", solver, ("lsmr", "lsqr"), " or a function solver(A, b)")
    for name in _OF_LSMR_AND_LSQR:
        if passed.get(name, False) is not False:
            raise InputError(f"{name} needs solver='lsmr' or 'lsqr'; it cannot reach a solver of your own")
    return solver


def _checked_precondition(precondition: Any) -> bool | PreconditionerMaker:
    if isinstance(precondition, bool | np.bool_):
        return bool(precondition)
    if not callable(precondition):
        raise InputTypeError(
            f"precondition must be True or False, or a function precondition(A), not {precondition!r}"
        )
    return _checked_builder("precondition", precondition)


def _checked_builder(name: str, build: Any) -> Any:
    """A `LinearOperator` is callable too, but it would fit one matrix at most."""
    if isinstance(build, LinearOperator) or not (build is None or callable(build)):
        raise InputTypeError(f"{name} must be a function that builds the operator for each new A")
    return build


def checked_time_limit(time_limit: Any) -> float:
    return math.inf if time_limit is None else non_negative("time_limit", time_limit)


def require_any_rank(structure: Any, weights: Any = None) -> None:
    """Refuse what only `distance_to_singularity` serves."""
    if structure is not None and not (isinstance(structure, str) and structure in ("skew", "general")):
        raise InputError(
            f"only structure='skew' and 'general' are served at every rank, not {structure!r}; "
            "distance_to_singularity (sparse-gears singular) serves the other structures"
        )
    if isinstance(weights, str) and weights == "entrywise":
        raise InputError(
            "weights='entrywise' is served by distance_to_singularity (sparse-gears singular) alone; "
            "at every rank there are 'relative' and a number for each coefficient"
        )


def asks_for_skew(options: Options, asks_singularity: bool) -> bool:
    """Whether the caller has named a method, a keyword or a start that exists only for a skew S."""
    if options.method in ("gears", "gears-svd") or options.inner_keywords:
        return True
    # The nearest general singular S is not found by ALS, and has no factors.
    asks_for_als = bool(options.als_keywords) or not isinstance(options.start, str | Result)
    return asks_singularity and asks_for_als
