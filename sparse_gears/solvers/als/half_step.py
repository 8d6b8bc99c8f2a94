"""One half-step, min ‖K − X∧W‖ over X, compressed so that nothing has size m².

With W = Qw and X = QY + Z, where Q is orthonormal and QᴴZ = 0, the problem falls in two. Each row of Z
solves a small least-squares problem with the same block-Toeplitz matrix T(w). Y solves the core problem.
"""

from typing import NamedTuple

import numpy as np

from ...arithmetic.tall import combine, gram, householder_qr
from ...operators.layout import Pairing, pairing
from ...runtime.types import Array
from ..misfit import EPSILON, Misfit
from .core import CoreSolver, closed_form, truncated_svd
from .factors import Factor
from .problem import Problem

_GRAM_CONDITION = 1e4  # above it, a basis from the Gram matrix is not orthonormal enough
_ONE_PASS_STRETCH = 30  # ‖T⁺‖; applying (TTᴴ)⁺ as one matrix would square its rounding errors
_GRAM_ROWS = 2000  # below it, Householder QR costs no more


class HalfStep(NamedTuple):
    solution: Factor
    misfit: Misfit
    inner_iterations: int


class Basis(NamedTuple):
    """Q = tall @ mixing, with W = Q @ coordinates. Q itself need not be formed."""

    tall: Array
    mixing: Array
    coordinates: Array
    condition: float

    def project(self, block: Array) -> Array:
        return self.mixing.conj().T @ gram(self.tall, block)


def half_step(
    problem: Problem, fixed: Factor, previous: Factor, sign: int, solver: CoreSolver | None
) -> HalfStep:
    """The X that brings sign·X∧W nearest to K. Without a solver W must be constant: the closed form."""
    terms = pairing(previous.degrees, fixed.degrees)
    norms = fixed.column_norms
    norms[norms == 0] = 1
    fixed_scale, free_scale = sign * norms[terms.fixed.column], norms[terms.free.column]

    dense = problem.dense if problem.K.size <= max(16, terms.fixed.width) else None
    if dense is not None:  # Q = I: the core is the whole problem
        problem.passes += 1
        core, coordinates = dense, fixed.block
    else:
        basis = _basis(fixed)
        products = problem.multiply(fixed.block.conj(), terms.spans)
        projected = basis.project(products)
        product_scale = np.concatenate([fixed_scale[span] for span in terms.spans])
        coordinates = basis.coordinates
        core = _completed_core(projected / product_scale, coordinates / fixed_scale, terms)

    toeplitz = terms.toeplitz(coordinates / fixed_scale)
    side_by_side = np.hstack(list(toeplitz))
    if solver is None:
        fixed_svd = truncated_svd(coordinates / fixed_scale)
        inside, iterations = closed_form(core, fixed_svd), 0
        inverse_root = np.kron(np.eye(terms.degree + 1), fixed_svd.right.T / fixed_svd.values)
    else:
        svd = truncated_svd(side_by_side)
        start = previous.block if dense is not None else basis.project(previous.block)
        inside, iterations = solver.solve(core, toeplitz, svd, start * free_scale)
        inverse_root = svd.left / svd.values
    half = inside @ toeplitz
    core_misfit = _square(core - half + half.transpose(0, 2, 1))
    if dense is not None:
        error = 4 * EPSILON * (core_misfit**0.5 + EPSILON)
        return HalfStep(Factor(inside / free_scale, previous.degrees), Misfit(core_misfit, error), iterations)

    # Z = (I − QQᴴ) G (TTᴴ)⁺, where G sums the products.
    whiten, unwhiten = (
        (terms.gather / product_scale[:, None]) @ inverse_root,
        inverse_root.conj().T / free_scale,
    )
    remove, place = -basis.mixing @ projected @ whiten, basis.mixing @ inside / free_scale
    stretch = np.linalg.norm(inverse_root, axis=0).max(initial=0)
    if stretch < _ONE_PASS_STRETCH:
        block = combine([(products, whiten @ unwhiten), (basis.tall, remove @ unwhiten + place)])
    else:
        block = combine(
            [(combine([(products, whiten), (basis.tall, remove)]), unwhiten), (basis.tall, place)]
        )
    solution = Factor(block, previous.degrees)

    scaled_gram = solution.gram * np.outer(free_scale, free_scale)
    outside = np.vdot(side_by_side, scaled_gram @ side_by_side).real - _square(half)  # ‖ZT‖²
    misfit = 1 - 2 * outside - _square(core) + core_misfit
    error = 8 * EPSILON * (1 + (terms.degree + 1) * scaled_gram.trace().real) * basis.condition
    return HalfStep(solution, Misfit(float(misfit), float(error)), iterations)


def _square(array: Array) -> float:
    return float(np.vdot(array, array).real)


def _basis(fixed: Factor) -> Basis:
    norms = np.sqrt(fixed.gram.diagonal().real)
    if len(fixed.block) > _GRAM_ROWS and norms.all():
        values, vectors = np.linalg.eigh(fixed.gram / np.outer(norms, norms))
        if values[0] * _GRAM_CONDITION > values[-1]:
            roots = np.sqrt(values)
            mixing, coordinates = vectors / roots / norms[:, None], roots[:, None] * vectors.conj().T * norms
            return Basis(fixed.block, mixing, coordinates, values[-1] / values[0])
    orthonormal, triangle = householder_qr(fixed.block)
    return Basis(orthonormal, np.eye(len(triangle)), triangle, 1.0)


def _completed_core(projected: Array, coordinates: Array, terms: Pairing) -> Array:
    """QᴴKₖ conj(Q), from its products with those columns of conj(w) that take part in power k.

    What these leave open is orthogonal to the range of M(w), and is set to zero. Finding it too would
    multiply K by up to d + 1 times as many columns.
    """
    size = len(coordinates)
    core = np.empty((terms.degree + 1, size, size), projected.dtype)
    first, last_span = 0, None
    for coefficient, span in zip(core, terms.spans, strict=True):
        if span != last_span:
            known, values, right = truncated_svd(coordinates[:, span])
        applied = projected[:, first : first + right.shape[1]] @ right.T / values
        # Each entry between two known directions comes from the stronger one, which has it more accurately.
        half = (applied - known @ np.triu(known.conj().T @ applied)) @ known.T
        np.subtract(half, half.T, out=coefficient)
        first, last_span = first + right.shape[1], span
    return core
