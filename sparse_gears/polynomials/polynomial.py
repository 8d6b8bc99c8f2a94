"""Matrix polynomials that are applied to blocks, and need not be stored."""

import cmath
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from numbers import Integral
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..runtime.errors import InputError, InputTypeError
from ..runtime.memory import MemoryLimit, require_memory, resolve_limit
from ..runtime.types import Array, Matrix
from .linear import operator_from_products
from .streaming import slices

_UNIT_VECTOR_ENTRIES = 1 << 20  # 8 MB of them go to an operator at a time


class Polynomial(ABC):
    """S(λ) = Σ λᵏ Sₖ, p×q and of grade `degree`. Most kinds are square, with p = q = m."""

    shape: tuple[int, int]
    degree: int
    dtype: np.dtype[Any]

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.shape[0]

    def coefficient(self, power: int) -> LinearOperator:
        """Sₖ for k = `power`."""
        if not isinstance(power, Integral) or not 0 <= power <= self.degree:
            raise InputError(f"the power must be a whole number from 0 to {self.degree}, not {power!r}")
        return self._operator(np.eye(self.degree + 1)[int(power)])

    def __call__(self, point: complex) -> LinearOperator:
        """S(λ) at λ = `point`. At infinity it is the last coefficient, the limit of S(λ)/λᵈ."""
        if cmath.isinf(point):
            return self.coefficient(self.degree)
        if cmath.isnan(point):
            raise InputError("S cannot be evaluated at NaN")
        return self._operator((point * 1.0) ** np.arange(self.degree + 1))

    def block(self, rows: Any, columns: Any, memory_limit: MemoryLimit = None) -> Array:
        """Those entries of all coefficients, as an array `(d+1, len(rows), len(columns))`.

        `rows` and `columns` are each an index, a slice, a list of indices or a mask. The cost is in
        proportion to the block, unless S holds an input that is not in memory, which is then read.
        """
        p, q = self.shape
        return self._block(_indices(rows, "rows", p), _indices(columns, "columns", q), memory_limit)

    def toarray(self, memory_limit: MemoryLimit = None) -> Array:
        """All coefficients as one dense array `(d+1, p, q)`, unless it would exceed `memory_limit`."""
        return self.block(slice(None), slice(None), memory_limit)

    def __getitem__(self, _: Any) -> NoReturn:
        raise InputTypeError(
            "a polynomial cannot be indexed: block(rows, columns) gives entries of all its coefficients, and "
            "coefficient(k) gives one of them as an operator"
        )

    def tosparse(self) -> list[Matrix]:
        """The coefficients as new CSR arrays, if the change is sparse."""
        raise InputError(
            "this polynomial is not sparse; pattern=True keeps it so, and toarray() gives it densely"
        )

    def __repr__(self) -> str:
        return f"<{self.shape[0]}×{self.shape[1]} {type(self).__name__} of grade {self.degree}, {self.dtype}>"

    @abstractmethod
    def apply(self, weights: Array, block: Array) -> Array:
        """Σ weights[k] Sₖ @ block."""

    @abstractmethod
    def apply_transposed(self, weights: Array, block: Array) -> Array:
        """Σ weights[k] Sₖᵀ @ block, with the plain transpose."""

    @abstractmethod
    def _entries(self, power: int, rows: Array, columns: Array) -> Array:
        """A block of one coefficient."""

    def _block(self, rows: Array, columns: Array, memory_limit: MemoryLimit) -> Array:
        shape = self.degree + 1, len(rows), len(columns)
        require_memory(
            (shape[0] + 2) * len(rows) * len(columns) * self.dtype.itemsize,
            resolve_limit(memory_limit),
            f"a dense array of shape {shape}",
            "coefficient(k) applies S without storing it",
        )
        block = np.empty(shape, self.dtype)
        for power in range(shape[0]):
            block[power] = self._entries(power, rows, columns)
        return block

    def _check(self, block: Array, axis: int = 1) -> None:
        """Broadcasting would turn other shapes into wrong numbers."""
        if block.ndim not in (1, 2) or len(block) != self.shape[axis]:
            raise InputError(
                f"expected a vector or matrix of {self.shape[axis]} rows, not shape {block.shape}"
            )

    def _operator(self, weights: Array) -> LinearOperator:
        products = partial(self.apply, weights), partial(self.apply_transposed, weights)
        return operator_from_products(self.shape, np.result_type(self.dtype, weights), *products)


