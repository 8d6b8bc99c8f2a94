"""Checking the `norm` that a user gives with operators: a wrong one would give a wrong distance.

For a Gaussian vector x, ‖Ax‖² has the mean ‖A‖². A claim is refused if the mean over many x is too many
standard errors away from it.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from ..linalg.tall import frobenius_norm
from ..runtime.errors import InputError
from ..runtime.types import Array
from .composed import Part
from .matrix_free import OperatorPart
from .protocol import Structure
from .streaming import slices

Norms: TypeAlias = tuple[float, float]
"""‖K‖ and ‖P − K‖."""

_AGREEMENT = 1e-6  # so that a norm copied with seven digits passes
# Probes, and the standard errors that pass. Most claims pass the first round; only the second refuses.
_ROUNDS = (32, 3.0), (256, 6.0)
_EXACT_SIZE = _ROUNDS[-1][0]  # up to here, computing the norms costs no more than probing


def parse_norm(norm: Any, structure: Structure) -> Norms:
    """From ‖P‖, or from the norms of P's skew and symmetric parts. For a skew K, ‖P‖ declares that P = K."""
    figures = np.asarray(norm, object).ravel().tolist()
    are_numbers = all(isinstance(figure, int | float | np.integer | np.floating) for figure in figures)
    if not (are_numbers and len(figures) in (1, 2) and all(0 <= figure < math.inf for figure in figures)):
        raise InputError(f"norm must be ‖P‖ or the pair (‖K‖, ‖P − K‖), finite and not negative: {norm!r}")
    if structure == "skew" and len(figures) == 2:
        return float(figures[0]), float(figures[1])
    return math.hypot(*figures), 0.0


def total_norms(parts: Sequence[Part]) -> Norms:
    norms = [part.norms() for part in parts]
    return math.hypot(*(pair[0] for pair in norms)), math.hypot(*(pair[1] for pair in norms))


def confirmed_norms(parts: Sequence[Part], claim: Norms, structure: Structure, rounding: float) -> Norms:
    """The true norms where they are cheap, else the claim. Refuses a claim that the evidence contradicts."""
    operators = [part for part in parts if isinstance(part, OperatorPart)]
    rounding = max([rounding, *(operator.P.tolerance for operator in operators)])
    if not operators or operators[0].probe_length <= _EXACT_SIZE:
        norms = total_norms(parts)
        check_claim(claim, norms, structure, rounding)
        return norms
    known = total_norms([part for part in parts if part not in operators])
    generator = np.random.default_rng(1)
    for count, errors in _ROUNDS:
        samples = np.hypot(_probe(operators, count, generator), known)
        scale = np.maximum(samples.max(axis=0), np.finfo(float).tiny)
        squares = (samples / scale) ** 2
        mean, margin = squares.mean(axis=0), errors * squares.std(axis=0, ddof=1) / math.sqrt(count)
        low, high = (scale * np.sqrt(np.maximum(mean + side * margin, 0)) for side in (-1, 1))
        wrong = _first_outside(claim, low, high, rounding)
        if wrong is None:
            return claim
        estimate = f"about {scale[wrong] * math.sqrt(mean[wrong]):.3g} by random probes"
        refusal = _refusal(claim, wrong, estimate, structure)
    raise refusal


def check_claim(claim: Norms, norms: Norms, structure: Structure, rounding: float) -> None:
    """`rounding` is the share of ‖P‖ by which either figure may be off in any case."""
    if (wrong := _first_outside(claim, np.array(norms), np.array(norms), rounding)) is not None:
        raise _refusal(claim, wrong, f"{norms[wrong]:.10g}", structure)


def _probe(operators: list[OperatorPart], count: int, generator: np.random.Generator) -> Array:
    """‖Kx‖ and ‖(P − K)x‖ for `count` Gaussian vectors x."""
    samples = np.zeros((count, 2))
    for operator in operators:
        for batch in slices(count, operator.block_width):
            probes = generator.standard_normal((operator.probe_length, batch.stop - batch.start))
            images = operator.split_product(probes.astype(operator.dtype, copy=False))
            norms = [[frobenius_norm(column) for column in image.T] for image in images]
            samples[batch] = np.hypot(samples[batch], np.transpose(norms))
    return samples


def _first_outside(claim: Norms, low: Array, high: Array, rounding: float) -> int | None:
    slack = _AGREEMENT * high + rounding * math.hypot(*low)
    # A false claim of skewness comes first: it makes the other figure wrong too.
    return next((i for i in (1, 0) if not low[i] - slack[i] <= claim[i] <= high[i] + slack[i]), None)


def _refusal(claim: Norms, wrong: int, truth: str, structure: Structure) -> InputError:
    if wrong == 1 and not claim[1]:
        return InputError(
            f"norm declares that P is skew-symmetric, but ‖P − K‖ is {truth}; pass the pair (‖K‖, ‖P − K‖)"
        )
    name = "‖P‖" if structure == "general" else ("‖K‖", "‖P − K‖")[wrong]
    return InputError(
        f"norm gives {name} as {claim[wrong]:.10g}, but it is {truth} "
        "(the Frobenius norm over all coefficients, with K = (P − Pᵀ)/2)"
    )
