"""The threads that run GIL-free kernels, and keeping BLAS from competing with them.

Numba's own thread pools are not used: OpenMP dies after a fork and workqueue under Python threads.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_requested: ContextVar[int | None] = ContextVar("threads", default=None)


def thread_count() -> int:
    """The count set by `use_threads`, else by the environment, else the cores this process may use."""
    if requested := _requested.get():
        return requested
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if (value := os.environ.get(name, "")).isdecimal() and int(value) > 0:
            return int(value)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def use_threads(count: int | None) -> Iterator[None]:
    """Set the thread count for the calling thread; None keeps it."""
    token = _requested.set(count or _requested.get())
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

    futures = [_shared.pool.submit(drain) for _ in range(helpers)]
    try:
        drain()
    finally:
        wait(futures)
    for future in futures:
        future.result()
    return outcomes


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Hold BLAS to `count` threads, or to fewer while another caller asks for fewer.

    Where NumPy brings a BLAS of its own, that one gets a single thread: the kernels call SciPy's, and two
    pools that wait by spinning slow each other down. The setting belongs to the process, so the last
    caller to leave restores it.
    """
    shared = _shared
    with shared.lock:
        if not shared.blas_requests:
            shared.blas_original = [library.get_num_threads() for library in _blas_libraries()]
        shared.blas_requests.append(count)
        shared.apply_blas_requests()
    try:
        yield
    finally:
        with shared.lock:
            shared.blas_requests.remove(count)
            shared.apply_blas_requests()


@cache
def _blas_libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found)

    return ThreadpoolController().select(user_api="blas").lib_controllers


class _ProcessState:
    def __init__(self) -> None:
        self.pool = ThreadPoolExecutor(max_workers=256, thread_name_prefix="sparse_gears")
        self.lock = threading.Lock()
        self.blas_requests: list[int] = []
        self.blas_original: list[int] = []

    def apply_blas_requests(self) -> None:
        for library, original in zip(_blas_libraries(), self.blas_original, strict=True):
            is_numpys_own = "numpy" in Path(library.filepath).parent.name
            count = 1 if is_numpys_own and self.blas_requests else min([original, *self.blas_requests])
            library.set_num_threads(count)
            # From threadpoolctl 3.8 OpenBLAS obeys only the thread that set it first, unless that lets go.
            getattr(library, "clear_controlling_thread", lambda: None)()


def _renew_after_fork() -> None:
    global _shared
    _shared = _ProcessState()


_shared = _ProcessState()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_after_fork)
