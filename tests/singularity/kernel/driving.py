"""Running the kernel route without the planner."""

from dataclasses import fields

import numpy as np

from sparse_gears.api.posing import pose
from sparse_gears.core.budget import Budget
from sparse_gears.core.monitor import Monitor
from sparse_gears.core.options import Options
from sparse_gears.core.route import Briefing
from sparse_gears.polynomials.intake import as_coefficients
from sparse_gears.runtime.threads import blas_threads
from sparse_gears.singularity.kernel import climb
from sparse_gears.singularity.kernel.constant import Resources
from sparse_gears.singularity.kernel.null_spaces import NullSpaces
from sparse_gears.singularity.kernel.route import KernelRoute


def iterates(P, rank, dtype=None, seed=0, memory_limit=10**9, tol=1e-7, max_degree=None, start=None):
    """All iterates for the skew structure."""
    problem = pose(as_coefficients(P), rank, field="complex" if dtype is complex else None)
    resources = Resources(np.random.default_rng(seed), memory_limit, lambda _: True)
    raising = climb.Raising(max_degree, climb.RAISING_SECONDS)
    with blas_threads(1):
        return list(
            climb.Climb(problem, NullSpaces(problem, resources), raising, tol, resources).iterates(start)
        )


def route_for(P, structure, rank=None, field=None, weights=None, fixed=None, **options):
    """By default, for the distance to singularity."""
    K = as_coefficients(P, structure=structure)
    rank = (K.size - 2 if structure == "skew" else K.size // 2 - 1) if rank is None else rank
    chosen = dict.fromkeys(entry.name for entry in fields(Options))
    chosen |= {
        "method": "kernel",
        "start": "spectral",
        "rng": np.random.default_rng(0),
        "memory_limit": 10**9,
    }
    return KernelRoute(pose(K, rank, field=field, weights=weights, fixed=fixed), Options(**chosen | options))


def run(route, **watching):
    """The solution, and its distance."""
    assert not route.objection()
    monitor = Monitor(route.problem.norm, 0.0, Budget(10**9, **watching))
    with route.setting():
        list(route.first_start(monitor, Briefing()))
    solution = route.solution(monitor)
    return solution, route.problem.norm * solution.misfit.value**0.5
