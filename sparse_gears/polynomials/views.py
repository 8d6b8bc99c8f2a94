"""Other ways to see a back end: its coefficients in the input's scale, with weights, or transposed."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..runtime.errors import InputError
from ..runtime.types import Array, Matrix
from .checks import check_range
from .linear import operator_from_products
from .protocol import Coefficients, Relayed, RowBlocks


def structured_part(K: Coefficients) -> list[Matrix]:
    """The Kₖ: matrices if K is in memory, else operators that go to its source. Not to be modified."""
    if (matrices := K.matrices()) is not None:
        return matrices
    return [_as_operator(K, power) for power in range(K.degree + 1)]


def weighted(K: Coefficients, weights: ArrayLike) -> Coefficients:
    """The back end for the coefficients `weights[k]`·Kₖ. Its products go through K."""
    factors = np.asarray(weights, float)
    if factors.shape != (K.degree + 1,) or not np.all(np.isfinite(factors) & (factors >= 0)):
        raise InputError(f"weights must be {K.degree + 1} finite numbers, none negative: {weights!r}")
    return K if np.all(factors == 1) else _Weighted(K, factors)


def transposed(K: Coefficients) -> Coefficients:
    """The back end for the Kₖᵀ of a general K. Its products go through K."""
    return _Transposed(K)


def _as_operator(K: Coefficients, power: int) -> Matrix:
    spans = [slice(None) if k == power else slice(0) for k in range(K.degree + 1)]
    products = (
        partial(_unscaled, multiply, spans, K.scale) for multiply in (K.multiply, K.multiply_transposed)
    )
    return operator_from_products(K.shape, K.dtype, *products)


def _unscaled(multiply: Callable[..., Array], spans: list[slice], scale: float, block: Array) -> Array:
    return multiply(block, spans) / scale


class _Weighted(Relayed):
    def __init__(self, K: Coefficients, weights: Array) -> None:
        super().__init__(K)
        self._weights = weights
        with np.errstate(over="ignore"):
            self._set_norms(np.transpose(self.coefficient_norms()))
        check_range(self.norm, self.symmetric_norm)
        # The weight of a zero coefficient is not bounded by the norm, and could overflow here.
        self._rescaling = np.where(self.coefficient_norms()[0] > 0, weights, 0.0) * self.scale * K.norm

    def coefficient_norms(self) -> tuple[Array, Array]:
        norms, symmetric_norms = self._source.coefficient_norms()
        return self._weights * norms, self._weights * symmetric_norms

    def matrices(self) -> list[Matrix] | None:
        return None if self._matrices is None else list(self._matrices)

    @cached_property
    def _matrices(self) -> list[Matrix] | None:
        matrices = self._source.matrices()
        return None if matrices is None else list(map(_scaled, matrices, self._weights))

    def row_blocks(self, power: int) -> RowBlocks:
        blocks = self._source.row_blocks(power)
        return ((first, _scaled(rows, self._weights[power])) for first, rows in blocks)

    def transposed_row_blocks(self, power: int) -> RowBlocks:
        blocks = self._source.transposed_row_blocks(power)
        return ((first, _scaled(rows, self._weights[power])) for first, rows in blocks)

    def _multiply(self, block: Array, sources: list[slice], out: Array, targets: list[slice]) -> None:
        self._source._multiply(block, sources, out, targets)
        self._rescale(out, targets)

    def _multiply_transposed(
        self, block: Array, sources: list[slice], out: Array, targets: list[slice]
    ) -> None:
        self._source._multiply_transposed(block, sources, out, targets)
        self._rescale(out, targets)

    def _rescale(self, out: Array, targets: list[slice]) -> None:
        out *= np.repeat(self._rescaling, [target.stop - target.start for target in targets])


class _Transposed(Relayed):
    def __init__(self, K: Coefficients) -> None:
        super().__init__(K)
        self.shape, self.labels = K.shape[::-1], K.labels[::-1]

    def matrices(self) -> list[Matrix] | None:
        if self._source.matrices() is None:
            return None
        return [matrix for power in range(self.degree + 1) for _, matrix in self.row_blocks(power)]

    def row_blocks(self, power: int) -> RowBlocks:
        return self._source.transposed_row_blocks(power)

    def transposed_row_blocks(self, power: int) -> RowBlocks:
        return self._source.row_blocks(power)

    def _multiply(self, block: Array, sources: list[slice], out: Array, targets: list[slice]) -> None:
        self._source._multiply_transposed(block, sources, out, targets)

    def _multiply_transposed(
        self, block: Array, sources: list[slice], out: Array, targets: list[slice]
    ) -> None:
        self._source._multiply(block, sources, out, targets)


def _scaled(matrix: Matrix, weight: float) -> Matrix:
    """Sparse matrices share their indices."""
    if not sp.issparse(matrix):
        return weight * matrix
    if not weight:
        return sp.csr_array(matrix.shape, dtype=matrix.dtype)
    return sp.csr_array((weight * matrix.data, matrix.indices, matrix.indptr), matrix.shape)
