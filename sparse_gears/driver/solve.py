"""The driver: it runs the methods that `choice.py` names, cheap ones first, and keeps the best answer.

1. Near full rank, the diagnosis says whether P is singular already.
2. There, a kernel of low degree gives a first answer, which later methods start from and fall back on.
3. The descents search among all S, unless a lower bound leaves them too little to gain.
4. Where no descent has converged to the best answer, the kernel route raises the kernel's degree.
"""

import math
from dataclasses import replace

from ..core.budget import Budget, Stop
from ..core.method import Method, Start
from ..core.options import Options
from ..core.problem import Problem
from ..core.solution import Solution
from ..io.checkpoint import Checkpoint
from ..singularity.kernel import method as kernel
from ..singularity.newton import method as newton
from .choice import LONGEST_DESCENT, can_run, left_out_for_memory, methods_for, saved_methods
from .conclusion import Conclusion, conclusion_for
from .exact import input_as_answer, without_iterating
from .incumbent import Incumbent
from .regularity import UNDECIDED, quick_margin, quick_verdict

_WIDEST_KERNEL = 8  # columns; with more, a constant kernel is no longer a cheap first answer
# Mechanisms and circuits have a nearest kernel of degree 1 or 2. Trying 3 as well tells them from the rest.
_LOW_DEGREE = 3
# In modelled seconds:
_QUICK_NEWTON = 0.25  # Under this, its many starts find what such a kernel would.
_LONG_NEWTON = 4.0  # Over this, it is seldom run behind such a kernel, which it mostly approaches from above.
_VERY_LONG_NEWTON = 30.0  # Over this, it never is.
_LEAST_FIRST_ANSWER = 1.0  # At a hundred rows, this allows every start of the kernel route.
_FIRST_ANSWER_SHARE = 0.05  # of the descent that follows, if that is more; on random input it is all lost
# Of that kernel's distance. A lower bound in this range leaves much to gain, such as a third on a beam. A
# lower one shows tiny singular values at every λ, where Newton's steps fail.
_PROMISING_BOUNDS = 0.01, 0.4


def solve(problem: Problem, options: Options, budget: Budget, checkpoint: Checkpoint) -> Conclusion:
    if exact := without_iterating(problem, budget):
        return Conclusion(exact, Stop.PROOF, exact.note, is_global=True)
    methods = methods_for(problem, options, budget.time_limit)
    saved = saved_methods(checkpoint, options)
    descents = [method for method in methods if method is not kernel]

    needs_als = bool(options.als_keywords) or problem.asks_product
    may_use_kernel = options.method in ("auto", "newton") and not needs_als
    is_near_full_rank = may_use_kernel and problem.size - problem.rank <= _WIDEST_KERNEL
    verdict = quick_verdict(problem, budget) if is_near_full_rank else UNDECIDED
    problem = replace(problem, is_regular=verdict.singular is False)
    best, remarks = Incumbent(problem, budget), []

    def run(method: Method, options: Options = options, seconds: float = math.inf) -> Solution | None:
        state = checkpoint.take(method.NAME)
        if budget.stop and state is None:
            return None
        with checkpoint.recording(method.NAME, budget.share(seconds)) as share:
            found = method.solve(problem, options, share, Start(best.solution, state))
        with budget.closing().until_stopped():
            best.offer(found)
        return found

    if is_near_full_rank and descents:
        first_options, seconds = _first_answer(problem, options, descents[0])
        if can_run(kernel, problem, first_options):
            run(kernel, first_options, seconds)
            budget.clear_failure()

    if verdict.singular and problem.asks_singularity:
        if not descents:
            run(kernel)  # A kernel shows where P is singular.
        exact = input_as_answer(problem, best.solution, verdict.reason, budget.memory_limit)
        return Conclusion(exact, Stop.PROOF, exact.note + exact.remark, is_global=True)

    for method in descents:
        seconds = method.cost(problem, options).seconds
        if budget.stop or best.is_final:
            break
        if options.method == "auto" and method is newton and _is_behind_kernel(best, seconds):
            remarks.append("Newton's method was left out, and method='newton' would try it")
        elif options.method != "auto" or best.can_improve(min(seconds, LONGEST_DESCENT)):
            # Where the kernel route can follow, only a time limit lets a descent go on for longer.
            is_bounded = kernel in methods and budget.time_limit == math.inf
            found = run(method, seconds=LONGEST_DESCENT if is_bounded else math.inf)
            if found is None or found.misfit.value > best.misfit:
                remarks.append(f"{method.TITLE} found nothing nearer")
            if options.max_iter and found and not found.converged:
                budget.end(Stop.EFFORT)
                remarks.append(found.note)

    if kernel in methods and not best.is_final:
        run(kernel)

    # A method that was left out this time may have saved a nearer S.
    for method in saved:
        if method.NAME in checkpoint.methods and can_run(method, problem, options):
            run(method)

    if options.method == "auto" and not problem.asks_product and not (budget.stop or best.is_final):
        for method in left_out_for_memory(problem, options, budget.time_limit):
            if best.can_improve(min(method.cost(problem, options).seconds, LONGEST_DESCENT)):
                budget.end(Stop.EFFORT)
                remarks.append(f"memory_limit left no room for {method.TITLE}")

    conclusion = conclusion_for(best, budget, remarks)
    return conclusion._replace(margin=quick_margin(problem, best.misfit, budget))


def _first_answer(problem: Problem, options: Options, descent: Method) -> tuple[Options, float]:
    """The options and modelled seconds of the kernel route before that descent."""
    seconds = descent.cost(problem, options).seconds
    # With fixed coefficients, every start of Newton's method can fail.
    needs_degrees = seconds >= _QUICK_NEWTON or problem.fixed_powers
    rises = problem.structure != "skew" and options.method == "auto" and needs_degrees and not problem.changes
    first = replace(
        options, start="spectral", n_starts=None, max_iter=None, max_kernel_degree=_LOW_DEGREE if rises else 0
    )
    return first, max(_LEAST_FIRST_ANSWER, _FIRST_ANSWER_SHARE * seconds)


def _is_behind_kernel(best: Incumbent, newton_seconds: float) -> bool:
    """Whether Newton is slow, and unlikely to beat a first answer that has stagnated at a low degree."""
    degree = best.solution.kernel_degree if best.solution else None
    if newton_seconds <= _LONG_NEWTON or degree is None or not 0 < degree < _LOW_DEGREE:
        return False
    if newton_seconds > _VERY_LONG_NEWTON or not best.can_improve(newton_seconds):
        return True
    lowest, highest = _PROMISING_BOUNDS
    return not lowest < math.sqrt(best.least.estimated / best.misfit) < highest
