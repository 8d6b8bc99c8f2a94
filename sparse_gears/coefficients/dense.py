"""Coefficients held as dense arrays."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ..arithmetic.tall import frobenius_norm, row_chunks
from ..runtime.threads import thread_map
from ..runtime.types import Array, Matrix
from .protocol import Coefficients


class DenseCoefficients(Coefficients):
    def __init__(self, polynomial: Sequence[Matrix], dtype: np.dtype) -> None:
        self.size, self.degree, self.dtype = polynomial[0].shape[0], len(polynomial) - 1, dtype
        self._skew = np.empty((self.degree + 1, self.size, self.size), dtype)
        symmetric_norms = []
        for coefficient, skew in zip(polynomial, self._skew, strict=True):
            # Halve first: the difference of two finite entries may overflow.
            half = np.array(
                coefficient.astype(dtype).toarray() if sp.issparse(coefficient) else coefficient, dtype
            )
            half *= 0.5
            symmetric_norms.append(frobenius_norm(np.add(half, half.T, out=skew)))
            np.subtract(half, half.T, out=skew)
        self.norm, self.symmetric_norm = frobenius_norm(self._skew), math.hypot(*symmetric_norms)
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

        thread_map(fill, row_chunks(self.size, 256) if self.size > 512 else [slice(None)])

    def matrices(self) -> list[Matrix]:
        return list(self._skew)
