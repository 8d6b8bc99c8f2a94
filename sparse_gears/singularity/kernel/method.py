"""the kernel route, as the driver calls it."""

import math
from dataclasses import replace

from ...bounds.gain import least_misfit, misfit_worth_seeking
from ...core.budget import Budget
from ...core.method import Cost, Start
from ...core.options import Options
from ...core.problem import Problem
from ...core.route import Briefing, run_route
from ...core.solution import LeastMisfit, Solution
from ...verification.acceptance import is_acceptable
from .climb import Raising
from .route import KernelRoute

NAME, TITLE = "kernel", "the kernel route"


def objection(problem: Problem, options: Options) -> str:
    return KernelRoute(problem, options).objection()


def cost(problem: Problem, options: Options) -> Cost:
    return KernelRoute(problem, options).cost()


def solve(problem: Problem, options: Options, budget: Budget, start: Start) -> Solution | None:
    least = LeastMisfit()

    def is_worth(misfit: float, seconds: float) -> bool:
        nonlocal least
        goal = misfit_worth_seeking(misfit, seconds)
        least = least_misfit(problem, goal, budget.share(seconds / 2))
        return least.estimated < goal

    def accepts(found: Solution) -> bool:
        return is_acceptable(problem, found, budget.memory_limit)

    raising = None
    if budget.allowance < math.inf and options.max_kernel_degree:
        raising = Raising(options.max_kernel_degree, budget.allowance, polishes=False)
    briefing = Briefing(start.incumbent, problem.is_regular, is_worth, accepts)
    found = run_route(KernelRoute(problem, options, raising), budget, start, briefing)
    return found and replace(found, least=least)
