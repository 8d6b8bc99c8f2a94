"""From a route's outcome to the result that the user gets."""

import math
import time

import numpy as np

from ..arithmetic.tall import frobenius_norm, householder_qr
from ..coefficients.views import structured_part
from ..operators.polynomial import (
    DensePolynomial,
    LowRankPolynomial,
    Polynomial,
    WedgePolynomial,
    as_array,
)
from ..solvers.question import Question
from ..solvers.route import Outcome
from .result import Result, low_rank_perturbation


def result_from(question: Question, outcome: Outcome, began: float) -> Result:
    misfit, norm = max(outcome.misfit.value, 0.0), question.norm
    skew_distance = norm * math.sqrt(misfit)
    change = _perturbation(question, outcome.polynomial)
    weights = question.weights
    return Result(
        distance=math.hypot(skew_distance, question.symmetric_norm),
        skew_distance=skew_distance,
        distance_error=norm * (math.sqrt(misfit + outcome.misfit.error) - math.sqrt(misfit)),
        skew_norm=question.K.input_norm,
        upper_bound=not outcome.is_global,
        rank=question.rank,
        size=question.size,
        degree=question.degree,
        method=outcome.method,
        kernel_degree=outcome.kernel_degree,
        converged=bool(outcome.converged),
        stop_reason=outcome.stop_reason,
        iterations=len(outcome.history),
        starts=outcome.starts,
        history=outcome.history,
        polynomial=outcome.polynomial,
        kernel=outcome.kernel,
        structure=question.structure,
        weights=None if weights is None else question.free_weights.tolist(),
        symmetric_norm=question.K.symmetric_norm,
        perturbation=change,
        perturbation_norms=None if change is None else coefficient_norms(change),
        seconds=time.perf_counter() - began,
    )


def _perturbation(question: Question, S: Polynomial) -> Polynomial | None:
    """S − K, unless it would be dense where S is not."""
    if (change := low_rank_perturbation(S)) is not None:
        return change
    if isinstance(S, WedgePolynomial) and (not question.asks_singularity or not question.K.norm):
        return None
    difference = S.toarray(np.inf)
    for coefficient, part in zip(difference, structured_part(question.K), strict=True):
        coefficient -= as_array(part)
    return DensePolynomial(difference)


def coefficient_norms(polynomial: Polynomial) -> list[float]:
    if isinstance(polynomial, DensePolynomial):
        return [frobenius_norm(coefficient) for coefficient in polynomial.array]
    assert isinstance(polynomial, WedgePolynomial | LowRankPolynomial)
    norms = []
    for power in range(polynomial.degree + 1):
        left, right = polynomial.terms(power)
        if isinstance(polynomial, WedgePolynomial):
            left, right = np.hstack([left, right]), np.hstack([right, -left])
        # ‖ABᵀ‖ = ‖ARᵀ‖ for B = QR
        norms.append(frobenius_norm(left @ householder_qr(right)[1].T) if left.size else 0.0)
    return norms
