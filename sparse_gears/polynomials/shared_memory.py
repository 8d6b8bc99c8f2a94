"""Memory that a process shares with those on the same Linux machine, so that blocks need not be sent.

It is a file without a name, which others open through /proc. `multiprocessing.shared_memory` would leave
its files behind after a kill, and crash the writer where a container's /dev/shm has its usual 64 MB.
"""

import mmap
import os
import uuid
import weakref
from functools import cached_property
from typing import Any

import numpy as np

from ..runtime.types import Array


class SharedMemory:
    """`size` bytes, for as long as some process holds them. A pickle has only the way to find them."""

    def __init__(self, size: int, path: str, name: str) -> None:
        self.size, self._path, self._name = size, path, name

    @classmethod
    def create(cls, size: int) -> "SharedMemory":
        """Raises OSError where the system has no such memory, or not so much."""
        if not hasattr(os, "memfd_create"):
            raise OSError("this system has no memory files")
        name = f"sparse_gears-{uuid.uuid4().hex}"
        descriptor = os.memfd_create(name)
        memory = cls(size, f"/proc/{os.getpid()}/fd/{descriptor}", name)
        weakref.finalize(memory, os.close, descriptor)
        os.ftruncate(descriptor, size)
        return memory

    def __reduce__(self) -> tuple[Any, ...]:
        return SharedMemory, (self.size, self._path, self._name)

    def is_in_reach(self) -> bool:
        """False on another machine, in another container, for another user, or without room to map it."""
        try:
            return len(self._mapping) == self.size
        except OSError:
            return False

    def array(self, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> Array:
        return np.ndarray(shape, dtype, self._mapping, offset)

    @cached_property
    def _mapping(self) -> mmap.mmap:
        self._check(self._path)  # elsewhere the path may lead to anything, which must not be opened
        with open(self._path, "r+b") as file:
            self._check(f"/proc/self/fd/{file.fileno()}")  # the owner may have let go in between
            return mmap.mmap(file.fileno(), self.size)

    def _check(self, link: str) -> None:
        if self._name not in os.readlink(link):
            raise FileNotFoundError(f"the shared memory {self._name} is not at {link}")
