"""Whole runs through the public functions."""

import dask.array as da
import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import sparse_gears as sg
from sparse_gears.polynomials import cluster
from sparse_gears.polynomials.intake import as_coefficients
from tests.polynomials.truth import norm, random_polynomial, skew_part

OPTIONS = {"rng": 0, "method": "gears", "n_starts": 1}

pytestmark = pytest.mark.usefixtures("small_store_blocks")


def pencil_with_a_hub(dtype):
    P = random_polynomial(80, 1, dtype, fill=0.05)
    P[:, 0] = 2 * random_polynomial(80, 1, dtype, seed=1)[:, 0]
    return P


def distance_at_rank_two(P):
    return np.sqrt(norm(P) ** 2 - 2 * np.linalg.norm(np.hstack(skew_part(P)), 2) ** 2)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("kind", ["memory", "disk", "operator", "mapped", "dask array", "cluster"])
def test_every_back_end_gives_the_known_distance(request, tmp_path, kind, dtype):
    P = pencil_with_a_hub(dtype)
    np.save(tmp_path / "P.npy", P)
    given = {
        "memory": lambda: [sp.csr_array(matrix) for matrix in P],
        "operator": lambda: [aslinearoperator(matrix) for matrix in P],
        "mapped": lambda: np.load(tmp_path / "P.npy", mmap_mode="r"),
        "dask array": lambda: da.from_array(P),
    }.get(kind, lambda: sg.to_disk(P, tmp_path / "store"))()
    client = request.getfixturevalue("client") if kind == "cluster" else None
    result = sg.nearest(given, 2, client=client, **OPTIONS)
    assert result.distance == pytest.approx(distance_at_rank_two(P), rel=1e-6)
    assert result.distance == pytest.approx(norm(P - result.polynomial.toarray()), rel=1e-10)


def test_a_worker_killed_between_sweeps_does_not_change_the_answer(doomed, tmp_path):
    store, killed = sg.to_disk(pencil_with_a_hub(float), tmp_path), []

    def kill_one(*_):
        if not killed:
            killed.append(min(doomed.cluster.workers.values(), key=lambda nanny: nanny.worker_address).pid)
            psutil.Process(killed[0]).kill()

    result = sg.nearest(store, 2, client=doomed, callback=kill_one, **OPTIONS)
    assert killed
    assert result.iterations > 1
    assert result.distance == pytest.approx(sg.nearest(store, 2, **OPTIONS).distance, rel=1e-12)


def test_rows_held_in_memory_are_sent_again_after_a_death_in_mid_product(doomed, tmp_path, monkeypatch):
    P, token = pencil_with_a_hub(complex), tmp_path / "token"
    token.touch()

    def dying_once(*arguments):
        from sparse_gears.polynomials.cluster import _multiply_share

        try:
            token.unlink()
        except FileNotFoundError:
            return _multiply_share(*arguments)
        psutil.Process().kill()

    monkeypatch.setattr(cluster, "_multiply_share", dying_once)
    product = as_coefficients(P, client=doomed).multiply(P[0, :, :2])
    np.testing.assert_allclose(
        product * norm(skew_part(P)), np.hstack(skew_part(P) @ P[0, :, :2]), atol=1e-12
    )
    assert not token.exists()
