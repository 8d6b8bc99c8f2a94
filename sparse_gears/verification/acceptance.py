"""The test that S has its rank. `verify` applies it to a result, and the driver to each answer it keeps.

The *defect* of S is the first singular value of S(λ) past the rank, at a few points. It must be small against
‖K‖. That is not enough, since a regular K may have a part that is smaller still, and would then pass for
singular as it is. So the defect must also be small against the change Δ = S − K, which shows that removing it
would hardly add to the distance. Where it is not, S must be singular in its own units: to the rounding of
each of its entries.
"""

import math
from typing import NamedTuple

import numpy as np

from ..core.budget import Budget
from ..core.problem import Problem
from ..core.solution import Solution
from ..diagnosis.patched import is_singular
from ..linalg.tall import frobenius_norm, householder_qr
from ..polynomials.polynomial import (
    DensePolynomial,
    FactoredPolynomial,
    PatchedPolynomial,
    Polynomial,
    ProductPolynomial,
    WedgePolynomial,
    as_array,
)
from ..polynomials.protocol import Coefficients
from ..polynomials.views import structured_part
from ..runtime.rounding import FACTOR_ROUNDING, SOLVE_ROUNDING
from ..runtime.types import Array, Matrix
from .perturbation import coefficient_norms, perturbation

TOLERANCE = 1e-9
"""Of ‖K‖: far above the rounding of any method, also with ill-conditioned factors."""
STORAGE = 1e-13
"""Of ‖Δ‖: the rounding of an S that a light weight has made far larger than P."""

_SHARE_OF_CHANGE = 1e-3  # A defect of up to this share of Δ leaves the distance about three digits.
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

    @property
    def is_of_singularity(self) -> bool:
        """Whether the rank is the highest at which S is singular. A skew matrix has an even rank."""
        return self.rank == min(self.S.shape) - (2 if self.structure == "skew" else 1)


def is_acceptable(problem: Problem, found: Solution, memory_limit: int) -> bool:
    S = found.polynomial
    if isinstance(S, FactoredPolynomial):  # Its rank is that of its shape.
        return True
    if isinstance(S, PatchedPolynomial):
        return bool(is_singular(S, found.kernel, found.kernel_side, Budget(memory_limit)))
    change = perturbation(problem, S)
    assert change is not None
    claim = Claim(S, problem.structure, problem.rank, found.kernel, found.kernel_degree, found.kernel_side)
    defects = rank_defects(claim, np.random.default_rng(0))
    defects = {powers: _MARGIN * defect for powers, defect in defects.items()}
    changes = np.array(coefficient_norms(change))
    return has_rank(claim, defects, problem.K, changes, problem.free_weights, memory_limit)


def has_rank(
    claim: Claim,
    defects: dict[range, float],
    K: Coefficients,
    changes: Array,
    weights: Array,
    memory_limit: int,
) -> bool:
    """From the `rank_defects` and each ‖Δₖ‖. The weight of a fixed coefficient is zero."""
    norm = K.norm or 1.0
    if not max(defects.values()) <= norm * rank_tolerance(claim.S, math.hypot(*changes) / norm):
        return False
    if not claim.is_of_singularity:
        return True
    distance = math.hypot(*weights * changes)
    inverse_weights = np.divide(1, weights, out=np.zeros(len(weights)), where=weights > 0)
    # To remove a defect σ at |λ| = 1 takes a weighted change of σ/‖(1/wₖ)‖, over the powers that take part.
    return all(
        defect <= _SHARE_OF_CHANGE * distance * math.hypot(*inverse_weights[powers])
        or _is_singular_in_own_units(claim, K, powers, weights, memory_limit)
        for powers, defect in defects.items()
    )


def rank_tolerance(S: Polynomial, relative_change: float) -> float:
    """The share of ‖K‖ that a defect may have. Any S but factors could be a K that was hardly changed."""
    if isinstance(S, FactoredPolynomial):
        return TOLERANCE
    return max(min(TOLERANCE, _SHARE_OF_CHANGE * relative_change), SOLVE_ROUNDING, STORAGE * relative_change)


def rank_defect(claim: Claim, rng: np.random.Generator) -> float:
    return max(rank_defects(claim, rng).values())


