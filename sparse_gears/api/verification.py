"""`verify`: a check of a result that takes nothing from the solver but S."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..core.mirror import MIRRORS, SKEW, Mirror
from ..core.structuring import matrices_in, split_by_coefficients
from ..diagnosis.verdict import verdict
from ..linalg.tall import frobenius_norm
from ..polynomials.polynomial import CorrectedPolynomial, GeneralPolynomial, Polynomial
from ..polynomials.protocol import Coefficients
from ..runtime.errors import InputError, InputTypeError
from ..runtime.memory import MemoryLimit, resolve_limit
from ..runtime.rounding import SOLVE_ROUNDING
from ..runtime.types import Array
from ..verification.acceptance import STORAGE, TOLERANCE, Claim, rank_defect, rank_tolerance
from ..verification.recomputing import Recomputed, recomputed
from .checks import random_generator
from .posing import opened
from .result import Result
from .sparse_verification import sparse_findings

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
        at 0 and infinity. If the change is sparse, 0 or 1: whether S is regular in some units.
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
            *(
                [("FAILED", fault) for fault in self.faults]
                or [("verified", "of its structure and rank, and at its distance")]
            ),
        ]
        return "\n".join(f"{name:<15}{text}" for name, text in rows)


def verify(
    P: Any, result: Result, *, rng: Any = 0, memory_limit: MemoryLimit = None, norm: Any = None
) -> Verification:
    """Recompute from P and S that S has its structure and rank, and lies at its distance.

    It also checks the norms, the perturbation and what may not change, with no m×m storage beyond that of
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
    mirror, held_as = MIRRORS.get(result.structure), "general" if result.changes else result.structure
    with opened(P, structure=held_as, memory_limit=memory_limit, norm=norm) as K:
        size = K.input_size
        if (size, K.degree) != (S.size, S.degree):
            raise InputError(
                f"P has size {size} and degree {K.degree}, and the result has {S.size} and {S.degree}"
            )
        if result.changes:
            return _for_sparse_change(K, result, generator, resolve_limit(memory_limit))
        if mirror and mirror is not SKEW:
            weights = np.array([weight or np.inf for weight in result.weights or [1.0] * (S.degree + 1)])
            part, outside = split_by_coefficients(K, mirror, weights, memory_limit)
            found = recomputed(part, S, result.perturbation, True, generator)
            found = found._replace(symmetric_norms=outside)
        else:
            found = recomputed(K, S, result.perturbation, result.weights is not None, generator)
    scale = found.norm or 1.0
    skew_defect = _structure_defect(S, mirror, generator) / scale
    relative_change = math.hypot(*found.changes) / scale
    claim = Claim(S, result.structure, result.rank, result.kernel, result.kernel_degree, result.kernel_side)
    defect = (
        _input_defect(claim, memory_limit) if _is_bare_input(claim) else rank_defect(claim, generator) / scale
    )
    faults = []
    if not skew_defect <= max(TOLERANCE, STORAGE * relative_change):
        faults.append(_lacks(result))
    if not defect <= rank_tolerance(S, relative_change):
        faults.append(f"the rank of S exceeds {result.rank}")
    weights = np.array(result.weights or [1.0] * (S.degree + 1))
    skew_distance = math.hypot(*weights * found.changes)
    distance = math.hypot(skew_distance, *weights * found.symmetric_norms)
    faults += _wrong_figures(result, found, weights, skew_distance, distance)
    return Verification(skew_defect, defect, distance, skew_distance, tuple(faults))


def _for_sparse_change(
    E: Coefficients, result: Result, rng: np.random.Generator, memory_limit: int
) -> Verification:
    distance, error, is_singular, faults = sparse_findings(
        matrices_in(E, "this result"), result, memory_limit
    )
    defect = _structure_defect(result.polynomial, MIRRORS.get(result.structure), rng) / (E.input_norm or 1.0)
    faults += [_lacks(result)] * (not defect <= TOLERANCE)
    faults += [f"the rank of S exceeds {result.rank}"] * (not is_singular)
    if not abs(result.distance - distance) <= _FIGURE_TOLERANCE * distance + error:
        faults.append(f"the distance is reported as {result.distance:.10g}, and is {distance:.10g}")
    outside = math.sqrt(max(result.distance**2 - result.skew_distance**2, 0))
    inside = math.sqrt(max(distance**2 - outside**2, 0))
    return Verification(defect, float(not is_singular), distance, inside, tuple(faults))


def _lacks(result: Result) -> str:
    return f"S is not {result.structure}" + "-symmetric" * (result.structure == "skew")


def _is_bare_input(claim: Claim) -> bool:
    """Whether S is a singular input, returned as it is. It has no kernel to show, and may be of any size."""
    S = claim.S
    if claim.kernel is not None or not isinstance(S, CorrectedPolynomial | GeneralPolynomial):
        return False
    is_unchanged = not S.correction.terms(0)[0].size and not isinstance(S.base[0], LinearOperator)
    return is_unchanged and claim.rank == S.size - 1 - (claim.structure == "skew")


def _input_defect(claim: Claim, memory_limit: MemoryLimit) -> float:
    assert isinstance(claim.S, CorrectedPolynomial | GeneralPolynomial)
    found = verdict(claim.S.base, np.random.default_rng(0), resolve_limit(memory_limit), lambda _: True)
    if found.singular is None:
        raise InputError(f"the rank of S cannot be verified: {found.reason}")
    return 0.0 if found.singular else 1.0


def _wrong_figures(
    result: Result, found: Recomputed, weights: Array, skew_distance: float, distance: float
) -> list[str]:
    errors = 2 * found.errors + SOLVE_ROUNDING * found.norms
    error, whole = math.hypot(*weights * errors), math.hypot(found.norm, *found.symmetric_norms)
    figures = [
        ("skew distance", result.skew_distance, skew_distance, error),
        ("distance", result.distance, distance, error),
        (
            "norm of the skew part" if result.structure == "skew" else "norm of P",
            result.skew_norm,
            found.norm,
            0,
        ),
        # An older file gives this one only to half the digits.
        (
            "symmetric part",
            result.symmetric_norm,
            math.hypot(*found.symmetric_norms),
            SOLVE_ROUNDING**0.5 * whole,
        ),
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
    if not found.perturbation_defect <= SOLVE_ROUNDING * found.norm + _FIGURE_TOLERANCE * math.hypot(
        *found.changes
    ):
        faults.append("the perturbation is not S less the input")
    return faults


def _structure_defect(S: Polynomial, mirror: Mirror | None, rng: np.random.Generator) -> float:
    if mirror is None:
        return 0.0
    probes = rng.standard_normal((S.size, _PROBES))
    forms = np.array([probes.T @ S.apply(unit, probes) for unit in np.eye(S.degree + 1)])
    return 2 * frobenius_norm(forms - mirror.project(forms)) / _PROBES
