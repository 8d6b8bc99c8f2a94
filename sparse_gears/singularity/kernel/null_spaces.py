"""The common null spaces of fixed coefficients, in which some coefficients of a kernel must lie.

| input | null space |
| --- | --- |
| small | all of it, from an SVD |
| large and sparse, with columns that are empty in all those coefficients | those columns |
| any other | up to `_MOST_VECTORS` of its vectors, by LOBPCG |

A kernel within part of the null space is exact, so S is valid, though the rest might hold a nearer one.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ...core.budget import Budget
from ...core.problem import Problem
from ...linalg.cost import LARGEST_DENSE
from ...linalg.lobpcg import RitzPairs, has_settled
from ...linalg.tall import frobenius_norm
from ...polynomials.csr import CsrCoefficients
from ...polynomials.views import weighted
from ...runtime.rounding import PRODUCT_ROUNDING
from ...runtime.types import Array, Matrix
from ...spectrum.least_pairs import least_pairs
from ...spectrum.preconditioning import Preconditioner
from ...spectrum.side import OneSide, Side
from .memory import search_memory

_MOST_VECTORS = 8  # the six rigid motions of a free body, and two to spare
_TWO_DIGITS = 1e-2  # They tell a singular value from zero.


@dataclass(frozen=True)
class FixedNullSpace:
    """The span of an orthonormal `basis`, or else of the unit vectors at which `is_empty` holds."""

    basis: Array | None = None
    is_empty: Array | None = None

    @property
    def dimension(self) -> int:
        return int(np.count_nonzero(self._mask)) if self.basis is None else self.basis.shape[1]

    def project(self, vectors: Array) -> Array:
        if self.basis is None:
            return vectors * self._mask[:, None]
        return self.basis @ (self.basis.conj().T @ vectors)

    def sparse_basis(self) -> Matrix:
        if self.basis is None:
            return sp.eye_array(len(self._mask), format="csc")[:, self._mask]
        return sp.csc_array(self.basis)

    def confined(self, F: OneSide) -> OneSide:
        """A square polynomial whose least vectors are those of F among the unit vectors of this space.

        The other columns are cleared, and one more coefficient makes each of them longer than any of these.
        """
        matrices = F.matrices()
        assert matrices is not None
        kept = [sp.csr_array(matrix @ sp.diags_array(self._mask.astype(float))) for matrix in matrices]
        # Together they are at most this long, since ‖M‖₂² ≤ ‖M‖₁‖M‖∞.
        longest = sum(abs(M).sum(axis=0).max() ** 0.5 * abs(M).sum(axis=1).max() ** 0.5 for M in kept)
        barrier = sp.diags_array(np.where(self._mask, 0, 2 * longest or 1.0), format="csr")
        return OneSide(CsrCoefficients([*kept, barrier], F.dtype, "general"), "right")

    @property
    def _mask(self) -> Array:
        assert self.is_empty is not None
        return self.is_empty


class FixedNullSpaces:
    """Each is found once, when it is first asked for. With a `width`, they lie in so many first columns."""

    def __init__(
        self, problem: Problem, budget: Budget, rng: np.random.Generator, width: int | None = None
    ) -> None:
        self._problem, self._budget, self._rng, self._width = problem, budget, rng, width
        self._known: dict[tuple[Side | None, tuple[int, ...]], FixedNullSpace] = {}

    def of(self, side: Side | None, powers: tuple[int, ...]) -> FixedNullSpace | None:
        """That of the Fₖ at these powers, none of which is zero. None stands for the whole space."""
        if not powers and self._width is None:
            return None
        if (side, powers) not in self._known:
            F = OneSide(self._problem.K, side)
            if F.size <= LARGEST_DENSE:
                found = _by_svd(F, powers, self._width or F.size)
            else:
                found = _by_pattern(F, powers) or self._by_iteration(side, powers)
            self._known[side, powers] = found
        return self._known[side, powers]

    def _by_iteration(self, side: Side | None, powers: tuple[int, ...]) -> FixedNullSpace:
        """One vector shows whether there is a null space, and only then are more sought."""
        problem = self._problem
        norms, weights = problem.coefficient_norms[list(powers)], np.zeros(problem.degree + 1)
        weights[list(powers)] = norms.min() / norms
        F = OneSide(weighted(problem.K, weights), side)

        first = self._null_vectors(F, 1, None)
        if not first.size or 2 * search_memory(problem, _MOST_VECTORS) > self._budget.memory_limit:
            return FixedNullSpace(first)
        return FixedNullSpace(self._null_vectors(F, _MOST_VECTORS, first))

    def _null_vectors(self, F: OneSide, count: int, start: Array | None) -> Array:
        """Those among that many least vectors."""
        spare_memory = self._budget.memory_limit - search_memory(self._problem, count)
        M = Preconditioner(F, count, replace(self._budget, memory_limit=spare_memory))

        def is_done(pairs: RitzPairs, history: list[float]) -> bool:
            return _are_resolved(pairs.values, pairs.residuals) and has_settled(history, _TWO_DIGITS)

        found = least_pairs(M, count, self._budget, self._rng, 0, start, on_step=is_done)
        return found.vectors[:, np.sqrt(found.values) <= PRODUCT_ROUNDING]


def _are_resolved(values: Array, residuals: Array) -> bool:
    """Whether each Ritz value is clearly zero, or surely has an eigenvalue within a quarter of itself."""
    is_zero = np.sqrt(values) < PRODUCT_ROUNDING / 4
    return bool(np.all(is_zero | (np.linalg.norm(residuals, axis=0) <= values / 4)))


def _by_svd(F: OneSide, powers: tuple[int, ...], width: int) -> FixedNullSpace:
    first_columns = np.eye(F.size, width)
    if not powers:
        return FixedNullSpace(first_columns)
    matrices = F.to_dense()[list(powers), :, :width]
    stack = np.vstack([matrix / (frobenius_norm(matrix) or 1) for matrix in matrices])
    _, values, right = np.linalg.svd(stack, full_matrices=False)
    return FixedNullSpace(first_columns @ right[values <= PRODUCT_ROUNDING].conj().T)


def _by_pattern(F: OneSide, powers: tuple[int, ...]) -> FixedNullSpace | None:
    matrices = F.matrices()
    if matrices is None or not sp.issparse(matrices[0]):
        return None
    is_empty = ~np.any([abs(matrices[power]).sum(axis=0) for power in powers], axis=0)
    return FixedNullSpace(is_empty=is_empty) if is_empty.any() else None
