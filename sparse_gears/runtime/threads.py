"""The threads that run the jitted loops, and those of BLAS."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any, TypeVar

from .blas_libraries import ThreadLimit, blas_libraries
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
    limits = [(library, library.get_num_threads()) for library in _libraries(per_thread=True)]

    def drain() -> None:
        for library, limit in limits:  # helpers take on the caller's
            library.set_num_threads(limit)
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
    two spinning pools slow each other down. A limit that belongs to the process is restored by the last
    caller to leave. With MKL, or OpenBLAS on OpenMP, each thread has its own: `thread_map` passes it on, and
    any other thread must enter here itself.
    """
    blas = _blas
    scopes = blas.hold(count)
    try:
        yield
    finally:
        blas.release(count, scopes)


def adapt_blas_threads() -> None:
    """Within `blas_threads`, follow the load since the last call. Cheap enough to call after every step."""
    _blas.adapt()


@dataclass
class _Scope:
    """The limits of the process, or those of one thread."""

    per_thread: bool
    requests: list[int] = field(default_factory=list)
    originals: list[int] = field(default_factory=list)


class _BlasSetting:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._meter = LoadMeter()
        self._process, self._threads = _Scope(per_thread=False), threading.local()
        self._free_cores = 1
        self._stunted: list[Any] | None = None
        """The libraries that were loaded under Dask's settings, and so have one thread at nobody's wish."""

    def hold(self, count: int) -> list[_Scope]:
        with self._lock:
            if count > 1:
                self._free_cores = self._meter.free_cores_now()
            if self._stunted is None:
                libraries = blas_libraries() if is_left_by_dask("OPENBLAS_NUM_THREADS") else []
                self._stunted = [library for library in libraries if library.get_num_threads() == 1]
            scopes = self._own_scopes()
            for scope in scopes:
                if not scope.requests:
                    scope.originals = [library.get_num_threads() for library in _libraries(scope.per_thread)]
                scope.requests.append(count)
            self._apply(scopes)
            return scopes

    def release(self, count: int, scopes: list[_Scope]) -> None:
        with self._lock:
            for scope in scopes:
                scope.requests.remove(count)
            self._apply(scopes)

    def adapt(self) -> None:
        with self._lock:
            if scopes := [scope for scope in self._own_scopes() if min(scope.requests, default=1) > 1]:
                self._free_cores = self._meter.free_cores_lately()
                self._apply(scopes)

    def _own_scopes(self) -> list[_Scope]:
        return [self._process, vars(self._threads).setdefault("scope", _Scope(per_thread=True))]

    def _apply(self, scopes: list[_Scope]) -> None:
        for scope in scopes:
            for library, original in zip(_libraries(scope.per_thread), scope.originals, strict=True):
                count = self._count_for(library, original, scope.requests) if scope.requests else original
                if count != library.get_num_threads():
                    library.set_num_threads(count)
                    # From threadpoolctl 3.8 OpenBLAS obeys only the thread that set it, until that lets go.
                    getattr(library, "clear_controlling_thread", lambda: None)()

    def _count_for(self, library: Any, original: int, requests: list[int]) -> int:
        if _is_numpys_own(PurePath(library.filepath)):
            return 1
        count = min(self._free_cores, *requests)
        return count if library in (self._stunted or ()) else min(count, original)


def _is_numpys_own(library: PurePath) -> bool:
    """Wheels keep it in `numpy.libs` on Linux and Windows, and in `numpy/.dylibs` on macOS."""
    return library.parent.name == "numpy.libs" or library.parts[-3:-1] == ("numpy", ".dylibs")


def _libraries(per_thread: bool) -> list[Any]:
    return [library for library in blas_libraries() if isinstance(library, ThreadLimit) == per_thread]


def _renew_after_fork() -> None:
    global _pool, _blas
    _pool, _blas = Pool(), _BlasSetting()


_pool, _blas = Pool(), _BlasSetting()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_after_fork)
