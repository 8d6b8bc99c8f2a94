"""The fitted scales against a dense least-squares solution."""

import numpy as np
import pytest

from sparse_gears.linalg.scaling import fitted_scaling


@pytest.mark.parametrize(("size", "tolerance"), [(10, 1e-10), (170, 1e-2)])
def test_the_scaled_terms_are_the_least_squares_residuals(size, tolerance):
    rng = np.random.default_rng(0)
    rows, columns, powers = (rng.integers(count, size=6 * size) for count in (size, size + 3, 3))
    logarithms = rng.normal(size=6 * size) + 5 * powers
    design = np.column_stack([np.eye(size)[rows], np.eye(size + 3)[columns], powers])
    expected = logarithms - design @ np.linalg.lstsq(design, logarithms)[0]

    fit = fitted_scaling(rows, columns, powers, logarithms, (size, size + 3))

    scaled = logarithms + fit.rows[rows] + fit.columns[columns] + fit.unit_of_lambda * powers
    np.testing.assert_allclose(scaled, expected, atol=tolerance)
    assert fit.has_lambda
    assert not fitted_scaling(rows, columns, rows % 3, logarithms, (size, size + 3)).has_lambda
