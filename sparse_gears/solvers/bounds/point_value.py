"""K at one point, for the iterative bounds."""

from functools import cached_property

import numpy as np

from ...coefficients.protocol import Coefficients
from ...kernels.tall import combine
from ...runtime.types import Array, Matrix


class PointValue(Coefficients):
    """K(`point`) as a polynomial of degree 0. Its `norm` is that of K, so that products keep K's scale."""

    def __init__(self, K: Coefficients, point: complex) -> None:
        self._K, self._powers = K, point ** np.arange(K.degree + 1)
        self.size, self.degree, self.dtype = K.size, 0, np.result_type(K.dtype, self._powers)
        self.norm, self.symmetric_norm, self.entry_count = K.norm, 0.0, K.entry_count
        self.has_entries = K.matrices() is not None

    def _multiply(self, block: Array, sources: list[slice], out: Array, targets: list[slice]) -> None:
        weights = np.kron(self._powers[:, None], np.eye(out.shape[1], dtype=out.dtype))
        combine([(self._K.multiply(block, sources * len(self._powers)), weights)], out=out)

    def matrices(self) -> list[Matrix] | None:
        return self._sum

    @cached_property
    def _sum(self) -> list[Matrix] | None:
        matrices = self._K.matrices()
        if matrices is None:
            return None
        terms = (power * matrix for power, matrix in zip(self._powers, matrices, strict=True))
        return [sum(terms, next(terms))]
