"""The general structure at any rank: S = LRᵀ, for square and rectangular P."""

import gc
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from dense_truth import FIELDS, dense, gaussian
from scipy.sparse.linalg import aslinearoperator

import sparse_gears as sg
from sparse_gears.polynomials.intake import as_coefficients

CUT_OFF = pytest.mark.filterwarnings("ignore::sparse_gears.ConvergenceWarning")


def product(L, R):
    S = np.zeros((len(L) + len(R) - 1, L.shape[1], R.shape[1]), np.result_type(L, R))
    for i, j in np.ndindex(len(L), len(R)):
        S[i + j] += L[i] @ R[j].T
    return S


def planted(rng, field, p, q, degrees, degree):
    """Of rank len(degrees), with columns of those degrees in L."""
    return sum(
        product(gaussian(rng, field, a + 1, p, 1), gaussian(rng, field, degree - a + 1, q, 1))
        for a in degrees
    )


def hubs(rng, field, p, q, degree):
    """Sparse, with a few very full rows and columns."""
    places = [
        ((p * rng.random(4 * p) ** 3).astype(int), (q * rng.random(4 * p) ** 2).astype(int))
        for _ in range(degree + 1)
    ]
    return [sp.csr_array((gaussian(rng, field, 4 * p), place), shape=(p, q)) for place in places]


def assert_honest(P, result, weights=None):
    """S is the product of factors of the promised width, at the reported distance."""
    P, S = dense(P), product(result.L, result.R)
    floor = 1e-12 * np.linalg.norm(P)
    assert result.L.shape[2] == result.R.shape[2] <= result.rank
    assert not S[len(P) :].any()
    np.testing.assert_allclose(result.polynomial.toarray(), S[: len(P)], atol=floor)
    weights = np.ones(len(P)) if weights is None else np.array(weights)
    distance = np.linalg.norm(weights * np.linalg.norm(P - S[: len(P)], axis=(1, 2)))
    assert result.distance == pytest.approx(distance, rel=1e-8, abs=floor * weights.max())


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize(
    ("p", "q", "rank"), [(12, 7, 3), (7, 12, 6), (9, 9, 1), (6, 4, 4), (5, 3, 0), (700, 9, 4)]
)
def test_a_constant_matrix_gets_its_truncated_svd(field, p, q, rank):
    A = gaussian(np.random.default_rng(0), field, p, q)
    result = sg.nearest([A], rank)
    left, values, right = np.linalg.svd(A, full_matrices=False)
    assert (result.structure, result.shape, result.converged) == ("general", (p, q), True)
    assert result.distance == pytest.approx(np.linalg.norm(values[rank:]), abs=1e-9)
    np.testing.assert_allclose(
        result.polynomial.toarray()[0], left[:, :rank] * values[:rank] @ right[:rank], atol=1e-7
    )


def test_a_chain_gets_its_leading_singular_values():
    m = 1000
    A = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(m, m))
    values = 2 - 2 * np.cos(np.pi * np.arange(1, m + 1) / (m + 1))
    result = sg.nearest([A], 3)
    assert result.skew_norm**2 - result.distance**2 == pytest.approx(np.sum(values[-3:] ** 2), rel=1e-6)


@pytest.mark.parametrize("degrees", [(0, 0), (0, 1), (1, 1), (1, 2), (2, 2), (0, 2), (0, 1, 2)])
@pytest.mark.parametrize(("field", "p", "q"), [("real", 9, 7), ("complex", 320, 20)])
def test_planted_factors_are_found_in_every_split(field, degrees, p, q):
    P = planted(np.random.default_rng(1), field, p, q, degrees, 2)
    result = sg.nearest(P, len(degrees))
    assert result.distance < 1e-9 * np.linalg.norm(P)
    assert result.L.dtype == P.dtype
    assert_honest(P, result)


def best_right_factor(P, L, degree, weights):
    """By dense least squares on the block-Toeplitz matrix of L."""
    _, p, r = L.shape
    T = np.zeros((len(P), p, degree + 1, r), complex)
    for i, j in np.ndindex(len(L), degree + 1):
        T[i + j, :, j] = weights[i + j] * L[i]
    B = (weights[:, None, None] * P).reshape(len(P) * p, -1)
    return np.linalg.lstsq(T.reshape(len(B), -1), B)[0].reshape(degree + 1, r, -1).mT


