"""`verify` on large inputs, at extreme scales, and under uneven weights."""

import numpy as np
import pytest
import scipy.sparse as sp

import sparse_gears as sg
from tests.polynomials.truth import peak_allocation, random_polynomial


def test_factors_are_verified_in_the_memory_of_a_few_of_them():
    halves = [sp.random_array((20_000, 20_000), density=1e-4, format="csr", rng=seed) for seed in range(3)]
    P, limit = [A - A.T for A in halves], 4 * 10**6
    result = sg.nearest(P, 4, method="gears-svd", n_starts=1, tol=0.1, rng=0)
    assert sg.verify(P, result, memory_limit=limit)
    assert peak_allocation(lambda: sg.verify(P, result, memory_limit=limit)) < limit


@pytest.mark.parametrize("scale", [1e-200, 1e200])
@pytest.mark.parametrize("options", [{"pattern": True}, {"weights": "entrywise"}, {}], ids=str)
def test_no_square_overflows(options, scale):
    P = np.array([[2, 1.0], [1, 3]])
    expected = sg.distance_to_singularity(P, rng=0, **options).distance
    found = sg.verify(scale * P, sg.distance_to_singularity(scale * P, rng=0, **options))
    assert found.faults == ()
    unit = 1 if "weights" in options else scale
    assert found.skew_distance / unit == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("options", [{}, {"pattern": True, "max_kernel_degree": 0}], ids=str)
def test_relative_weights_of_a_palindromic_s_are_those_of_each_coefficient(options):
    P = random_polynomial(3, 2) * np.reshape([1, 3, 10], (3, 1, 1))
    weights = 1 / np.linalg.norm(P, axis=(1, 2))
    with pytest.warns(sg.InputWarning, match="not palindromic"):
        result = sg.distance_to_singularity(P, structure="palindromic", weights="relative", rng=0, **options)
    S = result.polynomial.toarray()
    np.testing.assert_allclose(S, S[::-1].mT, atol=1e-13)
    assert result.distance == pytest.approx(np.linalg.norm((P - S) * weights[:, None, None]))
    assert result.weights == pytest.approx(weights)
    assert sg.verify(P, result)


def test_and_s_is_the_nearest_under_them():
    P = np.array([np.diag([1, 0.1]), np.diag([5, 0.2])])
    squares = 1 / np.sum(P**2, axis=(1, 2))
    mean = squares @ P[:, 0, 0] / squares.sum()  # S keeps the large entry, at its weighted mean.
    expected = np.sqrt(squares @ np.sum((P - np.diag([mean, 0])) ** 2, axis=(1, 2)))
    with pytest.warns(sg.InputWarning, match="not palindromic"):
        result = sg.distance_to_singularity(P, structure="palindromic", weights="relative", rng=0)
    assert result.distance == pytest.approx(expected)
