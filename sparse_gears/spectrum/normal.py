"""A = Σ KₖᴴKₖ/‖K‖² as an operator on tall blocks. It is q×q for a p×q K, and semidefinite with trace 1.

Any K serves, by two passes: AX = conj(Σ Kₖᵀ conj(KₖX)). Where K is sparse and in
memory and A has few entries, as on chains and meshes, A is formed. One product with it then does, and moves
a quarter of the bytes.
"""

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp

from ..linalg.cost import pass_seconds, streaming_seconds
from ..linalg.csr_product import multiply_rows
from ..linalg.recurrence import recur_rows
from ..linalg.tall import row_chunks
from ..polynomials.protocol import Coefficients
from ..runtime.threads import thread_map
from ..runtime.types import Array, Matrix

_FILL = 16  # multiplications in forming A, for each entry of K: rows of up to about this length qualify
_FORMING_COPIES = 3  # of A, while the terms are summed and again while it is reordered
_CACHED_NUMBERS = 1 << 15  # a product of this many numbers is still in the cache when it is used
_MOVES = 12  # `streaming_seconds` stands for reading or writing a block about so many times


class NormalOperator(ABC):
    size: int
    dtype: np.dtype
    matrix: Matrix | None = None
    """A in CSR format, if it was formed."""
    passes = 0
    """Over K or A so far."""

    @abstractmethod
    def recur(self, alpha: float, beta: float, current: Array, previous: Array) -> None:
        """previous ← (alpha·A + beta)·current − previous, for C-ordered blocks."""

    @abstractmethod
    def seconds(self, width: int) -> float:
        """The modelled time of `recur` on that many columns."""

    def apply(self, block: Array) -> Array:
        image = np.zeros_like(block)
        self.recur(1.0, 0.0, block, image)
        return image


def normal_operator(K: Coefficients, spare_bytes: int) -> NormalOperator:
    """A is formed if it has few entries and takes at most `spare_bytes`."""
    return _Formed(K) if forming_bytes(K) <= spare_bytes else _ByPasses(K)


def forming_bytes(K: Coefficients) -> float:
    """At most the memory that forming A takes; infinite if A should not be formed."""
    matrices = K.matrices()
    if matrices is None or not all(sp.issparse(matrix) for matrix in matrices):
        return np.inf
    products = sum(float(np.sum(np.diff(matrix.indptr).astype(float) ** 2)) for matrix in matrices)
    if products > min(_FILL * K.entry_count, np.iinfo(np.int32).max):
        return np.inf
    return _FORMING_COPIES * (products + K.shape[1]) * (K.dtype.itemsize + 4)


def recur_seconds(K: Coefficients, width: int, is_formed: bool) -> float:
    """The modelled time of `recur`. A formed A is taken to cost as much as the two passes' entries."""
    blocks_moved = 3 if is_formed else 3 + 5 * (K.degree + 1)
    moving = streaming_seconds(blocks_moved * max(K.shape) * width / _MOVES, K.dtype)
    return 2 * (K.latency + pass_seconds(K.entry_count, width, K.dtype)) + moving


class _ByPasses(NormalOperator):
    def __init__(self, K: Coefficients) -> None:
        self._K, self.size, self.dtype = K, K.shape[1], K.dtype
        self._is_nonzero = [True] * (K.degree + 1)

    def recur(self, alpha: float, beta: float, current: Array, previous: Array) -> None:
        width = current.shape[1]
        images = self._K.multiply(current, [slice(width if used else 0) for used in self._is_nonzero])
        edges = width * np.cumsum([0, *self._is_nonzero])
        spans = list(map(slice, edges.tolist(), edges[1:].tolist()))
        if not self.passes:  # the first block is random, so only a zero coefficient annihilates it
            self._is_nonzero = [bool(images[:, span].any()) for span in spans]
        terms = _conjugated(self._K.multiply_transposed(_conjugated(images), spans))
        self.passes += 2
        thread_map(
            lambda rows: recur(terms[rows], alpha, beta, current[rows], previous[rows]),
            row_chunks(self.size, width),
        )

    def seconds(self, width: int) -> float:
        return recur_seconds(self._K, width, is_formed=False)


class _Formed(NormalOperator):
    def __init__(self, K: Coefficients) -> None:
        self._K, self.size, self.dtype = K, K.shape[1], K.dtype
        scaled = (sp.csr_array(matrix * K.scale) for matrix in K.matrices() or ())
        A = sp.csr_array((self.size, self.size), dtype=K.dtype)
        for matrix in scaled:
            A = A + sp.csr_array(matrix.conj(copy=False).T) @ matrix
        self.matrix = A
        self._indptr, self._indices = A.indptr.astype(np.int64), A.indices.astype(np.int32, copy=False)
        self._data = A.data

    def recur(self, alpha: float, beta: float, current: Array, previous: Array) -> None:
        width = current.shape[1]
        height = max(_CACHED_NUMBERS // width, 1)

        def fill(rows: slice) -> None:
            product = np.empty((height, width), current.dtype)
            for first in range(rows.start, rows.stop, height):
                last = min(first + height, rows.stop)
                part, pointers = product[: last - first], self._indptr[first : last + 1]
                multiply_rows(pointers, self._indices, self._data, 1.0, current, slice(0, width), part, 0)
                recur(part, alpha, beta, current[first:last], previous[first:last])

        thread_map(fill, row_chunks(self.size, width))
        self.passes += 1

    def seconds(self, width: int) -> float:
        return recur_seconds(self._K, width, is_formed=True)


def recur(terms: Array, alpha: float, beta: float, current: Array, previous: Array) -> None:
    """`recur_rows` for real or complex blocks."""
    recur_rows(terms.view(np.float64), alpha, beta, current.view(np.float64), previous.view(np.float64))


def _conjugated(block: Array) -> Array:
    return np.conjugate(block, out=block) if block.dtype.kind == "c" else block
