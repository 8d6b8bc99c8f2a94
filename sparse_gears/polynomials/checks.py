"""Checking what a user passes as P."""

import math
from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..runtime.errors import InputError, InputTypeError
from ..runtime.types import Array, Matrix
from .foreign import (
    from_pydata_sparse,
    is_dask_array,
    is_pydata_sparse,
    sparse_layers,
    with_checked_chunks,
    with_native_numbers,
)
from .indices import has_sound_indices, is_sound_compressed
from .labels import aligned_frames
from .models import model_coefficients
from .polynomial import DensePolynomial, Polynomial, SparsePolynomial
from .streaming import slices

LARGEST_SIZE = 2**31 - 1  # the jitted loops index columns in 32 bits
# Between these a norm and its reciprocal are normal doubles, with eight digits of room for sums and factors.
LEAST_NORM, LARGEST_NORM = 1e-300, 1e300
_LARGEST_FORMED = 10**6  # entries in a coefficient of an answer that is made dense: 8 MB if they are real
_SEARCH_ENTRIES = 1 << 17  # looked at together for a NaN, so that the search takes next to no memory


def checked_matrices(polynomial: Any, square: bool = True) -> list[Matrix]:
    """The coefficients as a list of numeric matrices of one shape. Their entries are not read."""
    items = aligned_frames(_listed(polynomial))
    matrices = [_as_matrix(item, power) for power, item in enumerate(items)]
    if not matrices:
        raise InputError("P is empty: it needs at least one coefficient")
    first_rows, first_columns = matrices[0].shape
    for power, matrix in enumerate(matrices):
        rows, columns = matrix.shape
        described = f"coefficient {power} is {rows}×{columns}"
        if square and rows != columns:
            raise InputError(f"{described}, not square")
        if (rows, columns) != (first_rows, first_columns):
            raise InputError(f"shapes differ: {described}, coefficient 0 is {first_rows}×{first_columns}")
        if not (0 < rows <= LARGEST_SIZE and 0 < columns <= LARGEST_SIZE):
            raise InputError(f"{described}; the size must be from 1 to {LARGEST_SIZE}")
    return matrices


def require_square(shape: tuple[int, int], subject: str) -> None:
    if shape[0] != shape[1]:
        raise InputError(
            f"{subject} needs a square P, and this one is {shape[0]}×{shape[1]}, not square; "
            "structure='general' (--structure general) serves any shape, if every entry may change"
        )


def working_dtype(matrices: list[Matrix]) -> np.dtype:
    return np.dtype(np.complex128 if any(matrix.dtype.kind == "c" for matrix in matrices) else np.float64)


def check_range(norm: float, symmetric_norm: float) -> None:
    """Refuse norms that double precision cannot scale to 1."""
    if not math.hypot(norm, symmetric_norm) < LARGEST_NORM:
        raise InputError("the norm of P is too large for double precision (over 1e300); scale P down")
    if 0 < norm < LEAST_NORM:
        raise InputError(
            "the norm of P, or of its skew part, is too small for double precision (under 1e-300); scale P up"
        )


