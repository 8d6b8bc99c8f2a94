"""Bounds on ‖δ‖, for a sparse Δ = Σ δₚEₚ.

One is the Perron bound of `diagnosis/margin.py`, for the change that the Eₚ allow each entry. The other is
that for dense changes, over the most that a unit of δ can add to ‖Δ‖.
"""

import numpy as np
import scipy.sparse as sp

from ..core.budget import Budget
from ..core.problem import Problem
from ..diagnosis.margin import margin_for_changes
from ..polynomials.views import structured_part
from .bound import NO_BOUND, MisfitBound

PERRON = "the Perron root of the squared inverse"


def perron_bound(problem: Problem, rng: np.random.Generator, budget: Budget) -> MisfitBound:
    assert problem.changes is not None
    P = [sp.csr_array(matrix) for matrix in structured_part(problem.K)]
    # How far a unit of δ can change each entry, on the scale of the misfit.
    W = [W_k * problem.norm for W_k in problem.changes.inverse_weights(len(P), problem.size)]
    margin = margin_for_changes(P, W, rng, budget)
    if margin is None:
        return NO_BOUND
    return MisfitBound(margin.value * margin.value, margin.rigorous, PERRON)


def largest_gain(problem: Problem) -> float:
    """At least ‖Δ‖/‖δ‖, in the weights of the problem. For a basis B that is ‖B‖₂ ≤ √‖ |B|ᵀ|B| ‖∞."""
    changes = problem.changes
    assert changes is not None
    if changes.kind == "pattern":
        return 1.0
    places = np.unique(changes.entries.places(problem.size), return_inverse=True)[1]
    largest = abs(changes.entries.values).max()
    sizes = abs(changes.entries.values) / largest
    row_sums = np.bincount(changes.parameters, sizes * np.bincount(places, sizes)[places])  # of |B|ᵀ|B|
    return float(largest * row_sums.max() ** 0.5)