@CUT_OFF
@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("p", [8, 600])
@pytest.mark.parametrize("weights", [[1, 1, 1, 1], [3, 0.5, 7, 20]])
def test_a_sweep_is_two_dense_least_squares_solutions(field, p, weights):
    rng = np.random.default_rng(2)
    P, start = gaussian(rng, field, 4, p, 6), gaussian(rng, field, 2, p, 2)
    R = best_right_factor(P, start, 2, np.array(weights))
    L = best_right_factor(P.mT, R, 1, np.array(weights))
    result = sg.nearest(P, 2, weights=weights, start=start, max_iter=1)
    np.testing.assert_allclose(result.polynomial.toarray(), product(L, R), atol=1e-11)
    assert_honest(P, result, weights)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("is_sparse", [False, True])
def test_the_transpose_has_the_transposed_answer(field, is_sparse):
    rng = np.random.default_rng(3)
    P = hubs(rng, field, 400, 320, 1) if is_sparse else list(gaussian(rng, field, 2, 9, 6))
    result, other = sg.nearest(P, 3, tol=1e-10), sg.nearest([matrix.T for matrix in P], 3, tol=1e-10)
    assert other.distance == pytest.approx(result.distance, rel=1e-8)
    np.testing.assert_allclose(other.polynomial.toarray().mT, result.polynomial.toarray(), atol=1e-3)
    assert_honest(P, result)


def test_weights_that_undo_a_unit_of_lambda_give_the_same_distance():
    P, units = gaussian(np.random.default_rng(4), "real", 3, 7, 5), 1e9 ** np.arange(3)
    result = sg.nearest(P * units[:, None, None], 2, weights=1 / units, n_starts=1)
    assert result.distance == pytest.approx(sg.nearest(P, 2, n_starts=1).distance, rel=1e-7)


def test_a_strong_part_on_light_rows_and_columns_is_found_beside_hubs():
    rng = np.random.default_rng(5)
    P = dense(hubs(rng, "real", 500, 320, 1))
    spread = planted(rng, "real", 500, 320, [1], 1)
    P += 14 / np.linalg.norm(spread) * spread
    captured = np.sum(P**2) - sg.nearest(P, 2).distance ** 2
    stacked = np.linalg.svdvals(np.vstack(P))[:2]
    assert captured >= (1 - 1e-6) * np.sum(stacked**2)


def test_full_rows_and_full_columns_get_the_extreme_degrees():
    """P₀ + λ²P₁ is as near as the pencil P₀ + λP₁, with degrees 0 and 2 that no family holds together."""
    first, last = hubs(np.random.default_rng(7), "real", 800, 400, 1)
    pencil, result = sg.nearest([first, last], 3), sg.nearest([first, 0 * first, last], 3)
    assert len(pencil.L) == len(pencil.R) == 2
    assert result.distance <= (1 + 1e-7) * pencil.distance


def test_the_highest_singular_rank_is_the_distance_to_singularity():
    rng = np.random.default_rng(6)
    for P in gaussian(rng, "real", 2, 4, 4), gaussian(rng, "real", 2, 6, 4):
        result = sg.distance_to_singularity(P, n_starts=2)
        assert (result.rank, result.distance) == (3, sg.nearest(P, 3, n_starts=2).distance)
        np.testing.assert_allclose(result.perturbation.toarray(), result.polynomial.toarray() - P, atol=1e-12)


def test_an_operator_and_empty_lines_change_nothing():
    P = hubs(np.random.default_rng(7), "real", 800, 400, 1)
    padded = [sp.block_diag([sp.csr_array((2000, 900)), matrix], "csr") for matrix in P]
    distance = sg.nearest(P, 3).distance
    assert sg.nearest(list(map(aslinearoperator, P)), 3).distance == pytest.approx(distance, rel=1e-7)
    result = sg.nearest(padded, 3)
    assert result.distance == pytest.approx(distance, rel=1e-7)
    assert not result.L[:, :2000].any()
    assert not result.R[:, :900].any()


