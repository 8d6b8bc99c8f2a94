"""Clustered singular values: the leading subspace, and the restart from it."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from dense_truth import FIELDS, assert_honest, dense, gaussian
from scipy.sparse.linalg import aslinearoperator

import sparse_gears as sg
from sparse_gears.gears.cost import peak_bytes
from sparse_gears.linalg.fill import factor_column_counts
from sparse_gears.polynomials.intake import as_coefficients
from sparse_gears.spectrum.normal import normal_operator
from sparse_gears.spectrum.shift_invert import Factorizer
from sparse_gears.spectrum.subspace import LeadingSubspace, block_width, subspace_bytes

PLENTY = 10**9


def chain(m, field="real", strong=()):
    """A path with links of modulus 1, and beside it a pair of rows for each `strong` link. Its rows are
    shuffled. Returns the matrix and its singular values, which are 2cos(jπ/(m + 1)) for the path."""
    rng = np.random.default_rng(m)
    links = np.exp(2j * np.pi * rng.random(m - 1)) if field == "complex" else np.ones(m - 1)
    pairs = [np.array([[0, link], [0, 0]]) for link in strong]
    upper = sp.block_diag([sp.diags_array(links, offsets=1), *pairs], format="csr")
    order = rng.permutation(upper.shape[0])
    values = np.r_[abs(2 * np.cos(np.arange(1, m + 1) * np.pi / (m + 1))), np.repeat(strong, 2)]
    return sp.csr_array(upper - upper.T)[order][:, order], np.sort(values)[::-1]


def triangles(n, degree, field="real"):
    """A triangular mesh with smooth weights. It is not bipartite, so its coefficients do not commute."""
    rng, node = np.random.default_rng(1), np.arange(n * n).reshape(n, n)
    x, y = np.meshgrid(*2 * [np.linspace(0, 1, n)])
    edges = (np.s_[:-1, :], np.s_[1:, :]), (np.s_[:, :-1], np.s_[:, 1:]), (np.s_[:-1, :-1], np.s_[1:, 1:])

    def flow(tail, head):
        mean, across, along = gaussian(rng, field, 3)
        weights = (mean + 0.3 * np.sin(2 * across.real * x + 2 * along.real * y))[tail].ravel()
        upper = sp.csr_array((weights, (node[tail].ravel(), node[head].ravel())), shape=(n * n, n * n))
        return upper - upper.T

    return [sp.csr_array(sum(flow(*edge) for edge in edges)) for _ in range(degree + 1)]


def captured(result):
    return result.skew_norm**2 - result.skew_distance**2


def converged_subspace(P, count, memory_limit=PLENTY):
    K = as_coefficients(P)
    subspace = LeadingSubspace(K, block_width(count), np.random.default_rng(0), memory_limit)
    subspace.converge(count, 1e-9 * count / K.size, lambda: None)
    return K, subspace


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("spare_bytes", [0, PLENTY])
def test_the_recurrence_with_a_formed_matrix_and_by_passes(field, spare_bytes):
    first, last = triangles(12, 1, field)
    K = as_coefficients(P := [first, 0 * first, last])
    A = sum(c.conj().T @ c for c in dense(P)) / K.norm**2
    operator, rng = normal_operator(K, spare_bytes), np.random.default_rng(0)
    assert (operator.matrix is None) == (spare_bytes == 0)
    for _ in range(2):  # the second time, the zero coefficient is left out
        current, previous = gaussian(rng, field, 2, 144, 8)
        expected = 3 * A @ current - 2 * current - previous
        operator.recur(3.0, -2.0, current, previous)
        np.testing.assert_allclose(previous, expected, atol=1e-13)


@pytest.mark.parametrize("seed", range(4))
def test_fill_is_counted_exactly_and_given_up_beyond_the_limit(seed):
    B = sp.random_array((40, 40), density=0.04, rng=seed)
    A = sp.csr_array(B + B.T + 40 * sp.eye_array(40))
    truth = np.count_nonzero(np.linalg.cholesky(A.toarray()), axis=0) - 1
    pattern = A.indptr.astype(np.int64), A.indices.astype(np.int32)
    np.testing.assert_array_equal(factor_column_counts(*pattern, truth.sum()), truth)
    assert not len(factor_column_counts(*pattern, truth.sum() - 1))


@pytest.mark.parametrize("field", FIELDS)
def test_a_factorization_counts_the_values_above_its_shift_and_must_fit(field):
    matrix, values = chain(200, field)
    A = sp.csr_array(matrix.conj().T @ matrix)
    for above in 0, 2, 30:
        shift = values[above] ** 2 + 1e-6
        assert Factorizer(A, PLENTY).inverse(shift).count_above == above
    assert Factorizer(A, 10_000).factor_seconds == np.inf


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("strong", [(), (3.0, 40.0)])
@pytest.mark.parametrize("as_operator", [False, True])
def test_the_leading_values_of_a_chain(field, strong, as_operator):
    matrix, values = chain(900 if as_operator else 6000, field, strong)
    K, subspace = converged_subspace([aslinearoperator(matrix) if as_operator else matrix], 10)
    np.testing.assert_allclose(subspace.values[:10] * K.norm**2, values[:10] ** 2, rtol=5e-8)
    np.testing.assert_allclose(subspace.vectors.conj().T @ subspace.vectors, np.eye(24), atol=1e-12)
    assert as_operator or subspace.passes < 200  # Without shifts it takes over a thousand.


def test_a_subspace_wider_than_the_rank_of_the_matrix():
    u, v = gaussian(np.random.default_rng(0), "real", 2, 300, 2)
    K, subspace = converged_subspace([u @ v.T - v @ u.T], 8)
    np.testing.assert_allclose(
        subspace.values * K.norm**2, np.linalg.svdvals(u @ v.T - v @ u.T)[:16] ** 2, atol=1e-8
    )


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("p", [[1], [1, 0], [2, -1, 0, 1]])
def test_a_chain_is_solved_in_a_few_sweeps(field, p):
    matrix, values = chain(4000, field)
    result = sg.nearest([c * matrix for c in p], 10)
    assert captured(result) == pytest.approx(np.dot(p, p) * np.sum(values[:10] ** 2), rel=2e-7)
    assert result.converged
    assert result.iterations < 20


@pytest.mark.parametrize("field", FIELDS)
def test_a_restart_ends_no_higher_than_sweeps_alone_and_sooner(field):
    K = as_coefficients(P := triangles(22, 1, field))
    result = sg.nearest(K, 6, n_starts=1)
    swept = sg.nearest(K, 6, n_starts=1, memory_limit=peak_bytes(K, 3, K.dtype, [0], False))
    assert captured(result) >= captured(swept) * (1 - 1e-6)
    assert result.converged
    assert 3 * result.iterations < swept.iterations
    assert_honest(P, result)


def test_a_split_that_beats_a_constant_factor_by_a_little_still_wins():
    mesh = triangles(20, 3)
    P = [weight * mesh[3] + 0.5 * other for weight, other in zip((1, 0.7, -0.5), mesh, strict=False)]
    result, constant = sg.nearest(P, 4, n_starts=1), sg.nearest(P, 4, method="gears-svd")
    assert 1 + 1e-5 < captured(result) / captured(constant) < 1.01
    assert_honest(P, result)


@pytest.mark.filterwarnings("ignore::sparse_gears.ConvergenceWarning")
@pytest.mark.parametrize(("is_chain", "room"), [(False, 0.9), (False, 1.05), (False, 1.5), (True, 3)])
def test_the_subspace_keeps_to_the_memory_limit(is_chain, room):
    """With more room it first sweeps only, then filters by passes, then forms A, then factorizes it."""
    K = as_coefficients([chain(10_000)[0]] if is_chain else sg.gallery.convection(100))
    limit = peak_bytes(K, 3, K.dtype, [0], False) + int(room * subspace_bytes(K, block_width(6)))
    sg.nearest([chain(4000)[0]], 6)  # loads the compiled code
    tracemalloc.start()
    result = sg.nearest(K, 6, memory_limit=limit, max_iter=30)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < limit
    assert (max(step.passes for step in result.history) > 20) == result.converged == (room > 1)


def test_a_curve_on_a_chain():
    matrix, values = chain(2000)
    for result in sg.distance_curve([matrix], [4, 8, 12]):
        assert captured(result) == pytest.approx(np.sum(values[: result.rank] ** 2), rel=2e-7)
