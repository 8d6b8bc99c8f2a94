"""Putting a matrix and its transpose in row order, in bounded memory.

Entry (i, j) becomes two records, keyed (i, j, 0) and (j, i, 1), so that sorting also transposes. This is an
external bucket sort: records are distributed to scratch files by the leading bits of their keys, and a file
that is still too large is distributed again by the next bits. So a row with very many entries, even one that
exceeds memory, costs further passes over its own entries only.

Equal keys keep their order, so that duplicates are summed alike on both sides of the diagonal.
"""

import math
import os
import tempfile
from collections.abc import Callable, Generator, Iterable, Iterator
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from ...linalg.jit import jit
from ...polynomials.streaming import in_waves, slices
from ...runtime.threads import thread_count
from ...runtime.types import Array

Output = TypeVar("Output")

_COPIES = 10  # of a record, while it is sorted, summed and written
_LARGEST_BATCH = 1 << 20  # larger ones fall out of the cache, and sort slower
_LEAST_BATCH = 64  # whatever the limit, so that each pass makes progress
_RECORDS_PER_WRITE = 512  # two pages or more, to be worth opening a scratch file for
_FEWEST_FILE_BITS = 4  # with under 16 buckets, there are too many passes
_MOST_FILE_BITS = 9  # with over 512, opening them outweighs the passes saved
_DIGIT_BITS = 11  # the 2,048 counters of a radix pass stay in the first-level cache


class Triplets(NamedTuple):
    rows: Array
    columns: Array
    values: Array

    @classmethod
    def empty(cls, count: int, dtype: np.dtype) -> "Triplets":
        return cls(np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count, dtype))

    def part(self, first: int, last: int) -> "Triplets":
        return Triplets(self.rows[first:last], self.columns[first:last], self.values[first:last])


def scratch_bytes(entry_count: int, dtype: np.dtype) -> int:
    """The disk space that sorting takes, unless all entries fit in one batch."""
    return 2 * entry_count * _record_type(dtype).itemsize


def _record_type(dtype: np.dtype) -> np.dtype:
    return np.dtype([("key", np.int64), ("value", dtype)])


