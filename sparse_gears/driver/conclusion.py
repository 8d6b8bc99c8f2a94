"""Why a solve has ended, as a `Stop` and in words."""

import math
from typing import NamedTuple

from ..core.budget import Budget, Stop
from ..core.solution import Solution
from ..runtime.errors import InputError
from .incumbent import Incumbent

_NOTABLE_GAP = 0.05  # of the distance; a lower bound that is this near is worth a word


class Conclusion(NamedTuple):
    solution: Solution
    stop: Stop
    reason: str
    """The same in words."""
    is_global: bool
    margin: float | None = None


def conclusion_for(best: Incumbent, budget: Budget, remarks: list[str]) -> Conclusion:
    """`remarks` tell what became of the other methods. Raises if there is no answer."""
    solution = best.solution
    if solution is None:
        raise budget.error or InputError(_why_no_answer(best, budget))
    if best.is_global and budget.stop in (None, Stop.TIME_LIMIT):
        stop, reason = Stop.PROOF, "a lower bound meets the distance, so the minimum is global"
    elif budget.stop not in (None, Stop.EFFORT):
        stop, reason = budget.stop, _cut_off_words(budget)
    else:
        stop = Stop.TOLERANCE if solution.converged and not budget.stop else Stop.EFFORT
        clauses = [solution.note, *remarks]
        gap = max(0.0, 1 - math.sqrt(best.least.estimated / (best.misfit or math.inf)))
        if gap <= _NOTABLE_GAP and not best.is_confirmed:
            clauses.append(f"a lower bound is within {100 * gap:.2g}%")
        reason = "; ".join(dict.fromkeys(clauses))
    return Conclusion(solution, stop, reason + solution.remark, best.is_global)


def _cut_off_words(budget: Budget) -> str:
    match budget.stop:
        case Stop.TIME_LIMIT:
            return f"reached the time limit of {budget.time_limit:g} s"
        case Stop.CALLBACK:
            return "stopped by the callback"
        case Stop.INTERRUPT:
            return "interrupted by Ctrl-C or a signal"
        case _:
            return f"ended by {type(budget.error).__name__}: {budget.error}"


def _why_no_answer(best: Incumbent, budget: Budget) -> str:
    problem = best.problem
    if budget.stop:
        return f"no singular polynomial had been found when the solve ended: {_cut_off_words(budget)}"
    if problem.changes:
        return "found no singular polynomial that the allowed changes reach"
    if problem.has_fixed:
        fixed = f"fixed={list(problem.fixed_powers)}"
        return f"no singular polynomial was found from any start; with {fixed} there may be none"
    return "no singular polynomial was found from any start"
