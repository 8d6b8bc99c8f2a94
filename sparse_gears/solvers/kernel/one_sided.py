"""The least Δ(λ), of any structure, that gives P − Δ a constant kernel on one side.

For orthonormal columns X, (P − Δ)X = 0 needs Δₖ = PₖXXᴴ, and Xᵀ(P − Δ) = 0 needs Δₖ = conj(X)XᵀPₖ. So
‖Δ‖² is Σ ‖PₖX‖² or Σ ‖PₖᵀX‖², and the best X holds the least singular vectors of the stacked Pₖ or Pₖᵀ.
"""

import math

import numpy as np

from ...arithmetic.tall import frobenius_norm, householder_qr
from ...operators.polynomial import LowRankPolynomial
from ...runtime.rounding import EPSILON
from ...runtime.types import Array
from .effort import MeteredCoefficients


class OneSidedProjection:
    degree = 0

    def __init__(self, F: MeteredCoefficients, vectors: Array) -> None:
        self._F = F
        self.side, self._norm, self._grades = F.side, F.coefficients.norm, F.degree + 1
        # A reflection would spoil the tiny entries that meet the huge columns of P.
        self.basis = householder_qr(vectors)[0] if vectors.shape[1] > 1 else vectors / frobenius_norm(vectors)
        self._images = F.multiply(self.basis)
        self.misfit = 2 * frobenius_norm(self._images) ** 2  # F is divided by ‖E‖ = √2‖P‖

    def size_of_terms(self) -> float:
        """Of the sums in Fx, against ‖P‖. In mixed units the huge entries may meet only tiny ones of x."""
        if self.misfit > EPSILON or (matrices := self._F.matrices()) is None:  # then no digit depends on it
            return 1.0
        return (
            math.hypot(*(frobenius_norm(abs(matrix) @ abs(self.basis)) for matrix in matrices)) / self._norm
        )

    def correction(self) -> LowRankPolynomial:
        """Δ, in the scale of the input."""
        images = np.stack(np.hsplit(self._images, self._grades)) * self._norm
        if self.side == "right":
            return LowRankPolynomial(images, self.basis.conj()[None], self._grades - 1)
        return LowRankPolynomial(self.basis.conj()[None], -images, self._grades - 1)  # F is −Pᵀ
