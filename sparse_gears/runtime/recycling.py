"""Reusing the memory of large arrays that a loop frees and needs again.

Fresh memory costs a page fault and a clearing for each page, and freeing it runs on one thread.
"""

import math
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from numpy.typing import DTypeLike

from .types import Array

_LEAST_BYTES = 1 << 24  # the C library recycles smaller blocks itself
_spares: ContextVar[list[Array] | None] = ContextVar("spares", default=None)


@contextmanager
def recycling() -> Iterator[None]:
    """Within the block and on this thread, `empty` hands out the memory of its arrays that have died."""
    spares: list[Array] = []
    token = _spares.set(spares)
    try:
        yield
    finally:
        _spares.reset(token)
        spares.clear()


def empty(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    size, spares = math.prod(shape) * np.dtype(dtype).itemsize, _spares.get()
    if spares is None or size < _LEAST_BYTES:
        return np.empty(shape, dtype)
    fitting = [index for index, spare in enumerate(spares) if len(spare) == size]
    if not fitting and sum(map(len, spares)) > size:  # so that spares add little to the peak
        spares.clear()
    memory = spares.pop(fitting[-1]) if fitting else np.empty(size, np.uint8)
    array = np.frombuffer(memory.data, dtype)  # every view keeps this array alive
    weakref.finalize(array, _give_back, memory, spares)
    return array.reshape(shape)


def _give_back(memory: Array, spares: list[Array]) -> None:
    if _spares.get() is spares:
        spares.append(memory)
