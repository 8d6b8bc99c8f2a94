"""Other ways to see a back end: its coefficients in the input's scale, or with weights."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..runtime.errors import InputError
from ..runtime.types import Array, Matrix
from .checks import check_range
from .linear import operator_from_products
from .protocol import Coefficients


def skew_part(K: Coefficients) -> list[Matrix]:
    """The Kₖ, for a result to keep: matrices if K is in memory, else operators that go to its source."""
    if (matrices := K.matrices()) is not None:
        return matrices
    return [
        operator_from_products(K.size, K.dtype, partial(_product, K, k), partial(_negated_product, K, k))
        for k in range(K.degree + 1)
    ]


def general_part(E: Coefficients) -> list[Matrix]:
    """The Pₖ of E = [[0, P], [−Pᵀ, 0]]: matrices if E is in memory, else operators. Not to be modified."""
    if E.structure != "general":
        raise InputError("these coefficients hold only the skew part of P")
    m = E.input_size
    if (matrices := E.matrices()) is not None:
        return [_upper_right(matrix, m) for matrix in matrices]
    return [
        operator_from_products(m, E.dtype, partial(_upper_product, E, k), partial(_lower_product, E, k))
        for k in range(E.degree + 1)
    ]


def structured_part(K: Coefficients) -> list[Matrix]:
    """What S is compared with: `skew_part` or `general_part`, by the structure."""
    return skew_part(K) if K.structure == "skew" else general_part(K)


def weighted(K: Coefficients, weights: ArrayLike) -> Coefficients:
    """The back end for the coefficients `weights[k]`·Kₖ. Its products go through K."""
    factors = np.asarray(weights, float)
    if factors.shape != (K.degree + 1,) or not np.all(np.isfinite(factors) & (factors >= 0)):
        raise InputError(f"weights must be {K.degree + 1} finite numbers, none negative: {weights!r}")
    return K if np.all(factors == 1) else _Weighted(K, factors)


def _product(K: Coefficients, power: int, block: Array) -> Array:
    return K.multiply_one(power, block) / K.scale


def _negated_product(K: Coefficients, power: int, block: Array) -> Array:
    return -_product(K, power, block)


def _upper_product(E: Coefficients, power: int, block: Array) -> Array:
    """Px, from E [0; x] = [Px; 0]."""
    return E.multiply_one(power, np.vstack([np.zeros_like(block), block]))[: len(block)] / E.scale


def _lower_product(E: Coefficients, power: int, block: Array) -> Array:
    """Pᵀy, from E [y; 0] = [0; −Pᵀy]."""
    return E.multiply_one(power, np.vstack([block, np.zeros_like(block)]))[len(block) :] / -E.scale


def _upper_right(matrix: Matrix, m: int) -> Matrix:
    """That block of E, sharing its values."""
    if not sp.issparse(matrix):
        return matrix[:m, m:]
    count = matrix.indptr[m]
    return sp.csr_array((matrix.data[:count], matrix.indices[:count] - m, matrix.indptr[: m + 1]), (m, m))


class _Weighted(Coefficients):
    def __init__(self, K: Coefficients, weights: Array) -> None:
        self._K, self._weights = K, weights
        self.size, self.degree, self.dtype, self.structure = K.size, K.degree, K.dtype, K.structure
        self.entry_count, self.latency, self.has_entries = K.entry_count, K.latency, K.has_entries
        with np.errstate(over="ignore"):
            self._set_norms(np.transpose(weights * K.coefficient_norms()))
        check_range(self.norm, self.symmetric_norm)
        # The weight of a zero coefficient is not bounded by the norm, and could overflow here.
        self._rescaling = np.where(self.coefficient_norms()[0] > 0, weights, 0.0) * self.scale * K.norm

    def _multiply(self, block: Array, sources: list[slice], out: Array, targets: list[slice]) -> None:
        self._K._multiply(block, sources, out, targets)
        widths = [target.stop - target.start for target in targets]
        out *= np.repeat(self._rescaling, widths)

    def matrices(self) -> list[Matrix] | None:
        return None if self._matrices is None else list(self._matrices)

    @cached_property
    def _matrices(self) -> list[Matrix] | None:
        matrices = self._K.matrices()
        return None if matrices is None else list(map(_scaled, matrices, self._weights))

    def row_blocks(self, power: int) -> Iterator[tuple[int, Matrix]]:
        return ((first, _scaled(rows, self._weights[power])) for first, rows in self._K.row_blocks(power))

    def close(self) -> None:
        self._K.close()


def _scaled(matrix: Matrix, weight: float) -> Matrix:
    """Sparse matrices share their indices."""
    if not sp.issparse(matrix):
        return weight * matrix
    if not weight:
        return sp.csr_array(matrix.shape, dtype=matrix.dtype)
    return sp.csr_array((weight * matrix.data, matrix.indices, matrix.indptr), matrix.shape)
