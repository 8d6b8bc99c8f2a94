"""Degree continuation: kernels of ever higher degree, until they stop coming nearer."""

from collections.abc import Sequence

from ...core.solution import AT_ROUNDING
from .best import BestKernel, Ending
from .memory import search_memory
from .search import KernelSearch
from .shape import MECHANISM_DEGREE, generic_degree, kernel_columns

_LEAST_GAIN = 1e-3  # of the misfit; a degree that gains less is idle


def raise_degree(
    searches: Sequence[KernelSearch], best: BestKernel, degree: int, highest: int | None, seconds: float
) -> Ending:
    """Begin at `degree`, and give each degree that many modelled seconds.

    Without a `highest` degree it ends when it stagnates, or when all degrees together have taken `seconds`.
    With one it goes that far, but a first answer still ends when it stagnates.
    """
    problem, generic = best.problem, generic_degree(best.problem)
    last = generic if highest is None else min(generic, highest)
    spent = idle_seconds = 0.0

    while degree <= last:
        if not _fits_in_memory(best, degree):
            return Ending(f"a kernel of degree {degree} would not fit in memory", True)
        allowed = [search for search in searches if search.allows(degree)]
        if not allowed and degree > problem.degree:  # Higher degrees are confined just as this one is.
            return Ending("the fixed coefficients allow no kernel of higher degree", True)

        before = best.to_beat
        for search in allowed:
            taken = search.try_degree(degree, seconds / len(allowed))
            spent, idle_seconds = spent + taken, idle_seconds + taken
            best.report()
            if best.is_at_rounding:
                return Ending(AT_ROUNDING, True)
        has_gained = best.to_beat < (1 - _LEAST_GAIN) * before
        if has_gained:
            idle_seconds = 0.0

        if degree == last:
            break
        if degree >= MECHANISM_DEGREE:
            may_stagnate = highest is None or best.is_first_answer
            if may_stagnate and idle_seconds > searches[0].IDLE_SECONDS:
                return Ending(f"raising the kernel's degree to {degree} gained nothing more", True)
            if highest is None and spent > seconds and best.candidate:
                # The nearest skew S mostly has the generic degree, so a gain is not expected to be the last.
                is_cut_short = problem.structure == "skew" and has_gained
                note = f"the budget ended at degree {degree}, and max_kernel_degree would try further"
                return Ending(note, not is_cut_short)
        # The degree grows by a quarter, so that the work is a geometric series.
        degree = min(degree + max(1, degree // 4), last)

    if last == generic:
        return Ending("a kernel of higher degree cannot be nearer", True)
    if last > 0 and best.candidate and best.candidate.degree == 0:
        return Ending(f"no kernel up to degree {last} came nearer than a constant one", True)
    return Ending(f"the kernel's degree was limited to {last}", True)


def _fits_in_memory(best: BestKernel, degree: int) -> bool:
    """Half of the memory is left to the preconditioners and to L-BFGS. A sparse search sees to its own."""
    problem = best.problem
    if problem.changes:
        return True
    return 2 * search_memory(problem, (degree + 1) * kernel_columns(problem)) <= best.budget.memory_limit
