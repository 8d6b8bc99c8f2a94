"""Tiles of a matrix in this process: a mapped array, or a dense, CSR or CSC one too large to double."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from ..linalg.tall import frobenius_norm
from ..runtime.threads import thread_count
from ..runtime.types import Array, Matrix
from .checks import working_dtype
from .csr import INDEX_BYTES, canonical_csr
from .streaming import Outcome, Task, in_waves, read_tile, release_pages, slices
from .tiled import TILE_COPIES, Tiling, dense_bands

_DENSE_TILE_ENTRIES = 1 << 20  # 8 MB: far above Python's cost for a tile, so larger ones only take memory
_PAGE_ENTRIES = (
    512  # A band across the stored rows reads a page of each, so it is that wide if memory allows.
)
_MOST_SPARSE_BANDS = 32  # cutting out a sparse tile scans its whole band


def least_tiled_bytes(matrix: Matrix) -> float:
    """The memory below which a tiling cannot work; infinite for formats that cannot be sliced."""
    entries = max(matrix.shape)
    if sp.issparse(matrix):
        if matrix.format not in ("csr", "csc"):
            return math.inf
        entries += 2 * matrix.nnz // _MOST_SPARSE_BANDS
    return entries * _entry_bytes(matrix)


def _entry_bytes(matrix: Matrix) -> int:
    stored = working_dtype([matrix]).itemsize + (INDEX_BYTES if sp.issparse(matrix) else 0)
    return TILE_COPIES * thread_count() * stored


class LocalTiling(Tiling):
    """Each thread works on a tile of its own, all within `limit` bytes."""

    def __init__(self, matrix: Matrix, power: int, limit: int) -> None:
        self.dtype, self.shape, self.power = working_dtype([matrix]), matrix.shape, power
        self._is_sparse = sp.issparse(matrix)
        self.by_columns = matrix.format == "csc" if self._is_sparse else np.abs(matrix.strides).argmin() == 0
        self._stored = matrix.T if self.by_columns else matrix
        """P or Pᵀ, whichever lies by rows."""
        entries = max(1, limit // _entry_bytes(matrix))
        if self._is_sparse:
            self.entry_count = 2 * matrix.nnz
            bands = _sparse_bands(self._stored, entries)
            self.bands = self.sides = bands[::-1] if self.by_columns else bands
        else:
            tile_entries = min(entries, _DENSE_TILE_ENTRIES)
            (p, q), side = self.shape, math.isqrt(tile_entries)
            self.entry_count, self.sides = matrix.size, (slices(p, side), slices(q, side))
            along, _ = dense_bands(self._stored.shape, tile_entries)
            paged_entries = min(entries, _PAGE_ENTRIES * len(self._stored))
            _, across = dense_bands(self._stored.shape, max(tile_entries, paged_entries))
            self.bands = (across, along) if self.by_columns else (along, across)

    def tile(self, rows: slice, columns: slice) -> Matrix:
        piece = self._stored[columns, rows] if self.by_columns else self._stored[rows, columns]
        piece = canonical_csr(piece, self.dtype) if self._is_sparse else read_tile(piece, self.dtype)
        return piece.T if self.by_columns else piece

    def fetch(self, tile: Matrix) -> Matrix:
        return tile.tocsr() if self._is_sparse else tile

    def tile_norms(self, *tiles: Matrix) -> Array:
        return np.array([frobenius_norm(tile.data if self._is_sparse else tile) for tile in tiles])

    def tile_products(self, tile: Matrix, x: Array, y: Array) -> tuple[Array, Array]:
        return tile @ x, tile.T @ y

    def each(self, work: Callable[[Task], Outcome], tasks: Iterable[Task]) -> Iterator[Outcome]:
        return in_waves(work, tasks)

    def products(self, x: Array | None, y: Array | None) -> tuple[Array | None, Array | None]:
        return self._stored_products(y, x)[::-1] if self.by_columns else self._stored_products(x, y)

    def _stored_products(self, x: Array | None, y: Array | None) -> tuple[Array | None, Array | None]:
        """Reads the matrix once, in the order in which it is stored."""
        forward, backward = (
            None if block is None else np.zeros((height, block.shape[1]), block.dtype)
            for block, height in zip((x, y), self._stored.shape, strict=True)
        )

        def band_products(rows: slice) -> Array | None:
            view = self._stored[rows]
            band = canonical_csr(view, self.dtype) if self._is_sparse else np.asarray(view, self.dtype)
            if forward is not None:
                forward[rows] = band @ x
            term = None if y is None else (y[rows].T @ band).T
            release_pages(view)
            return term

        for term in in_waves(band_products, self.bands[1 if self.by_columns else 0]):
            if backward is not None:
                backward += term
        return forward, backward


def _sparse_bands(matrix: Matrix, entries: int) -> tuple[list[slice], list[slice]]:
    """Ranges of rows and of columns with about `entries` entries; in both together, if it is square."""
    in_rows, in_columns = np.diff(matrix.indptr), np.zeros(matrix.shape[1], np.int64)
    np.add.at(in_columns, matrix.indices, 1)
    if len(in_rows) != len(in_columns):
        return _ranges(in_rows, entries), _ranges(in_columns, entries)
    shared = _ranges(np.add(in_rows, in_columns, out=in_columns), entries)
    return shared, shared


def _ranges(counts: Array, entries: int) -> list[slice]:
    work = np.cumsum(counts)
    cuts = np.searchsorted(work, np.arange(entries, work[-1], entries))
    return [slice(*edges) for edges in pairwise(sorted({0, *cuts.tolist(), len(work)}))]
