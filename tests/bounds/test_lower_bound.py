import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from sparse_gears import nearest
from sparse_gears.api.bounds import bound_details, lower_bound
from sparse_gears.gallery import convection, hub_graph, random_skew
from sparse_gears.polynomials.intake import as_coefficients
from tests.bounds.iterating import estimate

J = np.array([[0.0, 1.0], [-1.0, 0.0]])
CONSTANT = {"method": "kernel", "max_kernel_degree": 0}
PAIRS = 300
SPREAD = np.random.default_rng(0).random(PAIRS)
SPECTRA = {
    "equal": np.ones(PAIRS),
    "even": 1 + SPREAD,
    "cluster at the top": np.where(np.arange(PAIRS) < 20, 1 + 1e-3 * SPREAD, 0.01 + 0.01 * SPREAD),
    "cluster at the bottom": np.where(np.arange(PAIRS) < 20, 0.01 + 1e-5 * SPREAD, 1 + SPREAD),
    "one just above a cluster": np.r_[1.02, np.ones(30), SPREAD[31:] / 10 + 0.01],
}


def with_pairs(values):
    """A sparse skew matrix with each of these singular values twice, hidden by plane rotations."""
    rng, matrix = np.random.default_rng(0), sp.kron(sp.diags_array(values), J)
    for _ in range(2):
        angles = rng.uniform(0, 6, len(values))
        rotation = sp.kron(sp.diags_array(np.cos(angles)), np.eye(2)) + sp.kron(
            sp.diags_array(np.sin(angles)), J
        )
        rotation = sp.csr_array(rotation)[:, rng.permutation(2 * len(values))]
        matrix = rotation.T @ matrix @ rotation
    return sp.csr_array(matrix - matrix.T) / 2


