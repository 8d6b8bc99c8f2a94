"""The single matrices Σ cₖKₖ whose singular values the iterative bounds estimate."""

from functools import cached_property

import numpy as np

from ..linalg.tall import combine
from ..polynomials.protocol import Coefficients
from ..runtime.types import Array, Matrix


class Combination(Coefficients):
    """Σ `factors`[k] Kₖ as a polynomial of degree 0. Its `norm` is K's, so that products keep K's scale."""

    def __init__(self, K: Coefficients, factors: Array) -> None:
        self._K, self._factors, self._powers = K, factors, np.flatnonzero(factors)
        self.shape, self.degree, self.dtype = K.shape, 0, np.result_type(K.dtype, factors)
        self.norm, self.symmetric_norm, self.structure = K.norm, 0.0, K.structure
        self.entry_count, self.has_entries = K.entry_count, K.matrices() is not None
        self.product_blocks = len(self._powers)
        """Blocks of vectors that a product holds beside its result."""

    def matrices(self) -> list[Matrix] | None:
        return self._sum

    def forget_entries(self) -> None:
        """Free what `matrices` has formed. Products do not need it."""
        self.__dict__.pop("_sum", None)

    @cached_property
    def _sum(self) -> list[Matrix] | None:
        matrices = self._K.matrices()
        if matrices is None:
            return None
        terms = (self._factors[power] * matrices[power] for power in self._powers)
        return [sum(terms, next(terms))]

    def _multiply(self, block: Array, sources: list[slice], out: Array, targets: list[slice]) -> None:
        self._add_up(self._K.multiply(block, self._spans(sources[0])), out)

    def _multiply_transposed(
        self, block: Array, sources: list[slice], out: Array, targets: list[slice]
    ) -> None:
        self._add_up(self._K.multiply_transposed(block, self._spans(sources[0])), out)

    def _spans(self, columns: slice) -> list[slice]:
        return [columns if factor else slice(0) for factor in self._factors]

    def _add_up(self, products: Array, out: Array) -> None:
        mixing = np.kron(self._factors[self._powers, None], np.eye(out.shape[1], dtype=out.dtype))
        combine([(products, mixing)], out=out)
