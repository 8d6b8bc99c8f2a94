"""Coefficients streamed from a disk store.

A store holds the rows of P and of its skew part K, which give those of Pᵀ = P − 2K. That spares a transposed
copy on disk, and puts on each entry of Pᵀ an error of a unit in the last place of the larger of Pᵢⱼ and Pⱼᵢ.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..runtime.threads import thread_map
from ..runtime.types import Array, Matrix
from .protocol import Coefficients, RowBlocks, Structure
from .stored import Block, StoredMatrix


class DiskCoefficients(Coefficients):
    def __init__(self, polynomial: Sequence[StoredMatrix], structure: Structure = "skew") -> None:
        self._stored, self.structure = list(polynomial), structure
        self.shape, self.degree = polynomial[0].shape, len(polynomial) - 1
        self.dtype = np.result_type(*(matrix.dtype for matrix in polynomial))
        norms = [(matrix.skew_norm, matrix.symmetric_norm) for matrix in polynomial]
        self._set_norms(norms if structure == "skew" else [(math.hypot(*pair), 0.0) for pair in norms])
        self.files = [matrix.skew if structure == "skew" else matrix.entries for matrix in polynomial]
        self.entry_count = sum(files.nnz for files in self.files)

    def row_blocks(self, power: int) -> RowBlocks:
        return self.files[power].row_blocks()

    def transposed_row_blocks(self, power: int) -> RowBlocks:
        matrix = self._stored[power]
        pairs = _aligned(matrix.entries.row_blocks(), matrix.skew.row_blocks())
        return ((first, P - 2 * K) for first, P, K in pairs)

    def _multiply(self, block: Array, sources: list[slice], out: Array, targets: list[slice]) -> None:
        def fill(task: tuple[int, Block]) -> None:
            power, stored = task
            self.files[power].multiply(
                stored, self.scale, block, sources[power], out[stored.rows], targets[power].start
            )

        wanted = [power for power, source in enumerate(sources) if source.stop > source.start]
        thread_map(fill, [(power, stored) for power in wanted for stored in self.files[power].blocks])

    def _multiply_transposed(
        self, block: Array, sources: list[slice], out: Array, targets: list[slice]
    ) -> None:
        self._multiply(block, sources, out, targets)
        for matrix, source, target in zip(self._stored, sources, targets, strict=True):
            if matrix.entries is matrix.skew:
                out[:, target] *= -1
            elif matrix.skew.nnz and source.stop > source.start:
                out[:, target] -= matrix.skew.product(block[:, source], 2 * self.scale)


def _aligned(these: RowBlocks, those: RowBlocks) -> Iterator[tuple[int, Matrix, Matrix]]:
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
