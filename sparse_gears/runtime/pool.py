"""Helper threads that share a caller's tasks.

`concurrent.futures` takes no work, and cannot even be imported, once the main script has ended, although
other threads may run on for hours. Numba's pools are no better: OpenMP dies after a fork, and workqueue
under Python threads.
"""

import threading
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue


class _Job:
    """A function that any number of helpers may join in, until its owner closes it."""

    def __init__(self, work: Callable[[], None]) -> None:
        self._work: Callable[[], None] | None = work
        self._changed = threading.Condition()
        self._helping = 0
        self.errors: list[BaseException] = []

    def join_in(self) -> None:
        with self._changed:
            if (work := self._work) is None:
                return
            self._helping += 1
        try:
            work()
        except BaseException as error:
            self.errors.append(error)
        del work  # before the owner goes on, so that its arrays die in its own thread
        with self._changed:
            self._helping -= 1
            self._changed.notify()

    def close(self) -> None:
        """Waits for the helpers that have begun. On a busy machine the others may be long in waking."""
        with self._changed:
            self._work = None
            self._changed.wait_for(lambda: not self._helping)


class Pool:
    def __init__(self) -> None:
        self._jobs: SimpleQueue[_Job] = SimpleQueue()
        self._lock = threading.Lock()
        self._started = self._wanted = 0

    def share(self, work: Callable[[], None], helpers: int) -> None:
        """Call `work` here, and meanwhile on up to `helpers` other threads. One call alone must finish it."""
        job = _Job(work)
        try:
            for _ in range(self._engage(helpers)):
                self._jobs.put(job)
            work()
        finally:
            self._engage(-helpers)
            job.close()
        if job.errors:
            raise job.errors[0]

    def _engage(self, helpers: int) -> int:
        """Have a thread for each helper that is wanted, and return how many of these there can be."""
        with self._lock:
            self._wanted += helpers
            with suppress(RuntimeError):  # the system or the interpreter allows no more threads
                while self._started < self._wanted:
                    threading.Thread(target=self._serve, name="sparse_gears", daemon=True).start()
                    self._started += 1
            return min(helpers, self._started)

    def _serve(self) -> None:
        while True:
            self._jobs.get().join_in()