def multiple_and_distance(scalars, values, rank):
    tail = np.sort(values)[::-1][rank // 2 :]
    return [scalar * with_pairs(values) for scalar in scalars], np.linalg.norm(scalars) * np.linalg.norm(
        [tail, tail]
    )


def parseval(P, rank, turn):
    points = np.exp(2j * np.pi * (np.arange(len(P)) + turn) / len(P))
    values = [np.linalg.svdvals(sum(point**k * c for k, c in enumerate(P)).toarray()) for point in points]
    return np.linalg.norm(np.array(values)[:, rank:]) / len(P) ** 0.5


@pytest.mark.parametrize("scalars", [[2], [1, -1], [0, 1, 0], [1, 2j, 3, 1]])
@pytest.mark.parametrize("rank", [2, 21, 38])
def test_dense_bound_is_attained_for_a_multiple_of_one_matrix(scalars, rank):
    P, distance = multiple_and_distance(scalars, SPECTRA["cluster at the top"][10:30], rank)

    bound = bound_details(P, rank)

    assert (1 - 1e-8) * distance <= bound.distance <= distance
    assert bound.rigorous


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize(("rank", "scalars"), [(2, [1, 2j]), (10, [1, -1, 0]), (594, [3]), (598, [1j, 1])])
def test_iterative_bound_is_within_a_thousandth_for_a_multiple_of_one_matrix(spectrum, rank, scalars):
    P, distance = multiple_and_distance(scalars, SPECTRA[spectrum], rank)

    assert 0.999 * distance <= estimate(P, rank, "skew").distance <= distance


@pytest.mark.parametrize("field", ["real", "complex"])
def test_is_attained_for_pencils_at_rank_two(field):
    K = random_skew(9, 1, field=field)
    u = np.linalg.svd(np.hstack(K))[0][:, :1]
    outside = np.eye(9) - u @ u.conj().T
    distance = np.linalg.norm(outside @ K @ outside.T)  # K less this is u ∧ v(λ)

    assert (1 - 1e-8) * distance <= lower_bound(K, 2) <= distance


@pytest.mark.parametrize("seed", range(16))
def test_never_exceeds_the_distance_to_a_polynomial_of_that_rank(seed):
    rng = np.random.default_rng(seed)
    size, low, high = rng.integers(4, 12), rng.integers(3), rng.integers(3)
    count, unit = rng.integers(1, size // 2), 1j * (seed % 2)
    U, V = (np.dot(rng.standard_normal((degree + 1, size, count, 2)), [1, unit]) for degree in (low, high))
    S = np.zeros((low + high + 1, size, size), complex)
    for i, j in np.ndindex(len(U), len(V)):
        S[i + j] += U[i] @ V[j].T - V[j] @ U[i].T
    noise = 10.0 ** rng.integers(-12, 1) * np.array(random_skew(size, low + high, rng=rng))
    P = S + noise if unit else S.real + noise

    assert 0 <= lower_bound(P, 2 * count) <= np.linalg.norm(P - S)


@pytest.mark.parametrize(
    ("P", "rank", "turn"),
    [
        (hub_graph(300, 2), 6, 0),
        ([1j * hub_graph(300, 1)[0], *hub_graph(300, 2)[1:]], 4, 0),
        (convection(18), 322, 0.5),
    ],
)
def test_estimates_are_as_high_as_exact_singular_values_on_the_circle(P, rank, turn):
    exact, bound = parseval(P, rank, turn), estimate(P, rank, "skew")

    assert 0.999 * exact <= bound.distance <= (exact if turn == 0 else nearest(P, rank, **CONSTANT).distance)
    assert not bound.rigorous


def test_the_iterative_unfolding_bound_is_nearly_attained_at_rank_two():
    P = random_skew(30, 1)
    values = np.linalg.svdvals(np.hstack(P))
    distance = (np.sum(values**2) - 2 * values[0] ** 2) ** 0.5

    assert parseval(list(map(sp.csr_array, P)), 2, 0) < 0.999 * distance
    assert 0.999 * distance <= estimate(P, 2, "skew").distance <= distance


@pytest.mark.parametrize("is_transposed", [False, True])
def test_the_general_unfolding_bound_is_attained_for_a_pencil_at_rank_one(is_transposed):
    P = np.random.default_rng(0).standard_normal((2, 30, 30))
    largest = max(np.linalg.norm(stack(P), 2) for stack in (np.hstack, np.vstack))
    P, distance = P.mT if is_transposed else P, (np.sum(P**2) - largest**2) ** 0.5

    assert 0.9995 * distance <= estimate(P, 1).distance <= distance
    assert (1 - 1e-8) * distance <= lower_bound(P, 1, structure="general") <= distance


@pytest.mark.parametrize("seed", range(12))
def test_a_low_rank_estimate_stays_under_the_distance_to_a_planted_polynomial(seed):
    """The two products divide the degree differently, which gives each coefficient its highest rank."""
    rng, degree = np.random.default_rng(seed), 1 + seed % 4
    S, weights = np.zeros((degree + 1, 60, 60)), 10 ** rng.uniform(-1, 1, degree + 1)
    for left_degree in degree // 2, rng.integers(degree + 1):
        U, V = rng.standard_normal((left_degree + 1, 60)), rng.standard_normal((degree - left_degree + 1, 60))
        for i, j in np.ndindex(len(U), len(V)):
            S[i + j] += np.outer(U[i], V[j])
    noise = 10.0 ** rng.integers(-8, 0) * rng.standard_normal(S.shape)
    distance = np.linalg.norm(weights[:, None, None] * noise)

    assert 0.8 * distance <= estimate(S + noise, 2, weights=weights).distance <= distance


@pytest.mark.parametrize("allowance", [0.003, 0.01, 0.02, 0.04])
@pytest.mark.parametrize("rank", [2, 10, 598])
@pytest.mark.parametrize("storage", [sp.csr_array, aslinearoperator])
def test_a_starved_iteration_errs_downwards(allowance, rank, storage):
    P, distance = multiple_and_distance([1, 1], SPECTRA["one just above a cluster"], rank)

    assert 0 <= estimate(list(map(storage, P)), rank, "skew", allowance=allowance).distance <= distance


@pytest.mark.parametrize(("rank", "megabytes"), [(6, 6), (6, 15), (2498, 3)])
def test_an_iteration_stays_within_the_memory_limit(rank, megabytes):
    K = as_coefficients(hub_graph(5000, 2) if rank == 6 else convection(50))
    free = lower_bound(K, rank)

    tracemalloc.start()
    try:
        limited = lower_bound(K, rank, memory_limit=megabytes * 10**6)
        assert tracemalloc.get_traced_memory()[1] <= megabytes * 10**6
    finally:
        tracemalloc.stop()
    assert limited == pytest.approx(free, rel=0.02)


@pytest.mark.parametrize("memory_limit", ["200kB", "500kB", "2MB"])
@pytest.mark.parametrize("rank", [20, 300, 590])
def test_little_memory_only_weakens_the_bound(rank, memory_limit):
    P, distance = multiple_and_distance([1], SPECTRA["even"], rank)

    assert 0 <= lower_bound(P, rank, memory_limit=memory_limit) <= distance


def test_a_local_null_vector_among_smooth_ones_is_not_missed():
    vector = sp.csr_array(np.r_[np.zeros(500), np.sin(np.arange(30) ** 2), np.zeros(9470)][:, None])
    outside = sp.eye_array(10_000) - vector @ vector.T / np.sum(vector.data**2)

    assert lower_bound([outside @ matrix @ outside for matrix in convection(100)], 9998) < 1e-12


@pytest.mark.parametrize("scalars", [[1, 2], [1j]])
@pytest.mark.parametrize("structure", ["skew", "general"])
def test_a_tiny_tail_does_not_cancel(scalars, structure):
    P, distance = multiple_and_distance(scalars, np.r_[1, 0.1, np.full(100, 1e-9)], 4)

    assert 0.999 * distance <= estimate(P, 4, structure).distance <= distance


def test_a_tiny_tail_without_a_gap_needs_a_dense_decomposition():
    P, distance = multiple_and_distance([1, 2], np.r_[1, 1, np.full(100, 1e-9)], 6)

    assert estimate(P, 6, "skew").distance < 0.999 * distance <= lower_bound(P, 6) <= distance


def test_a_low_rank_of_a_large_mesh_needs_only_row_sums():
    P = convection(400)

    bound = bound_details(P, 10)

    assert bound.rigorous
    assert bound.distance > 0.999 * np.linalg.norm(np.concatenate([matrix.data for matrix in P]))


def test_empty_rows_do_not_count_towards_the_size():
    P = sp.block_diag([with_pairs([3.0, 2.0, 1.0]), sp.csr_array((10**5, 10**5))], format="csr")

    bounds = [bound_details(P, rank) for rank in (2, 4, 6, 10**5)]

    np.testing.assert_allclose([bound.distance**2 for bound in bounds], [10, 2, 0, 0], rtol=1e-8)
    assert all(bound.rigorous for bound in bounds)


@pytest.mark.parametrize("rank", [6, 142])
@pytest.mark.parametrize("bound", [bound_details, estimate])
def test_operators_give_the_bound_of_their_matrices(rank, bound):
    P = convection(12)

    found = bound(list(map(aslinearoperator, P)), rank, structure="skew")

    assert found.distance == pytest.approx(bound(P, rank, structure="skew").distance, rel=1e-3)


@pytest.mark.parametrize(("rank", "skew_share"), [(0, 1), (1, 1), (4, 0), (5, 0), (99, 0)])
def test_includes_the_symmetric_part(rank, skew_share):
    P = np.random.default_rng(0).standard_normal((2, 5, 5))
    K = (P - P.transpose(0, 2, 1)) / 2

    bound = bound_details(P, rank, structure="skew")

    assert bound.distance == pytest.approx(np.linalg.norm(P - K + skew_share * K), rel=1e-8)
    assert bound.skew_distance == pytest.approx(skew_share * np.linalg.norm(K), rel=1e-8)


@pytest.mark.parametrize("scale", [0, 1e-200, 1e200])
def test_scales_with_the_input(scale):
    K = np.array(random_skew(8, 2))

    assert lower_bound(scale * K, 4) == pytest.approx(scale * lower_bound(K, 4), rel=1e-6, abs=0)


@pytest.mark.parametrize(("options", "cause"), [({"rank": -2}, "rank"), ({"rank": 2, "rng": "x"}, "rng")])
def test_refuses_bad_options(options, cause):
    with pytest.raises(ValueError, match=cause):
        lower_bound(random_skew(4, 1), **options)
