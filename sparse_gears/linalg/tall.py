"""Dense algebra on tall blocks, in row chunks that fit the cache and are shared among the threads.

Chunks do not depend on the thread count, so neither does the rounding.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from ..runtime.threads import thread_map
from ..runtime.types import Array

_CHUNK_ENTRIES = 1 << 17  # 1 MB, which a core's L2 cache holds
_LEAST_ASPECT = 4  # height over width of a chunk, so that the chunks' R factors are smaller than the block
_SAFE_SQUARES = 1e-250, 1e250  # in between, no term of a sum has overflowed, and none that counts underflowed


def row_chunks(rows: int, width: int) -> list[slice]:
    """The ranges of rows in which a block of that shape is worked on."""
    height = max(_CHUNK_ENTRIES // max(width, 1), _LEAST_ASPECT * width)
    return [slice(first, min(first + height, rows)) for first in range(0, rows, height)]


def gram(left: Array, right: Array) -> Array:
    """leftᴴ right."""

    def part(rows: slice) -> Array:  # `@` would keep the GIL for so small a result
        return np.dot(left[rows].conj().T, right[rows])

    chunks = row_chunks(len(left), max(left.shape[1], right.shape[1]))
    return np.sum(thread_map(part, chunks), axis=0) if len(chunks) > 1 else part(slice(None))


def combine(terms: Sequence[tuple[Array, Array]], out: Array | None = None) -> Array:
    """Σ tall @ small over the pairs in `terms`. `out` may be the first tall block."""
    (tall, small), *others = terms
    if out is None:
        dtype = np.result_type(*(part for term in terms for part in term))
        out = np.empty((len(tall), small.shape[1]), dtype)

    def fill(rows: slice) -> None:
        chunk = np.matmul(tall[rows], small, out=out[rows])
        for other_tall, other_small in others:
            chunk += other_tall[rows] @ other_small

    thread_map(fill, row_chunks(len(tall), max(small.shape)))
    return out


def householder_qr(block: Array) -> tuple[Array, Array]:
    """A thin QR factorization that is stable at any rank: Householder on each chunk, then on their R's."""
    chunks = row_chunks(*block.shape)
    if len(chunks) <= 2:
        q, r = np.linalg.qr(block)
        return np.ascontiguousarray(q), r
    chunks[-2:] = [slice(chunks[-2].start, len(block))]  # every chunk must be tall
    basis = np.empty(block.shape, block.dtype)

    def factor_chunk(rows: slice) -> Array:
        basis[rows], triangle = np.linalg.qr(block[rows])
        return triangle

    mixing, triangle = np.linalg.qr(np.vstack(thread_map(factor_chunk, chunks)))
    mixing_blocks = np.split(mixing, len(chunks))

    def mix_chunk(index: int) -> None:
        chunk = basis[chunks[index]]
        np.matmul(chunk, mixing_blocks[index], out=chunk)

    thread_map(mix_chunk, range(len(chunks)))
    return basis, triangle


def frobenius_norm(values: Array) -> float:
    """Free of the overflow and underflow that `numpy.linalg.norm` meets beyond 10^±154."""
    flat = values.ravel(order="K")
    with np.errstate(all="ignore"):
        square = float(np.vdot(flat, flat).real)
    if _SAFE_SQUARES[0] < square < _SAFE_SQUARES[1] or not flat.size:
        return square**0.5
    step = 1 << 30  # BLAS counts in 32 bits
    parts = [scipy.linalg.norm(flat[at : at + step], check_finite=False) for at in range(0, flat.size, step)]
    return float(np.hypot.reduce(parts))
