"""Skew kernels of any width and degree, against closed forms and dense arithmetic."""

import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp
from dense_truth import FIELDS

import sparse_gears as sg
from sparse_gears.gallery import convection, random_skew
from tests.singularity.kernel.solving import solved


def wedge(size, count, low, high):
    rng = np.random.default_rng(0)
    U, V = (rng.standard_normal((degree + 1, size, count)) for degree in (low, high))
    product = np.zeros((low + high + 1, size, size))
    for i, j in np.ndindex(len(U), len(V)):
        product[i + j] += U[i] @ V[j].T
    return product - product.transpose(0, 2, 1)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize(
    ("size", "degree", "rank"),
    [(4, 3, 2), (5, 1, 2), (8, 0, 4), (8, 2, 6), (9, 1, 6), (10, 1, 6), (12, 1, 2)],
)
def test_the_answer_is_skew_of_the_rank_and_at_its_distance(size, degree, rank, field):
    K = random_skew(size, degree, field=field, rng=size)

    result = solved(K, "skew", rank, tol=1e-2, max_kernel_degree=2)

    assert result.kernel.dtype == K[0].dtype
    assert np.all(np.diff([step.distance for step in result.history]) <= 0)
    assert result.converged


@pytest.mark.parametrize(("size", "rank"), [(12, 8), (12, 4), (13, 10), (13, 6)])
@pytest.mark.parametrize("repeats", [1, 4])
def test_a_scalar_multiple_of_one_matrix_reaches_its_known_distance(size, rank, repeats):
    """Equal singular values leave it to the term ‖XᵀKX‖² to pair the columns."""
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((size, 12)))[0]
    pairs = 1.0 + np.arange(6)[::-1] // repeats
    matrix = rotation @ np.kron(np.diag(pairs), [[0, 1], [-1, 0]]) @ rotation.T

    result = solved([3 * matrix, -4 * matrix], "skew", rank, max_kernel_degree=0, tol=1e-10)

    assert result.distance == pytest.approx(5 * 2**0.5 * np.linalg.norm(pairs[rank // 2 :]), rel=1e-6)


def test_leaves_the_saddle_point_of_eigenvectors_that_do_not_pair_up():
    K = np.kron([[0, 1], [-1, 0]], np.diag([1.0, 1, 1, 1, 2, 2]))
    assert solved([K], "skew", 8).distance == pytest.approx(2, rel=1e-6)


def test_an_empty_row_does_not_stall_the_descent():
    K = np.array(random_skew(11, 1))
    inside, outside = (
        solved(P, "skew", 6, max_kernel_degree=0) for P in (K, np.pad(K, [(0, 0), (0, 1), (0, 1)]))
    )
    assert outside.distance == pytest.approx(inside.distance, rel=1e-4)


def test_several_columns_match_a_general_optimizer():
    K = np.array(random_skew(6, 1))

    def squared_distance(entries):
        complement = np.linalg.qr(entries.reshape(6, 3))[0]
        return np.sum(K**2) - np.sum((complement.T @ K @ complement) ** 2)

    starts = np.random.default_rng(0).standard_normal((3, 18))
    expected = min(scipy.optimize.minimize(squared_distance, start).fun for start in starts)

    assert solved(K, "skew", 2, max_kernel_degree=0).distance ** 2 == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("side", "columns", "field"), [(18, 3, "real"), (19, 2, "complex")])
def test_several_columns_of_a_large_matrix_reach_its_known_distance(side, columns, field):
    across, along = convection(side)
    matrix = across + 0.3 * along
    tail = np.linalg.svdvals(matrix.toarray())[-columns - 1 :]

    result = solved([matrix], "skew", side**2 - columns - 1, field=field, tol=1e-9)

    assert result.distance == pytest.approx(np.linalg.norm(tail), rel=1e-5)
    np.testing.assert_allclose(result.kernel.conj().T @ result.kernel, np.eye(columns), atol=1e-14)


def test_raising_the_degree_gains_on_a_random_polynomial():
    results = [solved(random_skew(20, 1), "skew", max_kernel_degree=degree, tol=1e-2) for degree in (0, 1, 3)]

    assert [result.kernel_degree for result in results] == [0, 1, 3]
    assert results[0].distance > 1.1 * results[1].distance > 1.22 * results[2].distance


def test_weights_hold_at_any_degree():
    K, weights = np.array(random_skew(8, 2)), np.array([1, 20, 0.3])
    nearest = sg.distance_to_singularity(K, weights=weights, method="newton", n_starts=10).distance
    least_value = np.linalg.svdvals(np.vstack(K * weights[:, None, None]))[-1]

    constant, raised = (solved(K, "skew", weights=weights, max_kernel_degree=degree) for degree in (0, None))

    assert constant.distance == pytest.approx(2**0.5 * least_value, rel=1e-12)
    assert raised.distance == pytest.approx(nearest, rel=0.05)


@pytest.mark.parametrize(
    ("size", "count", "degrees", "kernel_degree"),
    [(10, 2, (1, 1), 0), (10, 4, (0, 1), 2), (8, 3, (1, 1), 3), (12, 4, (0, 1), 1)],
)
def test_input_of_low_rank_is_found_to_have_it(size, count, degrees, kernel_degree):
    K = wedge(size, count, *degrees)

    result = solved(K, "skew", 2 * count if kernel_degree else size - 2)

    assert result.distance < 1e-12 * np.linalg.norm(K)
    assert (result.kernel_degree, result.converged) == (kernel_degree, True)


def test_a_minimal_index_that_the_continuation_skips_is_found_in_a_higher_degree():
    def singular_pencil(index):
        upper = np.zeros((2, 2 * index + 1, 2 * index + 1))
        upper[:, :index, index:] = [np.eye(index, index + 1, shift) for shift in (0, 1)]
        return upper - upper.transpose(0, 2, 1)

    K = [scipy.linalg.block_diag(*pair) for pair in zip(singular_pencil(9), singular_pencil(12), strict=True)]
    result = sg.distance_to_singularity(K, method="kernel", tol=1e-2)

    assert result.kernel_degree == 10
    assert result.distance < 1e-11


def test_a_sparse_kernel_of_degree_one_is_found_beside_a_mesh():
    block = np.zeros((2, 3, 3))  # Its kernel is (λ, −1, 0).
    block[0, 0, 2] = block[1, 1, 2] = 1
    parts = zip(block - block.mT, convection(18), strict=True)

    result = solved([sp.block_diag([odd, mesh, odd], "csr") for odd, mesh in parts], "skew")

    assert result.kernel_degree == 1
    assert result.distance < 1e-12


def test_a_tiny_distance_keeps_its_digits():
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((8, 8)))[0]
    K = rotation @ np.kron(np.diag([1, 0.5, 1e-7, 1e-10]), [[0, 1], [-1, 0]]) @ rotation.T
    assert solved([(K - K.T) / 2], "skew").distance == pytest.approx(2**0.5 * 1e-10, rel=1e-4)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_scale_of_the_input_only_scales_the_answer(scale):
    K = np.array(random_skew(8, 1))
    plain, scaled = (sg.nearest(factor * K, 6, method="kernel", max_kernel_degree=0) for factor in (1, scale))
    np.testing.assert_allclose(scaled.polynomial.toarray() / scale, plain.polynomial.toarray(), atol=1e-12)


def test_a_complex_answer_for_real_input():
    assert solved(random_skew(8, 1), "skew", 4, field="complex", tol=1e-4).kernel.dtype == complex


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("weights", [None, [0.5, 2]])
def test_goes_on_from_an_earlier_kernel(degree, weights):
    K = random_skew(12, 1)
    earlier = solved(K, "skew", max_kernel_degree=degree, weights=weights)

    result = solved(K, "skew", start=earlier, rng=1, tol=1e-4, weights=weights)

    assert result.history[0].distance == pytest.approx(earlier.distance, rel=1e-10)
    assert result.distance < 0.99 * earlier.distance


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        (np.eye(8, 2), "shape"),
        (np.ones((8, 3)), "independent"),
        (np.full((8, 3), np.nan), "finite"),
        (np.eye(8)[:, [0, 1, 7, 7, 7, 0]] * [1, 1, 0, 0, 0, 1], "independent"),  # [u, v, λu]
    ],
)
def test_refuses_a_start_that_does_not_fit(kernel, cause):
    K = random_skew(8, 1)
    start = replace(solved(K, "skew", 4, max_kernel_degree=0), kernel=kernel)
    with pytest.raises(sg.InputError, match=cause):
        solved(K, "skew", 4, start=start)


def test_max_iter_limits_the_steps_and_is_named():
    with pytest.warns(sg.ConvergenceWarning, match="max_iter = 2"):
        result = solved(random_skew(12, 1), "skew", max_iter=2)
    assert (result.iterations, result.converged) == (2, False)


def test_threads_with_one_seed_agree():
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: solved(random_skew(10, 1), "skew", tol=1e-4), range(2))
    np.testing.assert_array_equal(first.kernel, second.kernel)


def test_a_small_problem_does_not_load_multigrid(monkeypatch):
    monkeypatch.setitem(sys.modules, "sparse_gears.linalg.multigrid", None)  # Importing it now fails.
    assert solved(convection(10), "skew", max_kernel_degree=0).converged
