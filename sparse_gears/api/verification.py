"""`verify`: a check of a result that takes nothing from the solver but S."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..arithmetic.tall import frobenius_norm, householder_qr
from ..coefficients.protocol import Coefficients
from ..operators.polynomial import CorrectedPolynomial, Polynomial, WedgePolynomial
from ..runtime.errors import InputError, InputTypeError
from ..runtime.memory import MemoryLimit
from ..runtime.types import Array
from ..solvers.misfit import Misfit, accurate_misfit, misfit_from_products, rounded
from .checks import random_generator
from .posing import opened
from .result import Result

_TOLERANCE = 1e-9
_SAMPLE_POINTS = 3


@dataclass(frozen=True)
class Verification:
    """True if the result holds. Defects are relative to ‖K‖, and pass up to 1e-9."""

    skew_defect: float
    """About ‖S + Sᵀ‖, from random probes."""
    rank_defect: float
    """About the first singular value past the promised rank, at random points of the unit circle."""
    distance: float
    """‖P − S‖, recomputed."""
    skew_distance: float
    faults: tuple[str, ...]

    @property
    def ok(self) -> bool:
        return not self.faults

    def __bool__(self) -> bool:
        return self.ok

    def to_dict(self) -> dict[str, Any]:
        return {"ok": self.ok, **asdict(self)}

    def __str__(self) -> str:
        rows = [
            ("skew defect", f"{self.skew_defect:.1e}"),
            ("rank defect", f"{self.rank_defect:.1e}"),
            ("distance", f"{self.distance:.10g}"),
            ("skew distance", f"{self.skew_distance:.10g}"),
            *(
                [("FAILED", fault) for fault in self.faults]
                or [("verified", "skew, of its rank, at its distance")]
            ),
        ]
        return "\n".join(f"{name:<15}{text}" for name, text in rows)


def verify(
    P: Any, result: Result, *, rng: Any = 0, memory_limit: MemoryLimit = None, norm: Any = None
) -> Verification:
    """Recompute from P and S, without m×m storage, that S is skew, of its rank and at its distance.

    It does not show that S is nearest; see `lower_bound`.
    """
    if not isinstance(result, Result):
        raise InputTypeError(f"result must be a Result, not {type(result).__name__}")
    S, generator = result.polynomial, random_generator(rng)
    with opened(P, memory_limit=memory_limit, norm=norm) as K:
        if (K.size, K.degree) != (S.size, S.degree):
            raise InputError(
                f"P has size {K.size} and degree {K.degree}, and the result has {S.size} and {S.degree}"
            )
        misfit = _misfit(K, S, generator)
    skew_defect, rank_defect = K.scale * _skew_defect(S, generator), K.scale * _rank_defect(result, generator)
    skew_distance = math.sqrt(misfit.value) / K.scale
    distance = math.hypot(skew_distance, K.symmetric_norm)
    error = (math.sqrt(misfit.value + misfit.error) - math.sqrt(misfit.value) + 1e-12) / K.scale
    faults = []
    if not skew_defect <= _TOLERANCE:
        faults.append("S is not skew-symmetric")
    if not rank_defect <= _TOLERANCE:
        faults.append(f"the rank of S exceeds {result.rank}")
    for name, reported, found in (
        ("skew distance", result.skew_distance, skew_distance),
        ("distance", result.distance, distance),
    ):
        if not abs(reported - found) <= 1e-8 * found + 2 * error:
            faults.append(f"the {name} is reported as {reported:.10g}, and is {found:.10g}")
    return Verification(skew_defect, rank_defect, distance, skew_distance, tuple(faults))


def _skew_defect(S: Polynomial, rng: np.random.Generator) -> float:
    probes = rng.standard_normal((S.size, 4))
    forms = np.array([probes.T @ S.apply(unit, probes) for unit in np.eye(S.degree + 1)])
    return frobenius_norm(forms + forms.transpose(0, 2, 1)) / probes.shape[1]


def _rank_defect(result: Result, rng: np.random.Generator) -> float:
    S, kernel = result.polynomial, result.kernel
    if result.rank >= S.size - 1:
        return 0.0
    defects = []
    for point in np.exp(2j * np.pi * rng.random(_SAMPLE_POINTS)):
        if kernel is None:  # a random block sees the whole range, and a little more
            basis = _orthonormal(S(point) @ rng.standard_normal((S.size, min(S.size, result.rank + 2))))
            defects.append(
                np.linalg.svd(householder_qr(S(point) @ basis.conj())[1], compute_uv=False)[result.rank]
            )
            continue
        coefficients = np.split(kernel, (result.kernel_degree or 0) + 1, axis=1)
        basis = _orthonormal(sum(point**power * part for power, part in enumerate(coefficients)))
        # With one more kernel vector the rank would be odd, which a skew matrix's cannot be.
        is_enough = basis.shape[1] >= S.size - result.rank - 1
        defects.append(frobenius_norm(S(point) @ basis) if is_enough else math.inf)
    return float(max(defects))


def _orthonormal(block: Any) -> Array:
    return householder_qr(block)[0]


def _misfit(K: Coefficients, S: Polynomial, rng: np.random.Generator) -> Misfit:
    if isinstance(S, WedgePolynomial):
        return accurate_misfit(K, WedgePolynomial(S.U * K.scale**0.5, S.V * K.scale**0.5, S.degree))
    assert isinstance(S, CorrectedPolynomial)
    probes = rng.standard_normal((K.size, 2))
    stray = K.multiply(probes) - K.scale * np.hstack([matrix @ probes for matrix in S.base])
    if frobenius_norm(stray) > 1e-12:  # S was made for another input
        return misfit_from_products(K, lambda weights, block: K.scale * S.apply(weights, block))
    square = 0.0
    for power in range(K.degree + 1):
        first, second = S.correction.terms(power)
        if first.size:
            left, right = np.split(householder_qr(np.hstack([first, second]))[1], 2, axis=1)
            square += (K.scale * frobenius_norm(left @ right.T - right @ left.T)) ** 2
    return rounded(square)
