"""The threads that run the jitted loops, and those of BLAS."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import PurePath
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from .cores import LoadMeter, usable_cores
from .environment import is_left_by_dask, threads_set_by_user
from .pool import Pool

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_requested: ContextVar[int | None] = ContextVar("threads", default=None)


def thread_count() -> int:
    """The count set by `use_threads`, else by the user's environment, else the cores this process may use."""
    return _requested.get() or threads_set_by_user() or usable_cores()


@contextmanager
def use_threads(count: int | None) -> Iterator[None]:
    """Fix the thread count for the calling thread; None fixes it at what it is now."""
    token = _requested.set(count or thread_count())
    try:
        yield
    finally:
        _requested.reset(token)


def thread_map(work: Callable[[Task], Outcome], tasks: Sequence[Task]) -> list[Outcome]:
    """`[work(task) for task in tasks]`, each thread taking the next task when it is free."""
    helpers = min(thread_count(), len(tasks)) - 1 if len(tasks) > 1 else 0
    if not helpers:
        return [work(task) for task in tasks]
    outcomes: list[Any] = [None] * len(tasks)
    pending = iter(range(len(tasks)))

    def drain() -> None:
        with use_threads(1):
            try:
                for index in pending:
                    outcomes[index] = work(tasks[index])
            finally:
                for _ in pending:  # after a failure, leave the others nothing to start
                    pass

    _pool.share(drain, helpers)
    return outcomes


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Give BLAS up to `count` threads: no more than there are free cores, or than another caller asks for.

    OpenBLAS splits each call evenly and waits by spinning. If one of its threads has to share a core, every
    call lasts until that thread's next turn, and many small calls take tens of times as long as on one
    thread. So the load is measured on entry, and again by `adapt_blas_threads`.

    Where NumPy brings a BLAS of its own, that one gets a single thread: the jitted loops call SciPy's, and
    two spinning pools slow each other down. The setting belongs to the process, so the last caller to leave
    restores it.
    """
    blas = _blas
    blas.hold(count)
    try:
        yield
    finally:
        blas.release(count)


def adapt_blas_threads() -> None:
    """Within `blas_threads`, follow the load since the last call. Cheap enough to call after every step."""
    _blas.adapt()


class _BlasSetting:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._meter = LoadMeter()
        self._requests: list[int] = []
        self._free_cores = 1
        self._originals: list[int] = []
        self._stunted: list[Any] = []
        """The libraries that were loaded under Dask's settings, and so have one thread at nobody's wish."""

    def hold(self, count: int) -> None:
        with self._lock:
            if count > 1:
                self._free_cores = self._meter.free_cores_now()
            if not self._originals and is_left_by_dask("OPENBLAS_NUM_THREADS"):
                self._stunted = [library for library in _blas_libraries() if library.get_num_threads() == 1]
            if not self._requests:
                self._originals = [library.get_num_threads() for library in _blas_libraries()]
            self._requests.append(count)
            self._apply()

    def release(self, count: int) -> None:
        with self._lock:
            self._requests.remove(count)
            self._apply()

    def adapt(self) -> None:
        with self._lock:
            if min(self._requests, default=1) == 1:
                return
            if (free_cores := self._meter.free_cores_lately()) != self._free_cores:
                self._free_cores = free_cores
                self._apply()

    def _apply(self) -> None:
        for library, original in zip(_blas_libraries(), self._originals, strict=True):
            library.set_num_threads(self._count_for(library, original) if self._requests else original)
            # From threadpoolctl 3.8 OpenBLAS obeys only the thread that set it first, unless that lets go.
            getattr(library, "clear_controlling_thread", lambda: None)()

    def _count_for(self, library: Any, original: int) -> int:
        if _is_numpys_own(PurePath(library.filepath)):
            return 1
        count = min(self._free_cores, *self._requests)
        return count if library in self._stunted else min(count, original)


def _is_numpys_own(library: PurePath) -> bool:
    """Wheels keep it in `numpy.libs` on Linux and Windows, and in `numpy/.dylibs` on macOS."""
    return library.parent.name == "numpy.libs" or library.parts[-3:-1] == ("numpy", ".dylibs")


@cache
def _blas_libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found)

    return ThreadpoolController().select(user_api="blas").lib_controllers


def _renew_after_fork() -> None:
    global _pool, _blas
    _pool, _blas = Pool(), _BlasSetting()


_pool, _blas = Pool(), _BlasSetting()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_after_fork)
