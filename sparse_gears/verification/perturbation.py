"""Δ = S − K, the change that an answer makes."""

import numpy as np

from ..core.problem import Problem
from ..linalg.tall import frobenius_norm, householder_qr
from ..polynomials.polynomial import (
    CorrectedPolynomial,
    DensePolynomial,
    FactoredPolynomial,
    GeneralPolynomial,
    LowRankPolynomial,
    PatchedPolynomial,
    Polynomial,
    SparsePolynomial,
    WedgePolynomial,
    as_array,
)
from ..polynomials.views import structured_part
from ..runtime.types import Array


def held_perturbation(S: Polynomial) -> Polynomial | None:
    """S less the input, if S is held as the input less a correction."""
    if isinstance(S, PatchedPolynomial):
        return S.change
    if isinstance(S, CorrectedPolynomial):
        return WedgePolynomial(S.correction.V, S.correction.U, S.degree)
    if isinstance(S, GeneralPolynomial):
        return LowRankPolynomial(-S.correction.left, S.correction.right, S.degree)
    return None


def perturbation(problem: Problem, S: Polynomial) -> Polynomial | None:
    """S − K, unless it would be dense where S is not."""
    if (change := held_perturbation(S)) is not None:
        return change
    if isinstance(S, FactoredPolynomial) and (not problem.asks_singularity or not problem.K.norm):
        return None
    difference = S.toarray(np.inf)
    for coefficient, part in zip(difference, structured_part(problem.K), strict=True):
        coefficient -= as_array(part)
    return DensePolynomial(difference)


def coefficient_norms(polynomial: Polynomial) -> list[float]:
    if isinstance(polynomial, DensePolynomial):
        return [frobenius_norm(coefficient) for coefficient in polynomial.array]
    if isinstance(polynomial, SparsePolynomial):
        return [frobenius_norm(matrix.data) for matrix in polynomial.matrices]
    terms = (coefficient_terms(polynomial, power) for power in range(polynomial.degree + 1))
    # ‖ABᵀ‖ = ‖ARᵀ‖ for B = QR
    return [frobenius_norm(left @ householder_qr(right)[1].T) if left.size else 0.0 for left, right in terms]


def coefficient_terms(polynomial: Polynomial, power: int) -> tuple[Array, Array]:
    """Tall blocks A and B with Δₖ = ABᵀ."""
    assert isinstance(polynomial, WedgePolynomial | LowRankPolynomial)
    left, right = polynomial.terms(power)
    if isinstance(polynomial, WedgePolynomial):
        return np.hstack([left, right]), np.hstack([right, -left])
    return left, right
