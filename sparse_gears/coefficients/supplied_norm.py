"""Checking the `norm` that a user gives with operators: a wrong one would give a wrong distance."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arithmetic.tall import frobenius_norm
from ..runtime.errors import InputError
from ..runtime.types import Array
from .composed import SkewPart
from .matrix_free import OperatorPart
from .streaming import slices

_NAMES = "‖K‖", "‖P − K‖"
_EXACT_SIZE = 256  # up to here, computing the norms costs no more than probing
_AGREEMENT = 1e-6
# Probes, and the standard errors that pass. Most claims pass the first round; only the second refuses.
_ROUNDS = (32, 3.0), (256, 6.0)


def parse_norm(norm: Any) -> tuple[float, float]:
    """‖K‖ and ‖P − K‖, from that pair or from the one number that declares P skew."""
    figures = np.asarray(norm, object).ravel().tolist()
    is_sound = all(isinstance(figure, int | float | np.integer | np.floating) for figure in figures)
    if not (is_sound and len(figures) in (1, 2) and all(0 <= figure < math.inf for figure in figures)):
        raise InputError(f"norm must be ‖K‖ or the pair (‖K‖, ‖P − K‖), finite and not negative: {norm!r}")
    return float(figures[0]), float(figures[1]) if len(figures) == 2 else 0.0


def total_norms(parts: Sequence[SkewPart]) -> tuple[float, float]:
    norms = [part.norms() for part in parts]
    return math.hypot(*(pair[0] for pair in norms)), math.hypot(*(pair[1] for pair in norms))


def confirmed_norms(parts: Sequence[SkewPart], claim: tuple[float, float]) -> tuple[float, float]:
    """The true norms where they are cheap, else the claim. Refuses a claim that the evidence contradicts."""
    operators = [part for part in parts if isinstance(part, OperatorPart)]
    noise = max((operator.tolerance for operator in operators), default=0.0)
    if not operators or operators[0].size <= _EXACT_SIZE:
        norms = total_norms(parts)
        check_claim(claim, norms, noise)
        return norms
    known = total_norms([part for part in parts if part not in operators])
    generator = np.random.default_rng(1)
    for count, errors in _ROUNDS:
        samples = np.hypot(_probe(operators, count, generator), known)
        scale = np.maximum(samples.max(axis=0), 1e-300)
        squares = (samples / scale) ** 2  # their mean is an unbiased estimate
        mean, margin = squares.mean(axis=0), errors * squares.std(axis=0, ddof=1) / math.sqrt(count)
        low, high = (scale * np.sqrt(np.maximum(mean + side * margin, 0)) for side in (-1, 1))
        if (wrong := _first_outside(claim, low, high, noise)) is None:
            return claim
        refusal = _refusal(
            claim, wrong, f"about {scale[wrong] * math.sqrt(mean[wrong]):.3g} by random probes"
        )
    raise refusal


def check_claim(claim: tuple[float, float], norms: tuple[float, float], noise: float = 0.0) -> None:
    if (wrong := _first_outside(claim, np.array(norms), np.array(norms), noise)) is not None:
        raise _refusal(claim, wrong, f"{norms[wrong]:.10g}")


def _probe(operators: list[OperatorPart], count: int, generator: np.random.Generator) -> Array:
    """‖Kx‖ and ‖(P − K)x‖ for `count` Gaussian vectors x."""
    samples = np.zeros((count, 2))
    for operator in operators:
        for batch in slices(count, operator.block_width):
            probes = generator.standard_normal((operator.size, batch.stop - batch.start))
            halves = operator.halves(probes.astype(operator.dtype, copy=False))
            norms = [[frobenius_norm(column) for column in half.T] for half in halves]
            samples[batch] = np.hypot(samples[batch], np.transpose(norms))
    return samples


def _first_outside(claim: tuple[float, float], low: Array, high: Array, noise: float) -> int | None:
    slack = _AGREEMENT * high + max(noise, 1e-13) * math.hypot(*low)
    # A false claim of skewness comes first: it makes the other figure wrong too.
    return next((i for i in (1, 0) if not low[i] - slack[i] <= claim[i] <= high[i] + slack[i]), None)


def _refusal(claim: tuple[float, float], wrong: int, truth: str) -> InputError:
    if wrong == 1 and not claim[1]:
        return InputError(
            f"norm declares that P is skew-symmetric, but ‖P − K‖ is {truth}; pass the pair (‖K‖, ‖P − K‖)"
        )
    return InputError(
        f"norm gives {_NAMES[wrong]} as {claim[wrong]:.10g}, but it is {truth} "
        "(the Frobenius norm over all coefficients, with K = (P − Pᵀ)/2)"
    )