@CUT_OFF
@pytest.mark.parametrize("p", [9, 400])
def test_a_solve_that_is_cut_off_resumes_and_is_saved(tmp_path, p):
    P, options = gaussian(np.random.default_rng(8), "complex", 3, p, 7), {"weights": [1, 4, 2], "n_starts": 1}
    first = sg.nearest(
        P, 2, checkpoint=tmp_path / "state.npz", callback=lambda step: step.iteration == 2, **options
    )
    assert first.stopped_by == "callback"
    assert_honest(P, first, options["weights"])
    result = sg.nearest(P, 2, checkpoint=tmp_path / "state.npz", **options)
    assert result.converged
    assert result.distance == pytest.approx(sg.nearest(P, 2, **options).distance, rel=1e-2)
    for name in "result.npz", "result.mat":
        result.save(tmp_path / name)
        loaded = sg.load_result(tmp_path / name)
        assert loaded.to_dict() == result.to_dict()
        assert np.array_equal(loaded.L, result.L)
        assert np.array_equal(loaded.R, result.R)
    again = sg.nearest(P, 2, start=loaded, weights=options["weights"])
    assert again.history[0].distance <= (1 + 1e-12) * result.distance


@CUT_OFF
def test_without_time_the_heaviest_rows_are_the_answer():
    P = gaussian(np.random.default_rng(9), "real", 3, 9, 7)
    result = sg.nearest(P, 4, weights=[1, 3, 2], time_limit=0)
    squares = np.sort([1, 9, 4] @ np.sum(P**2, axis=2))
    assert result.distance == pytest.approx(np.sqrt(squares[:5].sum()))
    assert_honest(P, result, [1, 3, 2])


@pytest.mark.parametrize("p", [8, 500])
def test_a_curve_has_every_rank(p):
    P = planted(np.random.default_rng(10), "real", p, 5, [0, 1, 1], 1)
    curve = sg.distance_curve(P, [1, 2, 3, 9], n_starts=1)
    assert [result.rank for result in curve] == [1, 2, 3, 5]
    assert curve[0].distance > curve[1].distance > 1e-3 > 1e-9 > curve[2].distance
    for result in curve:
        assert_honest(P, result)


@pytest.mark.parametrize("shape", [(6000, 2500), (2500, 6000)])
def test_less_memory_gives_the_same_answer_within_the_limit(shape):
    K = as_coefficients(hubs(np.random.default_rng(11), "real", *shape, 1), structure="general")
    free = sg.nearest(K, 2)
    for limit in 4_000_000, 2_000_000:
        tracemalloc.start()
        result = sg.nearest(K, 2, memory_limit=limit, threads=1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < limit
        assert result.distance == pytest.approx(free.distance, rel=1e-6)
    with pytest.raises(sg.MemoryLimitError, match="lower the rank"):
        sg.nearest(K, 2, memory_limit=500_000)


def test_a_solve_leaves_nothing_large_for_the_garbage_collector():
    P = hubs(np.random.default_rng(11), "real", 6000, 2500, 1)
    sg.nearest(P, 2)  # loads the compiled code
    gc.disable()
    tracemalloc.start()
    sg.nearest(P, 2)
    left, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    gc.enable()
    assert left < peak / 20


@pytest.mark.parametrize(
    ("keywords", "named"),
    [
        ({"method": "gears"}, "method='gears' is for structure='skew'"),
        ({"method": "newton"}, "method='newton' is for rank m − 1"),
        ({"solver": "lsqr"}, "solver is for the inner solver"),
        ({"max_kernel_degree": 1}, "max_kernel_degree is for the kernel route"),
        ({"weights": "entrywise"}, "distance_to_singularity"),
        ({"weights": "relative"}, "pass a list of weights"),
        ({"start": (np.ones((5, 1)), np.ones((5, 1)))}, r"\(n, 5, r\) and \(n, 4, r\)"),
        ({"structure": "skew"}, "square"),
    ],
)
def test_what_does_not_combine_is_refused_by_name(keywords, named):
    P = [np.ones((5, 4)), np.zeros((5, 4)), np.eye(5, 4)]
    with pytest.raises(sg.InputError, match=named):
        sg.nearest(P, 2, **{"structure": "general", **keywords})


@pytest.mark.parametrize("keywords", [{"pattern": True}, {"fixed": 0}, {"structure": "symmetric"}])
def test_a_rectangular_polynomial_has_only_the_plain_distance_to_singularity(keywords):
    with pytest.raises(sg.InputError, match=next(iter(keywords))):
        sg.distance_to_singularity([np.ones((5, 4)), np.eye(5, 4)], **keywords)
