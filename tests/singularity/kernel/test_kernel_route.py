"""Small problems, where every claim can be recomputed densely."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

from sparse_gears.core.state import State
from sparse_gears.gallery import convection, random_skew
from sparse_gears.runtime.errors import InputError
from sparse_gears.singularity.kernel import climb
from tests.singularity.kernel.driving import iterates, route_for, run


def distance(K, iterate):
    return iterate.misfit**0.5 * np.linalg.norm(K)


def check_densely(K, rank, iterate):
    K = np.array(K)
    S, scale = iterate.best.polynomial().toarray(), np.linalg.norm(K)
    blocks = np.hsplit(iterate.kernel, iterate.kernel_degree + 1)
    np.testing.assert_allclose(S, -S.transpose(0, 2, 1), atol=1e-14 * scale)
    assert np.linalg.norm(K - S) == pytest.approx(distance(K, iterate), rel=1e-10, abs=1e-14 * scale)
    assert blocks[0].shape == (K.shape[1], K.shape[1] - rank - 1)
    for point in 1, -0.6, np.exp(0.7j):
        value, kernel = (sum(point**k * c for k, c in enumerate(polynomial)) for polynomial in (S, blocks))
        assert np.linalg.svdvals(value)[rank] < 1e-11 * scale
        assert np.linalg.norm(value @ kernel) < 1e-12 * scale * np.linalg.norm(iterate.kernel)


def wedge(size, count, low, high):
    rng = np.random.default_rng(0)
    U, V = (rng.standard_normal((degree + 1, size, count)) for degree in (low, high))
    product = np.zeros((low + high + 1, size, size))
    for i, j in np.ndindex(len(U), len(V)):
        product[i + j] += U[i] @ V[j].T
    return product - product.transpose(0, 2, 1)


@pytest.mark.parametrize("field", ["real", "complex"])
@pytest.mark.parametrize(
    ("size", "degree", "rank"),
    [(4, 3, 2), (5, 1, 2), (8, 0, 4), (8, 2, 6), (9, 1, 6), (10, 1, 6), (12, 1, 2)],
)
def test_every_iterate_is_skew_of_the_rank_and_at_its_distance(size, degree, rank, field):
    K = random_skew(size, degree, field=field, rng=size)

    steps = iterates(K, rank, tol=1e-2)

    for iterate in steps:
        check_densely(K, rank, iterate)
        assert iterate.kernel.dtype == K[0].dtype
    assert np.all(np.diff([iterate.misfit for iterate in steps]) <= 0)
    assert [iterate.converged for iterate in steps] == [False] * (len(steps) - 1) + [True]


@pytest.mark.parametrize("field", ["real", "complex"])
def test_one_constant_vector_is_the_least_singular_vector_of_the_stack(field):
    K = random_skew(20, 2, field=field)

    (last,) = iterates(K, 18, max_degree=0)

    assert distance(K, last) == pytest.approx(2**0.5 * np.linalg.svdvals(np.vstack(K))[-1], rel=1e-12)
    assert np.linalg.norm(last.kernel) == pytest.approx(1)


@pytest.mark.parametrize(("size", "rank"), [(12, 8), (12, 4), (13, 10), (13, 6)])
@pytest.mark.parametrize("repeats", [1, 4])
def test_a_scalar_multiple_of_one_matrix_reaches_its_known_distance(size, rank, repeats):
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((size, 12)))[0]
    pairs = (
        1.0 + np.arange(6)[::-1] // repeats
    )  # equal values leave it to the term ‖XᵀKX‖² to pair the columns
    matrix = rotation @ np.kron(np.diag(pairs), [[0, 1], [-1, 0]]) @ rotation.T
    K = [3 * matrix, -4 * matrix]

    last = iterates(K, rank, max_degree=0, tol=1e-10)[-1]

    assert distance(K, last) == pytest.approx(5 * 2**0.5 * np.linalg.norm(pairs[rank // 2 :]), rel=1e-6)


def test_leaves_the_saddle_point_of_eigenvectors_that_do_not_pair_up():
    K = np.kron([[0, 1], [-1, 0]], np.diag([1.0, 1, 1, 1, 2, 2]))

    assert distance([K], iterates([K], 8, max_degree=0)[-1]) == pytest.approx(2, rel=1e-6)


def test_an_empty_row_does_not_stall_the_descent():
    K = np.array(random_skew(11, 1))
    padded = np.pad(K, [(0, 0), (0, 1), (0, 1)])

    inside, outside = (iterates(P, 6, max_degree=0)[-1] for P in (K, padded))

    assert outside.misfit == pytest.approx(inside.misfit, rel=1e-4)


def test_columns_that_are_dependent_as_polynomials_are_never_kept():
    K = np.pad(random_skew(8, 1), [(0, 0), (1, 0), (1, 0)])
    u, zero = np.eye(9)[0], np.zeros(9)
    start = np.column_stack([u, zero, zero, u])  # [u, λu] is in the kernel, but has rank 1

    (first, *_) = iterates(K, 6, start=start, max_degree=0)

    assert first.kernel_degree == 0
    check_densely(K, 6, first)


def test_several_columns_match_a_general_optimizer():
    K = np.array(random_skew(6, 1))

    def squared_distance(entries):
        complement = np.linalg.qr(entries.reshape(6, 3))[0]
        return np.sum(K**2) - np.sum((complement.T @ K @ complement) ** 2)

    starts = np.random.default_rng(0).standard_normal((3, 18))
    expected = min(scipy.optimize.minimize(squared_distance, start).fun for start in starts)

    assert distance(K, iterates(K, 2, max_degree=0)[-1]) ** 2 == pytest.approx(expected, rel=1e-6)


def test_raising_the_degree_pays_on_a_random_polynomial():
    K = random_skew(20, 1)

    lasts = [iterates(K, 18, max_degree=degree, tol=1e-2)[-1] for degree in (0, 1, 3)]

    assert [last.kernel_degree for last in lasts] == [0, 1, 3]
    assert lasts[0].misfit > 1.2 * lasts[1].misfit > 1.5 * lasts[2].misfit


@pytest.mark.parametrize(
    ("size", "count", "degrees", "kernel_degree"),
    [(10, 2, (1, 1), 0), (10, 4, (0, 1), 2), (8, 3, (1, 1), 3), (12, 4, (0, 1), 1)],
)
def test_input_of_low_rank_is_found_to_have_it(size, count, degrees, kernel_degree):
    K, rank = wedge(size, count, *degrees), 2 * count if kernel_degree else size - 2

    last = iterates(K, rank)[-1]

    assert last.misfit**0.5 < 1e-13
    assert (last.kernel_degree, last.converged) == (kernel_degree, True)
    check_densely(K, rank, last)


def test_a_minimal_index_that_the_stride_skips_is_found_in_a_higher_degree():
    def singular_pencil(index):
        upper = np.zeros((2, 2 * index + 1, 2 * index + 1))
        upper[:, :index, index:] = [np.eye(index, index + 1, shift) for shift in (0, 1)]
        return upper - upper.transpose(0, 2, 1)

    K = [scipy.linalg.block_diag(*pair) for pair in zip(singular_pencil(9), singular_pencil(12), strict=True)]

    last = iterates(K, 42, start=np.random.default_rng(0).standard_normal((44, 9)))[-1]  # from degree 8 to 10

    assert last.misfit**0.5 < 1e-12
    check_densely(K, 42, last)


def test_a_tiny_distance_keeps_its_digits():
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((8, 8)))[0]
    K = rotation @ np.kron(np.diag([1, 0.5, 1e-7, 1e-10]), [[0, 1], [-1, 0]]) @ rotation.T

    assert distance(K, iterates(K, 6)[-1]) == pytest.approx(2**0.5 * 1e-10, rel=1e-4)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_scale_of_the_input_only_scales_the_correction(scale):
    K = np.array(random_skew(8, 1))

    plain, scaled = (iterates(factor * K, 6, max_degree=0)[-1] for factor in (1, scale))

    np.testing.assert_allclose(
        scaled.best.polynomial().toarray() / scale, plain.best.polynomial().toarray(), atol=1e-12
    )


def test_a_complex_answer_for_real_input():
    K = random_skew(8, 1)

    last = iterates(K, 4, dtype=complex, tol=1e-4)[-1]

    assert last.kernel.dtype == complex
    check_densely(K, 4, last)


@pytest.mark.parametrize("degree", [0, 1])
def test_resumes_from_an_earlier_kernel(degree):
    K = random_skew(12, 1)
    earlier = iterates(K, 10, max_degree=degree)[-1]

    steps = iterates(K, 10, start=earlier.kernel, seed=1, tol=1e-4)

    assert steps[0].kernel_degree == degree
    assert steps[0].misfit == pytest.approx(earlier.misfit, rel=1e-12)
    assert steps[-1].misfit < 0.9 * earlier.misfit


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        (np.eye(8, 2), "shape"),
        (np.eye(7, 3), "shape"),
        (1j * np.eye(8, 3), "complex"),
        (np.ones((8, 3)), "independent"),
        (np.full((8, 3), np.nan), "finite"),
    ],
)
def test_refuses_a_start_that_does_not_fit(start, cause):
    route = route_for(random_skew(8, 1), "skew", 4)
    route.restore(State({}, {"kernel": start, "history": np.zeros((0, 8))}))

    with pytest.raises(InputError, match=cause):
        run(route)


def test_says_why_it_stopped(monkeypatch):
    monkeypatch.setattr(climb, "_PATIENCE", 0)
    unpaid = iterates(convection(20), 398, tol=1e-2)[-1]
    monkeypatch.setattr(climb, "RAISING_SECONDS", 0.05)
    cut_off = iterates(random_skew(30, 1), 28, tol=1e-3)[-1]

    assert unpaid.converged
    assert "did not pay" in unpaid.note
    assert not cut_off.converged
    assert "budget" in cut_off.note


def test_threads_with_one_seed_agree():
    K = random_skew(10, 1)

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: iterates(K, 8, tol=1e-4)[-1], range(2))

    np.testing.assert_array_equal(first.kernel, second.kernel)


def test_a_small_problem_does_not_load_multigrid(monkeypatch):
    monkeypatch.setitem(sys.modules, "sparse_gears.linalg.multigrid", None)  # importing it now fails

    assert iterates(convection(10), 98, max_degree=0)[-1].converged
