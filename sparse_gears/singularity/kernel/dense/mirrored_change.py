"""The least change for a given kernel, with Δₖ = sₖΔ_π(k)ᵀ. `least_change.py` has the constraint DB = RC.

Outside conj(Q) each row of D is free, and counts twice in the norm, since it has a mirror image. Inside, the
problem has the size of w, and D must have the structure itself. The code's symbols are

    target  = QᵀRC
    outside = RC − conj(Q)·target
    inside  = the least row of mirrored blocks with inside·B = target
    ‖D‖²    = 2‖outside‖² + ‖inside‖²
    Dₖ      = UₖQᴴ + sₖ conj(Q) U_π(k)ᵀ,    with [U₀ … U_d] = outside·Bᴴ + conj(Q)·inside/2.

For a constant x and a skew K this is ‖Δ‖² = Σ 2‖KₖQ‖² − ‖QᵀKₖQ‖², as a sum of squares. With a fixed
coefficient the inner problem has a solution only for some x, among them all constant ones.
"""

import math

import numpy as np

from ....core.mirror import SKEW
from ....linalg.cost import CALL_SECONDS, flop_seconds
from ....linalg.tall import combine, frobenius_norm, gram
from ....polynomials.polynomial import CorrectedPolynomial, GeneralPolynomial, Polynomial, WedgePolynomial
from ....polynomials.views import structured_part
from ....runtime.rounding import PRODUCT_ROUNDING
from ....runtime.types import Array
from ....spectrum.side import OneSide
from .least_change import LeastChange
from .scaling import KernelScaling

_MOST_CG_STEPS = (
    10_000  # An x(λ) that needs more nearly has a common factor, and a wide one would take minutes.
)


class MirroredChange(LeastChange):
    """The inner problem is solved to the relative `tolerance`."""

    copies, worst_condition = 2, math.inf

    def __init__(self, F: OneSide, scaling: KernelScaling, x: Array, tolerance: float) -> None:
        assert scaling.problem.mirror is not None
        self._mirror, self._tolerance, self._grades = scaling.problem.mirror, tolerance, F.degree + 1
        super().__init__(F, scaling, x)

    def _solve(self) -> float:
        product, conjugate, c = self._F.multiply(self.basis), self.basis.conj(), self._scaling.inverse_weights
        core = self._projected(gram(conjugate, product))
        mixing = self._toeplitz().reshape(len(self._B), -1) @ self._C
        self._outside = combine([(product, mixing), (conjugate, -core @ mixing)])
        rounding = PRODUCT_ROUNDING * frobenius_norm(core) / c.max()
        self._inside_multiplier, is_solved = self._least_multiplier(core @ mixing, rounding)
        if is_solved:
            self._inside = self._projected(self._inside_multiplier @ self._B.conj().T)
        elif self._scaling.problem.fixed_powers:
            return math.inf
        else:  # removing the whole core always meets the constraint
            self._inside = core / np.repeat(np.where(c, c, 1), len(core))
        return 2 * frobenius_norm(self._outside) ** 2 + frobenius_norm(self._inside) ** 2

    def _gradient(self) -> Array:
        conjugate, U, adjoint = self.basis.conj(), self._factor(), self._C.conj().T
        Y = combine([(self._outside, 4 * adjoint), (conjugate, 2 * self._inside_multiplier @ adjoint)])
        on_U, on_Q = np.vsplit(gram(U, Y), self._grades), gram(conjugate, Y)
        terms = list(
            zip(self._scaling.inverse_weights, self._mirror.signs(self._grades), self._spans(), strict=True)
        )
        along_Q = sum(c * block[:, span] for block, (c, _, span) in zip(on_U, terms, strict=True))
        along_U = np.vstack([c * sign * on_Q[:, span] for c, sign, span in terms[:: self._mirror.step]])
        gradient = self._F.correlate(Y, self._columns)
        gradient -= combine([(U.conj(), along_U), (self.basis, np.asarray(along_Q))])
        return gradient

    def polynomial(self) -> Polynomial:
        K, shared = structured_part(self._scaling.problem.K), self.basis.conj()[None]
        U = self._factor().reshape(len(self.basis), self._grades, -1).transpose(1, 0, 2)
        U = np.multiply(U, self._scaling.units[:, None, None], order="C")
        if self._mirror is SKEW:
            return CorrectedPolynomial(K, WedgePolynomial(U, shared, self._grades - 1))
        images = U[:: self._mirror.step] * self._mirror.signs(self._grades)[:, None, None]
        shared = np.broadcast_to(shared, U.shape)
        return GeneralPolynomial(K, np.dstack([U, shared]), np.dstack([shared, images]))

    def _factor(self) -> Array:
        """[U₀ … U_d]."""
        return combine([(self._outside, self._B.conj().T), (self.basis.conj(), self._inside / 2)])

    def _projected(self, row: Array) -> Array:
        """A row of square blocks, on the structure."""
        blocks = row.reshape(len(row), -1, len(row)).transpose(1, 0, 2)
        return self._mirror.project(blocks).transpose(1, 0, 2).reshape(row.shape)

    def _least_multiplier(self, target: Array, rounding: float) -> tuple[Array, bool]:
        """Y with projected(YBᴴ)·B = target, and whether that was reached.

        Conjugate gradients, written out because a step of SciPy's costs several times this arithmetic.
        """
        B = self._B
        if not self.degree or B.shape[0] == B.shape[1]:
            return target, True
        adjoint, Y = B.conj().T.copy(), np.zeros_like(target)
        residual, direction = target.copy(), target.copy()
        square = np.vdot(residual, residual).real
        goal = max(self._tolerance**2 * square, rounding**2)
        step_seconds = CALL_SECONDS / 5 + flop_seconds(2 * len(target) * B.size, B.dtype)
        # Without rounding they would end after as many steps as there are unknowns.
        for _ in range(min(4 * target.size + 20, _MOST_CG_STEPS)):
            if square <= goal:
                return Y, True
            self.inner_seconds += step_seconds
            change = self._projected(direction @ adjoint)
            curvature = np.vdot(change, change).real
            if not curvature > PRODUCT_ROUNDING**2 * square:  # the target is out of reach
                break
            Y += square / curvature * direction
            residual -= square / curvature * (change @ B)
            square, previous = np.vdot(residual, residual).real, square
            direction *= square / previous
            direction += residual
        return Y, False
