"""SciPy's `LinearOperator`, for classes that know only products with a two-dimensional block.

From SciPy 1.18 `matvec` takes a batch of vectors `(..., N)`, and `matmat` a batch of matrices `(..., N, K)`.
Here every such shape becomes one block of N rows, and any other is refused, before a product sees it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..runtime.errors import InputError, InputTypeError
from ..runtime.types import Array

Product = Callable[[Array], Array]


class BlockOperator(LinearOperator, ABC):
    """An M×N matrix A."""

    contents: tuple[str, str] = "", ""
    """What its vectors of M and of N numbers hold, as clauses for a message."""

    @abstractmethod
    def times(self, block: Array) -> Array:
        """A @ block, for an array of N rows and at least one column."""

    @abstractmethod
    def adjoint_times(self, block: Array) -> Array:
        """Aᴴ @ block, for an array of M rows and at least one column."""

    # SciPy's own refusal of a wrong length says only "dimension mismatch". And its handling of other shapes
    # takes longer than a small product, so a plain vector goes past it.
    def matvec(self, x: Any) -> Array:
        if type(x) is np.ndarray and x.shape == self.shape[1:]:
            return self.times(x[:, None])[:, 0]
        self._check_vectors(np.shape(x), side=1)
        return super().matvec(x)

    def rmatvec(self, x: Any) -> Array:
        if type(x) is np.ndarray and x.shape == self.shape[:1]:
            return self.adjoint_times(x[:, None])[:, 0]
        self._check_vectors(np.shape(x), side=0)
        return super().rmatvec(x)

    def matmat(self, X: Any) -> Array:
        self._check_matrices(np.shape(X), side=1)
        return super().matmat(X)

    def rmatmat(self, X: Any) -> Array:
        self._check_matrices(np.shape(X), side=0)
        return super().rmatmat(X)

    def dot(self, x: Any) -> Any:
        if not isinstance(x, LinearOperator) and (shape := np.shape(x)):
            (self._check_vectors if len(shape) == 1 else self._check_matrices)(shape, side=1)
        return super().dot(x)

    def _matvec(self, x: Any) -> Array:
        return self._on_vectors(np.asarray(x), side=1)

    def _rmatvec(self, x: Any) -> Array:
        return self._on_vectors(np.asarray(x), side=0)

    def _matmat(self, X: Any) -> Array:
        return self._on_matrices(X, side=1)

    def _rmatmat(self, X: Any) -> Array:
        return self._on_matrices(X, side=0)

    def _adjoint(self) -> "BlockOperator":
        adjoint = _FromProducts(self.shape[::-1], self.dtype, self.adjoint_times, self.times)
        adjoint.contents = self.contents[::-1]
        return adjoint

    # `side` is the axis of A whose length the operand must have: 1 for a product with A, 0 with Aᴴ.
    def _on_vectors(self, x: Array, side: int) -> Array:
        length = self.shape[side]
        if x.shape in ((length,), (length, 1)):
            image = (self.times if side else self.adjoint_times)(x.reshape(length, 1))
            return image.reshape(-1, *x.shape[1:])
        self._check_vectors(x.shape, side)
        return self._on_matrices(x[..., None], side)[..., 0]

    def _on_matrices(self, X: Any, side: int) -> Array:
        self._check_matrices(np.shape(X), side)
        stack = np.moveaxis(X.toarray() if sp.issparse(X) else np.asarray(X), -2, 0)
        image_shape = self.shape[1 - side], *stack.shape[1:]
        if not stack.size:
            return np.moveaxis(np.zeros(image_shape, np.result_type(self.dtype, stack)), 0, -2)
        block = stack.reshape(len(stack), math.prod(stack.shape[1:]))
        image = (self.times if side else self.adjoint_times)(block)
        return np.moveaxis(image.reshape(image_shape), 0, -2)

    def _check_vectors(self, shape: tuple[int, ...], side: int) -> None:
        if shape[-1:] != (self.shape[side],) and shape != (self.shape[side], 1):
            raise self._mismatch(shape, f"a vector of {self.shape[side]} numbers", side)

    def _check_matrices(self, shape: tuple[int, ...], side: int) -> None:
        if shape[-2:-1] != (self.shape[side],):
            raise self._mismatch(shape, f"a matrix of {self.shape[side]} rows", side)

    def _mismatch(self, shape: tuple[int, ...], expected: str, side: int) -> InputError:
        return InputError(f"dimension mismatch: expected {expected}{self.contents[side]}, not shape {shape}")


class _FromProducts(BlockOperator):
    def __init__(self, shape: tuple[int, int], dtype: Any, times: Product, adjoint_times: Product) -> None:
        super().__init__(np.dtype(dtype), shape)
        self._times, self._adjoint_times = times, adjoint_times

    def times(self, block: Array) -> Array:
        return self._times(block)

    def adjoint_times(self, block: Array) -> Array:
        return self._adjoint_times(block)

    def __getitem__(self, _: Any) -> NoReturn:
        raise InputTypeError(
            "an operator cannot be indexed; the polynomial's block(rows, columns) gives entries"
        )


def operator_from_products(
    size: int | tuple[int, int], dtype: Any, times: Product, transpose_times: Product
) -> LinearOperator:
    """The matrix A with `times(X)` = AX and `transpose_times(X)` = AᵀX, for two-dimensional X."""
    shape = size if isinstance(size, tuple) else (size, size)
    return _FromProducts(shape, dtype, times, partial(_conjugated, transpose_times))


def _conjugated(product: Product, block: Array) -> Array:
    return product(block.conj()).conj()
