import os
import subprocess
import sys
from pathlib import Path

import pytest
import scipy.linalg  # noqa: F401  (loads its BLAS, so that it can be limited)
from threadpoolctl import threadpool_limits

from sparse_gears.io.store import writer
from sparse_gears.runtime.threads import use_threads


def pytest_configure(config):
    """Beside another worker, the dense checks are several times slower on BLAS's own threads than on one."""
    if hasattr(config, "workerinput"):
        threadpool_limits(1, "blas")


@pytest.fixture
def run_script(tmp_path):
    """Run Python source in a fresh process, free of our thread settings, and return what it prints."""

    def run(source, **variables):
        script = tmp_path / "script.py"
        if not script.exists() or script.read_text(encoding="utf-8") != source:  # Numba goes by its date
            script.write_text(source, encoding="utf-8")
        inherited = {k: v for k, v in os.environ.items() if not k.endswith(("_NUM_THREADS", "_THRESHOLD_"))}
        environment = {**inherited, "PYTHONPATH": str(Path(__file__).parents[1]), **variables}
        done = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert "Traceback" not in done.stderr, done.stderr
        return done.stdout.strip()

    return run


@pytest.fixture
def two_threads():
    """For tests of memory limits: the least memory depends on the thread count."""
    with use_threads(2):
        yield


@pytest.fixture
def small_store_blocks(monkeypatch):
    """So that a small store has several."""
    monkeypatch.setattr(writer, "_BLOCK_WORK", 300)


def local_client():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # the usual port may be taken
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="module")
def client():
    """A Dask client on two worker processes.

    It must not outlive the module: `tracemalloc` counts all threads, and an idle scheduler allocates some
    hundreds of kilobytes at a time, which other modules' tests of memory would take for their own.
    """
    yield from local_client()


@pytest.fixture(scope="module")
def doomed():
    """The same on a cluster of its own, for tests that kill a worker."""
    yield from local_client()
