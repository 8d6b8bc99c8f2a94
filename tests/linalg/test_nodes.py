"""The jitted loops that work on many nodes at once, against dense solves."""

import numpy as np
import pytest
from dense_truth import FIELDS, gaussian

from sparse_gears.linalg.inverse_iteration import iterate_at_nodes
from sparse_gears.linalg.lanes import LANES, in_lanes
from sparse_gears.linalg.products import times
from sparse_gears.linalg.shifted_hessenberg import solve_shifted


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize(("size", "count"), [(1, 1), (7, 3), (48, 8), (49, 9), (130, 70)])
def test_shifted_solves_are_backward_stable(field, size, count):
    rng = np.random.default_rng(size)
    H, shifts = np.triu(gaussian(rng, field, size, size), -1), gaussian(rng, "complex", count)
    H[size // 2, size // 2 - 1 : size // 2] = 0  # it need not be unreduced
    b = gaussian(rng, "complex", size, 2, count)
    solutions = in_lanes(b)
    solve_shifted(H, in_lanes(shifts), solutions)
    for j, shift in enumerate(shifts):
        A, x = H - shift * np.eye(size), solutions.reshape(size, 2, -1)[:, :, j]
        assert np.linalg.norm(A @ x - b[:, :, j]) < 1e-14 * np.linalg.norm(A) * np.linalg.norm(x)


def least_vectors(S, point, is_skew, count=2, rounds=60):
    vectors = in_lanes(gaussian(np.random.default_rng(1), "complex", count, S.shape[1], LANES))
    points = point * np.exp(0.1j * np.arange(LANES))
    iterate_at_nodes(
        S.astype(complex), in_lanes(points ** np.arange(len(S))[:, None]), vectors, is_skew, rounds, 0
    )
    return [
        (np.tensordot(at ** np.arange(len(S)), S, 1), vectors[:, :, 0, lane])
        for lane, at in enumerate(points)
    ]


@pytest.mark.parametrize("size", [1, 2, 9])
def test_inverse_iteration_finds_the_least_singular_value(size):
    for A, (u, v) in least_vectors(gaussian(np.random.default_rng(0), "real", 3, size, size), 0.8, False):
        assert abs(u @ A @ v) == pytest.approx(np.linalg.svdvals(A)[-1], rel=1e-6)


@pytest.mark.parametrize("count", [2, 4])
def test_inverse_iteration_finds_a_skew_matrixs_least_subspace(count):
    G = gaussian(np.random.default_rng(0), "complex", 2, 10, 10)
    for A, W in least_vectors(G - G.mT, 1.1, True, count):
        np.testing.assert_allclose(W @ W.conj().T, np.eye(count), atol=1e-14)
        np.testing.assert_allclose(np.linalg.svdvals(W @ A @ W.T), np.linalg.svdvals(A)[-count:], rtol=1e-6)


def test_exact_zero_pivots_and_a_chain_of_tiny_ones_give_null_vectors():
    chain = np.array([np.eye(120, k=1), np.eye(120)])  # whose inverse at 1e-4 holds 1e480
    for S, point in (np.diag([1.0, 0, 2, 0])[None], 1), (np.zeros((1, 3, 3)), 1), (chain, 1e-4):
        for A, (u, v) in least_vectors(S, point, False, rounds=1):
            assert np.linalg.norm([u, v], axis=1) == pytest.approx(1)
            assert np.linalg.norm([A @ v, u @ A]) < 1e-15


@pytest.mark.parametrize("fields", [("real", "real"), ("real", "complex"), ("complex", "complex")])
def test_shared_products_are_products(fields):
    rng = np.random.default_rng(0)
    left, right = gaussian(rng, fields[0], 1100, 70), gaussian(rng, fields[1], 60, 70).T
    np.testing.assert_allclose(times(left, right), left @ right, atol=1e-12)
