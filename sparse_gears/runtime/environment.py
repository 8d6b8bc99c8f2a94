"""The thread counts that a user has set in the environment, as against those that Dask has left there.

To hold its workers to one thread, a `LocalCluster` writes OMP_NUM_THREADS=1 and the like into the
environment of the process that opens it, and never takes them out. They are not meant for that process.
"""

import os
import sys
from contextlib import suppress
from functools import cache

import psutil


def threads_set_by_user() -> int | None:
    """The count in NUMBA_NUM_THREADS, else in OMP_NUM_THREADS."""
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        value = os.environ.get(name, "").partition(",")[0].strip()  # OpenMP lists one for each nesting
        if value.isdecimal() and int(value) > 0 and not is_left_by_dask(name):
            return int(value)
    return None


def is_left_by_dask(name: str) -> bool:
    """Whether a cluster that was opened in this process wrote the variable, before our import or after it.

    Dask adds those variables of its table that are not set yet, all at once and in the table's order, and
    `os.environ` keeps the order of first setting. So one that the program set earlier stands before them.
    """
    if "distributed.nanny" not in sys.modules or name not in os.environ:
        return False
    table = sys.modules["dask"].config.get("distributed.nanny.pre-spawn-environ", {})
    added = [key for key, value in table.items() if value is not None and key not in _inherited_names()]
    if name not in added or os.environ[name] != str(table[name]) or not os.environ.keys() >= set(added):
        return False
    order = list(os.environ)
    return all(order.index(earlier) < order.index(name) for earlier in added[: added.index(name)])


@cache
def _inherited_names() -> frozenset[str]:
    """The variables that the process was started with."""
    with suppress(psutil.Error, AttributeError):
        return frozenset(psutil.Process().environ())
    return frozenset()
