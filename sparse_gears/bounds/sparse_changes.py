"""Bounds on ‖δ‖, for a sparse Δ = Σ δₚEₚ.

One is the Perron bound of `diagnosis/margin.py`, for the change that the Eₚ allow each entry. The other is
that for dense changes, over the most that a unit of δ can add to ‖Δ‖.
"""

import numpy as np
import scipy.sparse as sp

from ..core.budget import Budget
from ..core.problem import Problem
from ..diagnosis.effort import Effort, UndecidedError
from ..diagnosis.margin import margin_of
from ..diagnosis.terms import form_of, sized_terms
from ..polynomials.views import structured_part
from .bound import NO_BOUND, MisfitBound

PERRON = "the Perron root of the squared inverse"


def perron_bound(problem: Problem, rng: np.random.Generator, budget: Budget) -> MisfitBound:
    def may_spend(seconds: float) -> bool:
        return effort.spent + seconds <= budget.allowance and budget.has_time_for(seconds)

    assert problem.changes is not None
    P = [sp.csr_array(matrix) for matrix in structured_part(problem.K)]
    freedom = [W * problem.norm for W in problem.changes.freedom(len(P), problem.size)]  # for the misfit
    effort: Effort = Effort(budget.memory_limit, may_spend)
    # A zero entry that may change has the size of its freedom.
    sizes = [abs(P_k) + (W - W.multiply(P_k != 0)) for P_k, W in zip(P, freedom, strict=True)]
    try:
        form = form_of(sized_terms(sizes, P, freedom, effort), effort)
        if form.is_unmatched.any():
            return NO_BOUND
        margin = margin_of(form, rng, effort, is_thorough=True)
    except (UndecidedError, MemoryError):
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
    return float(
        largest * np.bincount(changes.parameters, sizes * np.bincount(places, sizes)[places]).max() ** 0.5
    )
