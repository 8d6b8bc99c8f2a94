"""Products of square-ish dense matrices, real with complex, shared among the threads.

BLAS stays on one thread: its own threads wait by spinning, which is ruinous on a busy machine. The pieces
do not depend on the thread count, so neither does the rounding.
"""

import numpy as np

from ..runtime.threads import blas_threads, thread_map
from ..runtime.types import Array

_LEAST_SHARED = 4_000_000  # multiplications, which take about as long as handing work to a thread
_LEAST_ROWS = 64  # halves of fewer would each run at half the speed
_PIECE_ROWS = 512  # BLAS needs a few hundred rows to reach its full speed


def times(left: Array, right: Array) -> Array:
    """left @ right. A real `left` takes the real and imaginary parts of `right` as columns of their own."""
    if left.dtype.kind != "c" and right.dtype.kind == "c":
        return times(left, np.ascontiguousarray(right).view(right.real.dtype)).view(right.dtype)
    rows = len(left)
    if (
        left.size * right.shape[1] * (4 if right.dtype.kind == "c" else 1) < _LEAST_SHARED
        or rows < _LEAST_ROWS
    ):
        return left @ right
    out = np.empty((rows, right.shape[1]), np.result_type(left, right))
    height = -(-rows // (2 * -(-rows // (2 * _PIECE_ROWS))))  # an even number of like pieces
    pieces = [slice(first, first + height) for first in range(0, rows, height)]
    with blas_threads(1):
        thread_map(lambda piece: np.matmul(left[piece], right, out=out[piece]), pieces)
    return out
