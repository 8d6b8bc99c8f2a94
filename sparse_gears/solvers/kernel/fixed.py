"""Where a constant kernel must lie if some coefficients are fixed: in their common null space.

A small input's null space comes from an SVD. For a large sparse one, only the part that shows in the pattern
is used: the columns that are empty in every fixed coefficient, such as the massless nodes of a model. A
kernel there is exact, so S is valid, though a larger null space might hold a nearer one.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...arithmetic.tall import frobenius_norm
from ...coefficients.csr import CsrCoefficients
from ...runtime.types import Array
from .effort import MeteredCoefficients
from .least_vectors import dense_coefficients, dense_least_vectors
from .workspace import LARGEST_DENSE

_NULL = 1e-14  # of a coefficient's norm: a singular value that rounding explains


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

    def least_vectors(self, F: MeteredCoefficients, columns: int) -> Array:
        """Those of the stacked Fₖ, within the span of `basis`."""
        assert self.basis is not None
        images = F.multiply(self.basis).reshape(-1, self.dimension)
        return self.basis @ dense_least_vectors(F, images, columns)[0]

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


def null_space(F: MeteredCoefficients, powers: Array) -> Subspace | None:
    """That of the Fₖ at these powers, none of which is zero. None if it is out of reach."""
    if F.size <= LARGEST_DENSE:
        stack = np.vstack([matrix / frobenius_norm(matrix) for matrix in dense_coefficients(F)[powers]])
        _, values, right = np.linalg.svd(stack, full_matrices=False)
        return Subspace(right[values <= _NULL].conj().T, np.ones(F.size, bool))
    if (matrices := F.matrices()) is None or not sp.issparse(matrices[0]):
        return None
    return Subspace(None, ~np.any([abs(matrices[power]).sum(axis=0) for power in powers], axis=0))
