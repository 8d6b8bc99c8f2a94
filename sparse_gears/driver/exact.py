"""The problems that need no iteration."""

from dataclasses import replace

import numpy as np

from ..core.budget import Budget
from ..core.misfit import Misfit
from ..core.problem import Problem
from ..core.solution import Solution
from ..linalg.cost import LARGEST_DENSE
from ..polynomials.polynomial import (
    CorrectedPolynomial,
    GeneralPolynomial,
    PatchedPolynomial,
    Polynomial,
    ProductPolynomial,
    WedgePolynomial,
    as_array,
)
from ..polynomials.views import structured_part, weighted
from ..runtime.errors import InputError
from ..runtime.types import Array
from ..verification.acceptance import is_acceptable
from .regularity import quick_verdict


def without_iterating(problem: Problem, budget: Budget) -> Solution | None:
    """The answer, if it is plain to see. Refuses a problem that has none."""
    K, size, degree = problem.K, problem.size, problem.degree
    factored = ProductPolynomial if problem.asks_product else WedgePolynomial
    zero: Polynomial = factored(*_empty_factors(problem), degree)
    if problem.changes:  # it is an answer only if K is zero
        zero = zero if K.norm else unchanged(problem)
    if not K.norm:
        subject = f"the {problem.structure} part of P" if problem.mirror else "P"
        return Solution("exact", zero, Misfit(0, 0), True, f"{subject} is zero, so S = 0")
    if problem.structure == "skew" and problem.rank >= size - 1:
        reason = f"every skew-symmetric polynomial of size {size} has rank at most {problem.rank}, so S = K"
        return Solution("exact", unchanged(problem), Misfit(0, 0), True, reason)
    if problem.rank >= min(problem.shape):
        reason = f"every polynomial of this shape has rank at most {problem.rank}, so S = P"
        return Solution("exact", _at_full_rank(problem), Misfit(0, 0), True, reason)
    if problem.asks_product and problem.rank:
        return None
    if not problem.free_weights.any():
        raise InputError("every coefficient is fixed, so no other polynomial can be reached")
    _require_singular_ends(problem, budget)
    if problem.rank or problem.changes:
        return None
    if problem.fixed_powers:
        raise InputError("no singular polynomial can be reached: only 0 is one at this size, and P is fixed")
    return Solution("exact", zero, Misfit(1, 0), True, "only S = 0 has rank 0")


def _empty_factors(problem: Problem) -> tuple[Array, Array]:
    p, q = problem.shape
    return np.zeros((1, p, 0), problem.dtype), np.zeros((1, q, 0), problem.dtype)


def _at_full_rank(problem: Problem) -> Polynomial:
    """S = P. One factor is the identity and the other P, unless that would be a large dense copy."""
    (p, q), K = problem.shape, problem.K
    if (K.degree + 1) * p * q > max(K.entry_count, LARGEST_DENSE**2):
        return unchanged(problem)
    P = np.array(list(map(as_array, structured_part(K))), problem.dtype)
    identity = np.eye(min(p, q), dtype=problem.dtype)[None]
    return ProductPolynomial(P, identity, K.degree) if q <= p else ProductPolynomial(identity, P.mT, K.degree)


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
    parts, nothing = structured_part(problem.K), _empty_factors(problem)
    if changes := problem.changes:
        delta = np.zeros(changes.count, problem.dtype)
        zeros = changes.combined(delta).matrices(len(parts), problem.size)
        return PatchedPolynomial(parts, zeros, delta if changes.kind == "basis" else None)
    if problem.structure == "skew":
        return CorrectedPolynomial(parts, WedgePolynomial(*nothing, problem.degree))
    return GeneralPolynomial(parts, *nothing)
