"""The core problem of a half-step: min Σ‖Cₖ − YTₖ + (YTₖ)ᵀ‖² over Y, in the symbols of `half_step.py`.

As a least-squares problem it is min ‖c − My‖, where M is the paper's M(w), and c and y stack the columns of
the Cₖ and of Y. With the SVD T = LΣNᴴ, the change of variable Y' = YLΣ puts Nᴴ in the place of T. Its rows
are orthonormal, so M then has norm at most 2 however ill conditioned w is. That is the preconditioner,
which `preconditioning.py` applies.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..core.options import LeastSquares, PreconditionerMaker
from ..linalg.least_squares import least_squares
from ..linalg.truncated_svd import TruncatedSvd
from ..runtime.errors import InputError
from ..runtime.rounding import STEP_ROUNDING
from ..runtime.types import Array
from .preconditioning import Preconditioned, by_svd, by_user, unpreconditioned
from .wedge import WedgeOperator

_INEXACT_ITERATIONS = 200  # The next sweep goes on from there, with a better W.
_ITERATIONS_PER_UNKNOWN = 10  # for an exact solve; without rounding errors one would do


def closed_form(core: Array, w: TruncatedSvd) -> Array:
    """GEARS-SVD: Y = [Y₀ Y₁ …] for a constant w = BΣEᴴ.

    The part of Yₖ conj(E) outside B is that of Cₖ conj(B) Σ⁻¹. Its coordinates in B are the entries of
    BᴴCₖ conj(B), each divided by σᵢ + σⱼ.
    """
    # There only Aᵢⱼσⱼ − Aⱼᵢσᵢ is prescribed, for the coordinates A. This is the solution with a skew A.
    B, values, EH = w
    CB = core @ B.conj()
    BCB = B.conj().T @ CB
    YE = (CB - B @ BCB) / values + B @ (BCB / np.add.outer(values, values))
    return np.hstack(list(YE @ EH.conj()))


@dataclass
class InnerSolver:
    """LSMR, LSQR or the user's own solver on M."""

    solver: str | LeastSquares = "lsmr"
    warm_start: bool = True
    """Whether to solve for the correction to the previous Y."""
    precondition: bool | PreconditionerMaker = True
    reduction: float = 0.1
    """By which ‖Mᴴr‖ must fall from its value at the previous Y; 0 solves to rounding level."""
    max_iter: int | None = None
    keeps_residuals: bool = False
    iterations: int = 0
    residuals: list[Array] = field(default_factory=list)
    """These two grow until they are taken for a `Step`."""

    @property
    def is_users(self) -> bool:
        return callable(self.solver) or callable(self.precondition)

    @property
    def seeks_least_norm(self) -> bool:
        """From zero and on the plain M, LSMR and LSQR find the solution of least norm."""
        return not self.warm_start and self.precondition is False

    def solve(
        self, core: Array, T: Array, svd: TruncatedSvd, previous: Array, check: Callable[[], None]
    ) -> Array:
        """Y, no worse than `previous`. `svd` is that of [T₀ T₁ …]. Each iteration calls `check`."""
        if len(svd.values) == 0:
            return previous
        M = WedgeOperator(T, check)
        c = core.transpose(0, 2, 1).ravel()
        residual = c - M.matvec(previous.T.ravel())
        system = self._preconditioned(M, svd, residual)
        residual_norm = np.linalg.norm(residual)
        slope = np.linalg.norm(system.MF.rmatvec(residual))
        if not slope > STEP_ROUNDING * system.norm * residual_norm:
            return previous

        # The right-hand side has norm 1, for the sake of users' solvers with absolute tolerances.
        right_side = residual if self.warm_start else c
        scale = np.linalg.norm(right_side) or 1.0
        z = self._least_squares(system, right_side / scale, self.reduction * slope / scale)
        solution = system.times_F(scale * z).reshape(-1, T.shape[2]).T
        Y = previous + solution if self.warm_start else solution

        if self.warm_start and not self.is_users:  # LSMR and LSQR lower the residual at each iteration.
            return Y
        return Y if np.linalg.norm(c - M.matvec(Y.T.ravel())) <= residual_norm else previous

    def _preconditioned(self, M: WedgeOperator, svd: TruncatedSvd, residual: Array) -> Preconditioned:
        if callable(self.precondition):
            return by_user(M, self.precondition, residual)
        return by_svd(M, svd) if self.precondition else unpreconditioned(M, svd)

    def _least_squares(self, system: Preconditioned, b: Array, gradient_norm: float) -> Array:
        A = system.MF
        if callable(self.solver):
            system.wedge.products = 0
            z = _checked(self.solver(A, b), A)
            # A solver that reads the operator's entries makes no product, and has still been at work.
            self.iterations += max(system.wedge.products, 1)
            return z

        limit = _INEXACT_ITERATIONS
        if self.reduction == 0 or not self.warm_start:
            limit = max(limit, _ITERATIONS_PER_UNKNOWN * A.shape[1])
        z, norms = least_squares(self.solver, A, b, gradient_norm, self.max_iter or limit)
        self.iterations += len(norms) - 1
        if self.keeps_residuals:
            self.residuals.append(norms)
        return z


def _checked(answer: Any, operator: LinearOperator) -> Array:
    solution = np.asarray(answer[0] if isinstance(answer, tuple) else answer)
    if solution.size != operator.shape[1] or not np.can_cast(solution.dtype, operator.dtype, "same_kind"):
        raise InputError(
            f"solver(A, b) must return {operator.shape[1]} numbers of type {operator.dtype}, or a tuple that "
            f"starts with them; it returned shape {solution.shape} and type {solution.dtype}"
        )
    if not np.isfinite(solution).all():
        raise InputError("solver(A, b) returned NaN or infinity")
    return solution.astype(operator.dtype, copy=False)
