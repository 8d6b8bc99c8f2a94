"""Problems large enough for LOBPCG: each preconditioner, and each reason to fall back."""

import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh

import sparse_gears as sg
from sparse_gears.gallery import convection, hub_graph, random_skew
from sparse_gears.polynomials.csr import CsrCoefficients
from sparse_gears.polynomials.intake import as_coefficients
from sparse_gears.singularity.kernel import constant
from sparse_gears.spectrum.workspace import kernel_memory
from tests.singularity.kernel.driving import iterates


class Streamed(CsrCoefficients):
    """Has entries, but not in memory."""

    def matrices(self):
        return None

    def row_blocks(self, power):
        return ((first, self._skew[power][first : first + 100]) for first in range(0, self.size, 100))


class ProductsOnly(Streamed):
    has_entries = False


def solve(P, columns=1, dtype=None, **options):
    """The last iterate, and the steps taken in all."""
    K = as_coefficients(P)
    steps = iterates(K, K.size - columns - 1, dtype, **{"tol": 1e-9, "max_degree": 0, **options})
    return steps[-1], sum(step.inner_iterations for step in steps)


def least_misfit(P):
    """For one constant vector, by shift-invert Lanczos."""
    normal = sp.csc_array(sum(matrix.conj().T @ matrix for matrix in P))
    values = eigsh(normal, 3, sigma=0, v0=np.ones(normal.shape[0]), return_eigenvectors=False)
    return 2 * values.min() / normal.trace().real


def congruent(P, transform):
    return [sp.csr_array(transform.T @ matrix @ transform) for matrix in P]


def with_hub(P):
    size = P[0].shape[0]
    spokes = np.arange(0, size, 7)
    row = sp.csr_array((np.sin(spokes) / 10, (0 * spokes, spokes)), shape=P[0].shape)
    return [P[0] + row - row.T, *P[1:]]


def scattered(size):
    halves = [sp.random_array((size, size), density=4 / size, rng=seed, format="csr") for seed in (0, 1)]
    ring = sp.eye_array(size, k=1)
    return [half + ring - (half + ring).T for half in halves]


def random_diagonal(values):
    return sp.diags_array(np.random.default_rng(0).choice(values, 3600))


@pytest.mark.parametrize(
    "change",
    [
        lambda P: P,
        lambda P: [P[0], 1j * P[1]],
        lambda P: congruent(P, random_diagonal([1.0, -1.0])),
        lambda P: congruent(P, random_diagonal(np.exp(1j * np.arange(7)))),
        with_hub,
    ],
    ids=["plain", "complex", "signs", "phases", "hub"],
)
def test_multigrid_converges_in_few_steps(change):
    P = change(convection(60))

    last, steps = solve(P)

    assert last.misfit == pytest.approx(least_misfit(P), rel=1e-7)
    assert last.preconditioner.startswith("multigrid")
    assert last.converged
    assert steps < 50


@pytest.mark.parametrize(
    ("make", "memory_limit", "words"),
    [
        (lambda: [sum(convection(40))], 10**9, "LU factors of the largest coefficient, after slow"),
        (lambda: convection(30), 300_000, "diagonal, since forming"),
        (lambda: random_skew(320, 0), 10**9, "LU factors of the largest coefficient, after slow"),
    ],
)
def test_falls_back_and_says_why(make, memory_limit, words):
    P = make()

    last, _ = solve(P, memory_limit=memory_limit)

    assert last.preconditioner.startswith(words)
    assert last.misfit == pytest.approx(least_misfit(P), rel=1e-6)


@pytest.mark.parametrize(("mass", "is_factorized_at_once"), [(1e-4, True), (1, False)])
def test_a_ruling_stiffness_matrix_is_factorized_without_trying_multigrid(mass, is_factorized_at_once):
    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(60, 60))
    P = [sp.csr_array(sp.kronsum(line, line)), mass * sp.eye_array(3600, format="csr")]

    result = sg.distance_to_singularity(P, structure="general", max_kernel_degree=0)

    assert (
        "(preconditioner: LU factors of the largest coefficient)" in result.stop_reason
    ) == is_factorized_at_once
    assert result.distance == pytest.approx(np.hypot(4 - 4 * np.cos(np.pi / 61), mass), rel=1e-6)