class SkewPolynomial(Polynomial):
    """A polynomial with S(λ)ᵀ = −S(λ)."""

    def apply_transposed(self, weights: Array, block: Array) -> Array:
        return -self.apply(weights, block)


class FactoredPolynomial(Polynomial):
    """A product of tall polynomial factors, whose shapes bound its rank."""

    @abstractmethod
    def outer_terms(self, power: int, dtype: np.dtype) -> tuple[Array, Array]:
        """New tall blocks A and B of `dtype` with Sₖ = ABᵀ, for k = `power`."""


class ProductPolynomial(FactoredPolynomial):
    """L(λ)R(λ)ᵀ, for arrays `(n, p, r)` and `(n′, q, r)` whose product has no power above `degree`."""

    def __init__(self, L: Array, R: Array, degree: int) -> None:
        self.L, self.R = L, R
        self.shape, self.degree, self.dtype = (L.shape[1], R.shape[1]), degree, np.result_type(L, R)

    @property
    def is_whole(self) -> bool:
        """Whether the factors keep that promise. If a power were cut off, the rank could exceed r."""
        return bool(np.all(column_degrees(self.L) + column_degrees(self.R) <= self.degree))

    def apply(self, weights: Array, block: Array) -> Array:
        self._check(block)
        return _factors_times(self.L, self.R, weights, block)

    def apply_transposed(self, weights: Array, block: Array) -> Array:
        self._check(block, axis=0)
        return _factors_times(self.R, self.L, weights, block)

    def terms(self, power: int) -> tuple[Array, Array]:
        """Tall blocks A and B with Sₖ = ABᵀ, for k = `power`."""
        return _meeting(self.L, self.R, power)

    def outer_terms(self, power: int, dtype: np.dtype) -> tuple[Array, Array]:
        A, B = self.terms(power)
        return A.astype(dtype, copy=False), B.astype(dtype, copy=False)

    def _entries(self, power: int, rows: Array, columns: Array) -> Array:
        A, B = _meeting(self.L[:, rows], self.R[:, columns], power)
        return A @ B.T


class WedgePolynomial(SkewPolynomial, FactoredPolynomial):
    """U(λ)V(λ)ᵀ − V(λ)U(λ)ᵀ, for arrays `(n, m, r)` whose product has no power above `degree`."""

    def __init__(self, U: Array, V: Array, degree: int) -> None:
        self.U, self.V = U, V
        self.shape, self.degree, self.dtype = (U.shape[1], U.shape[1]), degree, np.result_type(U, V)

    def apply(self, weights: Array, block: Array) -> Array:
        self._check(block)
        out = _factors_times(self.U, self.V, weights, block)
        out -= _factors_times(self.V, self.U, weights, block)
        return out

    def terms(self, power: int, rows: Array | slice = slice(None)) -> tuple[Array, Array]:
        """Tall blocks A and B with Sₖ = ABᵀ − BAᵀ, for k = `power`; or some rows of them."""
        return _meeting(self.U[:, rows], self.V[:, rows], power)

    def outer_terms(self, power: int, dtype: np.dtype) -> tuple[Array, Array]:
        A, B = self.terms(power)
        return np.hstack([A, -B], dtype=dtype), np.hstack([B, A], dtype=dtype)

    def _entries(self, power: int, rows: Array, columns: Array) -> Array:
        (A_rows, B_rows), (A_columns, B_columns) = self.terms(power, rows), self.terms(power, columns)
        half = A_rows @ B_columns.T
        # One product serves for a diagonal block, which is then skew to the last bit.
        return half - (half.T if np.array_equal(rows, columns) else B_rows @ A_columns.T)


class CorrectedPolynomial(SkewPolynomial):
    """K − Δ: the skew part of the input, as matrices or operators, less a correction of low rank."""

    def __init__(self, base: Sequence[Matrix], correction: WedgePolynomial) -> None:
        self.base, self.correction = list(base), correction
        self.shape, self.degree = correction.shape, correction.degree
        self.dtype = np.result_type(correction.dtype, *(matrix.dtype for matrix in base))

    def apply(self, weights: Array, block: Array) -> Array:
        return _plus_products(self.correction.apply(-weights, block), weights, self.base, block)

    def _entries(self, power: int, rows: Array, columns: Array) -> Array:
        return _cut(self.base[power], rows, columns) - self.correction._entries(power, rows, columns)


