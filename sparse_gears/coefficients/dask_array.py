"""The skew part of a Dask array. Its chunks stay where Dask computes them; only thin blocks come back."""

import math
from collections.abc import Iterator
from itertools import combinations_with_replacement, pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np

from ..arithmetic.tall import frobenius_norm
from ..runtime.types import Array, Matrix
from .checks import check_entries, working_dtype
from .composed import CANCELLATION_LIMIT, SkewPart
from .streaming import slices

_COPIES = 8  # of a tile, while its two halves are formed
_BAND_ENTRIES = 1 << 22
_CHUNK_SIDE = 2048


class DaskArrayPart(SkewPart):
    """Computes on `client`, or else on Dask's default scheduler.

    Transposing a whole array can make Dask hold all of it, so K is formed in tiles of `limit` bytes.
    """

    def __init__(self, array: Any, power: int, limit: int, client: Any = None) -> None:
        self.dtype, self.entry_count, self._size = working_dtype([array]), array.size, array.shape[0]
        self._array, self._client = array.astype(self.dtype), client
        entries = max(1, limit // (_COPIES * self.dtype.itemsize))
        self._bands = slices(self._size, max(1, min(entries, _BAND_ENTRIES) // self._size))
        self._tiles = list(combinations_with_replacement(_sides(array.chunks[0], math.isqrt(entries)), 2))
        total = np.zeros(2)
        for rows, columns in self._tiles:
            total = np.hypot(total, self._measure(rows, columns, power))
        self._norms = float(total[0]), float(total[1])

    def norms(self) -> tuple[float, float]:
        return self._norms

    def product(self, block: Array) -> Array:
        skew_norm, symmetric_norm = self._norms
        if not symmetric_norm:
            return self._compute(_times(self._array, block))[0]
        if symmetric_norm <= CANCELLATION_LIMIT * skew_norm:
            forward, backward = self._compute(_times(self._array, block), _times(self._array.T, block))
            return (forward - backward) / 2
        out = np.zeros(block.shape, self.dtype)
        for rows, columns in self._tiles:
            tile = self._halves(rows, columns)[0]
            forward, backward = self._compute(_times(tile, block[columns]), _times(tile.T, block[rows]))
            out[rows] += forward
            if rows != columns:
                out[columns] -= backward
        return out

    def row_blocks(self) -> Iterator[tuple[int, Matrix]]:
        for rows in self._bands:
            band = self._halves(rows, slice(None))[0] if self._norms[1] else self._array[rows]
            yield rows.start, self._compute(band)[0]

    def _halves(self, rows: slice, columns: slice) -> tuple[Any, Any]:
        """A tile of K and of P − K."""
        upper, lower = 0.5 * self._array[rows, columns], 0.5 * self._array[columns, rows].T
        if upper.chunks != lower.chunks:  # Dask would cut both at every edge of either, and warn of it
            upper, lower = (half.rechunk(_CHUNK_SIDE, method="tasks") for half in (upper, lower))
        return upper - lower, upper + lower

    def _measure(self, rows: slice, columns: slice, power: int) -> Array:
        chunk_norms = [
            half.map_blocks(_chunk_norm, chunks=(1, 1), meta=np.empty((0, 0)))
            for half in self._halves(rows, columns)
        ]
        with np.errstate(all="ignore"):
            norms = np.array([frobenius_norm(chunks) for chunks in self._compute(*chunk_norms)])
        if not np.isfinite(norms).all():
            for down, across in (rows, columns), (columns, rows):
                check_entries(self._compute(self._array[down, across])[0], power, (down.start, across.start))
        return norms * (1 if rows == columns else math.sqrt(2))

    def _compute(self, *arrays: Any) -> tuple[Array, ...]:
        return dask.compute(*arrays, scheduler=self._client)


def _chunk_norm(chunk: Array) -> Array:
    return np.full((1, 1), frobenius_norm(chunk))


def _times(array: Any, block: Array) -> Any:
    return array @ da.from_array(block, chunks=(array.chunks[1], -1), name=False)


def _sides(chunks: tuple[int, ...], longest: int) -> list[slice]:
    """Ranges of at most `longest` rows that end where chunks end, if they can."""
    ends, edges = np.cumsum([0, *chunks]), [0]
    while edges[-1] < ends[-1]:
        reach = edges[-1] + longest
        end = int(ends[ends <= reach][-1])
        edges.append(end if end > edges[-1] else reach)
    return [slice(*pair) for pair in pairwise(edges)]
