"""How many cores this process may use, and how many of those other processes leave to it."""

import math
import os
import time
from functools import cache
from typing import NamedTuple

import psutil

from .cgroups import core_quotas

_SHORTEST_SECONDS = 0.05  # idle time is counted in ticks of 10 ms, so a shorter watch says nothing
_STALE_SECONDS = 0.5  # after a longer pause the load is measured afresh, which adds a tenth to it at most
# What a core may be short of being wholly ours. The ticks err by up to 0.2 a core, while a busy neighbour
# takes two thirds of a core even from two threads on two cores.
_SLACK = 0.35


def usable_cores() -> int:
    """Those that the process may run on, or fewer if its container's quota of time is smaller."""
    return min([len(_own_cores()), *_quota_counts()])


def _own_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


@cache
def _quota_counts() -> list[int]:
    return [math.ceil(quota) for quota in core_quotas()]


class _Reading(NamedTuple):
    clock: float
    available: float
    """Seconds so far that our cores were idle or ran this process."""


def _read() -> _Reading:
    times, own = psutil.cpu_times(percpu=True), _own_cores()
    if max(own) < len(times):  # else a container lists only our cores, under numbers of its own
        times = [times[core] for core in own]
    idle = sum(core.idle + getattr(core, "iowait", 0.0) for core in times)
    return _Reading(time.monotonic(), idle + time.process_time())


class LoadMeter:
    """Free cores = (idle time + our own time) / elapsed time, from one reading to the next.

    A reading takes some tens of microseconds for each core, and there are at most twenty a second.
    """

    def __init__(self) -> None:
        self._last = _read()
        self._free: int | None = None

    def free_cores_lately(self) -> int:
        """Since the last reading. Never waits, but for the first answer."""
        elapsed = time.monotonic() - self._last.clock
        if elapsed < _SHORTEST_SECONDS:
            if self._free is not None:
                return self._free
            time.sleep(_SHORTEST_SECONDS - elapsed)
        last, self._last = self._last, _read()
        free = (self._last.available - last.available) / (self._last.clock - last.clock)
        self._free = max(1, min(math.floor(free + _SLACK), usable_cores()))
        return self._free

    def free_cores_now(self) -> int:
        """The same, but watches the cores for a moment if the last reading is old."""
        if time.monotonic() - self._last.clock > _STALE_SECONDS:
            self._last, self._free = _read(), None
        return self.free_cores_lately()
