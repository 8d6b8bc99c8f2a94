"""The core problem of a half-step: min Σ‖Cₖ − YTₖ + (YTₖ)ᵀ‖² over Y, in the symbols of `half_step.py`.

As a least-squares problem it is min ‖c − My‖, where M is the paper's M(w), and c and y stack the columns of
the Cₖ and of Y. With the SVD T = LΣNᴴ, the change of variable Y' = YLΣ puts Nᴴ in the place of T. Its rows
are orthonormal, so M then has norm at most 2 however ill conditioned w is. That is the preconditioner,
which `preconditioning.py` applies.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsmr, lsqr

from ..core.options import LeastSquares, PreconditionerMaker
from ..linalg.cost import flop_seconds
from ..runtime.errors import InputError
from ..runtime.rounding import FACTOR_ROUNDING, STEP_ROUNDING
from ..runtime.types import Array
from .deadline import Deadline
from .inner_residuals import residual_norms
from .preconditioning import Preconditioned, by_svd, by_user, unpreconditioned
from .wedge_operator import WedgeOperator

_GRAM_ROWS, _GRAM_CONDITION = 200, 1e4  # the right vectors are orthonormal to so many rounding errors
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
    kept = np.count_nonzero(values > FACTOR_ROUNDING * values[0])
    return TruncatedSvd(left[:, :kept], values[:kept], right[:kept])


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


@dataclass(frozen=True)
class InnerWork:
    """What the inner solver did in a half-step, or in several. `Step` shows it."""

    iterations: int = 0
    residuals: tuple[Array, ...] = ()

    def __add__(self, later: "InnerWork") -> "InnerWork":
        return InnerWork(self.iterations + later.iterations, self.residuals + later.residuals)


class _Round(NamedTuple):
    start: Array | None
    solution: Array
    stop: int
    iterations: int


@dataclass(frozen=True)
class CoreSolver:
    """LSMR, LSQR or the user's own solver on M."""

    solver: str | LeastSquares = "lsmr"
    warm_start: bool = True
    """Whether to solve for the correction to the previous Y."""
    precondition: bool | PreconditionerMaker = True
    reduction: float = 0.1
    """By which ‖Mᴴr‖ must fall from its value at the previous Y; 0 solves to rounding level."""
    keeps_residuals: bool = False

    def solve(
        self, core: Array, T: Array, svd: TruncatedSvd, previous: Array, deadline: Deadline
    ) -> tuple[Array, InnerWork]:
        """Y, no worse than `previous`. `svd` is that of [T₀ T₁ …]."""
        if not len(svd.values):
            return previous, InnerWork()
        plain, c = WedgeOperator(T), core.transpose(0, 2, 1).ravel()
        residual = c - plain.matvec(previous.T.ravel())
        system = self._system(plain, svd, residual)
        residual_norm, slope = np.linalg.norm(residual), np.linalg.norm(system.M.rmatvec(residual))
        if not slope > STEP_ROUNDING * system.norm * residual_norm:
            return previous, InnerWork()

        # SciPy's stopping tests are not scale free, so the right-hand side has norm 1.
        right_side = residual if self.warm_start else c
        scale = np.linalg.norm(right_side) or 1.0
        # SciPy stops at ‖Mᴴr‖ ≤ atol·‖M‖‖r‖, and the aim is ‖Mᴴr‖ ≤ reduction·slope.
        tolerance = self.reduction * slope / (system.norm * scale)
        z, work = self._least_squares(system, right_side / scale, tolerance, deadline)
        step = system.to_plain(scale * z).reshape(-1, T.shape[2]).T
        Y = previous + step if self.warm_start else step
        # From a warm start LSMR and LSQR reduce the residual at each step, if the adjoint is right.
        is_descent = self.warm_start and isinstance(self.solver, str) and not callable(self.precondition)
        if not is_descent and not np.linalg.norm(c - plain.matvec(Y.T.ravel())) <= residual_norm:
            return previous, work
        return Y, work

    def _system(self, plain: WedgeOperator, svd: TruncatedSvd, residual: Array) -> Preconditioned:
        if callable(self.precondition):
            return by_user(plain, self.precondition, residual)
        return by_svd(plain, *svd) if self.precondition else unpreconditioned(plain, svd.values[0])

    def _least_squares(
        self, system: Preconditioned, b: Array, tolerance: float, deadline: Deadline
    ) -> tuple[Array, InnerWork]:
        M, system.wedge.products = system.M, 0
        if not isinstance(self.solver, str):
            # A solver that reads the operator's entries makes no product, and has still been at work.
            return _checked(self.solver(M, b), M), InnerWork(max(system.wedge.products, 1))
        rounds = self._rounds(system, b, tolerance, deadline)
        iterations, residuals = system.wedge.products, []
        if self.keeps_residuals and not deadline.was_met:
            for start, _, _, length in rounds:
                norms = residual_norms(self.solver, M, b if start is None else b - M.matvec(start), length)
                residuals.append(norms if start is None else norms[1:])
        return rounds[-1].solution, InnerWork(iterations, (np.vstack(residuals),) if residuals else ())

    def _rounds(self, system: Preconditioned, b: Array, tolerance: float, deadline: Deadline) -> list[_Round]:
        """SciPy's solvers give nothing back if they are left early. So a long solve goes in rounds of
        doubling length, each from the result of the last, and a deadline loses only one round."""
        M, T, left = system.M, system.wedge.toeplitz, _INEXACT_ITERATIONS
        if not (self.reduction > 0 and self.warm_start):
            left = max(left, _ITERATIONS_PER_UNKNOWN * M.shape[1])
        iteration_seconds = flop_seconds(4 * T.size * T.shape[2], M.dtype)  # a product with M and one with Mᴴ
        length = min(max(int(_FIRST_ROUND_SECONDS / iteration_seconds), 1), left)
        rounds = [self._round(M, b, None, tolerance, length)]
        if rounds[-1].stop != _OUT_OF_ITERATIONS:
            return rounds
        with deadline.holding_interrupt(), suppress(_Overdue):
            while rounds[-1].stop == _OUT_OF_ITERATIONS and (left := left - length) > 0:
                length = min(2 * length, left)
                rounds.append(self._round(_watched(M, deadline), b, rounds[-1].solution, tolerance, length))
        return rounds

    def _round(
        self, M: LinearOperator, b: Array, start: Array | None, tolerance: float, length: int
    ) -> _Round:
        # SciPy divides by its running estimate of ‖M‖_F, which soon is about twice ‖M‖₂.
        options = {"atol": max(tolerance / 2, STEP_ROUNDING), "btol": STEP_ROUNDING, "conlim": 0, "x0": start}
        if self.solver == "lsmr":
            return _Round(start, *lsmr(M, b, maxiter=length, **options)[:3])
        return _Round(start, *lsqr(M, b, iter_lim=length, **options)[:3])


class _Overdue(Exception):
    pass


def _watched(M: LinearOperator, deadline: Deadline) -> LinearOperator:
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
