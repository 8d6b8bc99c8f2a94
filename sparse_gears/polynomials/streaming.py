"""Passing over more data than memory holds."""

import mmap
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, TypeVar

import numpy as np
from numpy.lib.array_utils import byte_bounds

from ..runtime.threads import thread_count, thread_map
from ..runtime.types import Array

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_STRIP_BYTES = 1 << 24  # mapped at once: eight huge pages, so that few are mapped twice
_HUGE_PAGE = 1 << 21  # touching one byte may map this much around it


def in_waves(work: Callable[[Task], Outcome], tasks: Iterable[Task]) -> Iterator[Outcome]:
    """`map` on the threads, in order, holding one task and its outcome for each thread."""
    pending = iter(tasks)
    while wave := list(islice(pending, thread_count())):
        yield from thread_map(work, wave)


def slices(length: int, step: int) -> list[slice]:
    return [slice(first, min(first + step, length)) for first in range(0, length, step)]


def memmap_behind(array: Any) -> np.memmap | None:
    """The `numpy.memmap` that `array` is a view of, if any."""
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap):
            return array
        array = array.base
    return None


def release_pages(view: Any) -> None:
    """Unmap the pages under a view of a mapped file, which would otherwise count as resident memory."""
    memmap = memmap_behind(view)
    # Releasing a copy-on-write mapping would discard the user's changes to it.
    if memmap is None or memmap.mode == "c" or not hasattr(mmap, "MADV_DONTNEED"):
        return
    mapping: Any = memmap.base
    origin = np.frombuffer(mapping, np.uint8).ctypes.data
    low, high = byte_bounds(view)
    first = max(low - low % _HUGE_PAGE - origin, 0)
    mapping.madvise(mmap.MADV_DONTNEED, first, high + _HUGE_PAGE - origin - first)


def read_tile(view: Array, dtype: np.dtype) -> Array:
    """A copy, made in strips so that a narrow tile of a mapped file does not map its rows' full width."""
    tile = np.empty(view.shape, dtype)
    for rows in slices(len(view), max(1, _STRIP_BYTES // max(1, abs(view.strides[0])))):
        tile[rows] = view[rows]
        release_pages(view[rows])
    return tile