class LowRankPolynomial(Polynomial):
    """Δₖ = left[k] right[k]ᵀ, for arrays `(n, m, r)`. n is d + 1, or 1 for a factor that all powers share."""

    def __init__(self, left: Array, right: Array, degree: int) -> None:
        are_stacks = all(factor.ndim == 3 and len(factor) in (1, degree + 1) for factor in (left, right))
        if not are_stacks or left.shape[2] != right.shape[2]:
            raise InputError(
                f"the factors must have shapes (n, m, r) with the same r, and n = 1 or {degree + 1}, "
                f"not {left.shape} and {right.shape}"
            )
        self.left, self.right = left, right
        self.shape, self.degree, self.dtype = (
            (left.shape[1], right.shape[1]),
            degree,
            np.result_type(left, right),
        )

    def apply(self, weights: Array, block: Array) -> Array:
        self._check(block)
        return _low_rank_product(self.left, self.right, weights, block)

    def apply_transposed(self, weights: Array, block: Array) -> Array:
        self._check(block, axis=0)
        return _low_rank_product(self.right, self.left, weights, block)

    def terms(self, power: int) -> tuple[Array, Array]:
        """Tall blocks A and B with Δₖ = ABᵀ, for k = `power`."""
        return self.left[power % len(self.left)], self.right[power % len(self.right)]

    def _entries(self, power: int, rows: Array, columns: Array) -> Array:
        left, right = self.terms(power)
        return left[rows] @ right[columns].T


class GeneralPolynomial(Polynomial):
    """P − Δ: the input, as matrices or operators, less the `LowRankPolynomial` of `left` and `right`."""

    def __init__(self, base: Sequence[Matrix], left: Array, right: Array) -> None:
        self.base, self.correction = list(base), LowRankPolynomial(left, right, len(base) - 1)
        self.shape, self.degree = self.correction.shape, self.correction.degree
        if wrong := {matrix.shape for matrix in base} - {self.shape}:
            raise InputError(f"factors of {self.size} rows do not fit a coefficient of shape {wrong.pop()}")
        self.dtype = np.result_type(self.correction.dtype, *(matrix.dtype for matrix in base))

    def apply(self, weights: Array, block: Array) -> Array:
        return _plus_products(self.correction.apply(-weights, block), weights, self.base, block)

    def apply_transposed(self, weights: Array, block: Array) -> Array:
        transposes = [matrix.T for matrix in self.base]
        return _plus_products(self.correction.apply_transposed(-weights, block), weights, transposes, block)

    def _entries(self, power: int, rows: Array, columns: Array) -> Array:
        return _cut(self.base[power], rows, columns) - self.correction._entries(power, rows, columns)


class DensePolynomial(Polynomial):
    """The coefficients in `array`, of shape `(d+1, p, q)`."""

    def __init__(self, array: Array) -> None:
        if array.ndim != 3:
            raise InputError(f"the coefficients must have shape (d+1, p, q), not {array.shape}")
        self.array = array
        self.shape, self.degree, self.dtype = array.shape[1:], len(array) - 1, array.dtype

    def apply(self, weights: Array, block: Array) -> Array:
        self._check(block)
        return _plus_products(np.zeros((self.shape[0], *block.shape[1:])), weights, list(self.array), block)

    def apply_transposed(self, weights: Array, block: Array) -> Array:
        self._check(block, axis=0)
        return _plus_products(
            np.zeros((self.shape[1], *block.shape[1:])), weights, list(self.array.mT), block
        )

    def _entries(self, power: int, rows: Array, columns: Array) -> Array:
        return _cut(self.array[power], rows, columns)


class SparsePolynomial(Polynomial):
    """The coefficients in `matrices`, which are CSR arrays."""

    def __init__(self, matrices: Sequence[Matrix]) -> None:
        self.matrices = [sp.csr_array(matrix) for matrix in matrices]
        self.shape, self.degree = self.matrices[0].shape, len(matrices) - 1
        self.dtype = np.result_type(*(matrix.dtype for matrix in self.matrices))

    def tosparse(self) -> list[Matrix]:
        return [matrix.astype(self.dtype) for matrix in self.matrices]

    def apply(self, weights: Array, block: Array) -> Array:
        self._check(block)
        return _plus_products(np.zeros(block.shape), weights, self.matrices, block)

    def apply_transposed(self, weights: Array, block: Array) -> Array:
        self._check(block, axis=0)
        return _plus_products(np.zeros(block.shape), weights, [matrix.T for matrix in self.matrices], block)

    def _entries(self, power: int, rows: Array, columns: Array) -> Array:
        return _cut(self.matrices[power], rows, columns)


