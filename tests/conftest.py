import pytest

from sparse_gears.files.store import writer
from sparse_gears.runtime.threads import use_threads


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


@pytest.fixture(scope="session")
def client():
    """A Dask client on two worker processes."""
    yield from local_client()


@pytest.fixture(scope="module")
def doomed():
    """The same on a cluster of its own, for tests that kill a worker."""
    yield from local_client()