def map_in_row_order(
    work: Callable[[Triplets, Triplets], Output],
    chunks: Iterable[Triplets],
    size: int,
    dtype: np.dtype,
    limit: int,
    scratch: Path,
) -> Generator[Output, None, None]:
    """`work` on the sorted entries of the matrix and of its transpose, one range of positions after another.

    A range may begin or end inside a row. Zeros and duplicates are kept. Uses about `limit` bytes.
    """
    record = _record_type(dtype)
    capacity = min(_LARGEST_BATCH, max(_LEAST_BATCH, limit // (_COPIES * record.itemsize * thread_count())))
    column_bits = (size - 1).bit_length()
    batches = _keyed_batches(chunks, record, column_bits, capacity)
    head = list(islice(batches, 2))
    if len(head) < 2:
        yield from (work(*_sorted_entries(batch, column_bits)) for batch in head)
        return
    with tempfile.TemporaryDirectory(prefix="scratch-", dir=scratch) as folder:
        buckets = _Buckets(folder, record, capacity)
        ranges = buckets.ranges(chain(_drained(head), batches), 0, size << (column_bits + 1))
        yield from in_waves(lambda paths: work(*_sorted_entries(buckets.take(paths), column_bits)), ranges)


def _drained(batches: list[Array]) -> Iterator[Array]:
    """Empties the list as it goes, so that each batch is freed after its use."""
    while batches:
        yield batches.pop(0)


def _keyed_batches(
    chunks: Iterable[Triplets], record: np.dtype, column_bits: int, capacity: int
) -> Iterator[Array]:
    batch, filled = np.empty(capacity - capacity % 2, record), 0
    for chunk in chunks:
        done = 0
        while count := min(len(chunk.rows) - done, (len(batch) - filled) // 2):
            # Copies of one type and layout, so that the kernel is compiled once.
            rows, columns, values = chunk.part(done, done + count)
            part = Triplets(rows.astype(np.int32), columns.astype(np.int32), values.astype(record["value"]))
            _fill_records(part, column_bits, batch[filled:])
            done, filled = done + count, filled + 2 * count
            if filled == len(batch):
                yield batch
                batch, filled = np.empty_like(batch), 0
    if filled:
        yield batch[:filled]


class _Buckets:
    """The scratch files. `capacity` is the number of records that fit in memory.

    Their paths are strings: `Path` interns each name, and enlarging that table takes megabytes.
    """

    def __init__(self, folder: str, record: np.dtype, capacity: int) -> None:
        self._folder, self._record, self._capacity = folder, record, capacity
        self._file_bits = min(
            _MOST_FILE_BITS, max(_FEWEST_FILE_BITS, (capacity // _RECORDS_PER_WRITE).bit_length())
        )
        self._passes = 0

    def ranges(self, batches: Iterable[Array], low: int, high: int) -> Iterator[list[str]]:
        """Groups of files that fit memory, in the order of their keys, which lie in [low, high)."""
        # A shift of at least 1 keeps an entry and its mirror image together.
        shift = max(1, (high - low - 1).bit_length() - self._file_bits)
        group: list[str] = []
        grouped = 0
        for index, (path, count) in enumerate(self._distribute(batches, low, shift)):
            if count > self._capacity and shift == 1:
                count = self._sum_duplicates(path)
            if group and grouped + count > self._capacity:
                yield group
                group, grouped = [], 0
            if count > self._capacity:
                first = low + (index << shift)
                yield from self.ranges(self._read(path), first, first + (1 << shift))
            elif count:
                group.append(path)
                grouped += count
        if group:
            yield group

    def take(self, paths: list[str]) -> Array:
        """The records in these files, which are deleted."""
        words = [batch.view(np.int64) for path in paths for batch in self._read(path)]
        return (words[0] if len(words) == 1 else np.concatenate(words)).view(self._record)

    def _distribute(self, batches: Iterable[Array], low: int, shift: int) -> list[tuple[str, int]]:
        """Append each record to the file numbered (key − low) >> shift. Returns each file and its count."""

        def in_bucket_order(batch: Array) -> tuple[Array, Array]:
            ordered = np.empty_like(batch)
            return ordered, _sort_by_digit(batch, low, shift, self._file_bits, ordered)

        self._passes += 1
        paths = [os.path.join(self._folder, f"{self._passes}-{at}") for at in range(1 << self._file_bits)]
        counts = np.zeros(len(paths), np.int64)
        for ordered, edges in in_waves(in_bucket_order, batches):
            counts += np.diff(edges)
            for path, (first, last) in zip(paths, pairwise(edges.tolist()), strict=True):
                if last > first:
                    with open(path, "ab") as file:  # holding all open would exceed some systems' limit
                        file.write(ordered[first:last].view(np.uint8).data)
        return list(zip(paths, counts.tolist(), strict=True))

    def _read(self, path: str) -> Iterator[Array]:
        with open(path, "rb") as file:
            for batch in slices(os.path.getsize(path) // self._record.itemsize, self._capacity):
                records = np.empty(batch.stop - batch.start, self._record)
                if file.readinto(records.view(np.uint8).data) != records.nbytes:
                    raise OSError(f"the scratch file {path} was cut short")
                yield records
        os.remove(path)

    def _sum_duplicates(self, path: str) -> int:
        """Shrink a file that is all one position. A zero after a sum shows that there were duplicates."""
        totals, counts = np.zeros(2, self._record["value"]), np.zeros(2, np.int64)
        for batch in self._read(path):
            position = batch["key"][0] & ~1
            counts += np.bincount(batch["key"] & 1, minlength=2)
            with np.errstate(all="ignore"):
                np.add.at(totals, batch["key"] & 1, batch["value"])
        kept = []
        for side in 0, 1:
            if counts[side] > 0:
                kept.append((position | side, totals[side]))
            if counts[side] > 1:
                kept.append((position | side, 0))
        with open(path, "wb") as file:
            file.write(np.array(kept, self._record).tobytes())
        return len(kept)


def _sorted_entries(records: Array, column_bits: int) -> tuple[Triplets, Triplets]:
    """A radix sort, which uses up `records`. NumPy's stable sort takes six times as long."""
    low, spare = int(records["key"].min()) & ~1, np.empty_like(records)
    bits = ((int(records["key"].max()) - low) >> 1).bit_length()
    passes = math.ceil(bits / _DIGIT_BITS)
    for done in range(passes):
        digit_bits = math.ceil(bits / passes)
        _sort_by_digit(records, low, 1 + done * digit_bits, digit_bits, spare)
        records, spare = spare, records
    both = Triplets.empty(len(records), records.dtype["value"])
    count = _separate(records, column_bits, both)
    return both.part(0, count), both.part(count, len(records))


@jit
def _fill_records(entries: Triplets, column_bits: int, records: Array) -> None:
    for entry in range(len(entries.rows)):
        row, column = np.int64(entries.rows[entry]), np.int64(entries.columns[entry])
        given, mirrored = records[2 * entry], records[2 * entry + 1]
        given["key"] = (row << column_bits | column) << 1
        mirrored["key"] = (column << column_bits | row) << 1 | 1
        given["value"] = mirrored["value"] = entries.values[entry]


@jit
def _sort_by_digit(records: Array, low: int, shift: int, digit_bits: int, ordered: Array) -> Array:
    """A stable counting sort by one digit of key − low. Returns where each digit's records begin."""
    mask = (1 << digit_bits) - 1
    edges = np.zeros(mask + 2, np.int64)
    for record in records:
        edges[((record["key"] - low) >> shift & mask) + 1] += 1
    for digit in range(mask + 1):
        edges[digit + 1] += edges[digit]
    cursors = edges.copy()
    for record in records:
        digit = (record["key"] - low) >> shift & mask
        ordered[cursors[digit]] = record
        cursors[digit] += 1
    return edges


@jit
def _separate(records: Array, column_bits: int, out: Triplets) -> int:
    """The given entries, then the mirrored ones. Returns how many were given."""
    given = mirrored = 0
    for record in records:  # the mirrored entries begin where the given ones will end
        if record["key"] & 1 == 0:
            mirrored += 1
    for record in records:
        key = record["key"]
        is_mirrored = key & 1 == 1
        at = mirrored if is_mirrored else given
        out.rows[at], out.columns[at] = key >> (column_bits + 1), (key >> 1) & ((1 << column_bits) - 1)
        out.values[at] = record["value"]
        if is_mirrored:
            mirrored += 1
        else:
            given += 1
    return given
