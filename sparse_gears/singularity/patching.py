"""S = K + Δ, for a change Δ within a pattern."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ..polynomials.polynomial import PatchedPolynomial
from ..polynomials.protocol import Coefficients
from ..polynomials.views import structured_part
from ..runtime.rounding import FACTOR_ROUNDING
from ..runtime.types import Matrix


def patched(K: Coefficients, change: Sequence[Matrix]) -> PatchedPolynomial:
    """`change` holds the Δₖ as CSR arrays, which become part of the answer."""
    base = [sp.csr_array(matrix) for matrix in structured_part(K)]
    return PatchedPolynomial(base, list(map(_clearing_exactly, base, change)))


def _clearing_exactly(K: Matrix, change: Matrix) -> Matrix:
    """Rounding error in the place of a cleared entry would make S regular, to one who does not know P."""
    if change.nnz:
        entries = K[np.repeat(np.arange(K.shape[0]), np.diff(change.indptr)), change.indices]
        is_cleared = abs(entries + change.data) <= FACTOR_ROUNDING / 2 * abs(entries)
        change.data[is_cleared] = -entries[is_cleared]
    return change
