import threading
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import PurePosixPath
from types import SimpleNamespace

import pytest
import scipy.linalg  # noqa: F401  (so that its BLAS is among those counted)
from threadpoolctl import threadpool_info, threadpool_limits

from sparse_gears.runtime import blas_libraries, cores, threads
from sparse_gears.runtime.pool import Pool
from sparse_gears.runtime.threads import (
    adapt_blas_threads,
    blas_threads,
    thread_count,
    thread_map,
    use_threads,
)


def test_thread_map_keeps_order_and_passes_errors_on():
    with use_threads(3):
        assert thread_map(lambda n: n * n, range(50)) == [n * n for n in range(50)]
        with pytest.raises(ZeroDivisionError):
            thread_map(lambda n: 1 / (n - 30), range(50))


def test_helpers_work_beside_the_caller_and_their_errors_reach_it():
    meeting, caller = threading.Barrier(3, timeout=30), threading.current_thread()

    def work(_):
        meeting.wait()
        return 1 / (threading.current_thread() is caller)

    with use_threads(3), pytest.raises(ZeroDivisionError):
        thread_map(work, range(3))


def test_the_caller_works_alone_where_no_thread_can_start(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    calls = []
    Pool().share(lambda: calls.append(1), 3)
    assert calls == [1]


@pytest.mark.parametrize("prelude", ["", "solve()"], ids=["first use", "used before"])
def test_a_solve_in_a_thread_that_outlives_the_main_script(run_script, prelude):
    script = f"""
import threading
import dask.array as da, numpy as np, scipy.sparse as sp, sparse_gears as sg

def solve():
    A = sp.csr_array(([3.0, 4.0], ([0, 2], [1, 3])), shape=(80, 80))
    for P in [A, 0 * A], da.from_array(A.toarray(), chunks=40):
        distance = sg.nearest(P, 2, threads=2, n_starts=1, method="gears").skew_distance
        assert np.isclose(distance, 3 / 2**0.5), distance

def outlive():
    threading.main_thread().join()
    solve()
    print("solved")

{prelude}
threading.Thread(target=outlive).start()
"""
    assert run_script(script) == "solved"


@pytest.mark.parametrize(("value", "count"), [("5", 5), ("3,1", 3)])
def test_thread_count_follows_the_environment(monkeypatch, value, count):
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", value)
    assert thread_count() == count


@pytest.mark.parametrize(
    ("prelude", "variables", "expected"),
    [
        ("import sparse_gears.runtime.threads", {}, "8 2"),
        ("", {"MALLOC_TRIM_THRESHOLD_": "0"}, "8 2"),
        ("", {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MALLOC_TRIM_THRESHOLD_": "0"}, "1 1"),
        ("os.environ['OMP_NUM_THREADS'] = os.environ['OPENBLAS_NUM_THREADS'] = '1'", {}, "1 1"),
    ],
    ids=["imported before", "imported after", "set in the shell", "set in the script"],
)
def test_what_a_cluster_leaves_in_the_environment_is_not_the_users_wish(
    run_script, prelude, variables, expected
):
    script = f"""
import os
if __name__ == "__main__":
    {prelude}
    from distributed import LocalCluster
    options = {{"host": "127.0.0.1", "scheduler_kwargs": {{"dashboard_address": "127.0.0.1:0"}}}}
    with LocalCluster(n_workers=1, dashboard_address=None, **options):
        assert os.environ["OMP_NUM_THREADS"] == "1"
    from sparse_gears.runtime import cores
    from sparse_gears.runtime import threads
    threads.usable_cores = cores.LoadMeter.free_cores_now = lambda *_: 8
    with threads.blas_threads(2):
        print(threads.thread_count(), max(library.get_num_threads() for library in threads.blas_libraries()))
"""
    assert run_script(script, **variables) == expected


@pytest.fixture
def two_blas_threads():
    with threadpool_limits(2, "blas"):
        yield


def test_blas_threads_are_restored_after_overlapping_holders(two_blas_threads):
    def counts():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    before, first, second = counts(), blas_threads(1), blas_threads(1)
    first.__enter__(), second.__enter__()
    first.__exit__(None, None, None)
    assert set(counts()) == {1}
    with ThreadPoolExecutor(1) as pool:  # the last to leave need not be the thread that came first
        pool.submit(second.__exit__, None, None, None).result()
    assert counts() == before


class PerThreadBlas(threading.local):
    """The calls of MKL and of OpenMP. A thread without a limit of its own has that of the process."""

    filepath, threading_layer, of_process, of_thread = "/lib/libblas.so", "openmp", 4, 0

    def __init__(self, internal_api):
        self.internal_api, self.dynlib = internal_api, self

    def get(self):
        return self.of_thread or self.of_process

    def set(self, count):
        self.of_thread = count

    MKL_Get_Max_Threads = omp_get_max_threads = get_num_threads = get
    MKL_Set_Num_Threads_Local = omp_set_num_threads = set_num_threads = set


@pytest.fixture(params=["mkl", "openblas"])
def per_thread(request, monkeypatch):
    library = PerThreadBlas(request.param)
    found = SimpleNamespace(select=lambda user_api: SimpleNamespace(lib_controllers=[library]))
    monkeypatch.setattr(blas_libraries, "ThreadpoolController", lambda: found)
    monkeypatch.setattr(threads, "blas_libraries", cache(blas_libraries.blas_libraries.__wrapped__))
    monkeypatch.setattr(threads, "_blas", threads._BlasSetting())
    return library


def test_helpers_keep_the_limit_of_the_calling_thread(per_thread):
    meeting = threading.Barrier(3, timeout=30)

    def limit(_):
        meeting.wait()
        return per_thread.get()

    with use_threads(3):
        with blas_threads(1):
            assert thread_map(limit, range(3)) == [1, 1, 1]
        assert thread_map(limit, range(3)) == [4, 4, 4]


def test_each_thread_gets_its_own_limit_back(per_thread):
    first, second = blas_threads(1), blas_threads(1)
    with ThreadPoolExecutor(1) as other:
        other.submit(per_thread.set, 3).result()
        first.__enter__()
        other.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        assert (per_thread.get(), other.submit(per_thread.get).result()) == (4, 1)
        other.submit(second.__exit__, None, None, None).result()
        assert other.submit(per_thread.get).result() == 3
    if per_thread.internal_api == "mkl":
        per_thread.of_process = 2
        assert per_thread.get() == 2


class Machine:
    """Four cores, of which other processes take `taken`, and a BLAS. Time passes only by `sleep`."""

    filepath = "/site/scipy.libs/libopenblas.so"

    def __init__(self):
        self.clock = self.idle = self.own = self.taken = 0.0
        self.blas = 4

    def sleep(self, seconds):
        own = min(self.blas, 4 - self.taken)
        self.clock += seconds
        self.own += seconds * own
        self.idle += seconds * (4 - self.taken - own)

    def monotonic(self):
        return self.clock

    def process_time(self):
        return self.own

    def cpu_times(self, percpu):
        return [SimpleNamespace(idle=self.idle / 4)] * 4

    def get_num_threads(self):
        return self.blas

    def set_num_threads(self, count):
        self.blas = count


@pytest.fixture
def machine(monkeypatch):
    machine = Machine()
    for name, value in {
        "time": machine,
        "psutil": machine,
        "_own_cores": lambda: {0, 1, 2, 3},
        "_quota_counts": list,
    }.items():
        monkeypatch.setattr(cores, name, value)
    monkeypatch.setattr(threads, "blas_libraries", lambda: [machine])
    monkeypatch.setattr(threads, "is_left_by_dask", lambda name: False)
    monkeypatch.setattr(threads, "_blas", threads._BlasSetting())
    return machine


def test_blas_gets_the_cores_that_are_free(machine):
    machine.sleep(100)  # an idle past says nothing of the present
    machine.taken = 2
    with blas_threads(4):
        assert machine.blas == 2
        for machine.taken, expected in (0.1, 4), (0.7, 3), (3.9, 1), (0, 4):
            machine.sleep(0.1)
            adapt_blas_threads()
            assert machine.blas == expected
        with blas_threads(1):
            machine.sleep(0.1)
            adapt_blas_threads()
            assert machine.blas == 1
    assert machine.blas == 4


def test_blas_stays_within_what_the_user_allowed_it(machine):
    machine.blas = 2
    with blas_threads(4):
        assert machine.blas == 2


def test_adapting_never_waits_and_changes_nothing_outside(machine):
    with blas_threads(4):
        clock = machine.clock
        adapt_blas_threads()
    machine.taken = 3
    machine.sleep(1)
    adapt_blas_threads()
    assert (machine.clock, machine.blas) == (clock + 1, 4)


@pytest.mark.parametrize(
    ("folder", "count"),
    [("numpy.libs", 1), ("numpy/.dylibs", 1), ("scipy/.dylibs", 4), ("numpy-env/lib", 4), ("numpy-env", 4)],
)
def test_numpys_own_blas_is_recognised(machine, folder, count):
    machine.filepath = str(PurePosixPath("/site", folder, "libopenblas"))
    with blas_threads(4):
        assert machine.blas == count
