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
    """If GEARS is to start from a skew result that has no factors, they are computed here."""
    earlier: Any = options.start
    start = checked_start(earlier, problem)
    is_for_gears = options.method in ("gears", "gears-svd") or options.als_keywords
    if is_for_gears and isinstance(earlier, Result) and earlier.structure == "skew" and earlier.U is None:
        assert isinstance(start, Guess)
        factors = factors_near(earlier.polynomial, earlier.rank, earlier.skew_distance, options.memory_limit)
        if factors:
            start = replace(start, U=factors.U, V=factors.V)
    return replace(options, start=start)


def checked_start(start: Any, problem: Problem) -> Guess | str:
    if isinstance(start, str):
        return start
    if isinstance(start, Result):
        return _from_result(start, problem)
    if isinstance(start, tuple) and len(start) == 2:
        return Guess(factor_array("the start's U", start[0]), factor_array("the start's V", start[1]))
    return Guess(factor_array("the start's U", start))


def _from_result(earlier: Result, problem: Problem) -> Guess:
    if earlier.size != problem.size or earlier.degree > problem.degree:
        raise InputError(
            f"the start is a result of size {earlier.size} and degree {earlier.degree}, "
            f"and P has size {problem.size} and degree {problem.degree}"
        )
    U, V = (earlier.U, earlier.V) if earlier.U is not None and earlier.U.size else (None, None)
    is_same = (earlier.rank, earlier.structure) == (problem.rank, problem.structure)
    return Guess(U, V, earlier.kernel if is_same else None, earlier.polynomial, earlier.rank)
