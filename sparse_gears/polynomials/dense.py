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
        self.size = polynomial[0].shape[0] * (2 if structure == "general" else 1)
        self._skew = np.zeros((self.degree + 1, self.size, self.size), dtype)
        form = _embed if structure == "general" else _split
        norms = []
        for coefficient, skew in zip(polynomial, self._skew, strict=True):
            entries = coefficient.astype(dtype).toarray() if sp.issparse(coefficient) else coefficient
            symmetric_norm = form(np.array(entries, dtype), skew)
            norms.append((frobenius_norm(skew), symmetric_norm))
        self._set_norms(norms)
        self.entry_count = self._skew.size

    def _multiply(self, block: Array, sources: list[slice], out: Array, targets: list[slice]) -> None:
        if block.dtype != self.dtype:  # real K: treat real and imaginary parts as columns of their own
            block, out = block.view(np.float64), out.view(np.float64)
            sources, targets = (
                [slice(2 * s.start, 2 * s.stop) for s in spans] for spans in (sources, targets)
            )

        def fill(rows: slice) -> None:
            for skew, source, target in zip(self._skew, sources, targets, strict=True):
                np.multiply(skew[rows] @ block[:, source], self.scale, out=out[rows, target])

        thread_map(fill, slices(self.size, _BAND_ROWS))

    def matrices(self) -> list[Matrix]:
        return list(self._skew)


def _split(matrix: Array, out: Array) -> float:
    """Write the skew part to `out`, and return the norm of the symmetric part. Spoils `matrix`."""
    matrix *= 0.5  # first: the difference of two finite entries may overflow
    symmetric_norm = frobenius_norm(np.add(matrix, matrix.T, out=out))
    np.subtract(matrix, matrix.T, out=out)
    return symmetric_norm


def _embed(matrix: Array, out: Array) -> float:
    """Write [[0, P], [−Pᵀ, 0]] to the zeros in `out`. It has no symmetric part."""
    m = len(matrix)
    out[:m, m:] = matrix
    np.negative(matrix.T, out=out[m:, :m])
    return 0.0
