"""GEARS, as the driver calls it."""

from ..core.budget import Budget
from ..core.method import Cost, Start
from ..core.options import Options
from ..core.problem import Problem
from ..core.route import Briefing, run_route
from ..core.solution import Solution
from .route import AlsRoute

NAME, TITLE = "als", "GEARS"


def objection(problem: Problem, options: Options) -> str:
    return AlsRoute(problem, options).objection()


def cost(problem: Problem, options: Options) -> Cost:
    return AlsRoute(problem, options).cost()


def solve(problem: Problem, options: Options, budget: Budget, start: Start) -> Solution | None:
    briefing = Briefing(start.incumbent, problem.is_regular)
    return run_route(AlsRoute(problem, options), budget, start, briefing, budget.allowance)
