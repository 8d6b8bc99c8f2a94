"""‖Kₖ − Sₖ‖ for `verify`, by plain arithmetic that shares nothing with the solvers.

Where it is affordable, every entry of the difference is formed, some columns at a time. Otherwise S is the
input less a correction of low rank, whose norm is the answer, or a product of tall factors, for which

    ‖Kₖ − Sₖ‖² = ‖Kₖ‖² − 2 Re⟨Kₖ, Sₖ⟩ + ‖Sₖ‖².

That sum cancels if S is very near K. Only then is the solvers' own careful routine called.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..core.misfit import accurate_misfit
from ..linalg.tall import frobenius_norm
from ..polynomials.polynomial import Polynomial, ProductPolynomial, WedgePolynomial
from ..polynomials.protocol import Coefficients
from ..polynomials.streaming import slices
from ..polynomials.views import structured_part, weighted
from ..runtime.rounding import EPSILON, SOLVE_ROUNDING
from ..runtime.types import Array, Matrix
from .perturbation import coefficient_terms, held_perturbation

_ALL_ENTRIES = 1500  # rows and columns, up to which that takes a second or two at any rank
_BLOCK_NUMBERS = 1 << 18  # worked on at a time, if memory allows: far above Python's cost for a block
_BYTES_PER_NUMBER = 128  # of such a block: eight complex arrays of its size are alive at once
_LIMIT_PER_PASS = 4  # The blocks of a pass get a quarter of the memory limit, since K may have the rest.
_PROBES = 32  # estimate a norm to some tens of percent
_ROUNDING_UNITS = 64  # in a term of that sum, which is itself a sum over m rows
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
    memory_limit: int,
) -> Recomputed:
    parts, grades = structured_part(K), S.degree + 1
    norms, symmetric_norms = np.full(grades, K.norm), np.eye(grades)[0] * K.symmetric_norm
    if is_weighted:
        norms, symmetric_norms = K.coefficient_norms()
    defect = math.hypot(*_probed(parts, S, 2, rng, perturbation)) if perturbation else 0.0
    block_numbers = min(_BLOCK_NUMBERS, memory_limit // _BYTES_PER_NUMBER)
    if isinstance(S, ProductPolynomial) and max(S.shape) > _ALL_ENTRIES:
        by_power = K.has_entries or is_weighted or perturbation is not None
        changes, errors = _from_product(K, S, by_power, block_numbers, memory_limit // _LIMIT_PER_PASS)
    else:
        changes, errors = _changes(K, parts, S, rng, block_numbers)
    return Recomputed(changes, errors, K.norm, norms, symmetric_norms, defect)


def _changes(
    K: Coefficients, parts: list[Matrix], S: Polynomial, rng: np.random.Generator, block_numbers: int
) -> tuple[Array, Array]:
    size, width, no_errors = max(S.shape), S.shape[1], np.zeros(len(parts))
    if size > _ALL_ENTRIES and isinstance(S, WedgePolynomial) and 4 * S.U.shape[2] <= size:
        return _from_wedge(K, S, block_numbers)
    correction = held_perturbation(S)
    if size <= _ALL_ENTRIES or correction is None:
        spans = slices(width, max(1, block_numbers // size))
        identity = (np.eye(width, span.stop - span.start, -span.start) for span in spans)
        return np.hypot.reduce([_differences(parts, S, columns) for columns in identity]), no_errors
    if math.hypot(*_probed(parts, S, 2, rng, correction)) <= SOLVE_ROUNDING * K.norm:
        return np.array([_low_rank_norm(correction, power) for power in range(len(parts))]), no_errors
    return _probed(parts, S, _PROBES, rng), no_errors  # S was made for another input, so no figure will pass.


def _probed(
    parts: list[Matrix], S: Polynomial, count: int, rng: np.random.Generator, plus: Polynomial | None = None
) -> Array:
    """Estimates of ‖Kₖ + plusₖ − Sₖ‖, from that many Gaussian vectors."""
    samples = [_differences(parts, S, rng.standard_normal((S.shape[1], 1)), plus) for _ in range(count)]
    return np.hypot.reduce(samples) / math.sqrt(count)


def _differences(parts: list[Matrix], S: Polynomial, block: Array, plus: Polynomial | None = None) -> Array:
    """‖(Kₖ + plusₖ − Sₖ) @ block‖ for each k."""
    norms = []
    for part, unit in zip(parts, np.eye(len(parts)), strict=True):
        difference = part @ block - S.apply(unit, block)
        norms.append(frobenius_norm(difference + plus.apply(unit, block) if plus else difference))
    return np.array(norms)


def _low_rank_norm(polynomial: Polynomial, power: int) -> float:
    """‖Δₖ‖ = ‖ΔₖQ‖ for an orthonormal Q whose span holds that of Δₖᴴ."""
    _, tall = coefficient_terms(polynomial, power)
    if not tall.size:
        return 0.0
    return frobenius_norm(polynomial.coefficient(power) @ np.linalg.qr(tall.conj())[0])


def _from_product(
    K: Coefficients, S: ProductPolynomial, by_power: bool, block_numbers: int, pass_bytes: int
) -> tuple[Array, Array]:
    """By the sum at the head of this file, for each power or for all together. The factors are not copied."""
    grades, length = S.degree + 1, frobenius_norm(S.L) or 1.0
    # With L/‖L‖ and R‖L‖/‖K‖ no square overflows.
    left, right = _gram(S.L, 1 / length, block_numbers), _gram(S.R, length * K.scale, block_numbers)
    captured, magnitudes = np.zeros(grades), np.zeros(grades)
    pairs = [(i, j) for i, j in np.ndindex(len(S.L), len(S.R)) if i + j <= S.degree]
    batches = slices(S.L.shape[2], max(1, pass_bytes // (2 * sum(S.shape) * S.dtype.itemsize)))
    for i, j in pairs:
        for columns in batches:  # ⟨LᵢRⱼᵀ, K⟩ = tr(LᵢᴴK conj(Rⱼ))
            block = S.R[j, :, columns].conj() * (length * K.scale)
            captured[i + j] += 2 * np.vdot(S.L[i, :, columns], K.multiply_one(i + j, block)).real / length
        captured[i + j] -= sum(
            np.sum(left[i, :, a] * right[j, :, b]).real for a, b in pairs if a + b == i + j
        )
        magnitudes[i + j] += np.sqrt(abs(left[i, :, i].diagonal() * right[j, :, j].diagonal())).sum()

    changes, errors = np.zeros(grades), np.zeros(grades)
    for index, powers in enumerate(np.eye(grades) if by_power else [np.ones(grades)]):
        part = weighted(K, powers)
        whole = (part.norm * K.scale) ** 2
        misfit = whole - powers @ captured
        error = _ROUNDING_UNITS * EPSILON * (whole + powers @ magnitudes**2)
        if whole and misfit < _CANCELLED * whole:
            misfit, error = whole * np.array(accurate_misfit(part, S, powers * part.scale))
        changes[index] = math.sqrt(abs(misfit)) / K.scale  # Rounding may have taken a zero below zero.
        errors[index] = math.sqrt(abs(misfit) + error) / K.scale - changes[index]
    return changes, errors


def _gram(factor: Array, scale: float, block_numbers: int) -> Array:
    """G with G[i, :, j] = FᵢᴴFⱼ for F = `scale`·`factor`, summed over bands of rows."""
    grades, height, count = factor.shape
    total = np.zeros((grades * count, grades * count), factor.dtype)
    for rows in slices(height, max(1, block_numbers // max(1, grades * count))):
        band = scale * np.hstack([*factor[:, rows]])
        total += band.conj().T @ band
    return total.reshape(grades, count, grades, count)


def _from_wedge(K: Coefficients, S: WedgePolynomial, block_numbers: int) -> tuple[Array, Array]:
    """By the sum at the head of this file, for K/‖K‖ and S/‖K‖. The factors are not copied whole."""
    first = np.eye(S.degree + 1)[0]
    if not S.U.size:
        return first * K.norm, 0 * first
    root, misfit, error = math.sqrt(K.scale), 1.0 if K.norm else 0.0, 0.0

    def scaled(rows: slice) -> WedgePolynomial:
        return WedgePolynomial(S.U[:, rows] * root, S.V[:, rows] * root, S.degree)

    bands = slices(S.size, max(1, block_numbers // (S.U.shape[2] * (S.degree + 1))))
    for power in range(S.degree + 1):  # ‖Sₖ‖² for Sₖ = ABᵀ − BAᵀ
        pieces = (np.hstack(scaled(rows).terms(power)) for rows in bands)
        gram = reduce(np.add, (piece.conj().T @ piece for piece in pieces))
        (AA, AB), (BA, BB) = (np.hsplit(half, 2) for half in np.vsplit(gram, 2))
        misfit += 2 * np.sum(AA * BB - AB * BA).real
        error += _ROUNDING_UNITS * EPSILON * (1 + AA.trace().real * BB.trace().real)
    for i, j in np.ndindex(len(S.U), len(S.V)):  # ⟨K, UᵢVⱼᵀ − VⱼUᵢᵀ⟩ = 2 tr(UᵢᴴK conj(Vⱼ))
        if i + j <= S.degree:
            misfit -= 4 * np.vdot(S.U[i] * root, K.multiply_one(i + j, S.V[j].conj() * root)).real
    if misfit < _CANCELLED:
        misfit, error = accurate_misfit(K, scaled(slice(None)))
    distance = math.sqrt(misfit) / K.scale
    return first * distance, first * (math.sqrt(misfit + error) / K.scale - distance)
