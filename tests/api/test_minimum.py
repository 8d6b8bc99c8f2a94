"""The default solve against closed forms, exact inputs and its own invariances."""

import numpy as np
import pytest
import scipy.sparse as sp
from dense_truth import (
    FIELDS,
    assert_honest,
    gaussian,
    low_rank,
    skew,
    sparse_polynomial,
    with_singular_pairs,
)

import sparse_gears as sg
from scaling_studies.baselines import paper_gears

SPECTRA = {
    "spread": [9, 7, 5, 3, 2, 1],
    "repeated": [2, 2, 2, 2, 1, 1],
    "clustered": 1 + 1e-3 * np.arange(6, 0, -1),
    "graded": 10.0 ** -np.arange(0, 18, 3),
}


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize(("m", "p"), [(12, [1]), (13, [0, 2, -1]), (20, [1, 0, 1, 3]), (320, [1, 0, 1])])
def test_scalar_polynomial_times_a_matrix(field, spectrum, m, p):
    values = np.array(SPECTRA[spectrum], float)
    P = np.multiply.outer(p, with_singular_pairs(np.random.default_rng(m), field, m, values))
    result = sg.nearest(P, 6)
    exact = np.linalg.norm(p) * 2**0.5 * np.linalg.norm(values[3:])
    assert result.skew_distance == pytest.approx(exact, rel=1e-6, abs=1e-14)
    assert result.converged
    assert_honest(P, result)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("method", ["auto", "gears", "gears-svd"])
@pytest.mark.parametrize("m", [9, 400])
def test_pencil_at_rank_two(field, method, m):
    P = sparse_polynomial(np.random.default_rng(m), field, m, 1)
    K = skew(P)
    result = sg.nearest(P, 2, method=method, structure="skew")
    captured = np.linalg.norm(K) ** 2 - result.skew_distance**2
    assert captured == pytest.approx(2 * np.linalg.norm(np.hstack(K), 2) ** 2, rel=1e-6)
    assert_honest(P, result)


@pytest.mark.parametrize(("m", "field"), [(15, "real"), (15, "complex"), (310, "alternating")])
@pytest.mark.parametrize(
    ("degree", "split"),
    [
        (1, (0, 0)),
        (2, (0, 0)),
        (2, (1, 1)),
        (2, (0, 1, 1)),
        (3, (1, 1)),
        (3, (0, 1)),
        (4, (1, 1)),
        (4, (0, 1, 2)),
    ],
)
def test_exactly_low_rank_input_of_any_split_is_recovered(field, m, degree, split):
    field = FIELDS[sum(split) % 2] if field == "alternating" else field  # tall cases are slow
    P = low_rank(np.random.default_rng([m, degree]), field, m, split, degree)
    result = sg.nearest(P, 2 * len(split))
    assert result.skew_distance < 1e-11 * np.linalg.norm(P)
    assert result.converged
    assert_honest(P, result)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize(("degree", "split"), [(1, (0, 0, 0, 0)), (2, (0, 1, 1)), (4, (2, 0, 1, 2))])
def test_graded_columns_of_mixed_splits_are_recovered(field, degree, split):
    rng = np.random.default_rng(degree)
    P = sum(100.0**-j * low_rank(rng, field, 14, (low,), degree) for j, low in enumerate(split))
    result = sg.nearest(P, 2 * len(split))
    assert result.skew_distance < 1e-11 * np.linalg.norm(P)
    assert_honest(P, result)


