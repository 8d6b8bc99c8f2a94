import os
import pickle
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import dask.array as da
import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

from sparse_gears.io.store.building import to_disk
from sparse_gears.polynomials import cluster
from sparse_gears.polynomials.intake import as_coefficients
from sparse_gears.polynomials.shared_memory import SharedMemory
from sparse_gears.polynomials.stored import CsrFiles
from sparse_gears.runtime.errors import InputError, InputTypeError, InputWarning
from tests.polynomials.truth import assert_represents, random_polynomial, skew_part

pytestmark = pytest.mark.usefixtures("small_store_blocks")
needs_linux = pytest.mark.skipif(not hasattr(os, "memfd_create"), reason="memory is shared only on Linux")


def held_by_workers(client, ignored=()):
    held = client.has_what().items()
    return {key: worker for worker, keys in held for key in keys if "Piece" in key and key not in ignored}


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


@pytest.mark.parametrize(
    ("kind", "neighbours", "dtype"),
    [
        # With one neighbour, a product takes both ways to the workers.
        *product(["dense", "sparse", "store", "mapped"], [1], [float, complex]),
        *product(["sparse"], [0, 2], [float]),
        ("dask", 0, complex),
    ],
)
def test_products_on_workers_match_dense(client, tmp_path, monkeypatch, kind, neighbours, dtype):
    """Workers beyond the number of `neighbours` are treated as if on other machines."""
    neighbours *= hasattr(os, "memfd_create")
    monkeypatch.setattr(
        cluster.ClusterCoefficients, "_neighbours", lambda _, workers, memory: set(workers[:neighbours])
    )
    monkeypatch.setattr(cluster, "_SMALL_BLOCK_BYTES", 2000)  # real blocks are smaller, complex ones larger
    P = random_polynomial(70, 1, dtype, fill=1 if kind == "dense" else 0.1)
    np.save(tmp_path / "P.npy", P)
    given = {
        "store": lambda: to_disk(P, tmp_path / "store"),
        "mapped": lambda: np.load(tmp_path / "P.npy", mmap_mode="r"),
        "dask": lambda: da.from_array(P),
    }.get(kind, P.copy)()
    coefficients = as_coefficients(given, client=client)
    assert_represents(coefficients, P)
    coefficients.close()


@needs_linux
def test_workers_on_this_machine_are_sent_no_block_and_return_none(client, monkeypatch):
    P = random_polynomial(70, fill=0.1)
    coefficients = as_coefficients(P, client=client)
    assert_represents(coefficients, P)
    monkeypatch.setattr(cluster, "_SMALL_BLOCK_BYTES", 0)
    for method in "scatter", "gather":
        monkeypatch.setattr(client, method, None)
    assert_represents(coefficients, P)
    coefficients.close()


@needs_linux
def test_shared_memory_is_freed_and_nothing_else_is_taken_for_it(tmp_path):
    memory = SharedMemory.create(8)
    handle, descriptor = pickle.dumps(memory), int(memory._path.rpartition("/")[2])
    pickle.loads(handle).array(0, (1,), np.dtype(float))[0] = 7
    assert memory.array(0, (1,), np.dtype(float))[0] == 7
    (tmp_path / "other").write_bytes(bytes(8))
    with open(tmp_path / "other", "r+b") as other:
        del memory
        assert not pickle.loads(handle).is_in_reach()
        os.dup2(other.fileno(), descriptor)  # as on a machine where the same numbers mean another file
        assert not pickle.loads(handle).is_in_reach()
        os.close(descriptor)


def test_a_system_without_shared_memory_sends_the_blocks(client, monkeypatch):
    monkeypatch.delattr(os, "memfd_create", raising=False)
    P = random_polynomial(9, 0)
    assert_represents(as_coefficients(P, client=client), P)


@needs_linux
def test_blocks_over_the_limit_on_file_sizes_are_sent(client):
    """As under `ulimit -f`, which counts shared memory as a file."""
    import resource

    P, limits = random_polynomial(70, fill=0.1), resource.getrlimit(resource.RLIMIT_FSIZE)
    coefficients = as_coefficients(P, client=client)
    resource.setrlimit(resource.RLIMIT_FSIZE, (512, limits[1]))
    try:
        assert_represents(coefficients, P)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    coefficients.close()


def test_fewer_rows_than_workers(client):
    assert_represents(as_coefficients([[3.0]], client=client), [[[3.0]]])


def test_rows_are_sent_once_shared_by_threads_and_freed_by_close(client):
    P = random_polynomial(70, fill=0.1)
    earlier = held_by_workers(client)  # Other tests' pieces stay until the garbage collector finds them.
    coefficients = as_coefficients(P, client=client)
    coefficients.multiply(np.ones((70, 1)))
    held = held_by_workers(client, earlier)
    assert len(set(held.values())) == 2
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: assert_represents(coefficients, P), range(3)))
    assert held_by_workers(client, earlier) == held
    coefficients.close()
    assert wait_until(lambda: not held_by_workers(client, earlier))


def test_the_client_reads_no_rows_of_a_store(client, tmp_path, monkeypatch):
    P = random_polynomial(70, 0, fill=0.1)
    store, K = to_disk(P, tmp_path), skew_part(P[0])
    monkeypatch.delattr(CsrFiles, "_read")
    image = as_coefficients(store, client=client).multiply(np.ones((70, 1)))
    np.testing.assert_allclose(image[:, 0], K.sum(axis=1) / np.linalg.norm(K), atol=1e-14)


def test_a_worker_reports_a_store_that_is_damaged_or_out_of_sight(client, tmp_path):
    coefficients = as_coefficients(to_disk(random_polynomial(70, 0), tmp_path / "store"), client=client)
    [data] = tmp_path.glob("store/*/K0.data")
    data.write_bytes(data.read_bytes()[::-1])
    with pytest.raises(InputError, match="checksum"):
        coefficients.multiply(np.ones((70, 1)))
    shutil.rmtree(tmp_path / "store")
    with pytest.raises(InputError, match="a worker cannot see"):
        coefficients.multiply(np.ones((70, 1)))
    coefficients.close()


def test_an_operator_stays_here_and_says_so(client):
    P = random_polynomial(9, 0)
    with pytest.warns(InputWarning, match="computed in this process"):
        assert_represents(as_coefficients(aslinearoperator(P[0]), client=client), P)


def test_something_else_than_a_client_is_refused():
    with pytest.raises(InputTypeError, match="not int"):
        as_coefficients(np.eye(2), client=2)


def test_a_closed_client_is_refused(client):
    closed = type(client)(client.cluster, set_as_default=False)
    closed.close()
    with pytest.raises(InputError, match="must be a running"):
        as_coefficients(np.eye(2), client=closed)
