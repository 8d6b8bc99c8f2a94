"""Putting entries and their mirror images in row order, in bounded memory.

Entry (i, j) becomes two records, keyed (i, j, 0) and (j, i, 1), so that sorting also transposes. Records are
dealt into scratch files by the leading bits of their keys, and a file that is still too large is dealt again
by the next bits. So a hub, even one row that exceeds memory, costs one more pass over its own entries.
Equal keys keep their order: duplicates are summed alike on both sides of the diagonal.
"""

import tempfile
from collections.abc import Generator, Iterable, Iterator
from itertools import chain, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..coefficients.streaming import in_waves, slices
from ..kernels.jit import jit
from ..kernels.tall import frobenius_norm
from ..runtime.threads import thread_count
from ..runtime.types import Array

_COPIES = 10  # of a record, while it is sorted, summed and written
_LARGEST_BATCH = 1 << 20  # larger ones fall out of the cache, and sort slower
_RECORDS_PER_WRITE = 512
_MOST_FILES = 512


class Entries(NamedTuple):
    rows: Array
    columns: Array
    values: Array


class Stretch(NamedTuple):
    """The nonzero entries of P and of K in one range of positions, in row order."""

    given: Entries
    skew: Entries
    skew_norm: float
    symmetric_norm: float


def sorted_stretches(
    chunks: Iterable[Entries], size: int, dtype: np.dtype, limit: int, scratch: Path
) -> Generator[Stretch, None, None]:
    """Consecutive stretches of the matrix that is the sum of `chunks`, using about `limit` bytes."""
    record = np.dtype([("key", np.int64), ("value", dtype)])
    capacity = min(_LARGEST_BATCH, max(64, limit // (_COPIES * record.itemsize * thread_count())))
    column_bits = (size - 1).bit_length()
    batches = _keyed_batches(chunks, record, column_bits, capacity)
    head = [batch for _, batch in zip(range(2), batches, strict=False)]
    if len(head) < 2:
        yield from (_sum_up(batch, column_bits) for batch in head)
        return
    with tempfile.TemporaryDirectory(prefix="scratch-", dir=scratch) as folder:
        sorter = _Dealer(Path(folder), record, capacity)
        ranges = sorter.ranges(chain(_drained(head), batches), 0, size << (column_bits + 1))
        yield from in_waves(lambda paths: _sum_up(sorter.take(paths), column_bits), ranges)


def _drained(batches: list[Array]) -> Iterator[Array]:
    while batches:
        yield batches.pop(0)


def _keyed_batches(
    chunks: Iterable[Entries], record: np.dtype, column_bits: int, capacity: int
) -> Iterator[Array]:
    batch, filled = np.empty(capacity - capacity % 2, record), 0
    for rows, columns, values in chunks:
        while len(rows):
            count = min(len(rows), (len(batch) - filled) // 2)
            _fill_records(
                np.array(rows[:count], np.int64),
                np.array(columns[:count], np.int64),
                np.array(values[:count], record["value"]),
                column_bits,
                batch[filled:],
            )
            rows, columns, values, filled = rows[count:], columns[count:], values[count:], filled + 2 * count
            if filled == len(batch):
                yield batch
                batch, filled = np.empty_like(batch), 0
    if filled:
        yield batch[:filled]


class _Dealer:
    def __init__(self, folder: Path, record: np.dtype, capacity: int) -> None:
        self._folder, self._record, self._capacity = folder, record, capacity
        self._fan_out = min(_MOST_FILES, max(16, capacity // _RECORDS_PER_WRITE))
        self._deals = 0

    def ranges(self, batches: Iterable[Array], low: int, high: int) -> Iterator[list[Path]]:
        """Groups of files that fit memory, in the order of their keys, which lie in [low, high)."""
        # A shift of at least 1 keeps an entry and its mirror image together.
        shift = max(1, ((high - low - 1) // self._fan_out).bit_length())
        group: list[Path] = []
        grouped = 0
        for index, (path, count) in enumerate(self._deal(batches, low, shift)):
            if count > self._capacity and shift == 1:
                count = self._sum_duplicates(path)
            if group and grouped + count > self._capacity:
                yield group
                group, grouped = [], 0
            if count > self._capacity:
                yield from self.ranges(self._read(path), low + (index << shift), low + (index + 1 << shift))
            elif count:
                group.append(path)
                grouped += count
        if group:
            yield group

    def take(self, paths: list[Path]) -> Array:
        """The records in these files, which are deleted."""
        batches = [batch for path in paths for batch in self._read(path)]
        return (
            batches[0]
            if len(batches) == 1
            else np.concatenate([b.view(np.int64) for b in batches]).view(self._record)
        )

    def _deal(self, batches: Iterable[Array], low: int, shift: int) -> list[tuple[Path, int]]:
        self._deals += 1
        paths = [self._folder / f"{self._deals}-{index}" for index in range(self._fan_out)]
        counts = np.zeros(self._fan_out, np.int64)
        for batch in batches:
            dealt, edges = _deal_records(batch, low, shift, self._fan_out)
            counts += np.diff(edges)
            for path, (first, last) in zip(paths, pairwise(edges.tolist()), strict=True):
                if last > first:
                    with open(path, "ab") as file:  # holding all open would exceed some systems' limit
                        file.write(dealt[first:last].view(np.uint8).data)
        return list(zip(paths, counts.tolist(), strict=True))

    def _read(self, path: Path) -> Iterator[Array]:
        with open(path, "rb") as file:
            for batch in slices(path.stat().st_size // self._record.itemsize, self._capacity):
                records = np.empty(batch.stop - batch.start, self._record)
                if file.readinto(records.view(np.uint8).data) != records.nbytes:
                    raise OSError(f"the scratch file {path} was cut short")
                yield records
        path.unlink()

    def _sum_duplicates(self, path: Path) -> int:
        """Shrink a file that is all one position to two records."""
        totals = np.zeros(2, self._record)
        for batch in self._read(path):
            totals["key"] = batch["key"][0] & ~1, batch["key"][0] | 1
            with np.errstate(all="ignore"):
                np.add.at(totals["value"], batch["key"] & 1, batch["value"])
        path.write_bytes(totals.tobytes())
        return len(totals)


def _sum_up(records: Array, column_bits: int) -> Stretch:
    count, dtype = len(records), records.dtype["value"]
    given, skew = (
        Entries(*(np.empty(count, kind) for kind in (np.int32, np.int32, dtype))) for _ in range(2)
    )
    symmetric = np.empty(count, dtype)
    counts = _fold_records(records, _stable_order(records["key"]), column_bits, *given, *skew, symmetric)
    given, skew = (
        Entries(*(array[:n] for array in entries)) for entries, n in zip((given, skew), counts, strict=False)
    )
    return Stretch(given, skew, frobenius_norm(skew.values), frobenius_norm(symmetric[: counts[2]]))


def _stable_order(keys: Array) -> Array:
    """A stable argsort. Sorting key and index packed in one word is several times faster, where they fit."""
    packed = keys - keys.min()
    index_bits = len(keys).bit_length()
    if int(packed.max()).bit_length() + index_bits > 63:
        return np.argsort(packed, kind="stable")
    packed <<= index_bits
    packed |= np.arange(len(keys))
    packed.sort()
    packed &= (1 << index_bits) - 1
    return packed


@jit
def _fill_records(rows: Array, columns: Array, values: Array, column_bits: int, records: Array) -> None:
    for entry in range(len(rows)):
        given, mirrored = records[2 * entry], records[2 * entry + 1]
        given["key"] = (rows[entry] << column_bits | columns[entry]) << 1
        mirrored["key"] = (columns[entry] << column_bits | rows[entry]) << 1 | 1
        given["value"] = mirrored["value"] = values[entry]


@jit
def _deal_records(records: Array, low: int, shift: int, fan_out: int) -> tuple[Array, Array]:
    """A counting sort by file, and where each file's records begin."""
    edges = np.zeros(fan_out + 1, np.int64)
    for record in records:
        edges[((record["key"] - low) >> shift) + 1] += 1
    for file in range(fan_out):
        edges[file + 1] += edges[file]
    cursors, dealt = edges.copy(), np.empty_like(records)
    for record in records:
        file = (record["key"] - low) >> shift
        dealt[cursors[file]] = record
        cursors[file] += 1
    return dealt, edges


@jit
def _fold_records(
    records: Array, order: Array, column_bits: int,
    rows: Array, columns: Array, values: Array,
    skew_rows: Array, skew_columns: Array, skew_values: Array, symmetric: Array,
) -> tuple[int, int, int]:  # fmt: skip
    """Sum each position's records into the nonzero entries of P, K and P − K, and count those."""
    given_count = skew_count = symmetric_count = at = 0
    zero = np.zeros(1, values.dtype)[0]
    while at < len(order):
        position = records[order[at]]["key"] >> 1
        value = mirror = zero
        while at < len(order) and records[order[at]]["key"] >> 1 == position:
            record = records[order[at]]
            is_mirror = record["key"] & 1
            value += zero if is_mirror else record["value"]
            mirror += record["value"] if is_mirror else zero
            at += 1
        row, column = position >> column_bits, position & ((1 << column_bits) - 1)
        # Halve first, against overflow; but halving would round a subnormal entry of a skew P.
        skew = value if value == -mirror else 0.5 * value - 0.5 * mirror
        # Each entry is written, and kept by counting it: these branches could not be predicted.
        rows[given_count], columns[given_count], values[given_count] = row, column, value
        given_count += value != 0
        skew_rows[skew_count], skew_columns[skew_count], skew_values[skew_count] = row, column, skew
        skew_count += skew != 0
        symmetric[symmetric_count] = value - skew
        symmetric_count += value != skew
    return given_count, skew_count, symmetric_count
