"""Starts and splits on inputs whose minimum is known, or was planted."""

import numpy as np
import pytest
import scipy.sparse as sp
from dense_truth import FIELDS, gaussian, low_rank
from scipy.sparse.linalg import aslinearoperator

import sparse_gears as sg


def captured(result):
    return result.skew_norm**2 - result.skew_distance**2


def row_squares(P):
    """Descending."""
    return np.sort(sum(matrix.multiply(matrix.conj()).sum(axis=1).real for matrix in P))[::-1]


def beside(P, Q):
    return [sp.block_diag(pair, format="csr") for pair in zip(P, Q, strict=True)]


def spread_out(split, degree, square):
    """A sparse u∧v of that squared norm on 240 rows, with each coefficient of u and v on its own rows."""
    vectors = np.kron(np.eye(degree + 2), np.ones(240 // (degree + 2)))
    u, v = vectors[: split + 1], vectors[split + 1 :]
    S = np.zeros((degree + 1, 240, 240))
    for i, j in np.ndindex(len(u), len(v)):
        S[i + j] += np.outer(u[i], v[j]) - np.outer(v[j], u[i])
    return [sp.csr_array(matrix) for matrix in S * np.sqrt(square) / np.linalg.norm(S)]


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("scale", [1, 1e200])
def test_the_heaviest_rows_lead_to_the_same_minimum_in_fewer_passes(field, scale):
    rng = np.random.default_rng(0)
    phases = sp.diags_array(np.sign(gaussian(rng, field, 6000)))
    P = [scale * phases @ matrix @ phases for matrix in sg.gallery.hub_graph(6000, 1)]
    results = [sg.nearest(P, 8, start=start, n_starts=1) for start in ("spectral", "random")]
    shares = [1 - (result.skew_distance / result.skew_norm) ** 2 for result in results]
    assert shares[0] == pytest.approx(shares[1], rel=1e-6)
    assert results[0].iterations < 0.7 * results[1].iterations


@pytest.mark.parametrize("back_end", ["dense", "operator", "store"])
def test_every_back_end_starts_a_hub_graph(back_end, tmp_path):
    P = sg.gallery.hub_graph(600, 1)
    if back_end == "store":
        given = sg.to_disk(P, tmp_path / "store")
    else:
        given = [matrix.toarray() if back_end == "dense" else aslinearoperator(matrix) for matrix in P]
    result, in_memory = sg.nearest(given, 4), sg.nearest(P, 4)
    assert captured(result) == pytest.approx(captured(in_memory), rel=1e-6)
    if back_end != "operator":
        assert result.history[0].distance == pytest.approx(in_memory.history[0].distance, rel=1e-9)


def test_a_stronger_part_on_light_rows_is_not_missed():
    hubs = sg.gallery.hub_graph(5000, 1)
    square = 1.1 * captured(sg.nearest(hubs, 2))
    P = beside(hubs, spread_out(0, 1, square))
    assert row_squares(spread_out(0, 1, square))[0] < row_squares(hubs)[20]
    assert captured(sg.nearest(P, 2)) == pytest.approx(square, rel=1e-5)


@pytest.mark.parametrize(("split", "degree"), [(1, 2), (1, 4), (2, 4)])
def test_a_part_that_only_a_higher_split_shows_replaces_the_lightest_hub(split, degree):
    """A constant U captures at most half of that part, and so prefers the hubs."""
    hubs = sg.gallery.hub_graph(3000, degree)
    one, two = (captured(sg.nearest(hubs, rank, method="gears-svd")) for rank in (2, 4))
    P = beside(hubs, spread_out(split, degree, 1.4 * (two - one)))
    assert captured(sg.nearest(P, 4, method="gears-svd")) == pytest.approx(two, rel=1e-6)
    assert captured(sg.nearest(P, 4)) > (1 - 1e-4) * (one + 1.4 * (two - one))


def test_without_hubs_the_papers_split_has_a_better_minimum_elsewhere():
    rng = np.random.default_rng(0)
    edges = [
        sp.random_array((600, 600), density=5 / 600, rng=rng, data_sampler=rng.standard_normal)
        for _ in range(3)
    ]
    P = [matrix - matrix.T for matrix in edges]
    result, constant = (
        sg.nearest(P, 6, method=method, n_starts=1, tol=1e-5) for method in ("auto", "gears-svd")
    )
    assert captured(result) > 1.01 * captured(constant)


def test_the_passes_do_not_grow_with_the_degree_of_a_hub_graph():
    steps = []
    P = sg.gallery.hub_graph(500, 16)
    result = sg.nearest(P, 4, callback=steps.append)
    assert sum(step.passes for step in steps) < 60
    assert captured(result) > (1 - 1e-6) * captured(sg.nearest(P, 4, method="gears-svd"))


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("noise", [1e-2, 1e-6, 0])
@pytest.mark.parametrize("spread", [1, 1e4])
def test_a_misfit_that_cancellation_hides_is_still_reached(field, noise, spread):
    rng = np.random.default_rng(2)
    planted = sum(weight * low_rank(rng, field, 40, (0,), 1) for weight in np.geomspace(1, 1 / spread, 6))
    change = noise * np.array(sg.gallery.random_skew(40, 1, rng=3)) / spread
    result = sg.nearest(planted + change, 12)
    error = np.linalg.norm(planted + change - result.polynomial.toarray())
    assert error <= np.linalg.norm(change) + 1e-13 * np.linalg.norm(planted)
