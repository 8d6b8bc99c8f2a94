"""The least change for a given kernel, against dense least-norm solves."""

import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from dense_truth import FIELDS, MIRRORED, gaussian, mirror_image

from sparse_gears.api.posing import opened, pose
from sparse_gears.core.budget import Budget
from sparse_gears.singularity.kernel.dense.gauss_newton import ToeplitzInverses
from sparse_gears.singularity.kernel.dense.least_change import OneSidedChange
from sparse_gears.singularity.kernel.dense.mirrored_change import MirroredChange
from sparse_gears.singularity.kernel.dense.scaling import scaling_for
from sparse_gears.singularity.kernel.null_spaces import FixedNullSpace
from sparse_gears.singularity.kernel.shape import sides_of
from sparse_gears.spectrum.side import OneSide

SKEW_SHAPES = (6, 0, 0, 3), (7, 2, 0, 2), (6, 1, 1, 1), (8, 2, 2, 1), (9, 1, 1, 2), (8, 3, 1, 3), (4, 5, 4, 1)
CASES = [("skew", *shape, None) for shape in SKEW_SHAPES]
CASES += [(name, 5, 2, e, 1, weights) for name in MIRRORED for e, weights in [(0, None), (2, [2, 0.3, 2])]]
CASES += [("skew", 6, 3, 2, 1, [1, 5, 0.2, 3]), ("even", 5, 3, 1, 1, [1, 5, 0.2, 3])]
shapes = pytest.mark.parametrize(
    ("structure", "size", "degree", "kernel_degree", "columns", "weights"), CASES
)
fields = pytest.mark.parametrize("field", FIELDS)


def case(structure, size, degree, kernel_degree, columns, weights, field):
    """K, the least change as a function of x, and an x."""
    rng = np.random.default_rng(1)
    K = gaussian(rng, field, degree + 1, size, size)
    K += mirror_image(K, structure)
    with opened(K, structure=structure) as held:
        problem = pose(held, size - columns - (structure == "skew"), structure=structure, weights=weights)
    scaling = scaling_for(problem)
    F = OneSide(scaling.K, *sides_of(problem))
    x = gaussian(rng, field, size, (kernel_degree + 1) * columns)
    return K, problem, lambda x: MirroredChange(F, scaling, x, 1e-14), x


