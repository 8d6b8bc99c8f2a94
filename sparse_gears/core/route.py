"""The protocol of the methods that still work in generators, and their adapter to `method.py`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple

from ..runtime.threads import blas_threads
from .budget import Budget
from .method import Cost, Start
from .monitor import Monitor
from .options import Options
from .problem import Problem
from .solution import Solution
from .starts import ONE_START, StartCounts, StartLimits
from .state import State


class Briefing(NamedTuple):
    rival: Solution | None = None
    is_regular: bool = False
    is_worth: Callable[[float, float], bool] = lambda misfit, seconds: True
    accepts: Callable[[Solution], bool] = lambda solution: True


class Pause(NamedTuple):
    seconds: float
    misfits: Sequence[float] = ()


class Route(ABC):
    width = 1

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options

    def objection(self) -> str:
        return ""

    @abstractmethod
    def cost(self) -> Cost: ...

    def setting(self) -> AbstractContextManager[Any]:
        return blas_threads(1)

    @abstractmethod
    def first_start(self, monitor: Monitor, briefing: Briefing) -> Iterator[Pause]: ...

    @abstractmethod
    def solution(self, closing: Monitor) -> Solution | None: ...

    @property
    def tally(self) -> StartCounts | None:
        return None

    def effort(self) -> StartLimits:
        return ONE_START

    def further_starts(self, count: int) -> Iterator[Pause]:
        raise NotImplementedError

    def state(self) -> State | None:
        return None

    def restore(self, state: State) -> None:
        raise NotImplementedError


def run_route(
    route: Route, budget: Budget, start: Start, briefing: Briefing, seconds: float = math.inf
) -> Solution | None:
    monitor, asked = Monitor(*budget.norms, budget=budget, state=route.state), route.options.n_starts
    if start.saved:
        with start.saved.reading():
            route.restore(start.saved)

    def pauses() -> Iterator[Pause]:
        yield from route.first_start(monitor, briefing)
        while tally := route.tally:
            count = asked - tally.starts if asked else route.width * tally.allows_another(route.effort())
            if count <= 0:
                return
            yield from route.further_starts(min(count, route.width))

    with route.setting():
        with budget.until_stopped():
            for pause in pauses():
                if (seconds := seconds - pause.seconds) < 0:
                    break
        found = route.solution(monitor.closing())
    if found and seconds < 0 and not found.converged:
        return replace(found, note="the method used up its budget, which time_limit would replace")
    return found