def rank_defects(claim: Claim, rng: np.random.Generator) -> dict[range, float]:
    """The defect on the unit circle, and for a dense S at 0 and ∞; keyed by the powers that take part."""
    S, all_powers = claim.S, range(claim.S.degree + 1)
    if _holds_by_construction(claim):
        return {all_powers: 0.0}
    points = np.exp(2j * np.pi * rng.random(_SAMPLE_POINTS))
    if not isinstance(S, DensePolynomial):
        by_kernel = claim.kernel is not None and not isinstance(S, FactoredPolynomial)
        found = [
            _kernel_defect(claim, point) if by_kernel else _range_defect(claim, point, rng)
            for point in points
        ]
        return {all_powers: max(found)}
    values = (np.tensordot(point ** np.array(all_powers), S.array, 1) for point in points)
    defects = {all_powers: max(float(np.linalg.svdvals(value)[claim.rank]) for value in values)}
    # On the unit circle a small first or last coefficient hides behind the others.
    nonzero = np.flatnonzero(S.array.any(axis=(1, 2))).tolist()
    for end in nonzero[:1] + nonzero[-1:]:
        defects[range(end, end + 1)] = float(np.linalg.svdvals(S.array[end])[claim.rank])
    return defects


def _holds_by_construction(claim: Claim) -> bool:
    S = claim.S
    if claim.rank >= min(S.shape) - (1 if claim.structure == "skew" else 0):
        return True
    if isinstance(S, ProductPolynomial):
        return S.L.shape[2] <= claim.rank and S.is_whole
    if not isinstance(S, WedgePolynomial) or 2 * S.U.shape[2] > claim.rank:
        return False
    # S is U∧V only if no power of that product is cut off.
    return ProductPolynomial(S.U, S.V, S.degree).is_whole


def _range_defect(claim: Claim, point: complex, rng: np.random.Generator) -> float:
    """A random block of two more columns than the rank sees the whole range, and what lies beyond it."""
    value, size = claim.S(point), claim.S.shape[1]
    basis = householder_qr(value @ rng.standard_normal((size, min(size, claim.rank + 2))))[0]
    return float(np.linalg.svdvals(householder_qr(value.H @ basis)[1])[claim.rank])


def _kernel_defect(claim: Claim, point: complex) -> float:
    basis = householder_qr(_kernel_at(claim, point))[0]
    # A skew S needs one vector fewer: with it the rank would be odd, which a skew matrix's cannot be.
    needed = claim.S.size - claim.rank - (1 if claim.structure == "skew" else 0)
    if basis.shape[1] < needed:
        return math.inf
    sides = {"right": claim.S(point), "left": claim.S(point).T}
    return min(frobenius_norm(sides[side] @ basis) for side in _kernel_sides(claim))


def _kernel_at(claim: Claim, point: complex) -> Array:
    assert claim.kernel is not None
    coefficients = np.split(claim.kernel, (claim.kernel_degree or 0) + 1, axis=1)
    return np.tensordot(point ** np.arange(len(coefficients)), coefficients, 1)


def _kernel_sides(claim: Claim) -> list[str]:
    """The oldest files do not say which it is."""
    return [claim.kernel_side] if claim.kernel_side else ["right", "left"]


def _is_singular_in_own_units(
    claim: Claim, K: Coefficients, powers: range, weights: Array, memory_limit: int
) -> bool:
    """For those powers of S. True also where that cannot be told, since S is singular against ‖K‖."""
    if isinstance(claim.S, DensePolynomial):
        parts = structured_part(K)
        base = [as_array(parts[power]) for power in powers]
        S = PatchedPolynomial(base, list(claim.S.array[powers] - base))
        return is_singular(S, None, None, Budget(memory_limit)) is not False
    # A change that is computed from a kernel annuls it in every row, unless a coefficient is fixed.
    matrices = K.matrices()
    if claim.kernel is None or weights.all() or matrices is None or _annuls_in_each_row(claim, matrices):
        return True
    # The kernel of a singular K may have rounding errors where it should be zero.
    unchanged = PatchedPolynomial(matrices, [0 * matrix for matrix in matrices])
    return is_singular(unchanged, None, None, Budget(memory_limit)) is not False


def _annuls_in_each_row(claim: Claim, K: list[Matrix]) -> bool:
    """Whether S(λ)x(λ) is rounding error against Σ|Kₖ| Σ|xⱼ|, at a point of the unit circle."""
    assert claim.kernel is not None
    point, is_left = np.exp(1j), claim.kernel_side == "left"
    x, moduli = _kernel_at(claim, point), _kernel_at(claim._replace(kernel=abs(claim.kernel)), 1.0)
    value = claim.S(point).T if is_left else claim.S(point)
    sizes = sum(abs(matrix.T if is_left else matrix) @ moduli for matrix in K)
    return bool(np.all(abs(value @ x) <= FACTOR_ROUNDING * sizes))
