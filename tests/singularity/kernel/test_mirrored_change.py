"""The least mirrored change for a given kernel, against a dense least-norm solve."""

import itertools

import numpy as np
import pytest
from dense_truth import FIELDS, MIRRORED, gaussian, mirror_image

from sparse_gears.api.posing import opened, pose
from sparse_gears.singularity.kernel.least_change import has_independent_columns
from sparse_gears.singularity.kernel.mirrored_change import least_change
from sparse_gears.singularity.kernel.scaling import scaling_for, sides_of
from sparse_gears.spectrum.metered import MeteredCoefficients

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
    F = MeteredCoefficients(scaling.K, *sides_of(problem))
    x = gaussian(rng, field, size, (kernel_degree + 1) * columns)
    return K, problem, lambda x: least_change(F, scaling, x), x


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

    assert np.vdot(change_for(x).gradient(), step).real == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize(("size", "degree", "kernel_degree", "columns"), SKEW_SHAPES)
@fields
def test_forward_multiplies_polynomials_and_adjoint_is_its_adjoint(
    size, degree, kernel_degree, columns, field
):
    K, problem, _, vectors = case("skew", size, degree, kernel_degree, columns, None, field)
    metered = MeteredCoefficients(problem.K)
    block = vectors.reshape(-1, columns)
    image = metered.forward(block)
    other = gaussian(np.random.default_rng(3), field, *image.shape)

    by_power = image.reshape(size, -1, columns).transpose(1, 0, 2)
    np.testing.assert_allclose(by_power.ravel() * np.linalg.norm(K), times(K, vectors, columns), atol=1e-12)
    assert np.vdot(other, image) == pytest.approx(np.vdot(metered.adjoint(other), block))


def test_columns_that_are_dependent_as_polynomials_are_noticed():
    u, v = np.eye(9)[:2]

    assert not has_independent_columns(np.column_stack([u, 0 * u, 0 * u, u]), 2)  # [u, λu]
    assert has_independent_columns(np.column_stack([u, 0 * u, 0 * u, v]), 2)
