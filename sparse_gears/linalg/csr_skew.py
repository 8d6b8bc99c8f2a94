"""Telling whether a CSR matrix is skew-symmetric, without the memory for its transpose."""

from ..runtime.types import Array
from .jit import jit


@jit
def is_skew(indptr: Array, indices: Array, data: Array, cursor: Array) -> bool:
    """For sorted rows without duplicates. `cursor` is a copy of `indptr` to work in.

    Going down the rows meets the mirror images of a row's lower entries in that row's own order.
    """
    for row in range(len(indptr) - 1):
        for entry in range(cursor[row], indptr[row + 1]):
            column = indices[entry]
            if column <= row:
                if data[entry] != 0:
                    return False
                continue
            mirror = cursor[column]
            if mirror == indptr[column + 1] or indices[mirror] != row or data[mirror] != -data[entry]:
                return False
            cursor[column] = mirror + 1
    return True
