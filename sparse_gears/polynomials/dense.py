"""Coefficients held as dense arrays."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ..linalg.tall import frobenius_norm
from ..runtime.threads import thread_map
from ..runtime.types import Array, Matrix
from .protocol import Coefficients, Structure
from .streaming import slices

_BAND_ROWS = 512  # of a thread's task: a product with fewer is over before another thread has woken


class DenseCoefficients(Coefficients):
    def __init__(self, polynomial: Sequence[Matrix], dtype: np.dtype, structure: Structure = "skew") -> None:
        self.degree, self.dtype, self.structure = len(polynomial) - 1, dtype, structure
        self.shape = polynomial[0].shape
        self._stack = np.empty((len(polynomial), *self.shape), dtype)
        self.entry_count = self._stack.size
        norms = []
        for given, held in zip(polynomial, self._stack, strict=True):
            held[:] = given.astype(dtype).toarray() if sp.issparse(given) else given
            symmetric_norm = _remove_symmetric_part(held) if structure == "skew" else 0.0
            norms.append((frobenius_norm(held), symmetric_norm))
        self._set_norms(norms)

    def matrices(self) -> list[Matrix]:
        return list(self._stack)

    def _multiply(self, block: Array, sources: list[slice], out: Array, targets: list[slice]) -> None:
        self._multiply_by(self._stack, block, sources, out, targets)

    def _multiply_transposed(
        self, block: Array, sources: list[slice], out: Array, targets: list[slice]
    ) -> None:
        self._multiply_by(self._stack.mT, block, sources, out, targets)

    def _multiply_by(
        self, stack: Array, block: Array, sources: list[slice], out: Array, targets: list[slice]
    ) -> None:
        if block.dtype != self.dtype:  # A real K takes real and imaginary parts as columns of their own.
            block, out = block.view(np.float64), out.view(np.float64)
            sources = [slice(2 * span.start, 2 * span.stop) for span in sources]
            targets = [slice(2 * span.start, 2 * span.stop) for span in targets]

        def fill(rows: slice) -> None:
            for matrix, source, target in zip(stack, sources, targets, strict=True):
                np.multiply(matrix[rows] @ block[:, source], self.scale, out=out[rows, target])

        thread_map(fill, slices(len(out), _BAND_ROWS))


def _remove_symmetric_part(matrix: Array) -> float:
    """Leave the skew part in `matrix`, and return the norm of what was removed."""
    half = 0.5 * matrix  # Halve first: the difference of two finite entries may overflow.
    symmetric_norm = frobenius_norm(np.add(half, half.T, out=matrix))
    np.subtract(half, half.T, out=matrix)
    return symmetric_norm
