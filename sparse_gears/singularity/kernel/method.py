"""The kernel route, as the driver calls it."""

import math
from collections.abc import Callable, Sequence
from functools import cache

from ...bounds.gain import least_misfit, misfit_worth_seeking
from ...core.budget import Budget, Stop
from ...core.method import Cost, Start
from ...core.options import Guess, Options
from ...core.problem import Problem
from ...core.solution import AT_ROUNDING, LeastMisfit, Solution
from ...linalg.cost import CALL_SECONDS
from ...linalg.least_singular import eigh_seconds
from ...runtime.errors import InputError
from ...runtime.threads import blas_threads
from ...spectrum.side import product_seconds
from .best import BestKernel, Ending
from .constant import LeastEigenvectors, is_eigenvector
from .continuation import raise_degree
from .dense.search import MOST_STEPS, DenseKernelSearch, step_seconds
from .given import take_given_kernels
from .memory import decomposition_memory, is_dense_problem, search_memory, window_memory
from .null_spaces import FixedNullSpaces
from .search import KernelSearch
from .shape import MECHANISM_DEGREE, distinct_sides, generic_degree, kernel_columns, sides_of
from .sparse.search import SparseKernelSearch

NAME, TITLE = "kernel", "the kernel route"

_SECONDS = 30
"""Modelled, for the three lowest degrees together. Nobody expects a large model to take less."""

# Steps of LOBPCG. Multigrid takes some forty, and a factorization about as long. A mesh that is not in
# memory gets neither.
_STEPS_IN_MEMORY, _STEPS_ELSEWHERE = 80, 1000
_CONSTANT = "the best constant kernel was found"


def objection(problem: Problem, options: Options) -> str:
    if isinstance(options.start, Guess) and options.start.polynomial is None:
        return "it starts from an earlier result, not from factors"
    return ""


def cost(problem: Problem, options: Options) -> Cost:
    if problem.changes:
        return Cost(_SECONDS / 2, window_memory(problem))
    K, size, columns = problem.K, problem.size, kernel_columns(problem)
    is_in_memory = problem.K.matrices() is not None
    step, memory = step_seconds(problem, degree=0), search_memory(problem, columns)
    if is_dense_problem(size, columns):
        decomposition = eigh_seconds((K.degree + 1) * size, size, K.dtype)
        seconds = product_seconds(K, size, K.dtype) + decomposition + 6 * CALL_SECONDS
        memory += decomposition_memory(problem)
    else:
        seconds = step * (_STEPS_IN_MEMORY if is_in_memory else _STEPS_ELSEWHERE)
    seconds *= len(sides_of(problem))
    if not is_eigenvector(problem):
        seconds += _STEPS_IN_MEMORY * step
    seconds += min(_SECONDS / 2, _highest_degree(problem, options) * MOST_STEPS * step)

    # Entries in memory are copied with their weights, and transposed for the left side.
    entries = K.entry_count * (K.dtype.itemsize + 4) if is_in_memory else 0
    if problem.weights is not None:
        memory += entries
    if not problem.mirror:
        memory += entries
    return Cost(seconds, memory)


def solve(problem: Problem, options: Options, budget: Budget, start: Start) -> Solution | None:
    incumbent = start.incumbent.misfit.value if start.incumbent else math.inf
    best = BestKernel(problem, budget, incumbent, options.max_iter)
    ending = Ending("the search was still going on", False)
    with blas_threads(1):
        with budget.until_stopped():
            if problem.changes:
                ending = _with_sparse_changes(problem, options, start, best)
            else:
                ending = _with_dense_changes(problem, options, start, best)
        if budget.stop is Stop.EFFORT:
            ending = Ending(f"reached max_iter = {options.max_iter}", False)
        if best.candidate:
            return best.solution(best.candidate, ending)

    is_last_hope = start.incumbent is None and not best.is_first_answer and not budget.stop
    if is_last_hope and problem.fixed_powers and not problem.changes:
        kind = "constant kernel" if options.max_kernel_degree == 0 else "kernel of low degree"
        raise InputError(
            f"the kernel route cannot answer this: with fixed={list(problem.fixed_powers)} "
            f"it found no {kind} that those coefficients allow"
        )
    return None


def _with_dense_changes(problem: Problem, options: Options, start: Start, best: BestKernel) -> Ending:
    """Constant kernels, then low degrees in windows, then ever higher degrees in all of P."""
    sides, null_spaces = (
        distinct_sides(problem, options.rng),
        FixedNullSpaces(problem, best.budget, options.rng),
    )
    searches = [DenseKernelSearch(best, side, null_spaces, options) for side in sides]
    take_given_kernels(searches, best, options, start)
    seconds = _seconds_for_each_degree(problem, best.budget)
    done = _degree_of_first_answer(start.incumbent, options)

    @cache
    def misfit_after_windows() -> float:
        """They are searched once: when a constant kernel is slow to converge, or else after it."""
        if not done:
            for search in searches:
                search.try_windows(min(_highest_degree(problem, options), MECHANISM_DEGREE))
        return best.to_beat

    has_converged = done is not None or _try_constants(searches, best, options, seconds, misfit_after_windows)
    if best.is_at_rounding:
        return Ending(AT_ROUNDING, True)
    misfit_after_windows()
    if not has_converged:
        return Ending("the constant kernel had not converged when its budget of steps ran out", False)

    ending = _raise_degree_if_worthwhile(searches, best, options, start, seconds)
    if best.candidate and best.candidate.degree > 0 and not best.is_first_answer:
        return _refined(searches, best, options.tolerance, seconds, ending)
    return ending


