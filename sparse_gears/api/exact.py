"""The questions that need no iteration."""

import numpy as np

from ..coefficients.views import structured_part
from ..operators.polynomial import (
    CorrectedPolynomial,
    GeneralPolynomial,
    PatchedPolynomial,
    Polynomial,
    WedgePolynomial,
)
from ..runtime.errors import InputError
from ..solvers.misfit import Misfit
from ..solvers.question import Question
from ..solvers.route import Outcome


def without_iterating(question: Question) -> Outcome | None:
    K, size, degree = question.K, question.size, question.degree
    nothing = np.zeros((1, size, 0), question.dtype)
    zero: Polynomial = WedgePolynomial(nothing, nothing, degree)
    if question.changes:  # it is an answer only if K is zero
        zero = zero if K.norm else unchanged(question)
    if not K.norm:
        subject = f"the {question.structure} part of P" if question.mirror else "P"
        return Outcome("exact", zero, Misfit(0, 0), True, f"{subject} is zero, so S = 0")
    if question.structure == "skew" and question.rank >= size - 1:
        reason = f"every skew-symmetric polynomial of size {size} has rank at most {question.rank}, so S = K"
        return Outcome("exact", unchanged(question), Misfit(0, 0), True, reason)
    if not question.free_weights.any():
        raise InputError("every coefficient is fixed, so no other polynomial can be reached")
    if question.rank or question.changes:
        return None
    if question.fixed_powers:
        raise InputError("no singular polynomial can be reached: only 0 is one at this size, and P is fixed")
    return Outcome("exact", zero, Misfit(1, 0), True, "only S = 0 has rank 0")


def unchanged(question: Question) -> Polynomial:
    """S = K, held as the input less a correction without columns."""
    parts, nothing = structured_part(question.K), np.zeros((1, question.size, 0), question.dtype)
    if changes := question.changes:
        delta = np.zeros(changes.count, question.dtype)
        zeros = changes.combined(delta).matrices(len(parts), question.size)
        return PatchedPolynomial(parts, zeros, delta if changes.kind == "basis" else None)
    if question.structure == "skew":
        return CorrectedPolynomial(parts, WedgePolynomial(nothing, nothing, question.degree))
    return GeneralPolynomial(parts, nothing, nothing)
