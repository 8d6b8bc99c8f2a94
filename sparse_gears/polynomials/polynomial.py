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
    """S(λ) = Σ λᵏ Sₖ, m×m and of grade `degree`."""

    size: int
    degree: int
    dtype: np.dtype[Any]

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
        return self._block(self._indices(rows, "rows"), self._indices(columns, "columns"), memory_limit)

    def toarray(self, memory_limit: MemoryLimit = None) -> Array:
        """All coefficients as one dense array `(d+1, m, m)`, unless it would exceed `memory_limit`."""
        everything = np.arange(self.size)
        return self._block(everything, everything, memory_limit)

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
        return f"<{self.size}×{self.size} {type(self).__name__} of grade {self.degree}, {self.dtype}>"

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

    def _indices(self, selection: Any, name: str) -> Array:
        if isinstance(selection, slice):
            return np.arange(*selection.indices(self.size))
        indices = np.atleast_1d(selection)
        if indices.dtype == bool and indices.shape == (self.size,):
            return np.flatnonzero(indices)
        if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
            raise InputTypeError(
                f"{name} must be an index, a slice, a list of indices or a mask of {self.size}"
            )
        if indices.size and not -self.size <= int(indices.min()) <= int(indices.max()) < self.size:
            raise InputError(f"{name} must lie between 0 and {self.size - 1}, or count from the end")
        return indices.astype(np.intp) % self.size

    def _check(self, block: Array) -> None:
        """Broadcasting would turn other shapes into wrong numbers."""
        if block.ndim not in (1, 2) or len(block) != self.size:
            raise InputError(f"expected a vector or matrix of {self.size} rows, not shape {block.shape}")

    def _operator(self, weights: Array) -> LinearOperator:
        products = partial(self.apply, weights), partial(self.apply_transposed, weights)
        return operator_from_products(self.size, np.result_type(self.dtype, weights), *products)


class SkewPolynomial(Polynomial):
    """A polynomial with S(λ)ᵀ = −S(λ)."""

    def apply_transposed(self, weights: Array, block: Array) -> Array:
        return -self.apply(weights, block)


class WedgePolynomial(SkewPolynomial):
    """U(λ)V(λ)ᵀ − V(λ)U(λ)ᵀ, for arrays `(n, m, r)` whose product has no power above `degree`."""

    def __init__(self, U: Array, V: Array, degree: int) -> None:
        self.U, self.V = U, V
        self.size, self.degree, self.dtype = U.shape[1], degree, np.result_type(U, V)

    def apply(self, weights: Array, block: Array) -> Array:
        self._check(block)
        padded = np.concatenate([weights, np.zeros(len(self.U) + len(self.V))])
        hankel = padded[np.add.outer(np.arange(len(self.U)), np.arange(len(self.V)))]
        out = np.zeros(block.shape, np.result_type(self.dtype, weights, block))
        for left, right, mixing in (self.U, self.V, hankel), (self.V, self.U, -hankel.T):
            small = np.tensordot(mixing, right.transpose(0, 2, 1) @ block, axes=1)
            for tall, piece in zip(left, small, strict=True):
                out += tall @ piece
        return out

    def terms(self, power: int, rows: Array | slice = slice(None)) -> tuple[Array, Array]:
        """Tall blocks A and B with Sₖ = ABᵀ − BAᵀ, for k = `power`; or some rows of them."""
        lows = range(max(0, power - len(self.V) + 1), min(power + 1, len(self.U)))
        empty = np.zeros((self.size, 0), self.dtype)[rows]
        A = np.hstack([empty, *(self.U[low, rows] for low in lows)])
        B = np.hstack([empty, *(self.V[power - low, rows] for low in lows)])
        return A, B

    def _entries(self, power: int, rows: Array, columns: Array) -> Array:
        (A_rows, B_rows), (A_columns, B_columns) = self.terms(power, rows), self.terms(power, columns)
        half = A_rows @ B_columns.T
        # One product serves for a diagonal block, which is then skew to the last bit.
        return half - (half.T if np.array_equal(rows, columns) else B_rows @ A_columns.T)


class CorrectedPolynomial(SkewPolynomial):
    """K − Δ: the skew part of the input, as matrices or operators, less a correction of low rank."""

    def __init__(self, base: Sequence[Matrix], correction: WedgePolynomial) -> None:
        self.base, self.correction = list(base), correction
        self.size, self.degree = correction.size, correction.degree
        self.dtype = np.result_type(correction.dtype, *(matrix.dtype for matrix in base))

    def apply(self, weights: Array, block: Array) -> Array:
        return _plus_products(self.correction.apply(-weights, block), weights, self.base, block)

    def _entries(self, power: int, rows: Array, columns: Array) -> Array:
        return _cut(self.base[power], rows, columns) - self.correction._entries(power, rows, columns)


class LowRankPolynomial(Polynomial):
    """Δₖ = left[k] right[k]ᵀ, for arrays `(n, m, r)`. n is d + 1, or 1 for a factor that all powers share."""

    def __init__(self, left: Array, right: Array, degree: int) -> None:
        are_stacks = all(factor.ndim == 3 and len(factor) in (1, degree + 1) for factor in (left, right))
        if not are_stacks or left.shape[1:] != right.shape[1:]:
            raise InputError(
                f"the factors must have shapes (n, m, r) with the same m and r, and n = 1 or {degree + 1}, "
                f"not {left.shape} and {right.shape}"
            )
        self.left, self.right = left, right
        self.size, self.degree, self.dtype = left.shape[1], degree, np.result_type(left, right)

    def apply(self, weights: Array, block: Array) -> Array:
        self._check(block)
        return _low_rank_product(self.left, self.right, weights, block)

    def apply_transposed(self, weights: Array, block: Array) -> Array:
        self._check(block)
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
        self.size, self.degree = self.correction.size, self.correction.degree
        if wrong := {matrix.shape for matrix in base} - {(self.size, self.size)}:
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
    """The coefficients in `array`, of shape `(d+1, m, m)`."""

    def __init__(self, array: Array) -> None:
        if array.ndim != 3 or array.shape[1] != array.shape[2]:
            raise InputError(f"the coefficients must have shape (d+1, m, m), not {array.shape}")
        self.array = array
        self.size, self.degree, self.dtype = array.shape[1], len(array) - 1, array.dtype

    def apply(self, weights: Array, block: Array) -> Array:
        self._check(block)
        return _plus_products(np.zeros(block.shape), weights, list(self.array), block)

    def apply_transposed(self, weights: Array, block: Array) -> Array:
        self._check(block)
        return _plus_products(np.zeros(block.shape), weights, list(self.array.mT), block)

    def _entries(self, power: int, rows: Array, columns: Array) -> Array:
        return _cut(self.array[power], rows, columns)


class SparsePolynomial(Polynomial):
    """The coefficients in `matrices`, which are CSR arrays."""

    def __init__(self, matrices: Sequence[Matrix]) -> None:
        self.matrices = [sp.csr_array(matrix) for matrix in matrices]
        self.size, self.degree = self.matrices[0].shape[0], len(matrices) - 1
        self.dtype = np.result_type(*(matrix.dtype for matrix in self.matrices))

    def tosparse(self) -> list[Matrix]:
        return [matrix.astype(self.dtype) for matrix in self.matrices]

    def apply(self, weights: Array, block: Array) -> Array:
        self._check(block)
        return _plus_products(np.zeros(block.shape), weights, self.matrices, block)

    def apply_transposed(self, weights: Array, block: Array) -> Array:
        self._check(block)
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
