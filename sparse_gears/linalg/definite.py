"""The inverse of a semidefinite matrix, for use as a preconditioner."""

import numpy as np

from ..runtime.types import Array

_SHIFT = 1e-11  # of the diagonal: above the rounding errors of a Gram matrix, which make it indefinite


def definite_inverse(gram: Array) -> Array:
    """The diagonal is scaled to 1 and raised a little, so that the columns' units do not matter."""
    diagonal = gram.diagonal().real
    scales = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    scaling = np.outer(scales, scales)
    return np.linalg.inv(gram / scaling + _SHIFT * np.eye(len(gram))) / scaling
