"""Coefficients streamed from a disk store."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..runtime.threads import thread_map
from ..runtime.types import Array, Matrix
from .embedded import Streamed
from .protocol import Coefficients
from .stored import Block, StoredMatrix


class DiskCoefficients(Coefficients):
    def __init__(self, polynomial: Sequence[StoredMatrix]) -> None:
        self.size, self.degree = polynomial[0].shape[0], len(polynomial) - 1
        self.dtype = np.result_type(*(matrix.dtype for matrix in polynomial))
        self._set_norms([(matrix.skew_norm, matrix.symmetric_norm) for matrix in polynomial])
        self.files = [matrix.skew for matrix in polynomial]
        self.entry_count = sum(files.nnz for files in self.files)

    def _multiply(self, block: Array, sources: list[slice], out: Array, targets: list[slice]) -> None:
        def fill(task: tuple[int, Block]) -> None:
            power, stored = task
            self.files[power].multiply(
                stored, self.scale, block, sources[power], out[stored.rows], targets[power].start
            )

        wanted = [power for power, source in enumerate(sources) if source.stop > source.start]
        thread_map(fill, [(power, stored) for power in wanted for stored in self.files[power].blocks])

    def row_blocks(self, power: int) -> Iterator[tuple[int, Matrix]]:
        return self.files[power].row_blocks()


class StreamedStore(Streamed):
    """One coefficient of a store. It holds the rows of P and of K, which give those of Pᵀ = P − 2K.

    That puts an error of a unit in the last place of the larger of Pᵢⱼ and Pⱼᵢ on each entry, as a
    product does anyway, and spares a transposed copy on disk.
    """

    def __init__(self, matrix: StoredMatrix) -> None:
        self._matrix, self.size, self.dtype = matrix, matrix.shape[0], matrix.dtype
        self.entry_count = matrix.nnz

    def norm(self) -> float:
        return math.hypot(self._matrix.skew_norm, self._matrix.symmetric_norm)

    def products(self, x: Array | None, y: Array | None) -> tuple[Array | None, Array | None]:
        entries, skew = self._matrix.entries, self._matrix.skew
        if y is None:
            return None if x is None else entries.product(x), None
        both = entries.product(y if x is None else np.hstack([x, y]))
        forward, Py = np.split(both, [both.shape[1] - y.shape[1]], axis=1)
        return None if x is None else forward, -Py if entries is skew else Py + skew.product(y, -2.0)

    def row_blocks(self, transposed: bool) -> Iterator[tuple[int, Matrix]]:
        blocks = self._matrix.entries.row_blocks()
        if not transposed:
            return blocks
        return ((first, P - 2 * K) for first, P, K in _aligned(blocks, self._matrix.skew.row_blocks()))


def _aligned(
    these: Iterator[tuple[int, Matrix]], those: Iterator[tuple[int, Matrix]]
) -> Iterator[tuple[int, Matrix, Matrix]]:
    """The row blocks of two matrices of one height, cut wherever either has an edge."""
    other_first, other = next(those)
    for first, block in these:
        top, end = first, first + block.shape[0]
        while top < end:
            if top == other_first + other.shape[0]:
                other_first, other = next(those)
            bottom = min(end, other_first + other.shape[0])
            yield top, block[top - first : bottom - first], other[top - other_first : bottom - other_first]
            top = bottom
