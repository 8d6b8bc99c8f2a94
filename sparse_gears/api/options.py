"""Checks of the keywords of `nearest`."""

from dataclasses import replace
from typing import Any

from ..runtime.errors import InputTypeError
from ..solvers.options import Options
from .checks import flag, non_negative, one_of, whole_number
from .planning import METHODS
from .supervision import Oversight


def checked_options(options: Options) -> Options:
    one_of("method", options.method, METHODS)
    one_of("stopping", options.stopping, ("window", "paper"))
    if not callable(options.solver):
        one_of("solver", options.solver, ("lsmr", "lsqr"), " or a function solver(A, b)")
    if isinstance(options.start, str):
        one_of("start", options.start, ("spectral", "random"), ", a factor U, a pair (U, V) or a result")
    for name in "accelerate", "warm_start", "precondition":
        flag(name, getattr(options, name))
    for name in "tol", "inner_tol":
        if (value := getattr(options, name)) is not None:
            non_negative(name, value, below=1)
    counts: dict[str, Any] = {
        name: whole_number(name, value, least)
        for name, least in (("max_iter", 1), ("n_starts", 1), ("max_kernel_degree", 0))
        if (value := getattr(options, name)) is not None
    }
    return replace(options, **counts)


def checked_oversight(oversight: Oversight) -> Oversight:
    if oversight.callback is not None and not callable(oversight.callback):
        raise InputTypeError(f"callback must be a function of one step, not {oversight.callback!r}")
    flag("progress", oversight.progress)
    non_negative("checkpoint_interval", oversight.checkpoint_interval)
    if oversight.time_limit is not None:
        non_negative("time_limit", oversight.time_limit)
    return oversight