def _try_constants(
    searches: Sequence[DenseKernelSearch],
    best: BestKernel,
    options: Options,
    seconds: float,
    to_beat: Callable[[], float],
) -> bool:
    """Return whether those of all sides converged."""
    eigenvectors, has_converged = LeastEigenvectors(best, to_beat, options), True
    for search in searches:
        if not best.is_at_rounding:
            has_converged &= search.try_constant(eigenvectors, seconds)
    return has_converged


def _raise_degree_if_worthwhile(
    searches: Sequence[KernelSearch], best: BestKernel, options: Options, start: Start, seconds: float
) -> Ending:
    problem, done = best.problem, _degree_of_first_answer(start.incumbent, options) or 0
    if _highest_degree(problem, options) == 0:
        return Ending(_CONSTANT, True)
    if best.candidate is None or options.max_kernel_degree is not None:
        return raise_degree(searches, best, done + 1, options.max_kernel_degree, seconds)
    if 0 < done <= MECHANISM_DEGREE:  # The first answer went on past its degree, and stagnated.
        return Ending(f"raising the kernel's degree past {done} gained nothing more", True)

    # From a few 10⁵ sparse rows, even the hundred steps of degree 1 are too expensive. But with a fixed
    # coefficient or a mirror, a constant kernel is often many times too far to be left as it is.
    found = "a local minimum was found" if best.candidate.degree > 0 else _CONSTANT
    degree_one_seconds = 100 * len(sides_of(problem)) * step_seconds(problem, degree=1)
    may_be_left = best.candidate.degree > 0 or not (problem.fixed_powers or problem.mirror)
    if degree_one_seconds > seconds and may_be_left:
        return Ending(f"{found}, and max_kernel_degree would try higher degrees in all of P", True)

    # A small input stagnates long before its budget ends, after some twenty times the work of degree 1. For a
    # large one, degree 1 alone takes longer than the budget.
    expected_seconds = min(max(seconds, degree_one_seconds), 20 * degree_one_seconds)
    goal = misfit_worth_seeking(best.to_beat, expected_seconds)
    least = start.incumbent.least if start.incumbent else LeastMisfit()
    if least.estimated == 0:
        least = least_misfit(problem, goal, best.budget.share(expected_seconds / 2))
    if least.estimated >= goal:
        return Ending(found, True, least)
    return raise_degree(searches, best, done + 1, None, seconds)._replace(least=least)


def _with_sparse_changes(problem: Problem, options: Options, start: Start, best: BestKernel) -> Ending:
    """Ever higher degrees from 0, each in windows and in all of P."""
    searches = [SparseKernelSearch(best, side, options) for side in sides_of(problem)]
    take_given_kernels(searches, best, options, start)
    seconds = _seconds_for_each_degree(problem, best.budget)
    ending = raise_degree(searches, best, 0, options.max_kernel_degree, seconds)
    if best.is_first_answer:
        return ending
    too_expensive = searches[0].too_expensive_degree
    if too_expensive <= MECHANISM_DEGREE:
        where = f" past degree {too_expensive - 1}" if too_expensive > 0 else ""
        ending = ending._replace(note=f"{ending.note}; no descent in all of P was affordable{where}")
    return _refined(searches, best, options.tolerance, seconds, ending)


def _refined(
    searches: Sequence[KernelSearch], best: BestKernel, tol: float, seconds: float, ending: Ending
) -> Ending:
    """Degrees are compared roughly, so the best kernel is taken to the caller's tolerance last."""
    if best.candidate is None or best.is_at_rounding:
        return ending
    (search,) = [search for search in searches if search.side == best.candidate.side]
    has_converged = search.refine(tol, seconds / 2)
    best.report()
    if has_converged or best.is_at_rounding:
        return ending
    note = f"{ending.note}; the kernel was still improving when its budget ran out"
    return ending._replace(note=note, converged=False)


def _highest_degree(problem: Problem, options: Options) -> int:
    asked = options.max_kernel_degree
    return generic_degree(problem) if asked is None else min(asked, generic_degree(problem))


def _seconds_for_each_degree(problem: Problem, budget: Budget) -> float:
    """A constant matrix has only degree 0, which then gets all."""
    return min(budget.allowance, _SECONDS) / min(generic_degree(problem) + 1, MECHANISM_DEGREE + 1)


def _degree_of_first_answer(incumbent: Solution | None, options: Options) -> int | None:
    """If the incumbent is this route's own, the degrees up to that of its kernel need not be tried again.

    But a first answer ignores `n_starts`.
    """
    if incumbent is None or not incumbent.converged or options.n_starts is not None:
        return None
    return incumbent.kernel_degree
