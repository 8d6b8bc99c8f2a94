"""`verify`: a check of a result that takes nothing from the solver but S."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..core.budget import Budget
from ..core.mirror import MIRRORS, SKEW, Mirror
from ..core.structuring import matrices_in, split_by_coefficients
from ..diagnosis.patched import is_singular
from ..diagnosis.verdict import verdict
from ..linalg.tall import frobenius_norm
from ..polynomials.polynomial import (
    CorrectedPolynomial,
    GeneralPolynomial,
    PatchedPolynomial,
    Polynomial,
    WedgePolynomial,
)
from ..polynomials.protocol import Coefficients
from ..runtime.errors import InputError, InputTypeError, printable
from ..runtime.memory import MemoryLimit, resolve_limit
from ..runtime.rounding import SOLVE_ROUNDING
from ..runtime.types import Array
from ..verification.acceptance import STORAGE, TOLERANCE, Claim, has_rank, rank_defects
from ..verification.factor_rounding import factor_rounding
from ..verification.recomputing import Recomputed, recomputed
from .checks import random_generator
from .posing import opened
from .result import Result
from .sparse_verification import basis_findings, pattern_findings

_FIGURE_TOLERANCE = 1e-8  # relative, for the reported distances and norms
_PROBES = 4


@dataclass(frozen=True)
class Verification:
    """True if the result holds. Defects are relative to ‖K‖, and pass up to 1e-9 unless S dwarfs P.

    Attributes
    ----------
    skew_defect : float
        About how far S is from its mirror image, such as ‖S + Sᵀ‖. 0 for the general structure.
    rank_defect : float
        About the first singular value past the rank, at random points of the unit circle; for a dense S also
        at 0 and infinity. 0 for factors that have no more columns than the rank allows. If the change is
        sparse, 0 or 1: whether S is regular in some units.
    distance, skew_distance : float
        Recomputed.
    faults : tuple of str
        What does not hold.
    """

    skew_defect: float
    rank_defect: float
    distance: float
    skew_distance: float
    faults: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether there is no fault."""
        return not self.faults

    def __bool__(self) -> bool:
        return self.ok

    def to_dict(self) -> dict[str, Any]:
        """The fields and `ok`, as `--json` prints them."""
        return {"ok": self.ok, **asdict(self)}

    def __str__(self) -> str:
        rows = [
            ("skew defect", f"{self.skew_defect:.1e}"),
            ("rank defect", f"{self.rank_defect:.1e}"),
            ("distance", f"{self.distance:.10g}"),
            ("skew distance", f"{self.skew_distance:.10g}"),
        ]
        rows += [("FAILED", fault) for fault in self.faults]
        if self.ok:
            rows.append(("verified", "of its structure and rank, and at its distance"))
        return "\n".join(f"{name:<15}{printable(text)}" for name, text in rows)


def verify(
    P: Any, result: Result, *, rng: Any = 0, memory_limit: MemoryLimit = None, norm: Any = None
) -> Verification:
    """Recompute from P and S that S has its structure and rank, and lies at its distance.

    It also checks the norms, the perturbation and what may not change, with no p×q storage beyond that of
    S. It does not show that S is nearest.

    Parameters
    ----------
    P, rng, memory_limit, norm
        As for `nearest`.
    result : Result

    Returns
    -------
    Verification
    """
    if not isinstance(result, Result):
        raise InputTypeError(f"result must be a Result, not {type(result).__name__}")
    S, generator = result.polynomial, random_generator(rng)
    held_as = "general" if result.changes else result.structure
    with opened(P, copy=False, structure=held_as, memory_limit=memory_limit, norm=norm) as K:
        if (K.shape, K.degree) != (S.shape, S.degree):
            given, held = (f"size {A.shape[0]}×{A.shape[1]} and degree {A.degree}" for A in (K, S))
            raise InputError(f"P has {given}, and the result has {held}")
        check = _verify_sparse_change if result.changes else _verify_dense_change
        return check(K, result, generator, resolve_limit(memory_limit))


def _verify_dense_change(
    K: Coefficients, result: Result, rng: np.random.Generator, limit: int
) -> Verification:
    """K is the skew part for a skew S, and otherwise all of P."""
    S, mirror = result.polynomial, MIRRORS.get(result.structure)
    weights = np.array(result.weights or [1.0] * (S.degree + 1))  # zero for a fixed coefficient
    if mirror and mirror is not SKEW:
        K, outside_norms = split_by_coefficients(K, mirror, np.where(weights > 0, weights, np.inf), limit)
        found = recomputed(K, S, result.perturbation, True, rng, limit)._replace(
            symmetric_norms=outside_norms
        )
    else:
        found = recomputed(K, S, result.perturbation, result.weights is not None, rng, limit)
    faults, norm = [], K.norm or 1.0

    structure_defect = _structure_defect(S, mirror, rng)
    if not structure_defect <= max(TOLERANCE * norm, STORAGE * math.hypot(*found.changes)):
        faults.append(_lacks_structure(result))

    claim = Claim(S, result.structure, result.rank, result.kernel, result.kernel_degree, result.kernel_side)
    if _is_unchanged_input(claim):
        holds = _is_input_singular(claim, limit)
        rank_defect = 0.0 if holds else 1.0
    else:
        defects = rank_defects(claim, rng)
        holds = has_rank(claim, defects, K, found.changes, weights, limit)
        rank_defect = max(defects.values()) / norm
    if not holds:
        faults.append(f"the rank of S exceeds {result.rank}")

    skew_distance = math.hypot(*weights * found.changes)
    distance = math.hypot(skew_distance, *weights * found.symmetric_norms)
    faults += _wrong_figures(result, found, weights, skew_distance, distance)
    return Verification(structure_defect / norm, rank_defect, distance, skew_distance, tuple(faults))


