"""A start that the user gives: a name, a factor U, a pair (U, V), or an earlier result."""

from typing import Any

from ..runtime.errors import InputError
from ..solvers.options import Start
from ..solvers.question import Question
from .checks import factor_array
from .result import Result


def checked_start(start: Any, question: Question) -> Start | str:
    if isinstance(start, str):
        return start
    if isinstance(start, Result):
        return _from_result(start, question)
    if isinstance(start, tuple) and len(start) == 2:
        return Start(factor_array("the start's U", start[0]), factor_array("the start's V", start[1]))
    return Start(factor_array("the start's U", start))


def _from_result(earlier: Result, question: Question) -> Start:
    if earlier.size != question.size or earlier.degree > question.degree:
        raise InputError(
            f"the start is a result of size {earlier.size} and degree {earlier.degree}, "
            f"and P has size {question.size} and degree {question.degree}"
        )
    U, V = (earlier.U, earlier.V) if earlier.U is not None and earlier.U.size else (None, None)
    is_same = (earlier.rank, earlier.structure) == (question.rank, question.structure)
    return Start(U, V, earlier.kernel if is_same else None, earlier.polynomial, earlier.rank)