class PatchedPolynomial(SparsePolynomial):
    """The input plus a sparse `change`, which is Σ δₚEₚ for the `parameters` δ if it comes from a basis."""

    def __init__(
        self, base: Sequence[Matrix], change: Sequence[Matrix], parameters: Array | None = None
    ) -> None:
        self.base, self.change = [sp.csr_array(matrix) for matrix in base], SparsePolynomial(change)
        self.parameters = parameters
        super().__init__([P + Delta for P, Delta in zip(self.base, self.change.matrices, strict=True)])


def _indices(selection: Any, name: str, size: int) -> Array:
    if isinstance(selection, slice):
        return np.arange(*selection.indices(size))
    indices = np.atleast_1d(selection)
    if indices.dtype == bool and indices.shape == (size,):
        return np.flatnonzero(indices)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise InputTypeError(f"{name} must be an index, a slice, a list of indices or a mask of {size}")
    if indices.size and not -size <= int(indices.min()) <= int(indices.max()) < size:
        raise InputError(f"{name} must lie between 0 and {size - 1}, or count from the end")
    return indices.astype(np.intp) % size


def column_degrees(factor: Array) -> Array:
    """Of an array `(n, m, r)`. A zero column has degree 0."""
    return (factor.any(axis=1) * np.arange(len(factor))[:, None]).max(axis=0)


def _meeting(left: Array, right: Array, power: int) -> tuple[Array, Array]:
    """The coefficients of two factors whose powers add up to `power`, side by side in two new blocks."""
    lows = range(max(0, power - len(right) + 1), min(power + 1, len(left)))
    A = np.hstack([left[0, :, :0], *(left[low] for low in lows)])
    B = np.hstack([right[0, :, :0], *(right[power - low] for low in lows)])
    return A, B


def _factors_times(left: Array, right: Array, weights: Array, block: Array) -> Array:
    """Σ weights[i + j] left[i] right[j]ᵀ @ block."""
    padded = np.concatenate([weights, np.zeros(len(left) + len(right))])
    hankel = padded[np.add.outer(np.arange(len(left)), np.arange(len(right)))]
    small = np.tensordot(hankel, right.mT @ block, axes=1)
    total = left[0] @ small[0]
    for tall, piece in zip(left[1:], small[1:], strict=True):
        total += tall @ piece
    return total


def _plus_products(start: Array, weights: Array, matrices: Sequence[Matrix], block: Array) -> Array:
    """`start` + Σ weights[k] matrices[k] @ block. Spoils `start`."""
    dtype = np.result_type(start, weights, block, *(matrix.dtype for matrix in matrices))
    total = start.astype(dtype, copy=False)
    for weight, matrix in zip(weights, matrices, strict=True):
        if weight:
            total += weight * (matrix @ block)
    return total


def _low_rank_product(left: Array, right: Array, weights: Array, block: Array) -> Array:
    """Σ weights[k] left[k] right[k]ᵀ @ block, where a stack of one stands for all k."""
    small = ((right.mT @ block).T * weights).T
    if len(left) == 1:
        return left[0] @ small.sum(axis=0)
    total = left[0] @ small[0]
    for tall, piece in zip(left[1:], small[1:], strict=True):
        total += tall @ piece
    return total


def _cut(matrix: Matrix, rows: Array, columns: Array) -> Array:
    """A dense block of an array, a sparse matrix or an operator."""
    if sp.issparse(matrix):
        return sp.csr_array(matrix)[rows][:, columns].toarray()
    if not isinstance(matrix, LinearOperator):
        return matrix[np.ix_(rows, columns)]
    block, size = np.empty((len(rows), len(columns)), matrix.dtype), matrix.shape[1]
    for span in slices(len(columns), max(1, _UNIT_VECTOR_ENTRIES // size)):
        unit_vectors = np.equal.outer(np.arange(size), columns[span]).astype(float)
        block[:, span] = (matrix @ unit_vectors)[rows]
    return block


def as_array(matrix: Matrix) -> Array:
    if isinstance(matrix, LinearOperator):
        return matrix @ np.eye(matrix.shape[1])
    return matrix.toarray() if sp.issparse(matrix) else matrix
