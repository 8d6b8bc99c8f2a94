"""Arrays of other libraries, and unusual ones of SciPy, brought to the forms that the back ends take."""

import copy
import math
import sys
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..runtime.errors import InputError, InputTypeError
from ..runtime.types import Array, Matrix


def is_dask_array(item: Any) -> bool:
    """Without importing Dask: whoever holds such an array has done so."""
    return hasattr(item, "dask") and isinstance(item, getattr(sys.modules.get("dask.array"), "Array", ()))


def is_pydata_sparse(item: Any) -> bool:
    return isinstance(item, getattr(sys.modules.get("sparse"), "SparseArray", ()))


def sparse_layers(stack: Any) -> list[Matrix]:
    """The matrices of a three-dimensional sparse array, SciPy's or pydata/sparse's."""
    (layers, rows, columns), values = _triplets(stack, "P")
    masks = (layers == layer for layer in range(stack.shape[0]))
    return [sp.coo_array((values[mask], (rows[mask], columns[mask])), stack.shape[1:]) for mask in masks]


def from_pydata_sparse(matrix: Any, power: int) -> Matrix:
    (rows, columns), values = _triplets(matrix, f"coefficient {power}")
    return sp.coo_array((values, (rows, columns)), matrix.shape)


def _triplets(array: Any, name: str) -> tuple[Any, Array]:
    if getattr(array, "fill_value", 0) != 0:
        raise InputError(
            f"{name} is a sparse array filled with {array.fill_value}, not 0; pass its todense()"
        )
    if array.dtype.kind not in "biufc":
        raise InputTypeError(f"{name} must hold numbers, not {array.dtype}")
    entries = array.asformat("coo")
    return entries.coords, _as_scipy_takes(entries.data)


def with_native_numbers(matrix: Matrix) -> Matrix:
    """SciPy builds sparse matrices from byte-swapped arrays, and then fails to convert them."""
    if matrix.format in ("lil", "dok") or (values := _as_scipy_takes(matrix.data)) is matrix.data:
        return matrix
    native = copy.copy(matrix)
    native.data = values
    return native


def _as_scipy_takes(values: Array) -> Array:
    """In native byte order, and not in half precision."""
    dtype = values.dtype.newbyteorder("=")
    return values.astype(np.float32 if dtype == np.float16 else dtype, copy=False)


def with_checked_chunks(array: Any, power: int) -> Any:
    """A Dask array that refuses chunks other than NumPy's as they are computed: its `_meta` may be wrong."""
    if any(map(math.isnan, array.shape)):
        raise InputError(f"coefficient {power} is a Dask array of unknown shape; call compute_chunk_sizes()")
    return array.map_blocks(_numpy_chunk, power, dtype=array.dtype, meta=_numpy_chunk(array._meta, power))


def _numpy_chunk(chunk: Any, power: int) -> Array:
    if type(chunk) not in (np.ndarray, np.memmap):
        raise InputTypeError(
            f"coefficient {power} is a Dask array of {type(chunk).__name__} chunks, not NumPy arrays; "
            "if they are sparse, pass its compute(), with client= to share out the work"
        )
    return chunk
