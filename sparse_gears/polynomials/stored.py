"""Matrices that lie in files as CSR arrays, and are read a block of rows at a time."""

import math
import os
import threading
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from io import FileIO
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..linalg.csr_product import as_operand, multiply_rows
from ..runtime.errors import InputError
from ..runtime.memory import MemoryLimit, require_memory, resolve_limit
from ..runtime.threads import thread_map
from ..runtime.types import Array, Matrix
from .indices import indices_are_below, pointers_ascend
from .linear import BlockOperator
from .streaming import slices

ARRAYS = ("indptr", "indices", "data")
POINTER, INDEX = np.dtype("<i8"), np.dtype("<i4")

# A chunk this small is still in the core's cache when the product takes it, and the copy costs next to
# nothing. Mapping the files is no faster, and would turn a failing disk into a crash.
_CHUNK_BYTES = 3 << 18
_BUFFER_BYTES = 1 << 20  # a chunk ends with a whole row, so it may run over
_SCAN_BYTES = 1 << 16  # checked at a time: the least memory limit of a conversion must hold it


class Block(NamedTuple):
    """Whole rows: the unit of checking, and of work for a thread."""

    first_row: int
    last_row: int
    """Exclusive, as is `last_entry`."""
    first_entry: int
    last_entry: int
    checksum: int = 0

    @property
    def rows(self) -> slice:
        return slice(self.first_row, self.last_row)


class _Buffers(threading.local):
    """Kept, since Dask's workers give freed memory back at once, and faulting it in outweighs the read."""

    def __init__(self) -> None:
        self.arrays = [np.empty(_BUFFER_BYTES, np.uint8) for _ in ARRAYS]


_buffers = _Buffers()


def array_paths(stem: Path) -> list[Path]:
    return [stem.with_name(f"{stem.name}.{array}") for array in ARRAYS]


