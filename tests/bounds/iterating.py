"""The bounds of a large problem, for an input that is small enough to have a dense reference."""

import math

import numpy as np

from sparse_gears.api.bounds import as_distance
from sparse_gears.api.posing import pose
from sparse_gears.bounds.bound import BestBound
from sparse_gears.bounds.estimates import EstimatedBounds
from sparse_gears.bounds.low_rank import offer_low_rank_bounds
from sparse_gears.core.budget import Budget
from sparse_gears.polynomials.intake import as_coefficients


def estimate(P, rank=None, structure="general", seed=0, allowance=math.inf, **posed):
    """As `bound_details` without dense decompositions; by default for the distance to singularity."""
    size = P[0].shape[0]
    problem = pose(as_coefficients(P, structure=structure), size - 1 if rank is None else rank, **posed)
    best, rng, budget = BestBound(), np.random.default_rng(seed), Budget(10**9, allowance=allowance)
    if 2 * problem.rank <= size:
        offer_low_rank_bounds(problem, best, rng, budget)
    else:
        EstimatedBounds(problem, rng, budget).offer_to(best)
    return as_distance(problem, best.bound)
