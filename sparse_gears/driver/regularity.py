"""What the diagnosis adds to a solve near full rank: whether P is singular, and by what margin it is not."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..core.budget import Budget
from ..core.problem import Problem
from ..diagnosis.margin import margin
from ..diagnosis.verdict import Verdict, verdict
from ..linalg.cost import LARGEST_DENSE
from ..polynomials.polynomial import as_array
from ..polynomials.views import structured_part
from ..runtime.threads import blas_threads

Answer = TypeVar("Answer")

UNDECIDED = Verdict(None, "")

# In modelled seconds. A regular P takes one factorization and a singular one up to some twenty, each of which
# may be that of a chain of 10⁶ rows, or of a mesh of 2·10⁵.
_FACTORIZATION_SECONDS = 5.0
_MARGIN_SECONDS = 0.5  # enough for a first point at 10⁴ sparse rows
_LEAST_SECONDS = 0.1  # on the clock, so that a small P gets its verdict under any time limit
_SMALL_DISTANCE = 0.01  # of ‖P‖; a reader may take a smaller one for a sign of trouble


def quick_verdict(problem: Problem, budget: Budget) -> Verdict:
    share = replace(budget.share(_FACTORIZATION_SECONDS), time_limit=budget.time_limit / 2 + _LEAST_SECONDS)
    with budget.until_stopped():
        return _diagnosed(problem, verdict, share) or UNDECIDED
    return UNDECIDED


def quick_margin(problem: Problem, misfit: float, budget: Budget) -> float | None:
    """Beside a small distance, it tells a fragile P from a sound one in awkward units."""
    if budget.stop or not problem.is_regular or problem.outside_norm or misfit > _SMALL_DISTANCE**2:
        return None
    with suppress(KeyboardInterrupt):  # The answer is complete without it.
        if found := _diagnosed(problem, margin, budget.share(_MARGIN_SECONDS)):
            return found.value
    return None


def _diagnosed(problem: Problem, ask: Callable[..., Answer], budget: Budget) -> Answer | None:
    """The entries of a small input are read if they are not in memory."""
    K = problem.K
    if (is_in_memory := K.matrices() is not None) or problem.size <= LARGEST_DENSE:
        with suppress(MemoryError), blas_threads(1):
            parts = structured_part(K) if is_in_memory else list(map(as_array, structured_part(K)))
            return ask(parts, np.random.default_rng(0), budget)
    return None