def check_entries(matrix: Matrix, power: int, corner: tuple[int, int] = (0, 0)) -> None:
    """Refuse NaN, infinity, and sparse indices that a compiled loop would follow out of bounds.

    `matrix` may be a piece of a coefficient, with its first entry at `corner`.
    """
    if not sp.issparse(matrix):
        if not _has_finite_sum(matrix):
            for rows in slices(len(matrix), max(1, _SEARCH_ENTRIES // matrix.shape[1])):
                for row, column in np.argwhere(~np.isfinite(matrix[rows]))[:1]:
                    position = corner[0] + rows.start + row, corner[1] + column
                    _refuse_entry(power, position, matrix[rows][row, column])
        return
    if (matrix := _sound_entries(matrix)) is None:
        raise InputError(f"coefficient {power} is a damaged sparse matrix: its indices are out of range")
    if not _has_finite_sum(matrix.data):
        entries = matrix.tocoo()
        for first in np.flatnonzero(~np.isfinite(entries.data))[:1]:
            position = corner[0] + entries.row[first], corner[1] + entries.col[first]
            _refuse_entry(power, position, entries.data[first])


def _has_finite_sum(values: Array) -> bool:
    """Then all values are finite. Unlike `isfinite`, this allocates nothing."""
    with np.errstate(all="ignore"):
        return values.dtype.kind not in "fc" or bool(np.isfinite(values.sum()))


def _sound_entries(matrix: Matrix) -> Matrix | None:
    """The matrix as CSR, CSC or COO, unless its indices lead out of it."""
    if matrix.format == "bsr":
        height, width = np.floor_divide(matrix.shape, matrix.blocksize)
        fit_together = len(matrix.indptr) == height + 1 and len(matrix.indices) == len(matrix.data)
        if not (fit_together and is_sound_compressed(matrix.indptr, matrix.indices, width)):
            return None
    entries = matrix if matrix.format in ("csr", "csc", "coo") else matrix.tocoo()
    return entries if has_sound_indices(entries) else None


def _refuse_entry(power: int, position: tuple[int, int], value: complex) -> None:
    cause = "NaN" if np.isnan(value) else "infinity"
    raise InputError(
        f"coefficient {power} has {cause} at [{position[0]}, {position[1]}]; all entries must be finite"
    )


def _listed(polynomial: Any) -> list[Any]:
    if isinstance(polynomial, str | bytes | PathLike):
        raise InputTypeError(f"P is a path, not coefficients; read it with load({str(polynomial)!r})")
    if isinstance(polynomial, Polynomial):
        return _coefficients_of(polynomial)
    if (coefficients := model_coefficients(polynomial)) is not None:
        return coefficients
    if len(getattr(polynomial, "shape", ())) == 2 and getattr(polynomial, "dtype", None) != np.dtype(object):
        return [polynomial]
    if (sp.issparse(polynomial) or is_pydata_sparse(polynomial)) and polynomial.ndim == 3:
        return sparse_layers(polynomial)
    if sp.issparse(polynomial) or is_pydata_sparse(polynomial):
        return [polynomial]  # to be refused for its shape
    if is_dask_array(polynomial):
        polynomial = with_checked_chunks(polynomial, 0)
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


def _coefficients_of(S: Polynomial) -> list[Matrix]:
    """Those of an earlier answer. A large one that is held in factors stays so, as operators."""
    if isinstance(S, SparsePolynomial):
        return S.matrices
    if isinstance(S, DensePolynomial):
        return list(S.array)
    if math.prod(S.coefficient(0).shape) <= _LARGEST_FORMED:
        return list(S.toarray())
    return [S.coefficient(power) for power in range(S.degree + 1)]


def _is_scalar(item: Any) -> bool:
    return np.isscalar(item) or getattr(item, "shape", None) == ()


def _is_row(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return bool(item) and _is_scalar(item[0])
    return isinstance(item, np.ndarray) and item.ndim == 1


def _as_matrix(item: Any, power: int) -> Matrix:
    if isinstance(item, str | bytes | PathLike):
        raise InputTypeError(f"coefficient {power} is text or a path, not a matrix; load() reads files")
    if (coefficients := model_coefficients(item)) is not None:
        if len(coefficients) > 1:
            raise InputTypeError(f"coefficient {power} is a whole polynomial or model; pass it alone, as P")
        (item,) = coefficients
    if np.ma.is_masked(item):
        raise InputError(f"coefficient {power} has masked entries; fill them first")
    if hasattr(item, "matvec") and hasattr(item, "shape"):
        item = item if isinstance(item, LinearOperator) else aslinearoperator(item)
    elif is_dask_array(item):
        item = with_checked_chunks(item, power)
    elif is_pydata_sparse(item):
        item = from_pydata_sparse(item, power) if item.ndim == 2 else item
    elif sp.issparse(item):
        item = with_native_numbers(item)
    else:
        try:
            item = np.asarray(item)
        except ValueError:
            raise InputError(f"coefficient {power} is not a matrix: its rows differ in length") from None
        if item.dtype == object and item.ndim == 2:
            item = _numbers_from_objects(item, power)
    if item.dtype is None or item.dtype.kind not in "biufc":
        raise InputTypeError(f"coefficient {power} must hold numbers, not {item.dtype}")
    if len(item.shape) != 2:
        raise InputError(f"coefficient {power} is not a matrix: its shape is {item.shape}")
    return item


def _numbers_from_objects(array: Array, power: int) -> Array:
    """Fractions and very long integers as floats; anything else is left to be refused."""
    if not all(hasattr(entry, "conjugate") and np.ndim(entry) == 0 for entry in array.flat):
        return array
    try:
        numbers = array.astype(complex)
    except OverflowError:
        raise InputError(f"coefficient {power} has an entry too large for double precision") from None
    except TypeError:
        return array
    return numbers if numbers.imag.any() else numbers.real
