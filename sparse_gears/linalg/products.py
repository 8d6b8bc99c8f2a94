"""Products of large dense matrices, real or complex, shared among the threads.

The pieces do not depend on the thread count, so neither does the rounding.
"""

import math

import numpy as np

from ..runtime.threads import thread_map
from ..runtime.types import Array

_LEAST_SHARED = 4_000_000  # real multiplications; fewer take less time than handing work to a thread
_LEAST_ROWS = 64  # BLAS runs at half its speed on half as many
_PIECE_ROWS = 512  # BLAS needs a few hundred rows to reach its full speed


def times(left: Array, right: Array) -> Array:
    """left @ right. A real `left` takes the real and imaginary parts of `right` as columns of their own."""
    if left.dtype.kind != "c" and right.dtype.kind == "c":
        return times(left, np.ascontiguousarray(right).view(right.real.dtype)).view(right.dtype)
    multiplications = left.size * right.shape[1] * (4 if right.dtype.kind == "c" else 1)
    if multiplications < _LEAST_SHARED or len(left) < _LEAST_ROWS:
        return left @ right
    out = np.empty((len(left), right.shape[1]), np.result_type(left, right))
    pieces = equal_pieces(len(left), _PIECE_ROWS)
    thread_map(lambda piece: np.matmul(left[piece], right, out=out[piece]), pieces)
    return out


def equal_pieces(length: int, longest: int) -> list[slice]:
    """Slices that cover `length`. Their number is even where it can be, so that two threads end together."""
    count = 2 * math.ceil(length / (2 * longest))
    step = math.ceil(length / count)
    return [slice(first, first + step) for first in range(0, length, step)]
