"""A start that the user gives: a name, a factor U, a pair (U, V), or an earlier result."""

from dataclasses import replace
from typing import Any

from ..core.options import Guess, Options
from ..core.problem import Problem
from ..runtime.errors import InputError
from ..singularity.newton.factors import factors_near
from .checks import factor_array
from .result import Result


def with_checked_start(options: Options, problem: Problem) -> Options:
    start: Any = options.start
    if isinstance(start, Result):
        start = _from_result(start, problem, options)
    elif isinstance(start, tuple) and len(start) == 2:
        start = Guess(factor_array("the start's U", start[0]), factor_array("the start's V", start[1]))
    elif not isinstance(start, str):
        start = Guess(factor_array("the start's U", start))
    return replace(options, start=start)


def _from_result(earlier: Result, problem: Problem, options: Options) -> Guess:
    if earlier.shape != problem.shape or earlier.degree > problem.degree:
        raise InputError(
            f"the start is a result of size {_size(earlier.shape)} and degree {earlier.degree}, "
            f"and P has size {_size(problem.shape)} and degree {problem.degree}"
        )
    U, V = (earlier.L, earlier.R) if problem.asks_product else (earlier.U, earlier.V)
    if U is None or not U.size:
        U = V = None
    is_for_gears = options.method in ("gears", "gears-svd") or options.als_keywords
    if is_for_gears and earlier.structure == problem.structure == "skew" and earlier.U is None:
        factors = factors_near(earlier.polynomial, earlier.rank, earlier.skew_distance, options.memory_limit)
        if factors:
            U, V = factors.U, factors.V
    is_same = (earlier.rank, earlier.structure) == (problem.rank, problem.structure)
    return Guess(U, V, earlier.kernel if is_same else None, earlier.polynomial, earlier.rank)


def _size(shape: tuple[int, int]) -> str:
    return "×".join(map(str, dict.fromkeys(shape)))
