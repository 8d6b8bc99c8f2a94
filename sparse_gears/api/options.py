"""Checks of the keywords of `nearest`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..core.options import Options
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
    "inner_residuals": False,
    "stopping": "window",
}


def checked_options(keywords: Mapping[str, Any]) -> Options:
    passed = {name: keywords[name] for name in _ALS_DEFAULTS if keywords[name] is not None}
    given: dict[str, Any] = {**keywords, **_ALS_DEFAULTS, **passed}
    if not callable(given["solver"]):
        one_of("solver", given["solver"], ("lsmr", "lsqr"), " or a function solver(A, b)")
    precondition = given["precondition"]
    if not callable(precondition) and not isinstance(precondition, bool | np.bool_):
        raise InputTypeError(
            f"precondition must be True or False, or a function precondition(A), not {precondition!r}"
        )
    if isinstance(precondition, LinearOperator):  # which is callable, but fits one half-step at most
        raise InputTypeError("precondition must be a function that builds the operator for each new A")
    inner_residuals = flag("inner_residuals", given["inner_residuals"])
    if inner_residuals and callable(given["solver"]):
        raise InputError(
            "inner_residuals=True needs solver='lsmr' or 'lsqr'; your own solver can keep its own"
        )
    start = "spectral" if given["start"] is None else given["start"]
    if isinstance(start, str):
        one_of("start", start, ("spectral", "random"), ", a factor U, a pair (U, V) or a result")

    def count(name: str, least: int) -> int | None:
        return None if given[name] is None else whole_number(name, given[name], least)

    def tolerance(name: str) -> float | None:
        return None if given[name] is None else non_negative(name, given[name], below=1)

    return Options(
        method=one_of("method", given["method"], ("auto", *METHODS)),
        tol=tolerance("tol"),
        max_iter=count("max_iter", 1),
        n_starts=count("n_starts", 1),
        start=start,
        rng=random_generator(given["rng"]),
        memory_limit=resolve_limit(given["memory_limit"]),
        client=given["client"],
        solver=given["solver"],
        accelerate=flag("accelerate", given["accelerate"]),
        warm_start=flag("warm_start", given["warm_start"]),
        precondition=precondition if callable(precondition) else bool(precondition),
        inner_tol=tolerance("inner_tol"),
        inner_residuals=inner_residuals,
        stopping=one_of("stopping", given["stopping"], ("window", "paper")),
        als_keywords=tuple(passed),
        max_kernel_degree=count("max_kernel_degree", 0),
    )


def checked_time_limit(time_limit: Any) -> float:
    return math.inf if time_limit is None else non_negative("time_limit", time_limit)


def require_skew(structure: Any) -> None:
    """For the functions that take any rank."""
    if structure is not None and not (isinstance(structure, str) and structure == "skew"):
        raise InputError(
            f"only structure='skew' is served at every rank, not {structure!r}; "
            "distance_to_singularity (sparse-gears singular) serves the other structures"
        )


def asks_for_factors(options: Options) -> bool:
    """Whether the caller has named a method, a keyword or a start that exists only for S = U∧V."""
    starts_from_factors = not isinstance(options.start, str | Result)
    return options.method in ("gears", "gears-svd") or bool(options.als_keywords) or starts_from_factors
