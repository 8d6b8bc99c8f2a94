"""Choosing the routes for a question, before anything is allocated for them.

`method="auto"` decides as follows. Times are the routes' own models, and the same on any machine.

1. ALS serves skew problems without weights. Near rank m it gives way to the kernel route if its factors would
   not fit in memory or not finish. That is the *standby* route.
2. Newton's method comes before the standby if it can answer, fits, finishes, and is faster than ALS.
3. Near rank m a constant kernel is cheap, and runs first as a *rival* to both. For a general S the rival
   also tries kernels of degree 1 and 2, unless Newton's method is cheap enough for dozens of starts.

`solving.py` carries the plan out, and drops the later routes once an earlier one has settled the question.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NoReturn

import numpy as np

from ..runtime.errors import InputError
from ..runtime.memory import format_bytes, require_memory
from ..solvers.als.route import AlsRoute
from ..solvers.bounds import MisfitBound, best_bound
from ..solvers.bounds.bound import NO_BOUND
from ..solvers.kernel.one_sided_stages import Raising
from ..solvers.kernel.route import KernelRoute
from ..solvers.kernel.stages import RAISING_SECONDS
from ..solvers.newton.problem import structure_for
from ..solvers.newton.route import NewtonRoute
from ..solvers.options import Options
from ..solvers.question import Question
from ..solvers.route import GLOBAL_GAP, Route
from ..solvers.separable import dominant_combination

ROUTES: tuple[type[Route], ...] = AlsRoute, KernelRoute, NewtonRoute
METHODS = "auto", *(method for route in ROUTES for method in route.methods)

# In modelled seconds on one core.
_ALS_PATIENCE = 300  # about 400 rows at degree 2; the kernel route then answers in seconds, if less well
_NEWTON_PATIENCE = 800  # 1,000 to 2,500 rows, by field and degree: longer, as nothing else finds that minimum
# Rows from which Newton's method beats ALS, by m − rank, rounded up to even. At 6 it never does.
_NEWTON_FROM = {2: 12, 4: 64, 6: math.inf}
_ALS_OPTIMISM = 10  # ALS's model is that of one run on a random input, and small or structured ones take more
_FIRST_ANSWER = 0.25  # the share of a Newton run that passes before there is an S
_NEAR_RANK = 10  # ALS is slow for a kernel of under 1/10 of the size; its model holds only there
_RIVAL_COLUMNS = 8  # a wider constant kernel is no longer cheap
_MANY_STARTS = 0.25  # seconds for a Newton run, under which its starts find what low degrees would
_RAISING_SHARE = 0.05  # of a Newton run, for a general rival: all of it is lost on random input
_LEAST_RAISING = 1.0  # seconds, which at a hundred rows allow every start
_RIVAL_DEGREE = 2  # what higher ones gain, Newton's method finds sooner


@dataclass(frozen=True)
class Plan:
    routes: list[Route]
    """To be tried in this order."""
    rival: Route | None = None
    owes_factors: bool = False
    """Whether ALS could have answered in Newton's place. Callers then count on the U and V it would give."""


def plan(question: Question, options: Options, time_limit: float, resumed: str | None) -> Plan:
    """`resumed` names the route that wrote the checkpoint."""
    routes = {route.name: route(question, options) for route in ROUTES}
    als, kernel, newton = routes["als"], routes["kernel"], routes["newton"]
    constant = KernelRoute(question, replace(options, max_kernel_degree=0, start="spectral", max_iter=None))
    rival = constant if question.size - question.rank <= _RIVAL_COLUMNS and _can_run(constant) else None
    if options.method != "auto":
        (named,) = (route for route in routes.values() if options.method in route.methods)
        _require(named, f"method={options.method!r}", kernel)
        return Plan(
            [named], rival if named is newton else None, named is newton and _standby(als, kernel) is als
        )

    if options.als_keywords and (objection := als.objection()):
        raise InputError(
            f"{options.als_keywords[0]} is an option of ALS, which cannot answer this: {objection}"
        )
    standby = _standby(als, kernel)
    if resumed in routes and resumed != "newton" and _can_run(routes[resumed]):
        standby = routes[resumed]
    elif (resumed == "newton" and _can_run(newton)) or _newton_pays(newton, standby, time_limit):
        if question.structure == "general" and standby:
            return _general_plan(newton, standby, rival)
        return Plan([newton, standby] if standby else [newton], rival, owes_factors=standby is als)
    if standby is None:
        _refuse(question, routes)
    if question.structure == "general" and options.max_kernel_degree is None:
        raising = Raising(None, RAISING_SECONDS, is_floor=partial(_is_floor, question, options.memory_limit))
        return Plan([KernelRoute(question, options, raising)])
    # One who counts the steps wants those of ALS.
    return Plan([standby], rival if standby is als and options.max_iter is None else None)


