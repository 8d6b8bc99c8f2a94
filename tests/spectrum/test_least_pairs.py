"""Products with one side of P, and its least pairs under each preconditioner."""

import numpy as np
import pytest
import scipy.sparse as sp
from dense_truth import FIELDS, gaussian
from scipy.sparse.linalg import eigsh

from sparse_gears.core.budget import Budget, CutOff
from sparse_gears.gallery import convection, random_skew
from sparse_gears.linalg.sparse_lu import DenseLU, SparseLU
from sparse_gears.polynomials.intake import as_coefficients
from sparse_gears.spectrum.least_pairs import least_pairs
from sparse_gears.spectrum.preconditioning import Preconditioner
from sparse_gears.spectrum.side import SIDES, OneSide


def side_of(P, side="right"):
    return OneSide(as_coefficients(P, structure="general"), side)


def solve(P, side="right", columns=1, memory_limit=10**9, tol=1e-9, **options):
    budget = Budget(memory_limit)
    M = Preconditioner(side_of(P, side), columns, budget)
    return least_pairs(M, columns, budget, np.random.default_rng(0), tol, **options), M


def least_values(P, count=1):
    """By shift-invert Lanczos."""
    normal = sp.csc_array(sum(matrix.conj().T @ matrix for matrix in P))
    values = eigsh(normal, count + 2, sigma=0, v0=np.ones(normal.shape[0]), return_eigenvectors=False)
    return np.sort(values)[:count] / normal.trace().real


def congruent(P, transform):
    return [sp.csr_array(transform.T @ matrix @ transform) for matrix in P]


def with_hub(P):
    spokes = np.arange(0, P[0].shape[0], 7)
    row = sp.csr_array((np.sin(spokes) / 10, (0 * spokes, spokes)), shape=P[0].shape)
    return [P[0] + row - row.T, *P[1:]]


def random_diagonal(values):
    return sp.diags_array(np.random.default_rng(0).choice(values, 3600))


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("storage", [np.array, sp.csr_array])
def test_products_and_entries_are_those_of_the_toeplitz_matrix(field, side, storage):
    rng = np.random.default_rng(0)
    P, x, y = gaussian(rng, field, 3, 5, 5), gaussian(rng, field, 10, 2), gaussian(rng, field, 20, 2)
    F = side_of([storage(matrix) for matrix in P], side)
    expected = (P.mT if side == "left" else P) / np.linalg.norm(P)
    toeplitz = sum(np.kron(matrix, np.eye(4, 2, -power)) for power, matrix in enumerate(expected))

    np.testing.assert_allclose(F.forward(x), toeplitz @ x)
    np.testing.assert_allclose(F.adjoint(y), toeplitz.conj().T @ y)
    assert F.passes == 2
    np.testing.assert_allclose(F.to_dense(), expected)
    np.testing.assert_allclose([matrix @ np.eye(5) * F.K.scale for matrix in F.matrices()], expected)
    np.testing.assert_allclose(F.squared_column_norms(), np.sum(abs(expected) ** 2, axis=(0, 1)))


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

    found, M = solve(P)

    np.testing.assert_allclose(found.values, least_values(P), rtol=1e-7)
    assert not M.is_factorized
    assert found.converged
    assert found.steps < 50


@pytest.mark.parametrize(
    ("make", "memory_limit", "is_factorized"),
    [
        (lambda: [sum(convection(40))], 10**9, True),
        (lambda: random_skew(320, 0), 10**9, True),
        (lambda: convection(30), 100_000, False),
    ],
)
def test_a_slow_iteration_changes_to_factors_if_they_fit(make, memory_limit, is_factorized):
    P = make()

    found, M = solve(P, memory_limit=memory_limit)

    assert M.is_factorized == is_factorized
    np.testing.assert_allclose(found.values, least_values(P), rtol=1e-6)


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("drift", [0.05, 0.05 + 0.02j])
def test_each_side_of_an_unsymmetric_mesh_has_its_own_least_values(side, drift):
    line = sp.diags_array([-1 - drift, 2, -1 + drift], offsets=[-1, 0, 1], shape=(40, 40))
    P = [sp.csr_array(sp.kronsum(line, line)), sp.diags_array(np.linspace(1e-4, 2e-3, 1600), format="csr")]

    found, _ = solve(P, side, columns=2)

    expected = least_values([matrix.T for matrix in P] if side == "left" else P, 2)
    np.testing.assert_allclose(found.values, expected, rtol=1e-6)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("storage", [np.array, sp.csr_array])
def test_the_factors_of_one_side_invert_the_other(field, storage, monkeypatch):
    rng = np.random.default_rng(0)
    B, block, budget = gaussian(rng, field, 30, 30), gaussian(rng, field, 30, 2), Budget(10**9)
    right = Preconditioner(side_of([storage(B)]), 2, budget, at_once=1)
    for factors in DenseLU, SparseLU:
        monkeypatch.delattr(factors, "factorize")

    left = Preconditioner(side_of([storage(B)], "left"), 2, budget, shared=right.for_other_side)

    np.testing.assert_allclose(B.conj() @ B.T @ left(block) / np.linalg.norm(B) ** 2, block)
    assert left.is_exact


def test_a_cluster_of_least_values_takes_few_steps():
    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(100, 100))

    found, M = solve([sp.csr_array(sp.kronsum(line, line)), sp.eye_array(10_000, format="csr")])

    least = np.hypot(4 - 4 * np.cos(np.pi / 101), 1)
    assert M.F.K.norm * found.values[0] ** 0.5 == pytest.approx(least, rel=1e-9)
    assert found.steps < 400


def test_a_local_null_vector_is_found_although_multigrid_favours_smooth_ones():
    vector = np.zeros((10_000, 1))
    vector[500:530, 0] = np.random.default_rng(0).standard_normal(30)
    vector = sp.csr_array(vector / np.linalg.norm(vector))

    found, _ = solve(congruent(convection(100), sp.eye_array(10_000) - vector @ vector.T), tol=1e-7)

    assert found.values[0] ** 0.5 < 1e-14
    assert found.converged


@pytest.mark.parametrize("cosines", [0.6, np.arange(400) % 2], ids=["proportional", "alternating rows"])
def test_singular_values_that_the_normal_matrix_loses_are_resolved(cosines):
    rng = np.random.default_rng(0)
    rotations = sp.block_diag([np.linalg.qr(block)[0] for block in rng.standard_normal((100, 4, 4))])
    values = rng.permutation(np.r_[np.geomspace(1e-11, 1e-8, 40), np.ones(360)])
    shares = cosines, np.sqrt(1 - cosines**2)
    P = [sp.csr_array(sp.diags_array(values * share) @ rotations) for share in shares]

    found, _ = solve(P)

    assert found.values[0] ** 0.5 == pytest.approx(1e-11 / 360**0.5, rel=1e-3, abs=0)
    assert found.converged


def test_an_iteration_that_runs_out_of_steps_says_so_and_can_go_on():
    P = convection(30)

    early, _ = solve(P, max_steps=2)
    resumed, _ = solve(P, start=early.vectors)

    assert (early.converged, early.steps) == (False, 2)
    assert early.values[0] > resumed.values[0] == pytest.approx(least_values(P)[0], rel=1e-7)


def test_the_caller_sees_a_step_before_the_time_limit_ends_the_iteration():
    budget, seen = Budget(10**9, time_limit=0), []
    M = Preconditioner(side_of(convection(20)), 1, budget)

    with pytest.raises(CutOff):
        least_pairs(M, 1, budget, np.random.default_rng(0), 1e-9, on_step=lambda pairs, _: seen.append(pairs))

    assert len(seen) == 1
