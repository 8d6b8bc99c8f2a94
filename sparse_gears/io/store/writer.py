"""Writing one coefficient of a store."""

import errno
import math
import os
import shutil
from collections.abc import Iterable
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path

import numpy as np

from ...linalg.tall import frobenius_norm
from ...polynomials.stored import (
    INDEX,
    POINTER,
    Block,
    CsrFiles,
    RectangularStoredMatrix,
    SquareStoredMatrix,
    StoredMatrix,
    array_paths,
)
from ...runtime.memory import format_bytes_apart
from ...runtime.threads import thread_map
from .sort import Triplets
from .split import SplitRange

_BLOCK_WORK = 1 << 20  # in entries: about 12 MB, long beside handing it to a thread
_WORK_PER_ROW = 8  # what a row counts for, which keeps a block's row pointers to a megabyte
_POINTERS_PER_WRITE = 1 << 13  # 64 kB, so that a long run of empty rows fits any memory limit


def pointer_bytes(size: int) -> int:
    """What the row pointers of one matrix take, however few its entries are."""
    return (size + 1) * POINTER.itemsize


def require_room(folder: Path, needed: int) -> None:
    """Fail as a full disk would, but before filling it."""
    disk = shutil.disk_usage(folder)
    if disk.total and needed > disk.free:  # some network file systems report no size at all
        needed_text, free_text = format_bytes_apart(needed, disk.free)
        raise OSError(
            errno.ENOSPC, f"the store needs at least {needed_text} of disk space, and {free_text} is free"
        )


def write_rectangular(
    ranges: Iterable[tuple[Triplets, Triplets]],
    shape: tuple[int, int],
    dtype: np.dtype,
    data: Path,
    power: int,
) -> StoredMatrix:
    """Write P and Pᵀ into the folder `data`."""
    norm = 0.0
    with ExitStack() as stack:
        given = _CsrWriter(data / f"P{power}", shape, dtype, stack)
        transposed = _CsrWriter(data / f"T{power}", shape[::-1], dtype, stack)
        for entries, transposed_entries in ranges:
            given.append(entries)
            transposed.append(transposed_entries)
            norm = math.hypot(norm, frobenius_norm(entries.values))
        return RectangularStoredMatrix(given.finish(), transposed.finish(), norm)


def write_square(
    ranges: Iterable[SplitRange], shape: tuple[int, int], dtype: np.dtype, data: Path, power: int
) -> StoredMatrix:
    """Write K into the folder `data`, and P unless it equals K."""
    skew_norm = symmetric_norm = 0.0
    with ExitStack() as stack:
        skew, given = _CsrWriter(data / f"K{power}", shape, dtype, stack), None
        for part in ranges:
            if given is None and part.symmetric_norm != 0:
                require_room(data, pointer_bytes(shape[0]) + skew.unwritten_pointer_bytes())
                given = _CsrWriter(data / f"P{power}", shape, dtype, stack)
                given.start_from(skew)  # up to here P was K
            skew.append(part.skew)
            if given is not None:
                given.append(part.given)
            skew_norm = math.hypot(skew_norm, part.skew_norm)
            symmetric_norm = math.hypot(symmetric_norm, part.symmetric_norm)
        skew_files = skew.finish()
        given_files = given.finish() if given else skew_files
        return SquareStoredMatrix(given_files, skew_files, skew_norm, symmetric_norm)


class _CsrWriter:
    """Takes entries in row order. A row may come in pieces."""

    def __init__(self, stem: Path, shape: tuple[int, int], dtype: np.dtype, stack: ExitStack) -> None:
        self._stem, self._shape, self._size, self._dtype = stem, shape, shape[0], dtype
        self._files = [stack.enter_context(open(path, "x+b")) for path in array_paths(stem)]  # noqa: SIM115
        self._pointers = self._entries = 0
        self._cuts = [(0, 0)]
        """The first row and entry of each block."""

    def unwritten_pointer_bytes(self) -> int:
        return pointer_bytes(self._size) - self._pointers * POINTER.itemsize

    def start_from(self, other: "_CsrWriter") -> None:
        for source, target in zip(other._files, self._files, strict=True):
            source.seek(0)
            shutil.copyfileobj(source, target)
        self._pointers, self._entries, self._cuts = other._pointers, other._entries, list(other._cuts)

    def append(self, entries: Triplets) -> None:
        if len(entries.rows):
            self._write_pointers(int(entries.rows[-1]), entries.rows)
            self._files[1].write(entries.columns.astype(INDEX, copy=False).data)
            self._files[2].write(entries.values.astype(self._dtype.newbyteorder("<"), copy=False).data)
            self._entries += len(entries.rows)

    def finish(self) -> CsrFiles:
        self._write_pointers(self._size, np.empty(0, np.int32))
        for file in self._files:
            file.flush()
            os.fsync(file.fileno())
        cuts = sorted({*self._cuts, (self._size, self._entries)})
        blocks = [Block(row, end_row, entry, end) for (row, entry), (end_row, end) in pairwise(cuts)]
        checksums = thread_map(CsrFiles(self._stem, self._shape, self._dtype, blocks).checksum, blocks)
        blocks = [block._replace(checksum=crc) for block, crc in zip(blocks, checksums, strict=True)]
        return CsrFiles(self._stem, self._shape, self._dtype, blocks)

    def _write_pointers(self, last_row: int, rows: np.ndarray) -> None:
        """Those of the rows up to `last_row`, given the rows of the entries that are about to be written."""
        while self._pointers <= last_row:
            stop = min(self._pointers + _POINTERS_PER_WRITE, last_row + 1)
            starting = np.arange(self._pointers, stop)
            indptr = self._entries + rows.searchsorted(starting.astype(np.int32))
            self._files[0].write(indptr.astype(POINTER, copy=False).data)
            self._pointers = stop
            self._cut_blocks(starting, indptr)

    def _cut_blocks(self, rows: np.ndarray, indptr: np.ndarray) -> None:
        """Begin a new block at each of these rows where the last one has had its share of work."""
        work = indptr + _WORK_PER_ROW * rows
        while True:
            row, entry = self._cuts[-1]
            cut = work.searchsorted(entry + _WORK_PER_ROW * row + _BLOCK_WORK)
            if cut == len(work):
                return
            self._cuts.append((int(rows[cut]), int(indptr[cut])))
