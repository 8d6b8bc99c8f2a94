"""Where a kernel must lie if some coefficients are fixed: in their common null space."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...polynomials.csr import CsrCoefficients
from ...runtime.types import Array, Matrix
from ...spectrum.least_vectors import dense_least_vectors
from ...spectrum.metered import MeteredCoefficients


@dataclass(frozen=True)
class Subspace:
    """The span of an orthonormal `basis`, or else of the unit vectors at which `is_free` holds."""

    basis: Array | None
    is_free: Array

    @property
    def dimension(self) -> int:
        return int(np.count_nonzero(self.is_free)) if self.basis is None else self.basis.shape[1]

    def project(self, vectors: Array) -> Array:
        if self.basis is None:
            return vectors * self.is_free[:, None]
        return self.basis @ (self.basis.conj().T @ vectors)

    def sparse_basis(self) -> Matrix:
        if self.basis is None:
            return sp.eye_array(len(self.is_free), format="csc")[:, self.is_free]
        return sp.csc_array(self.basis)

    def least_vectors(self, F: MeteredCoefficients, columns: int) -> Array:
        """Those of the stacked Fₖ, within the span of `basis`."""
        assert self.basis is not None
        images = F.multiply(self.basis).reshape(-1, self.dimension)
        return self.basis @ dense_least_vectors(F, images, columns)

    def confined(self, F: MeteredCoefficients) -> MeteredCoefficients:
        """A polynomial whose least vectors are those of F among the free unit vectors.

        The other columns are emptied, and one more coefficient makes each of them dearer than any free one.
        """
        matrices, free = F.matrices(), sp.diags_array(self.is_free * F.coefficients.scale)
        assert matrices is not None
        kept = [sp.csr_array(matrix @ free) for matrix in matrices]
        # ‖A‖₂ ≤ Σ ‖Fₖ‖₁‖Fₖ‖∞
        largest = sum(abs(matrix).sum(axis=0).max() * abs(matrix).sum(axis=1).max() for matrix in kept)
        barrier = sp.diags_array(~self.is_free * (2 * largest**0.5 or 1.0), format="csr")
        return MeteredCoefficients(
            CsrCoefficients([*kept, barrier], F.coefficients.dtype, "general"), "right"
        )