@pytest.mark.parametrize(
    ("P", "words"), [(scattered(12_000), "scattered"), (hub_graph(12_000, 1), "very full rows")]
)
def test_graphs_that_would_fill_in_get_the_diagonal(P, words):
    last, _ = solve(P, tol=1e-6)

    assert words in last.preconditioner
    image, norm = np.vstack([matrix @ last.kernel for matrix in P]), as_coefficients(P).norm
    assert last.misfit == pytest.approx(2 * np.sum(image**2) / norm**2, rel=1e-9, abs=1e-30)
    residual = sum(matrix.T @ (matrix @ last.kernel) for matrix in P) - np.sum(image**2) * last.kernel
    assert np.linalg.norm(residual) < 1e-2


@pytest.mark.parametrize(("back_end", "words"), [(Streamed, "entries in memory"), (ProductsOnly, "operator")])
def test_back_ends_without_matrices_reach_the_same_distance(back_end, words):
    P = convection(20)

    last, _ = solve(back_end(P, np.dtype(float)))

    assert words in last.preconditioner
    assert last.misfit == pytest.approx(least_misfit(P), rel=1e-7)


def local_null_vector(P):
    """Multigrid favours smooth vectors, and LOBPCG alone converges past this one."""
    vector = np.zeros((P[0].shape[0], 1))
    vector[500:530, 0] = np.random.default_rng(0).standard_normal(30)
    vector = sp.csr_array(vector / np.linalg.norm(vector))
    return congruent(P, sp.eye_array(len(vector.indptr) - 1) - vector @ vector.T)


@pytest.mark.parametrize(
    "make",
    [
        lambda: local_null_vector(convection(100)),
        lambda: congruent(convection(30), sp.diags_array(1.0 * (np.arange(900) != 77))),
        lambda: [sp.block_diag([matrix, matrix]) for matrix in convection(21)[:1]],
    ],
    ids=["local", "empty row", "odd blocks"],
)
def test_singular_input_is_at_distance_zero(make):
    last, _ = solve(make(), tol=1e-7, max_degree=None)

    assert last.misfit**0.5 < 1e-14
    assert last.converged


def test_a_sparse_kernel_of_degree_one_is_found():
    block = np.zeros((2, 3, 3))  # its kernel is (λ, −1, 0)
    block[0, 0, 2] = block[1, 1, 2] = 1
    parts = zip(block - block.transpose(0, 2, 1), convection(30), strict=True)

    last, _ = solve([sp.block_diag([odd, mesh, odd], "csr") for odd, mesh in parts], max_degree=None)

    assert last.kernel_degree == 1
    assert last.misfit**0.5 < 1e-13


@pytest.mark.parametrize(("side", "columns", "dtype"), [(18, 3, float), (19, 2, complex)])
def test_several_columns_reach_the_known_distance_of_one_matrix(side, columns, dtype):
    across, along = convection(side)
    matrix = across + 0.3 * along
    tail = np.linalg.svdvals(matrix.toarray())[-columns - 1 :]

    last, _ = solve([matrix], columns, dtype)

    assert last.misfit == pytest.approx(np.sum(tail**2) / np.sum(matrix.data**2), rel=1e-5)
    corrected = last.best.polynomial().toarray()[0]
    np.testing.assert_allclose(corrected @ last.kernel, 0, atol=1e-14)
    np.testing.assert_allclose(last.kernel.conj().T @ last.kernel, np.eye(columns), atol=1e-14)


@pytest.mark.parametrize(("columns", "factor"), [(1, 1), (3, 1), (1, 5)])
def test_stays_within_the_memory_limit(columns, factor, monkeypatch):
    monkeypatch.setattr(constant, "MOST_STEPS", 10)
    K = as_coefficients(convection(100))
    limit = factor * kernel_memory(K, columns, K.dtype)
    options = {"memory_limit": limit, "max_degree": 1, "tol": 0.1}
    solve(K, columns, **options)  # compiles and imports

    tracemalloc.start()
    try:
        solve(K, columns, **options)[0].best.polynomial()
        assert tracemalloc.get_traced_memory()[1] <= limit
    finally:
        tracemalloc.stop()


def test_a_run_that_is_cut_off_says_so_and_resumes(monkeypatch):
    P = convection(30)
    with monkeypatch.context() as patch:
        patch.setattr(constant, "MOST_STEPS", 2)
        early, _ = solve(P)

    resumed, _ = solve(P, start=early.kernel)

    assert not early.converged
    assert "budget" in early.note
    assert early.misfit > resumed.misfit == pytest.approx(least_misfit(P), rel=1e-7)


def test_repeats_exactly_and_leaves_global_state_alone():
    P = convection(30)
    first, _ = solve(P)
    filters, state = list(warnings.filters), np.random.get_state()  # noqa: NPY002

    second, _ = solve(P)

    np.testing.assert_array_equal(first.kernel, second.kernel)
    assert warnings.filters == filters
    np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002
