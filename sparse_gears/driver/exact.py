"""The problems that need no iteration."""

from dataclasses import replace

import numpy as np

from ..core.budget import Budget
from ..core.misfit import Misfit
from ..core.problem import Problem
from ..core.solution import Solution
from ..polynomials.polynomial import (
    CorrectedPolynomial,
    GeneralPolynomial,
    PatchedPolynomial,
    Polynomial,
    WedgePolynomial,
)
from ..polynomials.views import structured_part, weighted
from ..runtime.errors import InputError
from ..verification.acceptance import is_acceptable
from .regularity import quick_verdict


def without_iterating(problem: Problem, budget: Budget) -> Solution | None:
    """The answer, if it is plain to see. Refuses a problem that has none."""
    K, size, degree = problem.K, problem.size, problem.degree
    nothing = np.zeros((1, size, 0), problem.dtype)
    zero: Polynomial = WedgePolynomial(nothing, nothing, degree)
    if problem.changes:  # it is an answer only if K is zero
        zero = zero if K.norm else unchanged(problem)
    if not K.norm:
        subject = f"the {problem.structure} part of P" if problem.mirror else "P"
        return Solution("exact", zero, Misfit(0, 0), True, f"{subject} is zero, so S = 0")
    if problem.structure == "skew" and problem.rank >= size - 1:
        reason = f"every skew-symmetric polynomial of size {size} has rank at most {problem.rank}, so S = K"
        return Solution("exact", unchanged(problem), Misfit(0, 0), True, reason)
    if not problem.free_weights.any():
        raise InputError("every coefficient is fixed, so no other polynomial can be reached")
    _require_singular_ends(problem, budget)
    if problem.rank or problem.changes:
        return None
    if problem.fixed_powers:
        raise InputError("no singular polynomial can be reached: only 0 is one at this size, and P is fixed")
    return Solution("exact", zero, Misfit(1, 0), True, "only S = 0 has rank 0")


def _require_singular_ends(problem: Problem, budget: Budget) -> None:
    """The first and the last coefficient of a singular polynomial are singular, in any units."""
    for power in problem.fixed_ends:
        alone = weighted(problem.K, np.eye(problem.degree + 1)[power])
        if quick_verdict(replace(problem, K=alone), budget).singular is False:
            raise InputError(
                f"no singular polynomial can be reached: coefficient {power} is fixed and has rank "
                f"{problem.size}, where the first and last coefficient of a singular one are singular"
            )


def input_as_answer(problem: Problem, found: Solution | None, evidence: str, memory_limit: int) -> Solution:
    """S = K, where K is singular. If `found` has a kernel of K, that stays with the answer."""
    subject = f"the {problem.structure} part of P" if problem.outside_norm else "P"
    exact = Solution(
        "exact", unchanged(problem), Misfit(0, 0), True, f"{subject} is singular already: {evidence}"
    )
    if found is None or found.kernel is None or not problem.is_negligible(found.misfit.value):
        return exact
    shown = replace(found, polynomial=exact.polynomial, misfit=exact.misfit, converged=True, note=exact.note)
    return shown if is_acceptable(problem, shown, memory_limit) else exact


def unchanged(problem: Problem) -> Polynomial:
    """S = K, held as the input less a correction without columns."""
    parts, nothing = structured_part(problem.K), np.zeros((1, problem.size, 0), problem.dtype)
    if changes := problem.changes:
        delta = np.zeros(changes.count, problem.dtype)
        zeros = changes.combined(delta).matrices(len(parts), problem.size)
        return PatchedPolynomial(parts, zeros, delta if changes.kind == "basis" else None)
    if problem.structure == "skew":
        return CorrectedPolynomial(parts, WedgePolynomial(nothing, nothing, problem.degree))
    return GeneralPolynomial(parts, nothing, nothing)