def _general_plan(newton: Route, kernel: Route, constant: Route | None) -> Plan:
    """On circuits and mechanisms a kernel of degree 1 or 2 is several times nearer than a constant one."""
    question, seconds = newton.question, newton.cost().seconds
    if seconds < _MANY_STARTS and not question.fixed_powers:  # with a fixed coefficient all starts can fail
        return Plan([newton], constant)
    raising = Raising(_RIVAL_DEGREE, max(_LEAST_RAISING, _RAISING_SHARE * seconds), polishes=False)
    rival = KernelRoute(question, replace(newton.options, start="spectral", max_iter=None), raising)
    return Plan([newton, kernel], rival)


def cheap_bound(
    question: Question, memory_limit: int, goal: float, seconds: float, must_end: Callable[[], bool]
) -> MisfitBound:
    """A bound that only saves work, so it may fail. It gives up once it cannot reach the misfit `goal`."""
    rng = np.random.default_rng(0)
    with suppress(MemoryError, np.linalg.LinAlgError):
        return best_bound(question, rng, memory_limit, seconds=seconds, goal=goal, watch=must_end)
    return NO_BOUND


def _is_floor(
    question: Question, memory_limit: int, misfit: float, seconds: float, must_end: Callable[[], bool]
) -> bool:
    """An estimate will do."""
    return cheap_bound(question, memory_limit, misfit, seconds, must_end).misfit >= (1 - GLOBAL_GAP) * misfit


def _standby(als: Route, kernel: Route) -> Route | None:
    size, rank = als.question.size, als.question.rank
    if not (_kernel_suits(als.question) and _can_run(kernel)):
        return als if _can_run(als) else None
    is_slow = size - rank <= size // _NEAR_RANK and als.cost().seconds > _ALS_PATIENCE
    return als if _can_run(als) and not is_slow else kernel


def _kernel_suits(question: Question) -> bool:
    """A kernel of more columns than S has rank says little."""
    return question.size - question.rank - 1 <= question.rank


def _newton_pays(newton: Route, standby: Route | None, time_limit: float) -> bool:
    question, options = newton.question, newton.options
    if not _can_run(newton):
        return False
    seconds = newton.cost().seconds
    if standby is None:
        return seconds <= _NEWTON_PATIENCE
    if isinstance(standby, KernelRoute):
        is_asked_for = options.max_kernel_degree is not None
        return not is_asked_for and seconds <= _NEWTON_PATIENCE and _FIRST_ANSWER * seconds <= time_limit
    if options.client is not None or question.size < _NEWTON_FROM[structure_for(question).nullity]:
        return False
    if seconds > _ALS_OPTIMISM * standby.cost().seconds:  # as at a high degree
        return False
    # For K = p(λ)K₀, ALS finds the global minimum in one sweep. The probes must not use up the caller's rng.
    return not dominant_combination(question.K, np.random.default_rng(0), question.dtype).is_separable


def _can_run(route: Route) -> bool:
    return not route.objection() and route.cost().memory <= route.options.memory_limit


def _require(route: Route, name: str, kernel: Route) -> None:
    if objection := route.objection():
        raise InputError(f"{name} cannot answer this: {objection}")
    advice = "method='kernel' would fit" if _can_run(kernel) else "lower the rank, or raise memory_limit"
    if route is kernel:
        advice = "the kernel route suits ranks near the size"
    require_memory(route.cost().memory, route.options.memory_limit, str(route.question), advice)


def _refuse(question: Question, routes: dict[str, Route]) -> NoReturn:
    """Name what stands in the way of the routes that would have been quick: memory, or the question."""
    als, kernel, newton = routes["als"], routes["kernel"], routes["newton"]
    if able := [route for route in (als, kernel)[: 1 + _kernel_suits(question)] if not route.objection()]:
        advice = (
            "raise memory_limit" if question.asks_singularity else "lower the rank, or raise memory_limit"
        )
        require_memory(
            min(route.cost().memory for route in able), als.options.memory_limit, str(question), advice
        )
    seconds, memory = newton.cost()
    raise InputError(
        f"the kernel route cannot answer this: {kernel.objection()}. As for method='newton', "
        + (newton.objection() or f"it would take about {seconds / 60:.0f} minutes and {format_bytes(memory)}")
    )
