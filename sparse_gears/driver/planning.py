"""The plan for a problem: stages with budgets, cheap ones first. `driver.py` carries it out.

What `method="auto"` does is `_AUTO` below. A stage that cannot answer the problem, or does not fit in
memory, is left out. Times are the routes' own models, so the plan is the same on any machine.
"""

import math
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple, NoReturn

import numpy as np

from ..core.options import Options
from ..core.problem import Problem
from ..core.route import Route
from ..core.separable import dominant_combination
from ..gears.route import AlsRoute
from ..runtime.errors import InputError
from ..runtime.memory import format_bytes, require_memory
from ..singularity.kernel.climb import Raising
from ..singularity.kernel.route import KernelRoute
from ..singularity.newton.factored import FactorsRoute
from ..singularity.newton.route import NewtonRoute
from ..singularity.newton.scaled import structure_for

METHODS = "auto", *AlsRoute.methods, *KernelRoute.methods, *NewtonRoute.methods

_AUTO = {
    # factors are owed, Newton pays: the stages
    (True, False): ("scout", "als"),
    (True, True): ("scout", "newton", "factors", "als"),
    (False, True): ("scout", "newton", "als", "kernel"),  # see `_DEAR_NEWTON`
    (False, False): ("kernel on trial", "als", "kernel"),
}
_NAMED = {
    "gears": ("als",),
    "gears-svd": ("als",),
    "kernel": ("kernel",),
    "newton": ("scout", "newton", "factors"),
}

SIDE_SHARE = 0.03
"""Of a descent's time, for each kind of work that may make it needless. That costs it under a percent."""

# In modelled seconds on one core.
_PATIENCE = 800  # for a descent that the kernel route can stand in for: Newton's at 1,000 to 2,500 rows
_FACTORS_PATIENCE = 300  # for ALS near rank m, about 400 rows at degree 2
_MANY_STARTS = 0.25  # for a Newton run, under which its starts find what a kernel of low degree would
_DEAR_NEWTON = 2.0  # for a run, from which the whole kernel route is the scout, unless S is skew
_LEAST_RAISING = 1.0  # for such a kernel; at a hundred rows it allows every start
_RAISING_SHARE = 0.05  # of a Newton run, if that is more: all of it is lost on random input

# Rows from which Newton's method beats ALS, by m − rank, rounded up to even. At 6 it does only past `_AUTO`'s
# first two rows.
_NEWTON_FROM = {2: 12, 4: 64, 6: math.inf}
_ALS_OPTIMISM = 10  # ALS's model is that of one run on a random input, and small or structured ones take more
_ALS_WARM_UP = 3  # times its first step; until then ALS trails the kernel route on any input
_NEAR_RANK = 10  # ALS is slow for a kernel of under 1/10 of the size; its model holds only there
_SCOUT_COLUMNS = 8  # a wider constant kernel is no longer cheap
_SCOUT_DEGREE = 2  # what higher ones gain, Newton's method finds sooner


class Role(Enum):
    SCOUT = auto()
    """A quick kernel, to start from and to fall back on. No observer sees it, and it may fail."""
    DESCENT = auto()
    """Searches all S of the rank. If it converges to the best answer, the solve is over."""
    FACTORS = auto()
    """Writes the best answer as U∧V."""
    KERNEL = auto()
    """Searches the S with a kernel of low degree."""


class Stage(NamedTuple):
    route: Route
    role: Role
    seconds: float = math.inf
    """Modelled. The route is left at its first pause past them; a later stage may take it up again."""
    seeks_saturation: bool = False
    """Whether it is also left once its kernel cannot spare the next stage."""


class Plan(NamedTuple):
    stages: list[Stage]
    owes_factors: bool
    """Whether the result is to have U and V, as it does wherever ALS would finish."""
    asks_verdict: bool
    """Whether to test first if P is singular."""
    is_named: bool
    """Whether the caller chose the route, and so wants its answer even if it is not the nearest."""


def plan(problem: Problem, options: Options, time_limit: float, resumed: str | None) -> Plan:
    """`resumed` names the route that wrote the checkpoint."""
    als, kernel, newton = (route(problem, options) for route in (AlsRoute, KernelRoute, NewtonRoute))
    owes_factors = _can_run(als) and not (_is_slow(als) and _can_run(kernel))
    stages = {
        "newton": Stage(newton, Role.DESCENT),
        "factors": Stage(FactorsRoute(problem, options), Role.FACTORS),
        "als": Stage(als, Role.DESCENT),
        "kernel": Stage(kernel, Role.KERNEL),
    }
    is_near = problem.size - problem.rank <= _SCOUT_COLUMNS
    if is_near and not problem.changes and _can_run(scout := _scout(newton)):
        stages["scout"] = Stage(scout, Role.SCOUT)
    if options.method != "auto":
        _require(next(route for route in (als, kernel, newton) if options.method in route.methods), kernel)
        chosen = [stages[name] for name in _NAMED[options.method] if name in stages]
        return Plan(chosen, owes_factors, asks_verdict=options.method == "newton", is_named=True)

    if options.als_keywords and (objection := als.objection()):
        raise InputError(
            f"{options.als_keywords[0]} is an option of ALS, which cannot answer this: {objection}"
        )
    stages = {name: stage for name, stage in stages.items() if _can_run(stage.route)}
    own = stages.get(resumed or "")
    if not _suits_kernel(problem):
        stages.pop("kernel", None)
    if owes_factors:
        pays = "newton" in stages and _beats_als(newton, als)
        if options.max_iter and not pays:  # one who counts the steps wants those of ALS
            stages.pop("scout", None)
    else:
        pays = _fit_to_the_wait(stages, time_limit)
    chosen = [stages[name] for name in _AUTO[owes_factors, pays or resumed == "newton"] if name in stages]
    chosen = _from_route(chosen, own) if own else chosen
    if all(stage.role is Role.SCOUT for stage in chosen):
        _refuse(als, kernel, newton)
    return Plan(chosen, owes_factors, asks_verdict=is_near, is_named=False)


