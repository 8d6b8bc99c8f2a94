"""The part of a half-step inside the span of the fixed factor: min ‖C − Y∧w‖, whose size is free of m."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsmr, lsqr

from ...operators.wedge import WedgeOperator
from ...runtime.errors import InputError
from ...runtime.types import Array
from ..options import LeastSquares

_RANK_CUTOFF = 1e-13
_INEXACT_ITERATIONS = 200


class TruncatedSvd(NamedTuple):
    left: Array
    values: Array
    right: Array
    """Rows are the right singular vectors, conjugated."""


def truncated_svd(matrix: Array) -> TruncatedSvd:
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    kept = np.count_nonzero(values > _RANK_CUTOFF * values[0])
    return TruncatedSvd(left[:, :kept], values[:kept], right[:kept])


def closed_form(core: Array, fixed: TruncatedSvd) -> Array:
    """GEARS-SVD: Y = [Y₀ Y₁ …] for a constant w, given by its truncated SVD."""
    basis, values, right = fixed
    applied = core @ basis.conj()
    inside = basis.conj().T @ applied
    solution = (applied - basis @ inside) / values + basis @ (inside / np.add.outer(values, values))
    return np.hstack(list(solution @ right.conj()))


@dataclass(frozen=True)
class CoreSolver:
    """LSMR, LSQR or the user's own solver on M(w)."""

    solver: str | LeastSquares = "lsmr"
    warm_start: bool = True
    precondition: bool = True
    reduction: float = 0.1
    """By which ‖Mᴴr‖ must fall from its value at the previous iterate; 0 solves to rounding level."""

    def solve(self, core: Array, toeplitz: Array, svd: TruncatedSvd, previous: Array) -> tuple[Array, int]:
        """Y, no worse than `previous`, and the inner iterations. `svd` is that of [T₀ T₁ …]."""
        grades, _, size = toeplitz.shape
        plain = WedgeOperator(toeplitz)
        if not len(svd.values):
            return previous, 0
        operator, operator_norm = plain, 2 * svd.values[0]
        if self.precondition:
            operator, operator_norm = WedgeOperator(svd.right.reshape(-1, grades, size).transpose(1, 0, 2)), 2
        target = core.transpose(0, 2, 1).ravel()
        residual = target - plain.matvec(previous.T.ravel())
        residual_norm, slope = np.linalg.norm(residual), np.linalg.norm(operator.rmatvec(residual))
        if not slope > 1e-15 * operator_norm * residual_norm:
            return previous, 0

        # SciPy's stopping tests are not scale free, so the right-hand side has norm 1.
        right_side = residual if self.warm_start else target
        scale = np.linalg.norm(right_side) or 1.0
        tolerance = self.reduction * slope / (operator_norm * scale)
        operator.products = 0
        step = scale * self._least_squares(operator, right_side / scale, tolerance).reshape(-1, size).T
        iterations = operator.products
        if self.precondition:
            step = (step / svd.values) @ svd.left.conj().T
        solution = previous + step if self.warm_start else step
        is_descent = self.warm_start and isinstance(self.solver, str)  # both reduce the residual at each step
        if not is_descent and np.linalg.norm(target - plain.matvec(solution.T.ravel())) > residual_norm:
            return previous, iterations
        return solution, iterations

    def _least_squares(self, operator: LinearOperator, right_side: Array, tolerance: float) -> Array:
        if not isinstance(self.solver, str):
            return _checked(self.solver(operator, right_side), operator)
        is_inexact = self.reduction > 0 and self.warm_start
        limit = _INEXACT_ITERATIONS if is_inexact else max(_INEXACT_ITERATIONS, 10 * operator.shape[1])
        # SciPy divides by its running estimate of ‖M‖_F, which soon is about twice ‖M‖₂.
        options = {"atol": max(tolerance / 2, 1e-15), "btol": 1e-15, "conlim": 0}
        if self.solver == "lsmr":
            return lsmr(operator, right_side, maxiter=limit, **options)[0]
        return lsqr(operator, right_side, iter_lim=limit, **options)[0]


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
