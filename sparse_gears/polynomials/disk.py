"""Coefficients streamed from a disk store.

A rectangular store holds the rows of P and of Pᵀ. A square one holds those of P and of its skew part K, which
give those of Pᵀ = P − 2K. That spares a third copy on disk, and puts on each entry of Pᵀ an error of a unit
in the last place of the larger of Pᵢⱼ and Pⱼᵢ.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..runtime.threads import thread_map
from ..runtime.types import Array, Matrix
from .protocol import Coefficients, RowBlocks, Structure
from .stored import Block, CsrFiles, RectangularStoredMatrix, SquareStoredMatrix, StoredMatrix


class DiskCoefficients(Coefficients):
    def __init__(self, polynomial: Sequence[StoredMatrix], structure: Structure = "skew") -> None:
        self.shape, self.degree, self.structure = polynomial[0].shape, len(polynomial) - 1, structure
        self.dtype = np.result_type(*(matrix.dtype for matrix in polynomial))
        self._square = [matrix for matrix in polynomial if isinstance(matrix, SquareStoredMatrix)]
        self.transposed_files = [A.transposed for A in polynomial if isinstance(A, RectangularStoredMatrix)]
        """Empty for a square store."""
        if structure == "skew":
            self.files = [matrix.skew for matrix in self._square]
            self._set_norms([(matrix.skew_norm, matrix.symmetric_norm) for matrix in self._square])
        else:
            self.files = [matrix.entries for matrix in polynomial]
            self._set_norms([(matrix.norm, 0.0) for matrix in polynomial])
        self.entry_count = sum(files.nnz for files in self.files)

    def row_blocks(self, power: int) -> RowBlocks:
        return self.files[power].row_blocks()

    def transposed_row_blocks(self, power: int) -> RowBlocks:
        if self.transposed_files:
            return self.transposed_files[power].row_blocks()
        matrix = self._square[power]
        pairs = _aligned(matrix.entries.row_blocks(), matrix.skew.row_blocks())
        return ((first, P - 2 * K) for first, P, K in pairs)

    def _multiply(self, block: Array, sources: list[slice], out: Array, targets: list[slice]) -> None:
        self._multiply_by(self.files, block, sources, out, targets)

    def _multiply_by(
        self, files: list[CsrFiles], block: Array, sources: list[slice], out: Array, targets: list[slice]
    ) -> None:
        def fill(task: tuple[int, Block]) -> None:
            power, stored = task
            files[power].multiply(
                stored, self.scale, block, sources[power], out[stored.rows], targets[power].start
            )

        wanted = [power for power, source in enumerate(sources) if source.stop > source.start]
        thread_map(fill, [(power, stored) for power in wanted for stored in files[power].blocks])

    def _multiply_transposed(
        self, block: Array, sources: list[slice], out: Array, targets: list[slice]
    ) -> None:
        if self.transposed_files:
            self._multiply_by(self.transposed_files, block, sources, out, targets)
            return
        self._multiply(block, sources, out, targets)
        for matrix, source, target in zip(self._square, sources, targets, strict=True):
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
