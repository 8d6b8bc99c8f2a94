"""Other ways to see a back end: its coefficients in the input's scale, with weights, or transposed."""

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
    transpose = transposed(K)
    return [
        operator_from_products(K.size, K.dtype, partial(_product, K, k), partial(_product, transpose, k))
        for k in range(K.degree + 1)
    ]


def weighted(K: Coefficients, weights: ArrayLike) -> Coefficients:
    """The back end for the coefficients `weights[k]`·Kₖ. Its products go through K."""
    factors = np.asarray(weights, float)
    if factors.shape != (K.degree + 1,) or not np.all(np.isfinite(factors) & (factors >= 0)):
        raise InputError(f"weights must be {K.degree + 1} finite numbers, none negative: {weights!r}")
    return K if np.all(factors == 1) else _Weighted(K, factors)


def transposed(K: Coefficients) -> Coefficients:
    """The back end for the coefficients Kₖᵀ. Its products go through K."""
    return _Transposed(K)


def _product(K: Coefficients, power: int, block: Array) -> Array:
    return K.multiply_one(power, block) / K.scale


class _Transposed(Relayed):
    """A skew K needs only a change of sign."""

    def __init__(self, K: Coefficients) -> None:
        super().__init__(K)
        self.shape, self.labels = K.shape[::-1], K.labels[::-1]

    def matrices(self) -> list[Matrix] | None:
        if self._source.matrices() is None:
            return None
        return [whole for power in range(self.degree + 1) for _, whole in self.row_blocks(power)]

    def row_blocks(self, power: int) -> RowBlocks:
        if self.structure == "skew":
            return ((first, _scaled(rows, -1.0)) for first, rows in self._source.row_blocks(power))
        return self._source._transposed_row_blocks(power)

    def _multiply(self, block: Array, sources: list[slice], out: Array, targets: list[slice]) -> None:
        if self.structure == "skew":
            self._source._multiply(block, sources, out, targets)
            np.negative(out, out=out)
        else:
            self._source._multiply_transposed(block, sources, out, targets)

    def _multiply_transposed(
        self, block: Array, sources: list[slice], out: Array, targets: list[slice]
    ) -> None:
        self._source._multiply(block, sources, out, targets)

    def _transposed_row_blocks(self, power: int) -> RowBlocks:
        return self._source.row_blocks(power)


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

    def _transposed_row_blocks(self, power: int) -> RowBlocks:
        blocks = self._source._transposed_row_blocks(power)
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


def _scaled(matrix: Matrix, weight: float) -> Matrix:
    """Sparse matrices share their indices."""
    if not sp.issparse(matrix):
        return weight * matrix
    if not weight:
        return sp.csr_array(matrix.shape, dtype=matrix.dtype)
    return sp.csr_array((weight * matrix.data, matrix.indices, matrix.indptr), matrix.shape)
