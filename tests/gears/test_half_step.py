"""Each half-step against dense least squares with the paper's explicit Kronecker matrix."""

import numpy as np
import pytest
from dense_truth import FIELDS, gaussian, skew, wedge

from scaling_studies.baselines import kronecker_matrix
from sparse_gears.gears import half_step as module
from sparse_gears.gears.basis import orthonormal_basis
from sparse_gears.gears.factors import factors_from
from sparse_gears.gears.inner_solver import InnerSolver
from sparse_gears.gears.target import Target
from sparse_gears.linalg.truncated_svd import truncated_svd
from sparse_gears.polynomials.intake import as_coefficients

EXACT = InnerSolver(reduction=0)


def pose(K, dtype, is_dense):
    return Target(K, dtype).densified() if is_dense else Target(K, dtype)


def assert_least_squares(P, W, solver, *, is_dense=False, sign=1):
    K = as_coefficients(P)
    target, degree = skew(P) / K.norm, K.degree - len(W) + 1
    start = gaussian(np.random.default_rng(9), "real", degree + 1, *W.shape[1:]).astype(W.dtype) / K.size
    factors = factors_from(W, start / np.abs(W).max(initial=1), (len(W) - 1,) * W.shape[2], K.degree)
    step = module.half_step(pose(K, W.dtype, is_dense), factors.U, factors.V, sign, solver)
    M = kronecker_matrix(W / np.maximum(np.linalg.norm(W, axis=(0, 1)), 1e-300), degree)
    fitted = M @ np.linalg.lstsq(M, target.transpose(0, 2, 1).ravel(), rcond=1e-11)[0]
    S = sign * wedge(step.solution.padded(), W)
    np.testing.assert_allclose(S.transpose(0, 2, 1).ravel(), fitted, atol=1e-10)
    assert step.misfit.value == pytest.approx(np.linalg.norm(target - S) ** 2, abs=1e-12)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize(("d", "t"), [(0, 0), (1, 0), (1, 1), (2, 1), (2, 2), (3, 1), (3, 2), (4, 2)])
@pytest.mark.parametrize(("m", "r", "is_dense"), [(13, 2, False), (6, 2, False), (7, 3, True)])
def test_every_shape(field, d, t, m, r, is_dense):
    rng = np.random.default_rng([d, t, m])
    P, W = gaussian(rng, field, d + 1, m, m), gaussian(rng, field, t + 1, m, r)
    assert_least_squares(P, W, EXACT, is_dense=is_dense, sign=(-1) ** t)


@pytest.mark.parametrize(
    "solver", ["lsmr", "lsqr", lambda A, b: np.linalg.lstsq(A @ np.eye(A.shape[1]), b, rcond=1e-10)]
)
@pytest.mark.parametrize("warm_start", [True, False])
@pytest.mark.parametrize("precondition", [True, False])
def test_every_solver_setting(solver, warm_start, precondition):
    rng = np.random.default_rng(2)
    P, W = gaussian(rng, "complex", 3, 10, 10), gaussian(rng, "complex", 2, 10, 2)
    assert_least_squares(P, W, InnerSolver(solver, warm_start, precondition, reduction=0))


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("flaw", ["none", "repeated", "zero", "graded", "all zero"])
@pytest.mark.parametrize(("t", "solver"), [(0, None), (0, EXACT), (1, EXACT)])
def test_closed_form_and_deficient_factors(field, flaw, t, solver):
    rng = np.random.default_rng(3)
    W = gaussian(rng, field, t + 1, 11, 3)
    W[:, :, 2] = {"repeated": 2 * W[:, :, 0], "zero": 0, "graded": 1e-9 * W[:, :, 2]}.get(flaw, W[:, :, 2])
    assert_least_squares(gaussian(rng, field, 3, 11, 11), W * (flaw != "all zero"), solver)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("are_parallel", [False, True])
def test_a_tall_basis_is_orthonormal_at_any_rank(field, are_parallel):
    W = gaussian(np.random.default_rng(4), field, 600, 3)
    W[:, 2] = 3 * W[:, 0] + (0 if are_parallel else 1e-7) * W[:, 2]
    basis = orthonormal_basis(W, W.conj().T @ W)
    Q = basis.tall @ basis.mixing
    np.testing.assert_allclose(Q.conj().T @ Q, np.eye(Q.shape[1]), atol=1e-11)
    np.testing.assert_allclose(Q @ basis.coordinates, W, atol=1e-12)


@pytest.mark.parametrize("field", FIELDS)
def test_nearly_dependent_columns_lose_no_more_than_their_condition(field):
    rng = np.random.default_rng(5)
    W = gaussian(rng, field, 1, 30, 3)
    W[:, :, 2] = W[:, :, 0] + 1e-6 * W[:, :, 2]
    K = as_coefficients(P := gaussian(rng, field, 2, 30, 30))
    factors = factors_from(W, None, (0, 0, 0), 1)
    step = module.half_step(pose(K, W.dtype, False), factors.U, factors.V, 1, None)
    Q = np.linalg.qr(W[0])[0]
    target, outside = skew(P) / K.norm, np.eye(30) - Q @ Q.conj().T
    residual = target - wedge(step.solution.padded(), W)
    np.testing.assert_allclose(residual, outside @ target @ outside.T, atol=1e-9)


def test_a_solver_that_makes_it_worse_is_not_followed():
    rng = np.random.default_rng(6)
    K = as_coefficients(gaussian(rng, "real", 3, 8, 8))
    factors = factors_from(gaussian(rng, "real", 2, 8, 2), None, (1, 1), 2)
    wild = InnerSolver(lambda A, b: np.full(A.shape[1], 100.0))
    step = module.half_step(pose(K, K.dtype, True), factors.U, factors.V, 1, wild)
    assert step.misfit.value == pytest.approx(1)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("least", [0.1, 1e-9])
def test_the_svd_of_a_large_wide_matrix_at_any_condition(field, least):
    rng, values = np.random.default_rng(7), np.geomspace(1, least, 200)
    left, right = (np.linalg.qr(gaussian(rng, field, rows, 200))[0] for rows in (200, 260))
    svd = truncated_svd(matrix := (left * values) @ right.T)
    np.testing.assert_allclose(svd.values, values, rtol=1e-6)
    np.testing.assert_allclose(svd.right @ svd.right.conj().T, np.eye(200), atol=1e-12)
    np.testing.assert_allclose((svd.left * svd.values) @ svd.right, matrix, atol=1e-13)
