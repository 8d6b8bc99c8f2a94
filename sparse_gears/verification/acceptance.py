"""The test that S has its rank. `verify` applies it to a result, and the driver to each answer it keeps."""

import math
from typing import NamedTuple

import numpy as np

from ..core.problem import Problem
from ..core.solution import Solution
from ..diagnosis.patched import is_singular
from ..linalg.tall import frobenius_norm, householder_qr
from ..polynomials.polynomial import DensePolynomial, PatchedPolynomial, Polynomial, WedgePolynomial
from ..runtime.rounding import SOLVE_ROUNDING
from ..runtime.types import Array
from .perturbation import coefficient_norms, perturbation

TOLERANCE = 1e-9
"""Of ‖K‖: far above the rounding of any route, also with ill-conditioned factors."""
STORAGE = 1e-13
"""Of ‖Δ‖: the rounding of an S that a light weight has made far larger than P."""

_UNEXPLAINED = 1e-3  # of ‖Δ‖: an S that is further than this from its rank has not earned its small distance
_SAMPLE_POINTS = 3
_MARGIN = 2  # by which the driver is stricter, since `verify` may draw other points


class Claim(NamedTuple):
    """That S has at most this rank, with the fields of a `Result` that bear on it."""

    S: Polynomial
    structure: str
    rank: int
    kernel: Array | None
    kernel_degree: int | None
    kernel_side: str | None


def is_acceptable(problem: Problem, found: Solution, memory_limit: int) -> bool:
    S, norm = found.polynomial, problem.K.input_norm
    if isinstance(S, WedgePolynomial):  # its rank is that of its shape
        return True
    if isinstance(S, PatchedPolynomial):
        return bool(is_singular(S, found.kernel, found.kernel_side, memory_limit))
    change = perturbation(problem, S)
    assert change is not None
    tolerance = rank_tolerance(S, math.hypot(*coefficient_norms(change)) / norm)
    claim = Claim(S, problem.structure, problem.rank, found.kernel, found.kernel_degree, found.kernel_side)
    return _MARGIN * rank_defect(claim, np.random.default_rng(0)) / norm <= tolerance


def rank_tolerance(S: Polynomial, relative_change: float) -> float:
    """Factors have their rank by construction. Any other S could be an input that was hardly changed."""
    if isinstance(S, WedgePolynomial):
        return TOLERANCE
    return max(min(TOLERANCE, _UNEXPLAINED * relative_change), SOLVE_ROUNDING, STORAGE * relative_change)


def rank_defect(claim: Claim, rng: np.random.Generator) -> float:
    """About the first singular value past the rank: on the unit circle, and for a dense S at 0 and ∞."""
    S = claim.S
    if claim.structure == "skew" and claim.rank >= S.size - 1:
        return 0.0
    defects = [_defect_at(claim, point, rng) for point in np.exp(2j * np.pi * rng.random(_SAMPLE_POINTS))]
    if isinstance(S, DensePolynomial):
        # On the unit circle a small first or last coefficient hides behind the others.
        defects += [float(np.linalg.svdvals(end)[claim.rank]) for end in S.array[[0, -1]]]
    return max(defects)


def _defect_at(claim: Claim, point: complex, rng: np.random.Generator) -> float:
    S, structure, rank, kernel, kernel_degree, side = claim
    if isinstance(S, DensePolynomial):
        return float(np.linalg.svdvals(np.tensordot(point ** np.arange(S.degree + 1), S.array, 1))[rank])
    if kernel is None or isinstance(S, WedgePolynomial):
        if isinstance(S, WedgePolynomial) and not S.U.size:
            return 0.0
        # A random block sees the whole range, and a little more.
        basis = householder_qr(S(point) @ rng.standard_normal((S.size, min(S.size, rank + 2))))[0]
        return float(np.linalg.svdvals(householder_qr(S(point).H @ basis)[1])[rank])
    coefficients = np.split(kernel, (kernel_degree or 0) + 1, axis=1)
    basis = householder_qr(np.tensordot(point ** np.arange(len(coefficients)), coefficients, 1))[0]
    # A skew S needs one vector fewer: with it the rank would be odd, which a skew matrix's cannot be.
    if basis.shape[1] < S.size - rank - (structure == "skew"):
        return math.inf
    sides = {"right": S(point), "left": S(point).T}
    return min(frobenius_norm(sides[name] @ basis) for name in ([side] if side else sides))
