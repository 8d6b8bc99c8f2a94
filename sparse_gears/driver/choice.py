"""Which methods can answer a problem, and which of them are worth their time.

Times are the methods' own models, so the choice is the same on any machine that has enough memory.
"""

import math
import sys
from dataclasses import replace
from typing import NoReturn

import numpy as np

from ..core.method import Method
from ..core.options import Options
from ..core.problem import Problem
from ..core.separable import dominant_combination
from ..gears import method as gears
from ..gears.general import method as product
from ..io.checkpoint import Checkpoint
from ..runtime.errors import InputError
from ..runtime.memory import format_bytes, require_memory
from ..singularity.kernel import method as kernel
from ..singularity.newton import method as newton

METHODS: dict[str, Method] = {"gears": gears, "gears-svd": gears, "kernel": kernel, "newton": newton}
"""By the value of `method=`."""

LONGEST_DESCENT = 800
"""Modelled seconds for a descent that the kernel route can stand in for: Newton's at 1,000 to 2,500 rows."""

_LONGEST_SPARSE_NEWTON = 10  # modelled seconds, if all entries are free; the kernel route then takes as long
_SLOW_GEARS = 300  # modelled seconds, which GEARS takes near full rank at about 400 rows and degree 2
_NEAR_FULL_RANK = 0.9  # of the size; only from here does GEARS need as many steps as its model says
# Rows from which Newton's method is faster than GEARS, by m − rank rounded up to an even number.
_NEWTON_FROM = {2: 12, 4: 64}
_GEARS_OPTIMISM = 10  # Its model is of one run on a random input; small or structured ones take longer.
_GEARS_FIRST_STEPS = 3  # Until it has taken these, GEARS trails the kernel route on any input.


def methods_for(problem: Problem, options: Options, time_limit: float) -> list[Method]:
    """The methods to try, in order. Raises InputError, with the cause, if none can answer."""
    if problem.asks_product:
        return [_product_method(problem, options)]
    if options.method != "auto":
        return [_named_method(problem, options)]
    if options.als_keywords and (objection := gears.objection(problem, options)):
        keyword = options.als_keywords[0]
        raise InputError(f"{keyword} is an option of ALS, which cannot answer this: {objection}")

    has_gears, has_newton = can_run(gears, problem, options), can_run(newton, problem, options)
    has_kernel = _suits_kernel(problem) and can_run(kernel, problem, options)
    if has_gears and not (has_kernel and _is_gears_slow(problem, options)):
        return [newton, gears] if has_newton and _is_newton_faster(problem, options) else [gears]
    if has_kernel and options.max_kernel_degree is not None:
        return [kernel]

    # A descent may take very long here. It is begun only if it would have an answer in time.
    wait = LONGEST_DESCENT if time_limit == math.inf else time_limit
    methods: list[Method] = []
    if has_newton:
        cost = newton.cost(problem, options)
        if cost.seconds <= _longest_newton(problem) and (cost.first_seconds <= wait or not has_kernel):
            methods.append(newton)
    if has_gears and _GEARS_FIRST_STEPS * gears.cost(problem, options).first_seconds <= wait:
        methods.append(gears)
    if has_kernel:
        methods.append(kernel)
    return methods or _refuse(problem, options)


def left_out_for_memory(problem: Problem, options: Options, time_limit: float) -> list[Method]:
    """The methods that `methods_for` would name under a higher `memory_limit`."""
    wanted = methods_for(problem, replace(options, memory_limit=sys.maxsize), time_limit)
    return [method for method in wanted if not can_run(method, problem, options)]


def saved_methods(checkpoint: Checkpoint, options: Options) -> list[Method]:
    """Those that have a state in the checkpoint. One that the named method would not run is refused."""
    saved: list[Method] = [
        method for method in (kernel, newton, gears, product) if method.NAME in checkpoint.methods
    ]
    for method in saved:
        is_first_answer = method is kernel and options.method == "newton"
        if options.method != "auto" and method is not METHODS[options.method] and not is_first_answer:
            raise checkpoint.refusal(f"it holds the work of {method.TITLE}, which method='auto' would resume")
    return saved


