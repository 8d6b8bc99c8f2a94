"""Coefficients streamed from a disk store."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..runtime.threads import thread_map
from ..runtime.types import Array, Matrix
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