def _scout(newton: Route) -> Route:
    """On circuits and mechanisms a general kernel of degree 1 or 2 is much nearer than a constant one."""
    problem, options = newton.problem, replace(newton.options, start="spectral", max_iter=None)
    seconds = newton.cost().seconds
    has_few_starts = seconds >= _MANY_STARTS or problem.fixed_powers  # with those, all starts can fail
    if problem.structure != "skew" and options.method == "auto" and has_few_starts:
        raising = Raising(_SCOUT_DEGREE, max(_LEAST_RAISING, _RAISING_SHARE * seconds), polishes=False)
        return KernelRoute(problem, options, raising)
    return KernelRoute(problem, replace(options, max_kernel_degree=0))


def _fit_to_the_wait(stages: dict[str, Stage], time_limit: float) -> bool:
    """Give ALS its budget where it need not finish. Return whether Newton's method would."""
    als, kernel, newton = stages.pop("als", None), stages.get("kernel"), stages.get("newton")
    if kernel and kernel.route.options.max_kernel_degree is not None:  # which asks for a kernel
        return False
    wait = _PATIENCE if time_limit == math.inf else time_limit
    if als and kernel and _ALS_WARM_UP * (cost := als.route.cost()).first_seconds <= wait:
        stages["als"] = als._replace(seconds=_PATIENCE if time_limit == math.inf else math.inf)
        stages["kernel on trial"] = kernel._replace(seconds=SIDE_SHARE * min(cost.seconds, _PATIENCE, wait))
    if newton is None:
        return False
    cost = newton.route.cost()
    if kernel and newton.route.problem.structure != "skew" and cost.seconds > _DEAR_NEWTON:
        stages["scout"] = kernel._replace(seconds=_RAISING_SHARE * time_limit, seeks_saturation=True)
    return cost.seconds <= _PATIENCE and (cost.first_seconds <= wait or not kernel)


def _from_route(stages: list[Stage], resumed: Stage) -> list[Stage]:
    """The stages that a solve still had before it when it wrote a checkpoint, after the scout."""
    first = next((at for at, stage in enumerate(stages) if stage.route is resumed.route), None)
    scouts = [stage for stage in stages if stage.role is Role.SCOUT and resumed.role is Role.DESCENT]
    return scouts + ([resumed] if first is None else stages[first:])


def _is_slow(als: Route) -> bool:
    size, rank = als.problem.size, als.problem.rank
    return size - rank <= size // _NEAR_RANK and als.cost().seconds > _FACTORS_PATIENCE


def _suits_kernel(problem: Problem) -> bool:
    """A kernel of more columns than S has rank says little."""
    return problem.size - problem.rank - 1 <= problem.rank


def _beats_als(newton: Route, als: Route) -> bool:
    problem = newton.problem
    if newton.options.client is not None or problem.size < _NEWTON_FROM[structure_for(problem).nullity]:
        return False
    if newton.cost().seconds > _ALS_OPTIMISM * als.cost().seconds:  # as at a high degree
        return False
    # For K = p(λ)K₀, ALS finds the global minimum in one sweep. The probes must not use up the caller's rng.
    return not dominant_combination(problem.K, np.random.default_rng(0), problem.dtype).is_separable


def _can_run(route: Route) -> bool:
    return not route.objection() and route.cost().memory <= route.options.memory_limit


def _require(route: Route, kernel: Route) -> None:
    if objection := route.objection():
        raise InputError(f"method={route.options.method!r} cannot answer this: {objection}")
    advice = "method='kernel' would fit" if _can_run(kernel) else "lower the rank, or raise memory_limit"
    if route is kernel:
        advice = "the kernel route suits ranks near the size"
    require_memory(route.cost().memory, route.options.memory_limit, str(route.problem), advice)


def _refuse(als: Route, kernel: Route, newton: Route) -> NoReturn:
    """Name what stands in the way of the routes that would have been quick: memory, or the problem."""
    problem = als.problem
    if able := [route for route in (als, kernel)[: 1 + _suits_kernel(problem)] if not route.objection()]:
        advice = "raise memory_limit" if problem.asks_singularity else "lower the rank, or raise memory_limit"
        require_memory(
            min(route.cost().memory for route in able), als.options.memory_limit, str(problem), advice
        )
    seconds, memory, _ = newton.cost()
    raise InputError(
        f"the kernel route cannot answer this: {kernel.objection()}. As for method='newton', "
        + (newton.objection() or f"it would take about {seconds / 60:.0f} minutes and {format_bytes(memory)}")
    )
