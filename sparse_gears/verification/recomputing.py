"""‖Kₖ − Sₖ‖ for `verify`, by plain arithmetic that shares nothing with the solvers.

Where it is affordable, every entry of the difference is formed, some columns at a time. Otherwise S is the
input less a correction of low rank, whose norm is the answer, or a product of tall factors, for which

    ‖Kₖ − Sₖ‖² = ‖Kₖ‖² − 2 Re⟨Kₖ, Sₖ⟩ + ‖Sₖ‖².

That sum cancels if S is very near K. Only then is the solvers' own careful routine called.
"""

import math
from typing import NamedTuple

import numpy as np

from ..core.misfit import accurate_misfit
from ..linalg.tall import frobenius_norm
from ..polynomials.polynomial import Polynomial, WedgePolynomial
from ..polynomials.protocol import Coefficients
from ..polynomials.views import structured_part
from ..runtime.rounding import SOLVE_ROUNDING
from ..runtime.types import Array, Matrix
from .perturbation import held_perturbation

_ALL_ENTRIES = 1500  # rows, up to which that takes a second or two at any rank
_BLOCK_NUMBERS = 1 << 20  # 8 MB of columns at a time
_PROBES = 32  # estimate a norm to some tens of percent
_CANCELLED = 1e-5  # of ‖K‖²; below it the sum keeps fewer than ten digits


class Recomputed(NamedTuple):
    changes: Array
    """‖Kₖ − Sₖ‖. Where only their total can be had, it stands first and the others are zero."""
    errors: Array
    """In those, beyond rounding."""
    norm: float
    norms: Array
    """‖Kₖ‖, or ‖K‖ for each where no weights need them told apart."""
    symmetric_norms: Array
    """‖Pₖ − Kₖ‖, or their total first."""
    perturbation_defect: float
    """About ‖K + Δ − S‖."""


def recomputed(
    K: Coefficients,
    S: Polynomial,
    perturbation: Polynomial | None,
    is_weighted: bool,
    rng: np.random.Generator,
) -> Recomputed:
    parts, grades = structured_part(K), S.degree + 1
    copies = math.sqrt(K.copies)
    norms, symmetric_norms = np.full(grades, K.norm), np.eye(grades)[0] * K.symmetric_norm
    if is_weighted:
        norms, symmetric_norms = K.coefficient_norms()
    probes = rng.standard_normal((S.size, 2))
    defect = math.hypot(*_differences(parts, S, probes, perturbation)) if perturbation else 0.0
    changes, errors = _changes(K, parts, S, rng)
    return Recomputed(changes, errors, K.input_norm, norms / copies, symmetric_norms, defect / math.sqrt(2))


def _changes(
    K: Coefficients, parts: list[Matrix], S: Polynomial, rng: np.random.Generator
) -> tuple[Array, Array]:
    size, exact = S.size, np.zeros(len(parts))
    correction = held_perturbation(S)
    is_square = not isinstance(S, WedgePolynomial) or 4 * S.U.shape[2] > size
    if size <= _ALL_ENTRIES or (correction is None and is_square):
        width = max(1, _BLOCK_NUMBERS // size)
        blocks = (np.eye(size, min(width, size - first), -first) for first in range(0, size, width))
        return np.hypot.reduce([_differences(parts, S, block) for block in blocks]), exact
    if isinstance(S, WedgePolynomial):
        return _from_factors(K, parts, S)
    assert correction is not None
    if (
        math.hypot(*_differences(parts, S, rng.standard_normal((size, 2)), correction))
        <= SOLVE_ROUNDING * K.norm
    ):
        return np.array([_low_rank_norm(correction, power) for power in range(len(parts))]), exact
    estimate = _differences(parts, S, rng.standard_normal((size, _PROBES))) / math.sqrt(_PROBES)
    return estimate, exact  # S was made for another input, and no figure should pass


def _differences(parts: list[Matrix], S: Polynomial, block: Array, plus: Polynomial | None = None) -> Array:
    """‖(Kₖ + plusₖ − Sₖ) @ block‖ for each k."""
    norms = []
    for part, unit in zip(parts, np.eye(len(parts)), strict=True):
        difference = part @ block - S.apply(unit, block)
        norms.append(frobenius_norm(difference + plus.apply(unit, block) if plus else difference))
    return np.array(norms)


def _low_rank_norm(polynomial: Polynomial, power: int) -> float:
    """‖Δₖ‖ = ‖ΔₖQ‖ for an orthonormal Q whose span holds that of Δₖᴴ."""
    tall = np.hstack(polynomial.terms(power))  # type: ignore[attr-defined]
    if not tall.size:
        return 0.0
    return frobenius_norm(polynomial.coefficient(power) @ np.linalg.qr(tall.conj())[0])


def _from_factors(K: Coefficients, parts: list[Matrix], S: WedgePolynomial) -> tuple[Array, Array]:
    if not S.U.size:
        return np.eye(len(parts))[0] * K.input_norm, np.zeros(len(parts))
    root = math.sqrt(K.scale)
    scaled, misfit, error = WedgePolynomial(S.U * root, S.V * root, S.degree), float(K.norm > 0), 0.0
    for power in range(len(parts)):
        A, B = scaled.terms(power)  # Sₖ = ABᵀ − BAᵀ
        if A.size:
            AA, BB, AB = A.conj().T @ A, B.conj().T @ B, A.conj().T @ B
            misfit += 2 * np.sum(AA * BB - AB * AB.conj().T).real
            misfit -= 4 * np.vdot(A, K.multiply_one(power, B.conj())).real
            error += 64 * np.finfo(float).eps * (1 + AA.trace().real * BB.trace().real)
    if misfit < _CANCELLED:
        misfit, error = accurate_misfit(K, scaled)
    first = np.eye(len(parts))[0] / K.scale
    return first * math.sqrt(misfit), first * (math.sqrt(misfit + error) - math.sqrt(misfit))