class CsrFiles:
    """Consecutive blocks of a CSR matrix of that `shape`, in the files `stem`.indptr, .indices and .data.

    A block is checked the first time that a process reads it, and again after its files have changed.
    """

    def __init__(self, stem: Path, shape: tuple[int, int], dtype: np.dtype, blocks: Sequence[Block]) -> None:
        self.stem, self.shape, self.dtype, self.blocks = stem, shape, dtype, list(blocks)
        self._paths = array_paths(stem)
        self._dtypes: tuple[np.dtype, ...] = POINTER, INDEX, dtype.newbyteorder("<")
        self._checked: dict[Block, Sequence[tuple[int, ...]]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return CsrFiles, (self.stem, self.shape, self.dtype, self.blocks)

    @property
    def rows(self) -> slice:
        return slice(self.blocks[0].first_row, self.blocks[-1].last_row)

    @property
    def nnz(self) -> int:
        return self.blocks[-1].last_entry - self.blocks[0].first_entry

    def split(self, count: int) -> list["CsrFiles"]:
        """At most `count` runs of blocks, about equally long."""
        edges = sorted({len(self.blocks) * share // count for share in range(count + 1)})
        return [CsrFiles(self.stem, self.shape, self.dtype, self.blocks[a:b]) for a, b in pairwise(edges)]

    def multiply(self, block: Block, scale: float, tall: Array, span: slice, out: Array, at: int) -> None:
        """`multiply_rows` for one block; `out` has the block's rows."""
        if len(tall) != self.shape[1] or len(out) != block.last_row - block.first_row:
            raise ValueError(f"blocks of shapes {tall.shape} and {out.shape} do not fit {self._name(block)}")
        with self._open_checked(block) as files:
            indptr = self._read_buffered(files, 0, block.first_row, block.last_row + 1)
            step = _CHUNK_BYTES // (INDEX.itemsize + self.dtype.itemsize)
            cuts = indptr.searchsorted(np.arange(block.first_entry + step, block.last_entry, step))
            for first, last in pairwise(sorted({0, *cuts.tolist(), len(out)})):
                begin, end = int(indptr[first]), int(indptr[last])
                indices, data = (
                    self._read_buffered(files, 1, begin, end),
                    self._read_buffered(files, 2, begin, end),
                )
                multiply_rows(
                    indptr[first : last + 1] - begin, indices, data, scale, tall, span, out[first:last], at
                )

    def product(self, tall: Array, scale: float = 1.0) -> Array:
        """`scale` times these rows times `tall`."""
        tall = as_operand(tall, self.dtype)
        offset, span = self.rows.start, slice(0, tall.shape[1])
        out = np.empty((self.rows.stop - offset, tall.shape[1]), tall.dtype)

        def fill(block: Block) -> None:
            self.multiply(
                block, scale, tall, span, out[block.first_row - offset : block.last_row - offset], 0
            )

        thread_map(fill, self.blocks)
        return out

    def row_blocks(self) -> Iterator[tuple[int, Matrix]]:
        for block in self.blocks:
            with self._open_checked(block) as files:
                indptr, indices, data = (self._read(files, *extent) for extent in _extents(block))
            indptr = (indptr - block.first_entry).astype(np.int32 if len(data) < 2**31 else np.int64)
            yield block.first_row, sp.csr_array((data, indices, indptr), (len(indptr) - 1, self.shape[1]))

    def checksum(self, block: Block) -> int:
        """CRC-32 of the block's bytes in the three files, in turn. Refuses indices that are out of range."""
        with self._open() as files:
            return self._scan(files, block)

    def check_lengths(self) -> None:
        """Refuse files that are missing, cut or overlong, without reading them."""
        with self._open() as files:
            for file, dtype, count in zip(
                files, self._dtypes, (self.shape[0] + 1, self.nnz, self.nnz), strict=True
            ):
                found, expected = os.fstat(file.fileno()).st_size, count * dtype.itemsize
                if found != expected:
                    raise self._damage(f"{Path(file.name).name} has {found} bytes, not {expected}")

    @contextmanager
    def _open(self) -> Iterator[list[FileIO]]:
        with ExitStack() as stack:
            try:
                files = [stack.enter_context(FileIO(path)) for path in self._paths]
            except FileNotFoundError as error:
                raise self._damage(f"{Path(error.filename).name} is missing") from None
            yield files

    @contextmanager
    def _open_checked(self, block: Block) -> Iterator[list[FileIO]]:
        with self._open() as files:
            statuses = [os.fstat(file.fileno()) for file in files]
            stamp = [(s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in statuses]
            if self._checked.get(block) != stamp:
                if self._scan(files, block) != block.checksum:
                    raise self._damage(f"{self._name(block)} fail their checksum")
                self._checked[block] = stamp
            yield files

    def _scan(self, files: list[FileIO], block: Block) -> int:
        checksum, pointer = 0, block.first_entry
        for array, first, last in _extents(block):
            for chunk in slices(last - first, _SCAN_BYTES // self._dtypes[array].itemsize):
                values = self._read(files, array, first + chunk.start, first + chunk.stop)
                if ARRAYS[array] == "indptr":
                    if not pointers_ascend(values, pointer, block.last_entry):
                        raise self._damage(f"{self._name(block)} have row pointers out of order")
                    pointer = int(values[-1])
                elif ARRAYS[array] == "indices" and not indices_are_below(values, self.shape[1]):
                    raise self._damage(f"{self._name(block)} have column indices out of range")
                checksum = zlib.crc32(values.data, checksum)
        return checksum

    def _read_buffered(self, files: list[FileIO], array: int, first: int, last: int) -> Array:
        """`_read`, valid until this thread reads that array again."""
        fits = (last - first) * self._dtypes[array].itemsize <= _BUFFER_BYTES
        return self._read(files, array, first, last, _buffers.arrays[array] if fits else None)

    def _read(
        self, files: list[FileIO], array: int, first: int, last: int, buffer: Array | None = None
    ) -> Array:
        file, values = files[array], np.ndarray(last - first, self._dtypes[array], buffer)
        file.seek(first * values.itemsize)
        unread = values.data.cast("B")
        while unread:
            if not (count := file.readinto(unread)):
                raise self._damage(f"{self._paths[array].name} is cut short")
            unread = unread[count:]
        return values

    def _name(self, block: Block) -> str:
        return f"rows {block.first_row} to {block.last_row - 1} of {self.stem.name}"

    def _damage(self, cause: str) -> InputError:
        return InputError(f"the store {self.stem.parent.parent} is damaged: {cause}; convert the input again")


def _extents(block: Block) -> list[tuple[int, int, int]]:
    """Which elements of each of the three arrays belong to a block."""
    entries = block.first_entry, block.last_entry
    return [(0, block.first_row, block.last_row + 1), (1, *entries), (2, *entries)]


class StoredMatrix(BlockOperator):
    """One coefficient of a store, exactly as it was given. Products with it stream it from disk."""

    def __init__(self, entries: CsrFiles, norm: float) -> None:
        super().__init__(entries.dtype, entries.shape)
        self.entries, self.norm = entries, norm

    @property
    def nnz(self) -> int:
        return self.entries.nnz

    def tocsr(self, memory_limit: MemoryLimit = None) -> Matrix:
        """Read it in as a SciPy CSR array, unless that would exceed `memory_limit`."""
        needed = 2 * (self.nnz * (self.dtype.itemsize + INDEX.itemsize) + self.shape[0] * POINTER.itemsize)
        require_memory(needed, resolve_limit(memory_limit), f"reading {self!r}")
        return sp.vstack([rows for _, rows in self.entries.row_blocks()], format="csr")

    def toarray(self, memory_limit: MemoryLimit = None) -> Array:
        """Read it in as a dense array, unless that would exceed `memory_limit`."""
        needed = math.prod(self.shape) * self.dtype.itemsize
        require_memory(needed, resolve_limit(memory_limit), f"a dense copy of {self!r}")
        dense = np.empty(self.shape, self.dtype)
        for first, rows in self.entries.row_blocks():
            rows.toarray(out=dense[first : first + rows.shape[0]])
        return dense

    def __repr__(self) -> str:
        return f"<{self.shape[0]}×{self.shape[1]} StoredMatrix with {self.nnz} entries, {self.dtype}>"

    def times(self, block: Array) -> Array:
        return self.entries.product(block)


class RectangularStoredMatrix(StoredMatrix):
    """The store also holds its transpose."""

    def __init__(self, entries: CsrFiles, transposed: CsrFiles, norm: float) -> None:
        super().__init__(entries, norm)
        self.transposed = transposed

    def adjoint_times(self, block: Array) -> Array:
        return self.transposed.product(block.conj()).conj()


class SquareStoredMatrix(StoredMatrix):
    """The store also holds its skew part."""

    def __init__(self, entries: CsrFiles, skew: CsrFiles, skew_norm: float, symmetric_norm: float) -> None:
        super().__init__(entries, math.hypot(skew_norm, symmetric_norm))
        self.skew, self.skew_norm, self.symmetric_norm = skew, skew_norm, symmetric_norm

    def adjoint_times(self, block: Array) -> Array:
        conjugate = as_operand(block, self.dtype).conj()
        if self.entries is self.skew:
            return self.skew.product(conjugate, -1.0).conj()
        out = np.zeros_like(conjugate)
        for first, rows in self.entries.row_blocks():
            out += rows.T @ conjugate[first : first + rows.shape[0]]
        return out.conj()
