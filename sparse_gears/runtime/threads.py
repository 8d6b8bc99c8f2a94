"""The package's own threads, and the limit on those of BLAS.

Work is shared by `thread_map`, with BLAS on one thread. OpenBLAS splits each call evenly and waits by
spinning, so if one of its threads has to share a core, every call lasts until that thread's next turn: some
milliseconds. Short calls then take tens of times as long as on one thread. Numba's thread pools do not serve
either: OpenMP fails after a fork, and workqueue under several Python threads.
"""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from pathlib import PurePath
from typing import Any, TypeVar

from threadpoolctl import OpenBLASController, ThreadpoolController

from .cgroups import core_quotas

Task = TypeVar("Task")
Output = TypeVar("Output")


def _threads_in_environment() -> int | None:
    for name in "NUMBA_NUM_THREADS", "OMP_NUM_THREADS":
        value = os.environ.get(name, "").partition(",")[0].strip()  # OpenMP lists a count for each nesting
        if value.isdecimal() and int(value) > 0:
            return int(value)
    return None


# Read once, as BLAS does: a Dask cluster that is opened later leaves its workers' OMP_NUM_THREADS=1 here.
_ENVIRONMENT_THREADS = _threads_in_environment()
_CORE_QUOTAS = core_quotas()
_requested_threads: ContextVar[int | None] = ContextVar("threads", default=None)


def thread_count() -> int:
    """The count set by `use_threads`, else by the environment, else the cores that this process may use."""
    return _requested_threads.get() or _ENVIRONMENT_THREADS or _usable_cores()


def _usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min([cores or 1, *_CORE_QUOTAS]))


@contextmanager
def use_threads(count: int | None) -> Iterator[None]:
    """Fix the thread count for the calling thread. None fixes it at what it is now."""
    token = _requested_threads.set(count or thread_count())
    try:
        yield
    finally:
        _requested_threads.reset(token)


def thread_map(work: Callable[[Task], Output], tasks: Sequence[Task]) -> list[Output]:
    """`[work(task) for task in tasks]`, each thread taking the next task when it is free.

    The caller is one of the threads, and does not wait for a worker that has not begun. So a busy machine
    costs no more than the workers' help.
    """
    if len(tasks) < 2 or thread_count() == 1:
        return [work(task) for task in tasks]
    outputs: dict[int, Output] = {}
    errors: list[BaseException] = []
    # A worker that never began still holds `take_tasks`. So that must hold no array once all are done.
    pending = deque(enumerate(partial(work, task) for task in tasks))

    def take_tasks() -> None:
        with use_threads(1), blas_threads(1):
            while True:
                try:
                    index, call = pending.popleft()
                except IndexError:
                    return
                try:
                    outputs[index] = call()
                except BaseException as error:
                    errors.append(error)
                    pending.clear()

    executor = _executor(thread_count() - 1)
    try:
        futures = [executor.submit(take_tasks) for _ in range(min(thread_count(), len(tasks)) - 1)]
    except RuntimeError:  # the main script has ended, or the system allows no more threads
        executor.shutdown()
        futures = []
    take_tasks()
    for future in futures:
        if not future.cancel():
            future.result()
    if errors:
        raise errors.pop(0)
    return [outputs.pop(index) for index in range(len(tasks))]


@cache
def _executor(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="sparse_gears")


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Limit BLAS to `count` threads, or to fewer if the user or another thread has asked for that.

    Ask for more than one only around a LAPACK call on a matrix of over a thousand rows. On a busy machine,
    even products of a millisecond each ran ten times slower on two threads. An inner block overrides an
    outer one.
    """
    limits = _blas_limits
    outer = limits.request(count)
    try:
        yield
    finally:
        limits.request(outer)


class _BlasLimits:
    """The limits that threads have asked for.

    `threadpool_limits` alone would not do: where two solves overlap, the first to end would lift the limit
    of the other, and so change its rounding.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._requests: dict[int, int] = {}  # by the thread's identifier
        self._user_limits: list[int] = []  # of each library, before the first request

    def request(self, count: int | None) -> int | None:
        """Replace the calling thread's request, and return the earlier one. None stands for no request."""
        thread, libraries = threading.get_ident(), _blas_libraries()
        earlier = self._requests.get(thread)
        if count == earlier:
            return earlier
        with self._lock:
            if not self._requests:
                self._user_limits = [library.get_num_threads() for library in libraries]
            if count is None:
                del self._requests[thread]
            else:
                self._requests[thread] = count
            own_requests = [] if count is None else [count]
            for library, user_limit in zip(libraries, self._user_limits, strict=True):
                requests = own_requests if _is_limited_per_thread(library) else list(self._requests.values())
                # The jitted loops call SciPy's BLAS, and two pools of spinning threads slow each other down.
                limit = 1 if requests and _is_numpys_own(library.filepath) else min([user_limit, *requests])
                if limit != library.get_num_threads():
                    library.set_num_threads(limit)
                    OpenBLASController.clear_controlling_thread()  # or no other thread could set it again
        return earlier


@cache
def _blas_libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found)

    return ThreadpoolController().select(user_api="blas").lib_controllers


def _is_limited_per_thread(library: Any) -> bool:
    if library.internal_api == "openblas":
        return library.threading_layer == "openmp"
    return library.internal_api == "mkl"


@cache
def _is_numpys_own(library_path: str) -> bool:
    """Wheels keep NumPy's BLAS in `numpy.libs` on Linux and Windows, and in `numpy/.dylibs` on macOS."""
    folder = PurePath(library_path).parent
    return folder.name == "numpy.libs" or folder.parts[-2:] == ("numpy", ".dylibs")


def _forget_other_threads() -> None:
    """A forked child has none of its parent's other threads."""
    global _blas_limits
    _blas_limits = _BlasLimits()
    _executor.cache_clear()


_blas_limits = _BlasLimits()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)
