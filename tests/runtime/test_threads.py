import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import scipy.linalg  # noqa: F401  (so that its BLAS is among those counted)
from threadpoolctl import threadpool_info, threadpool_limits

from sparse_gears.runtime import threads
from sparse_gears.runtime.threads import blas_threads, thread_map, use_threads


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


@pytest.mark.parametrize("started", [0, 1])
def test_each_task_is_done_once_where_threads_cannot_be_started(monkeypatch, started):
    start, permits, done = threading.Thread.start, iter(range(started)), []

    def start_or_refuse(thread):
        if next(permits, None) is None:
            raise RuntimeError("can't start new thread")
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", start_or_refuse)
    with use_threads(11 + started):  # a count that no other test has workers for
        for _ in range(2):
            assert thread_map(lambda n: done.append(n) or -n, range(50)) == [-n for n in range(50)]
    assert sorted(done) == sorted([*range(50)] * 2)


def test_the_caller_does_not_wait_for_a_worker_that_is_busy_elsewhere():
    meeting, finished = threading.Barrier(3, timeout=30), threading.Event()

    def occupy():
        with use_threads(2):
            return thread_map(lambda _: (meeting.wait(), finished.wait(30))[1], range(2))

    with ThreadPoolExecutor(1) as other, use_threads(2):
        occupied = other.submit(occupy)
        meeting.wait()
        assert thread_map(abs, [-1, -2]) == [1, 2]
        finished.set()
        assert occupied.result() == [True, True]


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


@pytest.mark.parametrize(
    ("variables", "count"),
    [({"OMP_NUM_THREADS": "3,1"}, "3"), ({"OMP_NUM_THREADS": "3", "NUMBA_NUM_THREADS": "5"}, "5")],
)
def test_thread_count_follows_the_environment_at_import(run_script, variables, count):
    script = """
import os
from sparse_gears.runtime.threads import thread_count
os.environ["OMP_NUM_THREADS"] = "1"  # as opening a Dask cluster does
print(thread_count())
"""
    assert run_script(script, **variables) == count


def blas_counts():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


@pytest.fixture
def two_blas_threads():
    """Set for good, as the environment would: inside `threadpool_limits` only one thread can set a limit."""
    limits = threadpool_limits(2, "blas")
    threads.OpenBLASController.clear_controlling_thread()
    yield
    limits.restore_original_limits()


def test_blas_stays_limited_until_the_last_of_two_threads_leaves(two_blas_threads):
    second = blas_threads(1)
    with ThreadPoolExecutor(1) as other:
        with blas_threads(1):
            other.submit(second.__enter__).result()
        assert set(other.submit(blas_counts).result()) == {1}
        other.submit(second.__exit__, None, None, None).result()
        assert set(blas_counts()) == {2}


def test_an_inner_limit_overrides_an_outer_one_but_not_the_users(two_blas_threads):
    with blas_threads(1):
        with blas_threads(4), use_threads(2):
            assert max(blas_counts()) == 2
            assert thread_map(lambda _: max(blas_counts()), range(4)) == [1] * 4
        assert set(blas_counts()) == {1}
    assert set(blas_counts()) == {2}


class PerThreadBlas(threading.local):
    """As threadpoolctl shows MKL, or OpenBLAS on OpenMP."""

    filepath, threading_layer, count = "/lib/libblas.so", "openmp", 4

    def __init__(self, internal_api):
        self.internal_api = internal_api

    def get_num_threads(self):
        return self.count

    def set_num_threads(self, count):
        self.count = count


@pytest.fixture(params=["mkl", "openblas"])
def per_thread(request, monkeypatch):
    library = PerThreadBlas(request.param)
    monkeypatch.setattr(threads, "_blas_libraries", lambda: [library])
    return library


def test_a_limit_of_each_thread_is_set_in_the_workers(per_thread):
    meeting = threading.Barrier(3, timeout=30)
    with use_threads(3):
        assert thread_map(lambda _: (meeting.wait(), per_thread.count)[1], range(3)) == [1, 1, 1]
    assert per_thread.count == 4


def test_a_limit_of_each_thread_is_lifted_while_another_keeps_its_own(per_thread):
    second = blas_threads(1)
    with ThreadPoolExecutor(1) as other:
        with blas_threads(1):
            other.submit(second.__enter__).result()
        assert (per_thread.count, other.submit(per_thread.get_num_threads).result()) == (4, 1)
        other.submit(second.__exit__, None, None, None).result()
        assert other.submit(per_thread.get_num_threads).result() == 4


@pytest.mark.parametrize(
    ("folder", "count"),
    [("numpy.libs", 1), ("numpy/.dylibs", 1), ("scipy/.dylibs", 3), ("numpy-env/lib", 3), ("numpy-env", 3)],
)
def test_numpys_own_blas_gets_one_thread(per_thread, folder, count):
    per_thread.filepath = f"/site/{folder}/libopenblas"
    with blas_threads(3):
        assert per_thread.count == count