@pytest.mark.parametrize("m", [14, 310])
@pytest.mark.parametrize("degree", [0, 1, 2])
def test_rank_above_that_of_the_input(m, degree):
    P = low_rank(np.random.default_rng(1), "real", m, (degree // 2,), degree)
    result = sg.nearest(P, 6)
    assert result.skew_distance < 1e-11 * np.linalg.norm(P)
    assert_honest(P, result)


@pytest.mark.parametrize("seed", [0, 1, 2, 7])
def test_invariances(seed):
    rng, field = np.random.default_rng(seed), FIELDS[seed % 2]
    m, degree = rng.integers(4, 9), 1 + seed % 4
    rank = 2 * rng.integers(1, m // 2)
    P, Q = gaussian(rng, field, degree + 1, m, m), np.linalg.qr(gaussian(rng, field, m, m))[0]
    result = sg.nearest(P, rank, structure="skew")
    assert_honest(P, result)
    assert sg.lower_bound(P, rank, structure="skew") <= result.distance
    alternating = (-1) ** np.arange(degree + 1)[:, None, None]
    for scale, other in (1, Q @ P @ Q.T), (1, P[::-1]), (1, alternating * P), (1e-200, P), (1e150, P):
        changed = sg.nearest(scale * other, rank, rng=seed, structure="skew")
        assert changed.skew_distance / scale == pytest.approx(result.skew_distance, rel=2e-6)
        assert changed.distance / scale == pytest.approx(result.distance, rel=2e-6)


def test_a_dominant_symmetric_part_does_not_stop_the_run():
    K = np.array(sg.gallery.random_skew(8, 2))
    assert sg.nearest(K + 1e6, 6, structure="skew").skew_distance == pytest.approx(
        sg.nearest(K, 6).skew_distance, rel=1e-6
    )


def test_every_start_passes_the_poles_to_the_same_minimum():
    P = sg.gallery.random_skew(30, 2)
    results = [sg.nearest(P, 28, method="gears", start="random", n_starts=1, rng=seed) for seed in range(4)]
    assert np.ptp([result.distance for result in results]) < 1e-5 * results[0].distance
    assert_honest(P, results[0])


@pytest.mark.parametrize("field", FIELDS)
def test_default_is_no_worse_than_the_papers_algorithm_run_long(field):
    P = sg.gallery.random_skew(6, 2, field=field)
    reference = min(paper_gears(P, 4, tol=1e-7, seed=seed).distance for seed in range(3))
    assert sg.nearest(P, 4).distance <= reference * (1 + 1e-7)


def test_auto_is_no_worse_than_either_split_on_a_hub_graph():
    P = sg.gallery.hub_graph(2000, 2)
    papers_split = sg.nearest(P, 6, method="gears")
    result = sg.nearest(P, 6)
    assert result.converged
    assert result.distance <= sg.nearest(P, 6, method="gears-svd").distance * (1 + 1e-7)
    assert result.distance <= papers_split.distance * (1 + 1e-5)  # a minimum may lie just beside the pole


def test_a_larger_square_problem_is_recovered_to_rounding():
    P = low_rank(np.random.default_rng(0), "complex", 110, (0,) * 18, 1)
    result = sg.nearest(P, 36)
    assert "quasi-newton" in {step.kind for step in result.history}
    assert result.skew_distance < 1e-11 * np.linalg.norm(P)
    assert_honest(P, result)


def test_factors_are_balanced():
    result = sg.nearest(sg.gallery.random_skew(16, 3), 14, method="gears")
    assert np.linalg.norm(result.U) == pytest.approx(np.linalg.norm(result.V), rel=1e-8)
    assert np.linalg.norm(result.U) ** 2 < 20 * result.skew_norm


def test_empty_rows_change_nothing():
    small = sg.gallery.random_skew(10, 2)
    place = sp.csr_array((np.ones(10), (np.arange(10) * 20 + 3, np.arange(10))), shape=(200, 10))
    P = [place @ sp.csr_array(c) @ place.T for c in small]
    result = sg.nearest(P, 4)
    assert result.distance == pytest.approx(sg.nearest(small, 4).distance, rel=1e-6)
    assert_honest(P, result)
    assert sg.nearest(P, 6, start=result).distance < result.distance
    assert sg.nearest(P, 20).distance < 1e-11
