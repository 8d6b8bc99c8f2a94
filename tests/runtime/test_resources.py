from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info

from sparse_gears.runtime.memory import _cgroup_headroom, resolve_limit
from sparse_gears.runtime.threads import blas_threads, thread_count, thread_map, use_threads


@pytest.mark.parametrize(
    ("limit", "size"), [("2GB", 2 * 10**9), ("1.5 MiB", 3 << 19), ("1e9", 10**9), (4096, 4096)]
)
def test_sizes(limit, size):
    assert resolve_limit(limit) == size


@pytest.mark.parametrize("limit", ["much", -1, 0, True, float("nan"), "2 parsecs"])
def test_bad_sizes(limit):
    with pytest.raises(ValueError, match="memory_limit"):
        resolve_limit(limit)


def test_a_containers_limit_counts_and_its_file_cache_is_free(tmp_path):
    (tmp_path / "job/step").mkdir(parents=True)
    for folder, limit in ("job", "1000"), ("job/step", "max"):
        for name, text in ("max", limit), ("current", "700"), ("stat", "anon 500\ninactive_file 200\n"):
            (tmp_path / folder / f"memory.{name}").write_text(text)
    (tmp_path / "membership").write_text("0::/job/step\n")
    assert _cgroup_headroom(tmp_path, tmp_path / "membership") == [500]


def test_thread_map_keeps_order_and_passes_errors_on():
    with use_threads(3):
        assert thread_map(lambda n: n * n, range(50)) == [n * n for n in range(50)]
        with pytest.raises(ZeroDivisionError):
            thread_map(lambda n: 1 / (n - 30), range(50))


def test_thread_count_follows_the_environment(monkeypatch):
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "5")
    assert thread_count() == 5


def test_blas_threads_are_restored_after_overlapping_holders():
    def counts():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    import scipy.linalg  # noqa: F401

    before, first, second = counts(), blas_threads(1), blas_threads(1)
    first.__enter__(), second.__enter__()
    first.__exit__(None, None, None)
    assert set(counts()) == {1}
    with ThreadPoolExecutor(1) as pool:  # the last to leave need not be the thread that came first
        pool.submit(second.__exit__, None, None, None).result()
    assert counts() == before
