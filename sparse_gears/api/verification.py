"""`verify`: a check of a result that takes nothing from the solver but S."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..arithmetic.tall import frobenius_norm, householder_qr
from ..operators.polynomial import DensePolynomial, Polynomial, WedgePolynomial
from ..runtime.errors import InputError, InputTypeError
from ..runtime.memory import MemoryLimit
from ..runtime.types import Array
from .checks import random_generator
from .posing import opened
from .recomputing import Recomputed, recomputed
from .result import Result

_TOLERANCE = 1e-9  # of ‖K‖: far above the rounding of any route, also with ill-conditioned factors
_ROUNDING = 1e-12  # of a norm: what is left of zero
_STORAGE = 1e-13  # of ‖Δ‖: the rounding of an S that a light weight has made far larger than P
_FIGURE_TOLERANCE = 1e-8  # relative, for the reported distances and norms
_UNEXPLAINED = 1e-3  # of ‖Δ‖: an S that is further than this from its rank has not earned its small distance
_SAMPLE_POINTS = 3
_PROBES = 4


@dataclass(frozen=True)
class Verification:
    """True if the result holds. Defects are relative to ‖K‖, and pass up to 1e-9 unless S dwarfs P."""

    skew_defect: float
    """About ‖S + Sᵀ‖, from random probes. 0 for the general structure."""
    rank_defect: float
    """About the first singular value past the promised rank, at random points of the unit circle.

    A dense S is also tested at 0 and infinity.
    """
    distance: float
    """‖P − S‖, recomputed with the result's weights."""
    skew_distance: float
    """The same for ‖K − S‖."""
    faults: tuple[str, ...]
    """What does not hold, in words."""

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

    It also checks the reported norms, the perturbation, and that fixed coefficients did not move. It needs no
    m×m storage beyond that of S. It does not show that S is nearest; see `lower_bound`.

    Parameters
    ----------
    P : sequence of matrices
        The input, as for `nearest`.
    result : Result
        What `nearest`, `distance_to_singularity` or `load_result` returned.
    rng : int or numpy.random.Generator, optional
        Seeds the random points and probes.
    memory_limit, norm : optional
        As for `nearest`.

    Returns
    -------
    Verification
        True if all holds. Its `faults` say in words what does not.
    """
    if not isinstance(result, Result):
        raise InputTypeError(f"result must be a Result, not {type(result).__name__}")
    S, generator = result.polynomial, random_generator(rng)
    with opened(P, structure=result.structure, memory_limit=memory_limit, norm=norm) as K:
        size = K.input_size
        if (size, K.degree) != (S.size, S.degree):
            raise InputError(
                f"P has size {size} and degree {K.degree}, and the result has {S.size} and {S.degree}"
            )
        found = recomputed(K, S, result.perturbation, result.weights is not None, generator)
    scale = found.norm or 1.0
    skew_defect = _skew_defect(S, generator) / scale if result.structure == "skew" else 0.0
    relative_change = math.hypot(*found.changes) / scale
    rank_defect = _rank_defect(result, generator) / scale
    faults = []
    if not skew_defect <= max(_TOLERANCE, _STORAGE * relative_change):
        faults.append("S is not skew-symmetric")
    if not rank_defect <= _rank_tolerance(S, relative_change):
        faults.append(f"the rank of S exceeds {result.rank}")
    weights = np.array(result.weights or [1.0] * (S.degree + 1))
    skew_distance = math.hypot(*weights * found.changes)
    distance = math.hypot(skew_distance, *weights * found.symmetric_norms)
    faults += _wrong_figures(result, found, weights, skew_distance, distance)
    return Verification(skew_defect, rank_defect, distance, skew_distance, tuple(faults))


def _wrong_figures(
    result: Result, found: Recomputed, weights: Array, skew_distance: float, distance: float
) -> list[str]:
    errors = 2 * found.errors + _ROUNDING * found.norms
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
        ("symmetric part", result.symmetric_norm, math.hypot(*found.symmetric_norms), _ROUNDING**0.5 * whole),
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
    if not found.perturbation_defect <= _ROUNDING * found.norm + _FIGURE_TOLERANCE * math.hypot(
        *found.changes
    ):
        faults.append("the perturbation is not S less the input")
    return faults


def _skew_defect(S: Polynomial, rng: np.random.Generator) -> float:
    probes = rng.standard_normal((S.size, _PROBES))
    forms = np.array([probes.T @ S.apply(unit, probes) for unit in np.eye(S.degree + 1)])
    return frobenius_norm(forms + forms.transpose(0, 2, 1)) / _PROBES


def _rank_tolerance(S: Polynomial, relative_change: float) -> float:
    """Factors have their rank by construction. Any other S could be an input that was hardly changed."""
    if isinstance(S, WedgePolynomial):
        return _TOLERANCE
    return max(min(_TOLERANCE, _UNEXPLAINED * relative_change), _ROUNDING, _STORAGE * relative_change)


def _rank_defect(result: Result, rng: np.random.Generator) -> float:
    is_guaranteed = result.structure == "skew" and result.rank >= result.polynomial.size - 1
    points = [] if is_guaranteed else np.exp(2j * np.pi * rng.random(_SAMPLE_POINTS))
    defects = [_defect_at(result, point, rng) for point in points]
    if defects and isinstance(S := result.polynomial, DensePolynomial):
        # On the unit circle a small first or last coefficient hides behind the others.
        defects += [float(np.linalg.svdvals(end)[result.rank]) for end in S.array[[0, -1]]]
    return max(defects, default=0.0)


def _defect_at(result: Result, point: complex, rng: np.random.Generator) -> float:
    S, kernel, rank = result.polynomial, result.kernel, result.rank
    if isinstance(S, DensePolynomial):
        return float(np.linalg.svdvals(np.tensordot(point ** np.arange(S.degree + 1), S.array, 1))[rank])
    if kernel is None or isinstance(S, WedgePolynomial):
        if isinstance(S, WedgePolynomial) and not S.U.size:
            return 0.0
        # A random block sees the whole range, and a little more.
        basis = householder_qr(S(point) @ rng.standard_normal((S.size, min(S.size, rank + 2))))[0]
        return float(np.linalg.svdvals(householder_qr(S(point).H @ basis)[1])[rank])
    coefficients = np.split(kernel, (result.kernel_degree or 0) + 1, axis=1)
    basis = householder_qr(np.tensordot(point ** np.arange(len(coefficients)), coefficients, 1))[0]
    if result.structure == "general":
        return min(frobenius_norm(S(point) @ basis), frobenius_norm(S(point).T @ basis))
    # With one more kernel vector the rank would be odd, which a skew matrix's cannot be.
    return frobenius_norm(S(point) @ basis) if basis.shape[1] >= S.size - rank - 1 else math.inf
