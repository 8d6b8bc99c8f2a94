"""Whether the index arrays of a sparse matrix stay inside it.

Neither SciPy's compiled loops nor ours check an index before they follow it, so a wild one is a crash
or a wrong number. Whatever takes indices from a user or a file asks here first, and words its own error.
"""

import numpy as np

from ..runtime.types import Array, Matrix


def indices_are_below(indices: Array, bound: int) -> bool:
    """Whether `indices` is a vector of integers from 0 to `bound` − 1."""
    if not _is_integer_vector(indices):
        return False
    return len(indices) == 0 or (int(indices.min()) >= 0 and int(indices.max()) < bound)


def pointers_ascend(pointers: Array, lowest: int, highest: int) -> bool:
    """Whether `pointers`, which may be a piece of a longer array, rise from `lowest` to `highest` at most."""
    if not _is_integer_vector(pointers) or len(pointers) == 0:
        return False
    is_within = lowest <= int(pointers[0]) and int(pointers[-1]) <= highest
    return is_within and not np.any(pointers[1:] < pointers[:-1])


def is_sound_compressed(pointers: Array, indices: Array, bound: int) -> bool:
    """Whether these are the `indptr` and `indices` of a CSR matrix with `bound` columns, or CSC with rows.

    Spare room after the last pointer, which MATLAB leaves, may hold anything.
    """
    return (
        _is_integer_vector(indices)
        and pointers_ascend(pointers, 0, len(indices))
        and int(pointers[0]) == 0
        and indices_are_below(indices[: pointers[-1]], bound)
    )


def has_sound_indices(matrix: Matrix) -> bool:
    """Whether a SciPy matrix in the CSR, CSC or COO format can be multiplied and converted safely."""
    if matrix.format == "coo":
        return all(
            len(indices) == len(matrix.data) and indices_are_below(indices, bound)
            for indices, bound in zip(matrix.coords, matrix.shape, strict=True)
        )
    line_count, line_length = matrix.shape if matrix.format == "csr" else matrix.shape[::-1]
    return (
        len(matrix.indptr) == line_count + 1
        and len(matrix.indices) == len(matrix.data)
        and is_sound_compressed(matrix.indptr, matrix.indices, line_length)
    )


def _is_integer_vector(array: Array) -> bool:
    return array.ndim == 1 and array.dtype.kind in "iu"
