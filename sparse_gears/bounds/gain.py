"""Whether further work is worthwhile: a lower bound can show that it has too little to gain."""

import numpy as np

from ..core.budget import Budget
from ..core.problem import Problem
from ..core.solution import LeastMisfit
from .best import best_bound
from .bound import Goal

GLOBAL_GAP = 2e-6
"""A misfit within this share of a rigorous lower bound is the global minimum, to six digits."""

# Work of over so many modelled seconds is not done for that share of the distance: nobody waits half a minute
# for 5%, and under a quarter of a second nobody waits at all.
_NEGLIGIBLE_GAINS = (30, 0.05), (1, 0.02), (0.25, 0.002)
_TIME_LIMIT_SHARE = 0.03  # at most, so that a bound that saves nothing takes little from a hurried solve


def misfit_worth_seeking(misfit: float, seconds: float) -> float:
    """The misfit that work of that many modelled seconds would have to get under, to be worthwhile."""
    gain = next((gain for least_seconds, gain in _NEGLIGIBLE_GAINS if seconds > least_seconds), 0.0)
    return (1 - gain) ** 2 * (1 - GLOBAL_GAP) * misfit


def least_misfit(problem: Problem, goal: float, budget: Budget) -> LeastMisfit:
    """The bounds that the allowance affords. The search ends once they reach `goal`, or clearly cannot."""
    if budget.stop:
        return LeastMisfit()
    share = budget.share(_TIME_LIMIT_SHARE * budget.time_limit)
    bound = best_bound(problem, np.random.default_rng(0), share, Goal(goal / (1 - GLOBAL_GAP)))
    budget.clear_failure()  # A bound only saves work, so it may fail.
    return LeastMisfit(bound.misfit if bound.rigorous else 0.0, bound.misfit)
