"""The least correction for a given kernel, against a dense least-norm solve."""

import itertools

import numpy as np
import pytest

from sparse_gears.arithmetic.gaussian import random_block
from sparse_gears.coefficients.intake import as_coefficients
from sparse_gears.gallery import random_skew
from sparse_gears.solvers.kernel.effort import MeteredCoefficients
from sparse_gears.solvers.kernel.projection import Projection, has_independent_columns

shapes = pytest.mark.parametrize(
    ("size", "degree", "kernel_degree", "columns"),
    [(6, 0, 0, 3), (7, 2, 0, 2), (6, 1, 1, 1), (8, 2, 2, 1), (9, 1, 1, 2), (8, 3, 1, 3), (4, 5, 4, 1)],
)
fields = pytest.mark.parametrize("field", ["real", "complex"])


def problem(size, degree, kernel_degree, columns, field):
    K = np.array(random_skew(size, degree, field=field))
    vectors = random_block(np.random.default_rng(1), (size, (kernel_degree + 1) * columns), K.dtype)
    return K, MeteredCoefficients(as_coefficients(K)), vectors


def times(polynomial, vectors, columns):
    """All coefficients of polynomial(λ) x(λ), flat."""
    blocks = np.hsplit(vectors, vectors.shape[1] // columns)
    product = np.zeros((len(polynomial) + len(blocks) - 1, *blocks[0].shape), vectors.dtype)
    for (i, matrix), (j, block) in itertools.product(enumerate(polynomial), enumerate(blocks)):
        product[i + j] += matrix @ block
    return product.ravel()


@shapes
@fields
def test_correction_is_the_least_that_gives_the_kernel(size, degree, kernel_degree, columns, field):
    K, metered, vectors = problem(size, degree, kernel_degree, columns, field)
    units = []
    for power, row, column in np.argwhere(np.triu(np.ones(K.shape), 1)):
        units.append(np.zeros(K.shape))
        units[-1][power, row, column], units[-1][power, column, row] = 1, -1
    constraints = np.column_stack([times(unit, vectors, columns) for unit in units])
    weights = np.linalg.lstsq(constraints, times(K, vectors, columns), rcond=1e-10)[0]
    expected = np.tensordot(weights, units, axes=1)

    projection = Projection(metered, vectors, columns)

    np.testing.assert_allclose(projection.correction().toarray(), expected, atol=1e-10)
    assert projection.misfit == pytest.approx((np.linalg.norm(expected) / np.linalg.norm(K)) ** 2, rel=1e-10)


@shapes
@fields
def test_gradient_matches_differences(size, degree, kernel_degree, columns, field):
    _, metered, vectors = problem(size, degree, kernel_degree, columns, field)
    step = 1e-5 * random_block(np.random.default_rng(2), vectors.shape, vectors.dtype)
    ahead, behind = (Projection(metered, vectors + sign * step, columns).misfit for sign in (1, -1))

    gradient = Projection(metered, vectors, columns).gradient()

    assert np.vdot(gradient, step).real == pytest.approx((ahead - behind) / 2, rel=1e-5)


@shapes
@fields
def test_forward_multiplies_polynomials_and_adjoint_is_its_adjoint(
    size, degree, kernel_degree, columns, field
):
    K, metered, vectors = problem(size, degree, kernel_degree, columns, field)
    block = vectors.reshape(-1, columns)
    image = metered.forward(block)
    other = random_block(np.random.default_rng(3), image.shape, image.dtype)

    by_power = image.reshape(size, -1, columns).transpose(1, 0, 2)
    np.testing.assert_allclose(by_power.ravel() * np.linalg.norm(K), times(K, vectors, columns), atol=1e-12)
    assert np.vdot(other, image) == pytest.approx(np.vdot(metered.adjoint(other), block))


def test_columns_that_are_dependent_as_polynomials_are_noticed():
    u, v = np.eye(9)[:2]

    assert not has_independent_columns(np.column_stack([u, 0 * u, 0 * u, u]), 2)  # [u, λu]
    assert has_independent_columns(np.column_stack([u, 0 * u, 0 * u, v]), 2)
