"""Tiles of a Dask array. Its chunks stay where Dask computes them; only thin blocks come back."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np

from ..linalg.tall import frobenius_norm
from ..runtime.types import Array
from .checks import working_dtype
from .streaming import Outcome, Task
from .tiled import TILE_COPIES, Tile, Tiling, dense_bands

# 32 MB, in a band that comes back or in a chunk of our making: enough work to hide Dask's cost for a task.
_PIECE_ENTRIES = 1 << 22


class DaskTiling(Tiling):
    """Computes on `client`, or else on Dask's default scheduler.

    Transposing a whole array can make Dask hold all of it, so it is asked for tiles of `limit` bytes.
    """

    def __init__(self, array: Any, power: int, limit: int, client: Any = None) -> None:
        self.dtype, self.shape, self.power = working_dtype([array]), array.shape, power
        self._array, self._client, self.entry_count = array.astype(self.dtype), client, array.size
        entries = max(1, limit // (TILE_COPIES * self.dtype.itemsize))
        self.bands = dense_bands(self.shape, min(entries, _PIECE_ENTRIES))
        self.sides = (
            _sides(array.chunks[0], math.isqrt(entries)),
            _sides(array.chunks[1], math.isqrt(entries)),
        )

    def tile(self, rows: slice, columns: slice) -> Tile:
        return self._array[rows, columns]

    def mirror_pair(self, rows: slice, columns: slice) -> tuple[Tile, Tile]:
        direct, mirrored = super().mirror_pair(rows, columns)
        if direct.chunks == mirrored.chunks:
            return direct, mirrored
        side = math.isqrt(_PIECE_ENTRIES)  # Dask would cut both at every edge of either, and warn of it
        return direct.rechunk(side, method="tasks"), mirrored.rechunk(side, method="tasks")

    def fetch(self, tile: Tile) -> Array:
        return self._compute(tile)[0]

    def tile_norms(self, *tiles: Tile) -> Array:
        by_chunk = [tile.map_blocks(_chunk_norm, chunks=(1, 1), meta=np.empty((0, 0))) for tile in tiles]
        return np.array([frobenius_norm(norms) for norms in self._compute(*by_chunk)])

    def tile_products(self, tile: Tile, x: Array, y: Array) -> tuple[Array, Array]:
        return self._compute(_times(tile, x), _times(tile.T, y))

    def each(self, work: Callable[[Task], Outcome], tasks: Iterable[Task]) -> Iterator[Outcome]:
        return map(work, tasks)  # Dask shares out the chunks of each tile

    def products(self, x: Array | None, y: Array | None) -> tuple[Array | None, Array | None]:
        return self._compute(_times(self._array, x), _times(self._array.T, y))

    def _compute(self, *arrays: Any) -> Any:
        try:
            return dask.compute(*arrays, scheduler=self._client)
        except RuntimeError as error:  # Dask's threads take no work once the main script has ended
            if self._client is not None or "shutdown" not in str(error):
                raise
        return dask.compute(*arrays, scheduler="synchronous")


def _chunk_norm(chunk: Array) -> Array:
    return np.full((1, 1), frobenius_norm(chunk))


def _times(array: Any, block: Array | None) -> Any:
    return None if block is None else array @ da.from_array(block, chunks=(array.chunks[1], -1), name=False)


def _sides(chunks: tuple[int, ...], longest: int) -> list[slice]:
    """Ranges of at most `longest` rows that end where chunks end, if they can."""
    ends, edges = np.cumsum([0, *chunks]), [0]
    while edges[-1] < ends[-1]:
        reach = edges[-1] + longest
        end = int(ends[ends <= reach][-1])
        edges.append(end if end > edges[-1] else reach)
    return [slice(*pair) for pair in pairwise(edges)]
