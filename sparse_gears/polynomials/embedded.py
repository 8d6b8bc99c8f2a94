"""Temporary: E = [[0, P], [−Pᵀ, 0]], for callers that do not yet take a general P as it is."""

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..runtime.types import Array, Matrix
from .protocol import Coefficients, RowBlocks


class Embedded(Coefficients):
    def __init__(self, P: Coefficients) -> None:
        self._P, self.size, self.degree, self.dtype = P, 2 * P.size, P.degree, P.dtype
        self.norm, self.symmetric_norm, self.structure = math.sqrt(2) * P.norm, 0.0, "general"
        self.entry_count, self.latency, self.has_entries = 2 * P.entry_count, P.latency, P.has_entries
        self.labels = P.labels

    @property
    def plain(self) -> Coefficients:
        return self._P

    def coefficient_norms(self) -> tuple[Array, Array]:
        norms, zeros = self._P.coefficient_norms()
        return math.sqrt(2) * norms, zeros

    def _multiply(self, block: Array, sources: list[slice], out: Array, targets: list[slice]) -> None:
        P, m = self._P, self._P.size
        for half, fill, image, sign in (
            (block[m:], P._multiply, out[:m], 1),
            (block[:m], P._multiply_transposed, out[m:], -1),
        ):
            if half.any():
                fill(half, sources, image, targets)
                image *= sign / math.sqrt(2)
            else:
                image[:] = 0

    def matrices(self) -> list[Matrix] | None:
        return None if self._P.matrices() is None else list(self._matrices)

    @cached_property
    def _matrices(self) -> list[Matrix]:
        halves = ([rows for _, rows in self._streamed(power)] for power in range(self.degree + 1))
        return [sp.vstack(pair, format="csr") if sp.issparse(pair[0]) else np.vstack(pair) for pair in halves]

    def row_blocks(self, power: int) -> RowBlocks:
        return self._streamed(power) if self._P.matrices() is None else super().row_blocks(power)

    def _streamed(self, power: int) -> RowBlocks:
        m = self._P.size
        for first, rows in self._P.row_blocks(power):
            yield first, _widened(rows, first_column=m)
        for first, rows in self._P._transposed_row_blocks(power):
            yield m + first, _widened(-rows, first_column=0)

    def close(self) -> None:
        self._P.close()


def _widened(rows: Matrix, first_column: int) -> Matrix:
    height, width = rows.shape
    if sp.issparse(rows):
        return sp.csr_array((rows.data, rows.indices + first_column, rows.indptr), (height, 2 * width))
    wide = np.zeros((height, 2 * width), rows.dtype)
    wide[:, first_column : first_column + width] = rows
    return wide


class Unembedded(Coefficients):
    """P, from another class's view of its embedding."""

    is_plain = True

    def __init__(self, E: Coefficients) -> None:
        self._E, self.size, self.degree, self.dtype = E, E.input_size, E.degree, E.dtype
        self.norm, self.symmetric_norm, self.structure = E.input_norm, 0.0, "general"
        self.entry_count, self.latency, self.has_entries = E.entry_count // 2, E.latency, E.has_entries

    def coefficient_norms(self) -> tuple[Array, Array]:
        norms, zeros = self._E.coefficient_norms()
        return norms / math.sqrt(2), zeros

    def _multiply(self, block: Array, sources: list[slice], out: Array, targets: list[slice]) -> None:
        out[:] = self._E.multiply(np.vstack([0 * block, block]), sources)[: self.size] * math.sqrt(2)

    def _multiply_transposed(
        self, block: Array, sources: list[slice], out: Array, targets: list[slice]
    ) -> None:
        out[:] = self._E.multiply(np.vstack([block, 0 * block]), sources)[self.size :] * -math.sqrt(2)

    def matrices(self) -> list[Matrix] | None:
        matrices = self._E.matrices()
        return None if matrices is None else [matrix[: self.size, self.size :] for matrix in matrices]
