"""A coefficient P that must not be copied whole, and its skew part K = (P − Pᵀ)/2.

A square P has its rows and columns cut at the same places. Tile (i, j) of K is then (Pᵢⱼ − Pⱼᵢᵀ)/2, and tile
(j, i) is minus its transpose. So only the tiles on and above the diagonal are formed, a few at a time.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import combinations_with_replacement, product
from typing import Any, TypeAlias

import numpy as np

from ..runtime.types import Array, Matrix
from .checks import check_entries
from .composed import Part
from .protocol import RowBlocks
from .streaming import Outcome, Task, slices

Tile: TypeAlias = Any
"""A piece of P that has `.T`, sums and multiples: a matrix, or a Dask array that is yet to be computed."""

# Of a tile: it and its mirror image as read and as cast, their halves, and the difference and sum of those.
TILE_COPIES = 8
# (Px − Pᵀx)/2 loses as many digits as ‖P − K‖ has over ‖K‖. Past three, subtract entries instead.
_CANCELLATION_LIMIT = 1e3


def dense_bands(shape: tuple[int, int], entries: int) -> tuple[list[slice], list[slice]]:
    """Ranges of rows and of columns that hold at most so many entries, or else one line."""
    p, q = shape
    return slices(p, max(1, entries // q)), slices(q, max(1, entries // p))


class Tiling(Part):
    """P itself, cut into tiles. A subclass says how a tile is read, and where it is used."""

    shape: tuple[int, int]
    power: int
    """Which coefficient this is, for messages."""
    bands: tuple[list[slice], list[slice]]
    """Ranges of rows that fit in memory at full width, and of columns that fit at full height."""
    sides: tuple[list[slice], list[slice]]
    """Ranges of rows and of columns, such that the tile where any two cross fits."""
    by_columns: bool = False
    """Whether Pᵀ is cheaper to read by rows than P."""

    @abstractmethod
    def products(self, x: Array | None, y: Array | None) -> tuple[Any, Any]:
        """Px and Pᵀy in new arrays, from one reading of P; None for None."""

    @abstractmethod
    def tile(self, rows: slice, columns: slice) -> Tile:
        """P[rows, columns], of `dtype`."""

    @abstractmethod
    def fetch(self, tile: Tile) -> Matrix:
        """The tile in this process, as a dense or CSR array."""

    @abstractmethod
    def tile_norms(self, *tiles: Tile) -> Array:
        """The Frobenius norm of each."""

    @abstractmethod
    def tile_products(self, tile: Tile, x: Array, y: Array) -> tuple[Array, Array]:
        """tile @ x and tileᵀ @ y."""

    @abstractmethod
    def each(self, work: Callable[[Task], Outcome], tasks: Iterable[Task]) -> Iterator[Outcome]:
        """`map`, over as many tiles at once as the memory was planned for."""

    def mirror_pair(self, rows: slice, columns: slice) -> tuple[Tile, Tile]:
        """The same tile of P and of Pᵀ."""
        return self.tile(rows, columns), self.tile(columns, rows).T

    def halves(self, rows: slice, columns: slice) -> Iterator[Tile]:
        """That tile of K, then of P − K."""
        # Halve first: the difference of two finite entries may overflow.
        direct, mirrored = (0.5 * tile for tile in self.mirror_pair(rows, columns))
        yield direct - mirrored
        yield direct + mirrored

    def upper_tiles(self) -> Iterator[tuple[slice, slice]]:
        return combinations_with_replacement(self.sides[0], 2)

    @cached_property
    def split_norms(self) -> tuple[float, float]:
        """‖K‖ and ‖P − K‖, in one pass. Refuses NaN and infinity."""

        def measure(place: tuple[slice, slice]) -> Array:
            rows, columns = place
            with np.errstate(all="ignore"):
                norms = self.tile_norms(*self.halves(rows, columns))
            if not np.isfinite(norms).all():
                self._check_tile(rows, columns)
                self._check_tile(columns, rows)
            return norms if rows == columns else math.sqrt(2) * norms

        total = np.zeros(2)
        for norms in self.each(measure, self.upper_tiles()):
            total = np.hypot(total, norms)
        return float(total[0]), float(total[1])

    def norms(self) -> tuple[float, float]:
        return self._norm, 0.0

    @cached_property
    def _norm(self) -> float:
        """‖P‖, in one pass. Refuses NaN and infinity."""

        def measure(place: tuple[slice, slice]) -> float:
            with np.errstate(all="ignore"):
                (norm,) = self.tile_norms(self.tile(*place))
            if not math.isfinite(norm):
                self._check_tile(*place)
            return float(norm)

        return math.hypot(*self.each(measure, product(*self.sides)))

    def _check_tile(self, rows: slice, columns: slice) -> None:
        check_entries(self.fetch(self.tile(rows, columns)), self.power, (rows.start, columns.start))

    def product(self, block: Array, transposed: bool) -> Array:
        return self.products(None, block)[1] if transposed else self.products(block, None)[0]

    def row_blocks(self, transposed: bool) -> RowBlocks:
        everything = slice(None)
        for rows in self.bands[1 if transposed else 0]:
            band = self.tile(everything, rows).T if transposed else self.tile(rows, everything)
            yield rows.start, self.fetch(band)


class TiledSkewPart(Part):
    def __init__(self, P: Tiling) -> None:
        self._P, self.dtype, self.entry_count = P, P.dtype, P.entry_count

    def norms(self) -> tuple[float, float]:
        return self._P.split_norms

    def product(self, block: Array, transposed: bool) -> Array:
        skew_norm, symmetric_norm = self.norms()
        if not symmetric_norm:
            return self._P.product(block, transposed=False)
        if symmetric_norm > _CANCELLATION_LIMIT * skew_norm:
            return self._product_by_tiles(block)
        forward, backward = self._P.products(block, block)
        return (forward - backward) / 2

    def row_blocks(self, transposed: bool) -> RowBlocks:
        P, (_, symmetric_norm) = self._P, self.norms()
        if symmetric_norm:
            return ((rows.start, P.fetch(next(P.halves(rows, slice(None))))) for rows in P.bands[0])
        if P.by_columns:  # K = P = −Pᵀ
            return ((first, -rows) for first, rows in P.row_blocks(transposed=True))
        return P.row_blocks(transposed=False)

    def _product_by_tiles(self, block: Array) -> Array:
        P, out = self._P, np.zeros(block.shape, self.dtype)

        def products(place: tuple[slice, slice]) -> tuple[Array, Array]:
            rows, columns = place
            return P.tile_products(next(P.halves(rows, columns)), block[columns], block[rows])

        all_products = P.each(products, P.upper_tiles())
        for (rows, columns), (forward, backward) in zip(P.upper_tiles(), all_products, strict=True):
            out[rows] += forward
            if rows != columns:
                out[columns] -= backward
        return out