def _verify_sparse_change(
    P: Coefficients, result: Result, rng: np.random.Generator, limit: int
) -> Verification:
    S, matrices = result.polynomial, list(map(sp.csr_array, matrices_in(P, "this result")))
    assert isinstance(S, PatchedPolynomial)
    changes = [S_k - P_k for S_k, P_k in zip(S.matrices, matrices, strict=True)]
    findings = basis_findings if result.changes == "basis" else pattern_findings
    distance, error, faults = findings(matrices, changes, result)

    structure_defect = _structure_defect(S, MIRRORS.get(result.structure), rng) / (P.norm or 1.0)
    if not structure_defect <= TOLERANCE:
        faults.append(_lacks_structure(result))

    holds = is_singular(
        PatchedPolynomial(matrices, changes), result.kernel, result.kernel_side, Budget(limit)
    )
    if holds is None:
        raise InputError("the rank of S cannot be verified within the memory limit")
    if not holds:
        faults.append(f"the rank of S exceeds {result.rank}")

    if not abs(result.distance - distance) <= _FIGURE_TOLERANCE * distance + error:
        faults.append(f"the distance is reported as {result.distance:.10g}, and is {distance:.10g}")
    skew_distance = _other_side(distance, _other_side(result.distance, result.skew_distance))
    return Verification(structure_defect, 0.0 if holds else 1.0, distance, skew_distance, tuple(faults))


def _other_side(hypotenuse: float, side: float) -> float:
    """√(hypotenuse² − side²), without squares that could overflow."""
    return math.sqrt(max(hypotenuse - side, 0)) * math.sqrt(hypotenuse + side)


def _lacks_structure(result: Result) -> str:
    return "S is not skew-symmetric" if result.structure == "skew" else f"S is not {result.structure}"


def _is_unchanged_input(claim: Claim) -> bool:
    """Whether S is a singular input, returned as it is. It has no kernel to show, and may be of any size."""
    S = claim.S
    if claim.kernel is not None or not isinstance(S, CorrectedPolynomial | GeneralPolynomial):
        return False
    has_correction = S.correction.terms(0)[0].size > 0
    return claim.is_of_singularity and not has_correction and not isinstance(S.base[0], LinearOperator)


def _is_input_singular(claim: Claim, limit: int) -> bool:
    assert isinstance(claim.S, CorrectedPolynomial | GeneralPolynomial)
    found = verdict(claim.S.base, np.random.default_rng(0), Budget(limit))
    if found.singular is None:
        raise InputError(f"the rank of S cannot be verified: {found.reason}")
    return found.singular


def _wrong_figures(
    result: Result, found: Recomputed, weights: Array, skew_distance: float, distance: float
) -> list[str]:
    errors = 2 * found.errors + SOLVE_ROUNDING * found.norms + factor_rounding(result.polynomial)
    error, whole = math.hypot(*weights * errors), math.hypot(found.norm, *found.symmetric_norms)
    norm_name = "norm of the skew part" if result.structure == "skew" else "norm of P"
    # An older file gives the symmetric part only to half the digits.
    symmetric_error = SOLVE_ROUNDING**0.5 * whole
    figures = [  # name, as reported, as recomputed, and the error in that
        ("skew distance", result.skew_distance, skew_distance, error),
        ("distance", result.distance, distance, error),
        (norm_name, result.skew_norm, found.norm, 0),
        ("symmetric part", result.symmetric_norm, math.hypot(*found.symmetric_norms), symmetric_error),
    ]
    slack = _FIGURE_TOLERANCE * math.hypot(*found.changes)  # a small share has the rounding of the whole
    for power, reported in enumerate(result.perturbation_norms or []):
        figures.append((f"change in power {power}", reported, found.changes[power], errors[power] + slack))
    faults = [
        f"the {name} is reported as {reported:.10g}, and is {value:.10g}"
        for name, reported, value, error in figures
        if not abs(reported - value) <= _FIGURE_TOLERANCE * value + error
    ]
    faults += [
        f"coefficient {power} is fixed, and has moved"
        for power in np.flatnonzero((weights == 0) & (found.changes > errors))
    ]
    if not found.perturbation_defect <= SOLVE_ROUNDING * found.norm + slack:
        faults.append("the perturbation is not S less the input")
    return faults


def _structure_defect(S: Polynomial, mirror: Mirror | None, rng: np.random.Generator) -> float:
    """The forms XᵀSₖX for random X have the structure of S."""
    if mirror is None or (mirror is SKEW and isinstance(S, WedgePolynomial)):
        return 0.0
    probes = rng.standard_normal((S.size, _PROBES))
    forms = np.array([probes.T @ S.apply(unit, probes) for unit in np.eye(S.degree + 1)])
    return 2 * frobenius_norm(forms - mirror.project(forms)) / _PROBES
