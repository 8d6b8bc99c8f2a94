"""The skew part of a matrix that must not be copied whole: a mapped array, or one too large to double."""

import math
from collections.abc import Iterator
from itertools import combinations_with_replacement, pairwise

import numpy as np
import scipy.sparse as sp

from ..arithmetic.tall import frobenius_norm
from ..runtime.threads import thread_count
from ..runtime.types import Array, Matrix
from .checks import check_entries, working_dtype
from .composed import CANCELLATION_LIMIT, SkewPart
from .csr import canonical_csr
from .streaming import in_waves, read_tile, release_pages, slices

_COPIES = 8  # of a tile, while its two halves are formed
_DENSE_TILE_ENTRIES = 1 << 20
_MOST_SPARSE_BANDS = 32  # cutting out a sparse tile scans its whole band


def least_tiled_bytes(matrix: Matrix) -> float:
    """The memory below which `TiledPart` cannot work; infinite for formats that cannot be sliced."""
    entries = matrix.shape[0]
    if sp.issparse(matrix):
        if matrix.format not in ("csr", "csc"):
            return math.inf
        entries += 2 * matrix.nnz // _MOST_SPARSE_BANDS
    return entries * _entry_bytes(matrix)


def _entry_bytes(matrix: Matrix) -> int:
    return _COPIES * thread_count() * (working_dtype([matrix]).itemsize + 4 * sp.issparse(matrix))


class TiledPart(SkewPart):
    """Holds a dense, CSR or CSC matrix as it is, and forms K a tile at a time, within `limit` bytes."""

    def __init__(self, matrix: Matrix, power: int, limit: int) -> None:
        self.dtype, self._size = working_dtype([matrix]), matrix.shape[0]
        self._is_sparse = sp.issparse(matrix)
        by_columns = matrix.format == "csc" if self._is_sparse else np.argmin(np.abs(matrix.strides)) == 0
        self._matrix, self._sign = (matrix.T, -1.0) if by_columns else (matrix, 1.0)
        entries = max(1, limit // _entry_bytes(matrix))
        if self._is_sparse:
            self.entry_count = 2 * matrix.nnz
            self._bands = self._sides = _sparse_bands(self._matrix, entries)
        else:
            self.entry_count, entries = matrix.size, min(entries, _DENSE_TILE_ENTRIES)
            self._bands = slices(self._size, max(1, entries // self._size))
            self._sides = slices(self._size, math.isqrt(entries))
        self._norms = self._measure(power)

    def norms(self) -> tuple[float, float]:
        return self._norms

    def product(self, block: Array) -> Array:
        skew_norm, symmetric_norm = self._norms
        out = np.zeros(block.shape, self.dtype)
        if symmetric_norm > CANCELLATION_LIMIT * skew_norm:
            self._add_tile_products(block, out)
        else:
            self._add_band_products(block, out, is_skew=not symmetric_norm)
        return out

    def row_blocks(self) -> Iterator[tuple[int, Matrix]]:
        for rows in self._bands:
            if self._norms[1]:
                yield rows.start, self._skew_tile(rows, slice(0, self._size))
            else:
                yield rows.start, self._sign * self._tile(rows, slice(0, self._size))

    def _add_band_products(self, block: Array, out: Array, is_skew: bool) -> None:
        """Reads the matrix once, in the order in which it is stored."""

        def products(rows: slice) -> tuple[Array, Array | None]:
            view = self._matrix[rows]
            band = canonical_csr(view, self.dtype) if self._is_sparse else np.asarray(view, self.dtype)
            both = band @ block, None if is_skew else (block[rows].T @ band).T
            release_pages(view)
            return both

        for rows, (forward, backward) in zip(self._bands, in_waves(products, self._bands), strict=True):
            out[rows] += forward
            if backward is not None:
                out -= backward
        out *= self._sign if is_skew else self._sign / 2

    def _add_tile_products(self, block: Array, out: Array) -> None:
        def products(pair: tuple[slice, ...]) -> tuple[slice, slice, Array, Array]:
            rows, columns = pair
            tile = self._skew_tile(rows, columns)
            return rows, columns, tile @ block[columns], tile.T @ block[rows]

        for rows, columns, forward, backward in in_waves(products, self._upper_tiles()):
            out[rows] += forward
            if rows != columns:
                out[columns] -= backward

    def _measure(self, power: int) -> tuple[float, float]:
        def measure(pair: tuple[slice, ...]) -> Array:
            rows, columns = pair
            upper, lower = self._tile(rows, columns), self._tile(columns, rows)
            for tile, corner in (upper, (rows.start, columns.start)), (lower, (columns.start, rows.start)):
                check_entries(*((tile, power, corner) if self._sign > 0 else (tile.T, power, corner[::-1])))
                tile *= 0.5  # first: the difference of two finite entries may overflow
            halves = (upper - lower.T, upper + lower.T)
            norms = [frobenius_norm(half.data if self._is_sparse else half) for half in halves]
            return np.multiply(norms, 1 if rows == columns else math.sqrt(2))

        total = np.zeros(2)
        for norms in in_waves(measure, self._upper_tiles()):
            total = np.hypot(total, norms)
        return float(total[0]), float(total[1])

    def _upper_tiles(self) -> Iterator[tuple[slice, ...]]:
        return combinations_with_replacement(self._sides, 2)

    def _skew_tile(self, rows: slice, columns: slice) -> Matrix:
        half = self._sign / 2
        return half * self._tile(rows, columns) - half * self._tile(columns, rows).T

    def _tile(self, rows: slice, columns: slice) -> Matrix:
        """A copy, of the working dtype."""
        piece = self._matrix[rows, columns]
        return canonical_csr(piece, self.dtype) if self._is_sparse else read_tile(piece, self.dtype)


def _sparse_bands(matrix: Matrix, entries: int) -> list[slice]:
    """Ranges whose rows and columns together hold about `entries` entries."""
    weights = np.diff(matrix.indptr).astype(np.int64)
    np.add.at(weights, matrix.indices, 1)
    work = np.cumsum(weights)
    cuts = np.searchsorted(work, np.arange(entries, work[-1], entries))
    return [slice(*edges) for edges in pairwise(sorted({0, *cuts.tolist(), len(work)}))]
