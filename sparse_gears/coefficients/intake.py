"""Checking what a user passes as P, and choosing its back end."""

import math
import sys
from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..kernels.tall import row_chunks
from ..runtime.errors import InputError, InputTypeError
from ..runtime.memory import MemoryLimit, require_memory, resolve_limit
from ..runtime.types import Matrix
from .csr import CsrCoefficients
from .dense import DenseCoefficients
from .protocol import Coefficients

_LARGEST_SIZE = 2**31 - 1  # the kernels index columns in 32 bits
_ALWAYS_DENSE = 64
_DENSE_FILL = 0.25


def as_coefficients(polynomial: Any, *, memory_limit: MemoryLimit = None) -> Coefficients:
    """The skew part of `polynomial`, in any of the forms that `nearest` takes."""
    if isinstance(polynomial, Coefficients):
        return polynomial
    matrices = checked_matrices(polynomial)
    coefficients = _in_memory(matrices, working_dtype(matrices), resolve_limit(memory_limit))
    check_range(coefficients)
    return coefficients


def checked_matrices(polynomial: Any) -> list[Matrix]:
    """The coefficients as a list of square numeric matrices of one size. Their entries are not read."""
    matrices = [_as_matrix(item, power) for power, item in enumerate(_listed(polynomial))]
    if not matrices:
        raise InputError("P is empty: it needs at least one coefficient")
    for power, matrix in enumerate(matrices):
        rows, columns = matrix.shape
        if rows != columns:
            raise InputError(f"coefficient {power} is {rows}×{columns}, not square")
        if matrix.shape != matrices[0].shape:
            size = matrices[0].shape[0]
            raise InputError(
                f"shapes differ: coefficient {power} is {rows}×{rows}, coefficient 0 is {size}×{size}"
            )
        if not 0 < rows <= _LARGEST_SIZE:
            raise InputError(
                f"coefficient {power} is {rows}×{rows}; the size must be from 1 to {_LARGEST_SIZE}"
            )
    return matrices


def working_dtype(matrices: list[Matrix]) -> np.dtype:
    return np.dtype(np.complex128 if any(matrix.dtype.kind == "c" for matrix in matrices) else np.float64)


def check_range(coefficients: Coefficients) -> None:
    """Refuse norms that double precision cannot scale to 1."""
    if not math.hypot(coefficients.norm, coefficients.symmetric_norm) < sys.float_info.max / 1e8:
        raise InputError("the norm of P is too large for double precision (over 1e300); scale P down")
    if 0 < coefficients.norm < 1e-300:
        raise InputError(
            "the norm of P's skew part is too small for double precision (under 1e-300); scale P up"
        )


def check_entries(matrix: Matrix, power: int) -> None:
    """Refuse NaN, infinity, and sparse indices that a kernel would follow out of bounds."""
    if not sp.issparse(matrix):
        for rows in row_chunks(len(matrix), 64):
            if not np.isfinite(matrix[rows]).all():
                row, column = np.argwhere(~np.isfinite(matrix[rows]))[0]
                _refuse_entry(power, rows.start + row, column, matrix[rows][row, column])
        return
    if matrix.format in ("csr", "csc"):
        indices, indptr, size = matrix.indices, matrix.indptr, matrix.shape[0]
        in_bounds = not indices.size or (indices.min() >= 0 and indices.max() < size)
        if not in_bounds or np.any(indptr[1:] < indptr[:-1]) or indptr[-1] > len(indices):
            raise InputError(f"coefficient {power} is a damaged sparse matrix: its indices are out of range")
    elif matrix.format != "coo":
        matrix = matrix.tocoo()
    if not np.isfinite(matrix.data).all():
        entries = matrix.tocoo()
        first = np.argmin(np.isfinite(entries.data))
        _refuse_entry(power, entries.row[first], entries.col[first], entries.data[first])


def _refuse_entry(power: int, row: int, column: int, value: complex) -> None:
    cause = "NaN" if np.isnan(value) else "infinity"
    raise InputError(f"coefficient {power} has {cause} at [{row}, {column}]; all entries must be finite")


def _listed(polynomial: Any) -> list[Any]:
    if isinstance(polynomial, str | bytes | PathLike):
        raise InputTypeError(f"P is a path, not coefficients; read it with load({str(polynomial)!r})")
    if len(getattr(polynomial, "shape", ())) == 2 and getattr(polynomial, "dtype", None) != np.dtype(object):
        return [polynomial]
    if isinstance(polynomial, np.ndarray) and polynomial.dtype == object and 1 in polynomial.shape:
        return list(polynomial.ravel())  # a MATLAB cell array
    if (
        isinstance(polynomial, Mapping | set)
        or not isinstance(polynomial, Iterable)
        or _is_scalar(polynomial)
    ):
        raise InputTypeError(f"P must be a matrix or a sequence of matrices, not {type(polynomial).__name__}")
    items = list(polynomial)
    is_one_nested_list = items and _is_row(items[0])
    return [items] if is_one_nested_list else items


def _is_scalar(item: Any) -> bool:
    return np.isscalar(item) or getattr(item, "shape", None) == ()


def _is_row(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return bool(item) and _is_scalar(item[0])
    return isinstance(item, np.ndarray) and item.ndim == 1


def _as_matrix(item: Any, power: int) -> Matrix:
    if np.ma.is_masked(item):
        raise InputError(f"coefficient {power} has masked entries; fill them first")
    if not (sp.issparse(item) or isinstance(item, LinearOperator | np.memmap) or hasattr(item, "dask")):
        try:
            item = np.asarray(item)
        except ValueError:
            raise InputError(f"coefficient {power} is not a matrix: its rows differ in length") from None
        if item.dtype == object and item.ndim == 2:
            item = _numbers_from_objects(item)
    if item.dtype is None or item.dtype.kind not in "biufc":
        raise InputTypeError(f"coefficient {power} must hold numbers, not {item.dtype}")
    if len(item.shape) != 2:
        raise InputError(f"coefficient {power} is not a matrix: its shape is {item.shape}")
    return item


def _numbers_from_objects(array: np.ndarray) -> np.ndarray:
    """Fractions and very long integers as floats; anything else is left to be refused."""
    if not all(hasattr(entry, "conjugate") and np.ndim(entry) == 0 for entry in array.flat):
        return array
    numbers = array.astype(complex)
    return numbers if numbers.imag.any() else numbers.real


def _in_memory(matrices: list[Matrix], dtype: np.dtype, limit: int) -> Coefficients:
    for power, matrix in enumerate(matrices):
        check_entries(matrix, power)
    size = matrices[0].shape[0]
    counts = [matrix.nnz if sp.issparse(matrix) else int(np.count_nonzero(matrix)) for matrix in matrices]
    dense_bytes = (len(matrices) + 1) * size**2 * dtype.itemsize
    sparse_bytes = (2 * sum(counts) + 2 * max(counts)) * (dtype.itemsize + 4) + 16 * size * len(matrices)
    is_full = size <= _ALWAYS_DENSE or sum(counts) >= _DENSE_FILL * len(matrices) * size**2
    if is_full and dense_bytes <= max(limit, sparse_bytes):
        back_end, needed = DenseCoefficients, dense_bytes
    else:
        back_end, needed = CsrCoefficients, sparse_bytes
    require_memory(
        needed, limit, "forming the skew part of P", "to_disk() or `sparse-gears convert` streams it"
    )
    return back_end(matrices, dtype)