def times(polynomial, vectors, columns):
    """All coefficients of polynomial(λ) x(λ), flat."""
    blocks = np.hsplit(vectors, vectors.shape[1] // columns)
    product = np.zeros((len(polynomial) + len(blocks) - 1, *blocks[0].shape), vectors.dtype)
    for (i, matrix), (j, block) in itertools.product(enumerate(polynomial), enumerate(blocks)):
        product[i + j] += matrix @ block
    return product.ravel()


@shapes
@fields
def test_the_change_is_the_least_that_gives_the_kernel(
    structure, size, degree, kernel_degree, columns, weights, field
):
    K, problem, change_for, x = case(structure, size, degree, kernel_degree, columns, weights, field)
    change, scales = change_for(x), np.reshape(weights or [1] * len(K), (-1, 1, 1))
    units = np.eye(K.size).reshape(-1, *K.shape)
    units = [(unit + mirror_image(unit, structure)) / 2 / scales for unit in units]  # a projection, weighted
    constraints = np.column_stack([times(unit, change.kernel, columns) for unit in units])
    expected = np.tensordot(
        np.linalg.lstsq(constraints, times(K, change.kernel, columns), 1e-10)[0], units, 1
    )

    np.testing.assert_allclose(K - change.polynomial().toarray(), expected, atol=1e-9)
    assert problem.norm * change.misfit**0.5 == pytest.approx(np.linalg.norm(scales * expected), rel=1e-10)


@shapes
@fields
def test_gradient_matches_differences(structure, size, degree, kernel_degree, columns, weights, field):
    *_, change_for, x = case(structure, size, degree, kernel_degree, columns, weights, field)
    step = 1e-5 * gaussian(np.random.default_rng(2), field, *x.shape)
    slope = (change_for(x + step).misfit - change_for(x - step).misfit) / 2

    assert np.vdot(change_for(x).gradient, step).real == pytest.approx(slope, rel=1e-5)


def general_problem(P, **posed):
    with opened(P, structure="general") as held:
        return pose(held, P[0].shape[0] - 1, structure="general", **posed)


def projection_for(P, side, x, **posed):
    problem = general_problem(P, **posed)
    scaling = scaling_for(problem)
    F = OneSide(scaling.K, side)
    return problem, lambda x: OneSidedChange(F, scaling, x), scaling.in_own_variable(x)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("side", ["right", "left"])
@pytest.mark.parametrize(
    ("m", "degree", "weights"),
    [(4, 1, [1, 1]), (2, 2, [1, 1, 1]), (5, 3, [3, 0.2, 50]), (4, 1, [1, 0, 7]), (5, 2, [2, 0, 0, 0.5])],
)
def test_the_projection_is_the_least_solution_of_the_kronecker_system(field, side, m, degree, weights):
    rng, weights = np.random.default_rng(m), np.array(weights, float)
    P, x = gaussian(rng, field, len(weights), m, m), gaussian(rng, field, m, degree + 1)
    posed = {"weights": np.where(weights, weights, 1), "fixed": np.flatnonzero(weights == 0)}
    shifts = (np.eye(len(P), len(P) + degree, i) for i in range(degree + 1))
    T = sum(np.kron(shift, x[:, [i]]) for i, shift in enumerate(shifts))
    inverse_weights = np.repeat(np.divide(1, weights, out=np.zeros(len(P)), where=weights > 0), m)
    row = np.hstack(P if side == "right" else P.mT)
    D = row @ T @ np.linalg.pinv(inverse_weights[:, None] * T)
    expected = np.array(np.hsplit(D * inverse_weights, len(P)))

    problem, project, scaled = projection_for(P, side, x, **posed)
    projection, step = project(scaled), 1e-6 * scaled * gaussian(rng, field, *x.shape)

    assert problem.norm * projection.misfit**0.5 == pytest.approx(np.linalg.norm(D), rel=1e-10)
    found = P - projection.polynomial().toarray()
    np.testing.assert_allclose(found if side == "right" else found.mT, expected, atol=1e-10)
    assert abs(np.vdot(projection.kernel, x)) == pytest.approx(np.linalg.norm(x))
    slope = (project(scaled + step).misfit - project(scaled - step).misfit) / 2
    assert np.vdot(projection.gradient, step).real == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize(("noise", "is_sound"), [(0, False), (1e-6, False), (0.1, True)])
def test_a_kernel_with_nearly_a_common_factor_is_no_answer(noise, is_sound):
    rng = np.random.default_rng(0)
    x = np.outer(rng.normal(size=4), [1, -0.5]) + noise * rng.normal(size=(4, 2))
    _, project, x = projection_for(rng.normal(size=(2, 4, 4)), "right", x)
    assert np.isfinite(project(x).misfit) == is_sound


@pytest.mark.parametrize(
    ("field", "x_field"), [("real", "real"), ("real", "complex"), ("complex", "complex")]
)
@pytest.mark.parametrize("storage", [sp.csr_array, np.asarray])
def test_the_toeplitz_inverse_is_that_of_the_explicit_matrix(field, x_field, storage):
    rng, m = np.random.default_rng(0), 6
    P, r = gaussian(rng, field, 2, m, m), gaussian(rng, x_field, m, 3)
    F = OneSide(scaling_for(general_problem(list(map(storage, P)))).K, "right")
    basis, is_empty = np.linalg.qr(gaussian(rng, field, m, 2))[0], np.arange(m) % 2 == 0
    N = scipy.linalg.block_diag(basis, np.eye(m), np.eye(m)[:, is_empty])  # for x column by column
    W = (np.kron(np.eye(4, 3), P[0]) + np.kron(np.eye(4, 3, -1), P[1])) @ N / np.linalg.norm(P)

    inverses = ToeplitzInverses(
        F, [FixedNullSpace(basis), None, FixedNullSpace(is_empty=is_empty)], Budget(10**9)
    )

    expected = N @ np.linalg.solve(W.conj().T @ W, N.conj().T @ r.ravel("F"))
    np.testing.assert_allclose(inverses.of_product()(r).ravel("F"), expected, rtol=1e-7, atol=1e-9)
