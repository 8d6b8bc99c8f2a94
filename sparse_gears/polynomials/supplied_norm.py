"""Checking the `norm` that a user gives with operators: a wrong one would give a wrong distance.

For a Gaussian vector x, ‖Ax‖² has the mean ‖A‖². A claim is refused if the mean over many x is too many
standard errors away from it.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..linalg.tall import frobenius_norm
from ..runtime.errors import InputError
from ..runtime.rounding import FACTOR_ROUNDING
from ..runtime.types import Array
from .composed import SkewPart
from .matrix_free import OperatorPart
from .protocol import Structure
from .streaming import slices

_NAMES = "‖K‖", "‖P − K‖"
_AGREEMENT = 1e-6  # so that a norm copied with seven digits passes
# Probes, and the standard errors that pass. Most claims pass the first round; only the second refuses.
_ROUNDS = (32, 3.0), (256, 6.0)
_EXACT_SIZE = _ROUNDS[-1][0]  # up to here, computing the norms costs no more than probing


class Claim(NamedTuple):
    norms: tuple[float, float]
    """What `Coefficients.norm` and `symmetric_norm` would be."""
    structure: Structure


def parse_norm(norm: Any, structure: Structure) -> Claim:
    """From the pair (‖K‖, ‖P − K‖) or the one number that declares P skew; from ‖P‖ if P is general."""
    figures = np.asarray(norm, object).ravel().tolist()
    is_sound = all(
        isinstance(figure, int | float | np.integer | np.floating) and 0 <= figure < math.inf
        for figure in figures
    )
    if structure == "general":
        if not (is_sound and len(figures) == 1):
            raise InputError(f"norm must be ‖P‖ for the general structure, finite and not negative: {norm!r}")
        return Claim((math.sqrt(2) * float(figures[0]), 0.0), structure)
    if not (is_sound and len(figures) in (1, 2)):
        raise InputError(f"norm must be ‖K‖ or the pair (‖K‖, ‖P − K‖), finite and not negative: {norm!r}")
    return Claim((float(figures[0]), float(figures[1]) if len(figures) == 2 else 0.0), structure)


def total_norms(parts: Sequence[SkewPart]) -> tuple[float, float]:
    norms = [part.norms() for part in parts]
    return math.hypot(*(pair[0] for pair in norms)), math.hypot(*(pair[1] for pair in norms))


def confirmed_norms(parts: Sequence[SkewPart], claim: Claim) -> tuple[float, float]:
    """The true norms where they are cheap, else the claim. Refuses a claim that the evidence contradicts."""
    operators = [part for part in parts if isinstance(part, OperatorPart)]
    noise = max((operator.P.tolerance for operator in operators), default=FACTOR_ROUNDING)
    if not operators or operators[0].P.size <= _EXACT_SIZE:
        norms = total_norms(parts)
        check_claim(claim, norms, noise)
        return norms
    known = total_norms([part for part in parts if part not in operators])
    generator = np.random.default_rng(1)
    for count, errors in _ROUNDS:
        samples = np.hypot(_probe(operators, count, generator), known)
        scale = np.maximum(samples.max(axis=0), np.finfo(float).tiny)
        squares = (samples / scale) ** 2
        mean, margin = squares.mean(axis=0), errors * squares.std(axis=0, ddof=1) / math.sqrt(count)
        low, high = (scale * np.sqrt(np.maximum(mean + side * margin, 0)) for side in (-1, 1))
        if (wrong := _first_outside(claim, low, high, noise)) is None:
            return claim.norms
        refusal = _refusal(
            claim, wrong, scale[wrong] * math.sqrt(mean[wrong]), "about {:.3g} by random probes"
        )
    raise refusal


def check_claim(claim: Claim, norms: tuple[float, float], noise: float = FACTOR_ROUNDING) -> None:
    if (wrong := _first_outside(claim, np.array(norms), np.array(norms), noise)) is not None:
        raise _refusal(claim, wrong, norms[wrong], "{:.10g}")


def _probe(operators: list[OperatorPart], count: int, generator: np.random.Generator) -> Array:
    """‖Kx‖ and ‖(P − K)x‖ for `count` Gaussian vectors x."""
    samples = np.zeros((count, 2))
    for operator in operators:
        for batch in slices(count, operator.block_width):
            probes = generator.standard_normal((operator.P.size, batch.stop - batch.start))
            images = operator.measured_images(probes.astype(operator.dtype, copy=False))
            norms = [[frobenius_norm(column) for column in image.T] for image in images]
            samples[batch] = np.hypot(samples[batch], np.transpose(norms))
    return samples


def _first_outside(claim: Claim, low: Array, high: Array, noise: float) -> int | None:
    slack = _AGREEMENT * high + noise * math.hypot(*low)
    # A false claim of skewness comes first: it makes the other figure wrong too.
    return next((i for i in (1, 0) if not low[i] - slack[i] <= claim.norms[i] <= high[i] + slack[i]), None)


def _refusal(claim: Claim, wrong: int, truth: float, wording: str) -> InputError:
    if claim.structure == "general":
        return InputError(
            f"norm gives ‖P‖ as {claim.norms[0] / math.sqrt(2):.10g}, but it is "
            f"{wording.format(truth / math.sqrt(2))} (the Frobenius norm over all coefficients)"
        )
    if wrong == 1 and not claim.norms[1]:
        return InputError(
            f"norm declares that P is skew-symmetric, but ‖P − K‖ is {wording.format(truth)}; "
            "pass the pair (‖K‖, ‖P − K‖)"
        )
    return InputError(
        f"norm gives {_NAMES[wrong]} as {claim.norms[wrong]:.10g}, but it is {wording.format(truth)} "
        "(the Frobenius norm over all coefficients, with K = (P − Pᵀ)/2)"
    )
