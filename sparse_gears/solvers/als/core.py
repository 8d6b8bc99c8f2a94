"""The core problem of a half-step: min Σ‖Cₖ − YTₖ + (YTₖ)ᵀ‖² over Y, in the symbols of `half_step.py`.

As a least-squares problem it is min ‖c − My‖, where M is the paper's M(w), and c and y stack the columns of
the Cₖ and of Y. With the SVD T = LΣNᴴ, the change of variable Y' = YLΣ puts Nᴴ in the place of T. Its rows
are orthonormal, so M then has norm at most 2 however ill conditioned w is. That is the preconditioner.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsmr, lsqr

from ...operators.wedge import WedgeOperator
from ...runtime.errors import InputError
from ...runtime.types import Array
from ..cost import flop_seconds
from ..options import LeastSquares
from .deadline import Deadline

_RANK_CUTOFF = 1e-13  # of the largest singular value: some hundred rounding errors
_GRAM_ROWS, _GRAM_CONDITION = 200, 1e4  # the right vectors are orthonormal to so many rounding errors
_ROUNDING = 1e-15  # of ‖Mᴴr‖ against ‖M‖‖r‖, and of ‖r‖ against ‖c‖
_INEXACT_ITERATIONS = 200  # the next sweep goes on from there, with a better W
_ITERATIONS_PER_UNKNOWN = 10  # for an exact solve; without rounding errors one would do
_FIRST_ROUND_SECONDS = 0.5  # modelled
_OUT_OF_ITERATIONS = 7  # SciPy's `istop`


class TruncatedSvd(NamedTuple):
    left: Array
    values: Array
    right: Array
    """Rows are the right singular vectors, conjugated."""


def truncated_svd(matrix: Array) -> TruncatedSvd:
    """A large, wide and well-conditioned one comes from the Gram matrix: no deadline can end LAPACK's SVD,
    which takes five times as long."""
    if _GRAM_ROWS <= len(matrix) < matrix.shape[1]:
        squares, left = np.linalg.eigh(matrix @ matrix.conj().T)
        if squares[0] * _GRAM_CONDITION > squares[-1]:
            left, values = left[:, ::-1].copy(), np.sqrt(squares[::-1])
            return TruncatedSvd(left, values, (left / values).conj().T @ matrix)
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    kept = np.count_nonzero(values > _RANK_CUTOFF * values[0])
    return TruncatedSvd(left[:, :kept], values[:kept], right[:kept])


def closed_form(core: Array, w: TruncatedSvd) -> Array:
    """GEARS-SVD: Y = [Y₀ Y₁ …] for a constant w = BΣEᴴ.

    The part of Yₖ conj(E) outside B is that of Cₖ conj(B) Σ⁻¹. Its coordinates in B are the entries of
    BᴴCₖ conj(B), each divided by σᵢ + σⱼ.
    """
    B, values, EH = w
    CB = core @ B.conj()
    BCB = B.conj().T @ CB
    YE = (CB - B @ BCB) / values + B @ (BCB / np.add.outer(values, values))
    return np.hstack(list(YE @ EH.conj()))


@dataclass(frozen=True)
class CoreSolver:
    """LSMR, LSQR or the user's own solver on M."""

    solver: str | LeastSquares = "lsmr"
    warm_start: bool = True
    """Whether to solve for the correction to the previous Y."""
    precondition: bool = True
    reduction: float = 0.1
    """By which ‖Mᴴr‖ must fall from its value at the previous Y; 0 solves to rounding level."""

    def solve(
        self, core: Array, T: Array, svd: TruncatedSvd, previous: Array, deadline: Deadline
    ) -> tuple[Array, int]:
        """Y, no worse than `previous`, and the inner iterations. `svd` is that of [T₀ T₁ …]."""
        grades, _, size = T.shape
        if not len(svd.values):
            return previous, 0
        plain = WedgeOperator(T)
        M, M_norm = plain, 2 * svd.values[0]
        if self.precondition:
            M, M_norm = WedgeOperator(svd.right.reshape(-1, grades, size).transpose(1, 0, 2)), 2
        c = core.transpose(0, 2, 1).ravel()
        residual = c - plain.matvec(previous.T.ravel())
        residual_norm, slope = np.linalg.norm(residual), np.linalg.norm(M.rmatvec(residual))
        if not slope > _ROUNDING * M_norm * residual_norm:
            return previous, 0

        # SciPy's stopping tests are not scale free, so the right-hand side has norm 1.
        right_side = residual if self.warm_start else c
        scale = np.linalg.norm(right_side) or 1.0
        tolerance = self.reduction * slope / (M_norm * scale)
        M.products = 0
        step = scale * self._least_squares(M, right_side / scale, tolerance, deadline).reshape(-1, size).T
        iterations = M.products
        if self.precondition:
            step = (step / svd.values) @ svd.left.conj().T
        Y = previous + step if self.warm_start else step
        is_descent = self.warm_start and isinstance(self.solver, str)  # both reduce the residual at each step
        if not is_descent and np.linalg.norm(c - plain.matvec(Y.T.ravel())) > residual_norm:
            return previous, iterations
        return Y, iterations

    def _least_squares(self, M: WedgeOperator, b: Array, tolerance: float, deadline: Deadline) -> Array:
        """SciPy's solvers give nothing back if they are left early. So a long solve goes in rounds of
        doubling length, each from the result of the last, and a deadline loses only one round."""
        if not isinstance(self.solver, str):
            return _checked(self.solver(M, b), M)
        left = _INEXACT_ITERATIONS
        if not (self.reduction > 0 and self.warm_start):
            left = max(left, _ITERATIONS_PER_UNKNOWN * M.shape[1])
        iteration_seconds = flop_seconds(4 * M.toeplitz.size * M.toeplitz.shape[2], M.dtype)
        length = min(max(int(_FIRST_ROUND_SECONDS / iteration_seconds), 1), left)
        y, stop = self._round(M, b, None, tolerance, length)
        if stop != _OUT_OF_ITERATIONS:
            return y
        with deadline.holding_interrupt(), suppress(_Overdue):
            while stop == _OUT_OF_ITERATIONS and (left := left - length) > 0:
                length = min(2 * length, left)
                y, stop = self._round(_watched(M, deadline), b, y, tolerance, length)
        return y

    def _round(
        self, M: LinearOperator, b: Array, start: Array | None, tolerance: float, length: int
    ) -> tuple[Array, int]:
        # SciPy divides by its running estimate of ‖M‖_F, which soon is about twice ‖M‖₂.
        options = {"atol": max(tolerance / 2, _ROUNDING), "btol": _ROUNDING, "conlim": 0, "x0": start}
        if self.solver == "lsmr":
            return lsmr(M, b, maxiter=length, **options)[:2]
        return lsqr(M, b, iter_lim=length, **options)[:2]


class _Overdue(Exception):
    pass


def _watched(M: WedgeOperator, deadline: Deadline) -> LinearOperator:
    def forward(vector: Array) -> Array:
        if deadline.has_passed():
            raise _Overdue
        return M.matvec(vector)

    return LinearOperator(M.shape, forward, M.rmatvec, dtype=M.dtype)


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