def can_run(method: Method, problem: Problem, options: Options) -> bool:
    if method.objection(problem, options):
        return False
    return method.cost(problem, options).memory <= options.memory_limit


def _suits_kernel(problem: Problem) -> bool:
    """A kernel of more columns than S has rank says little about S. But only it makes sparse changes."""
    return problem.changes is not None or problem.size - problem.rank - 1 <= problem.rank


def _longest_newton(problem: Problem) -> float:
    """In modelled seconds. The sparser a change is, the less Newton's method gains on the kernel route."""
    if problem.changes is None or problem.changes.is_full:
        return LONGEST_DESCENT
    fill = len(problem.changes.parameters) / ((problem.degree + 1) * problem.size**2)
    return _LONGEST_SPARSE_NEWTON * fill


def _is_gears_slow(problem: Problem, options: Options) -> bool:
    is_near_full_rank = problem.rank >= _NEAR_FULL_RANK * problem.size
    return is_near_full_rank and gears.cost(problem, options).seconds > _SLOW_GEARS


def _is_newton_faster(problem: Problem, options: Options) -> bool:
    """Than GEARS, for a skew S."""
    nullity = 2 * math.ceil((problem.size - problem.rank) / 2)
    if options.client is not None or problem.size < _NEWTON_FROM.get(nullity, math.inf):
        return False
    if newton.cost(problem, options).seconds > _GEARS_OPTIMISM * gears.cost(problem, options).seconds:
        return False
    # For K = p(λ)K₀, GEARS finds the global minimum in one sweep. The probes leave the caller's rng alone.
    return not dominant_combination(problem.K, np.random.default_rng(0), problem.dtype).is_separable


def _product_method(problem: Problem, options: Options) -> Method:
    if objection := product.objection(problem, options):
        raise InputError(f"for a general S of {problem}, {objection}")
    advice = "lower the rank, or raise memory_limit"
    require_memory(product.cost(problem, options).memory, options.memory_limit, str(problem), advice)
    return product


def _named_method(problem: Problem, options: Options) -> Method:
    method = METHODS[options.method]
    if objection := method.objection(problem, options):
        raise InputError(f"method={options.method!r} cannot answer this: {objection}")
    memory = method.cost(problem, options).memory
    if memory > options.memory_limit:
        if method is kernel:
            advice = "the kernel route suits ranks near the size"
        elif can_run(kernel, problem, options):
            advice = "method='kernel' would fit"
        else:
            advice = "lower the rank, or raise memory_limit"
        require_memory(memory, options.memory_limit, str(problem), advice)
    return method


def _refuse(problem: Problem, options: Options) -> NoReturn:
    """Name what stands in the way of the methods that would have been quick: memory, or the problem."""
    quick: list[Method] = [gears, kernel] if _suits_kernel(problem) else [gears]
    needs = [
        method.cost(problem, options).memory for method in quick if not method.objection(problem, options)
    ]
    if needs:
        advice = "raise memory_limit" if problem.asks_singularity else "lower the rank, or raise memory_limit"
        require_memory(min(needs), options.memory_limit, str(problem), advice)
    if not _suits_kernel(problem):
        raise InputError(
            f"for a skew-symmetric S, weights serve only ranks of over half the size, not {problem}; "
            "structure='general' takes them at any rank"
        )
    seconds, memory, _ = newton.cost(problem, options)
    expense = f"it would take about {seconds / 60:.0f} minutes and {format_bytes(memory)}"
    raise InputError(
        f"the kernel route cannot answer this: {kernel.objection(problem, options)}. "
        f"As for method='newton', {newton.objection(problem, options) or expense}"
    )
