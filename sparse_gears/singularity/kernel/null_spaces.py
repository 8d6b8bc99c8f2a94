"""Finding the common null spaces of fixed coefficients, on each side.

| input | null space |
| --- | --- |
| small | all of it, from an SVD |
| large and sparse, with columns that are empty in all those coefficients | those columns |
| any other | up to `_MOST_VECTORS` of its vectors, by LOBPCG |

A kernel within part of the null space is exact, so S is valid, though the rest might hold a nearer one.
"""

import numpy as np
import scipy.sparse as sp

from ...core.problem import Problem
from ...linalg.cost import LARGEST_DENSE
from ...linalg.gaussian import random_block
from ...linalg.lobpcg import RitzPairs, has_settled
from ...linalg.tall import frobenius_norm
from ...polynomials.views import weighted
from ...runtime.errors import InputError
from ...runtime.rounding import PRODUCT_ROUNDING, SOLVE_ROUNDING
from ...runtime.types import Array
from ...spectrum.least_vectors import dense_coefficients, least_constants
from ...spectrum.metered import MeteredCoefficients, Side
from ...spectrum.workspace import stage_memory
from .constant import Resources, is_out_of_steps
from .fixed import Subspace
from .scaling import kernel_columns, sides_of

_MOST_VECTORS = 8  # the six rigid motions of a free body, and two to spare
_ROUGHLY = 1e-2  # only the order of magnitude of a least singular value matters here
_RESOLVED = 0.25  # the residual over a Ritz value, under which an eigenvalue is sure to lie near it


class NullSpaces:
    """Each is found once, when it is first asked for."""

    def __init__(self, problem: Problem, resources: Resources, width: int | None = None) -> None:
        """With a `width`, they lie in so many first columns of a small input."""
        self._problem, self._resources, self._width = problem, resources, width
        self._sides = sides_of(problem)
        self._known: dict[tuple[Side | None, tuple[int, ...]], tuple[Subspace, float]] = {}

    def of(self, side: Side | None, powers: tuple[int, ...]) -> Subspace | None:
        """That of the Fₖ at these powers, none of which is zero. None, for no powers, is the whole space."""
        return self._found(side, powers)[0] if powers or self._width else None

    def for_constant_kernels(self) -> dict[Side | None, Subspace | None]:
        """The sides that can have one, each with the subspace that it must lie in, if any."""
        spaces = {side: self.of(side, self._problem.fixed_powers) for side in self._sides}
        columns = kernel_columns(self._problem)
        return {side: space for side, space in spaces.items() if space is None or space.dimension >= columns}

    def require_singular_ends(self) -> None:
        problem = self._problem
        for power in problem.fixed_ends:
            if (least := self._found(self._sides[0], (power,))[1]) > SOLVE_ROUNDING:
                raise InputError(
                    f"no singular polynomial can be reached: coefficient {power} is fixed and has rank "
                    f"{problem.size}, with a least singular value of about "
                    f"{least * problem.coefficient_norms[power]:.2g}, where the first and last coefficient "
                    "of a singular one are singular"
                )

    def _found(self, side: Side | None, powers: tuple[int, ...]) -> tuple[Subspace, float]:
        """The null space, and the least singular value over the norm, or 0 if that is not known."""
        if (side, powers) not in self._known:
            F = MeteredCoefficients(self._problem.K, side)
            if F.size <= LARGEST_DENSE:
                found = _by_svd(F, powers, self._width or F.size)
            else:
                found = _by_pattern(F, powers) or _by_iteration(F, powers, self._resources)
            self._known[side, powers] = found
        return self._known[side, powers]


def _by_svd(F: MeteredCoefficients, powers: tuple[int, ...], width: int) -> tuple[Subspace, float]:
    first = np.eye(F.size, width)
    if not powers:
        return _spanned_by(first), 0.0
    matrices = dense_coefficients(F)[list(powers), :, :width]
    stack = np.vstack([matrix / (frobenius_norm(matrix) or 1) for matrix in matrices])
    _, values, right = np.linalg.svd(stack, full_matrices=False)
    return _spanned_by(first @ right[values <= PRODUCT_ROUNDING].conj().T), float(values[-1])


def _by_pattern(F: MeteredCoefficients, powers: tuple[int, ...]) -> tuple[Subspace, float] | None:
    if (matrices := F.matrices()) is None:
        return None
    is_empty = ~np.any([abs(matrices[power]).sum(axis=0) for power in powers], axis=0)
    return (Subspace(None, is_empty), 0.0) if is_empty.any() and sp.issparse(matrices[0]) else None


def _by_iteration(
    F: MeteredCoefficients, powers: tuple[int, ...], resources: Resources
) -> tuple[Subspace, float]:
    """One vector shows whether there is a null space, and only then are more sought."""
    K = F.coefficients
    norms, levels = K.coefficient_norms()[0][list(powers)], np.zeros(K.degree + 1)
    levels[list(powers)] = norms.min() / norms
    fixed = MeteredCoefficients(weighted(K, levels), F.side)
    unit = (K.copies * len(powers)) ** 0.5  # turns its singular values into those of coefficients of norm 1
    null = np.zeros((F.size, 0))
    for count in 1, _MOST_VECTORS:
        if count > 1 and 2 * stage_memory(K, count, K.dtype) > resources.memory_limit:
            break
        pairs, is_resolved = _least_pairs(fixed, null, count, resources)
        values = unit * np.sqrt(pairs.values)
        if values.min() > PRODUCT_ROUNDING:
            return _spanned_by(null), float(values.min()) if is_resolved and count == 1 else 0.0
        null = pairs.vectors[:, values <= PRODUCT_ROUNDING]
    return _spanned_by(null), 0.0


def _least_pairs(
    F: MeteredCoefficients, known: Array, count: int, resources: Resources
) -> tuple[RitzPairs, bool]:
    """That many, starting with the `known` vectors; and whether the iteration ended at eigenvalues."""
    dtype = F.coefficients.dtype
    preconditioner = resources.preconditioner(F, count, dtype)
    assert preconditioner is not None

    def is_resolved(pairs: RitzPairs) -> bool:
        is_null = pairs.values < (PRODUCT_ROUNDING / 4) ** 2
        return bool(np.all(is_null | (np.linalg.norm(pairs.residuals, axis=0) <= _RESOLVED * pairs.values)))

    def has_converged(history: list[float], pairs: RitzPairs) -> bool:
        return has_settled(history, _ROUGHLY if is_resolved(pairs) else 0)

    fresh = preconditioner(random_block(resources.rng, (F.size, count - known.shape[1]), dtype))
    steps = least_constants(F, np.hstack([known, fresh]), preconditioner, resources.rng, has_converged)
    for step, pairs in enumerate(steps):
        if is_out_of_steps(F, step) or not resources.has_time_for(0):
            return pairs, False
    return pairs, is_resolved(pairs)


def _spanned_by(basis: Array) -> Subspace:
    return Subspace(basis, np.ones(len(basis), bool))
