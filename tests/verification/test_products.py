"""`verify` for S = LRᵀ, where P is too large for all entries of the difference to be formed."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import sparse_gears as sg
from sparse_gears.polynomials.polynomial import ProductPolynomial
from tests.polynomials.truth import norm, peak_allocation, random_polynomial


def rough(P, rank=2, **options):
    return sg.nearest(P, rank, structure="general", n_starts=1, tol=0.1, **options)


def with_factors(result, L, R):
    return replace(result, polynomial=ProductPolynomial(L, R, result.degree))


@pytest.mark.parametrize(
    ("shape", "dtype", "scale", "weights"),
    [((1600, 70), float, 1e200, None), ((70, 1600), complex, 1e-200, [1, 5, 0.2])],
)
def test_the_distance_is_that_of_the_dense_difference(shape, dtype, scale, weights):
    P = scale * random_polynomial(shape, 2, dtype, fill=0.02)
    result = rough(P, weights=weights)
    expected = norm((P - result.polynomial.toarray()).T * np.array(weights or 1))
    for given in P, list(map(aslinearoperator, P)):
        found = sg.verify(given, result)
        assert found.faults == ()
        assert found.distance / expected == pytest.approx(1, abs=1e-12)
    assert "the distance is reported" in str(sg.verify(P, with_factors(result, result.L, 1.001 * result.R)))


def test_a_tiny_distance_keeps_its_digits():
    rng = np.random.default_rng(0)
    L, R = rng.standard_normal((2, 1600, 2)), rng.standard_normal((1, 9, 2))
    noise = 1e-9 * rng.standard_normal((2, 1600, 9))
    P = L @ R.mT + noise
    assert sg.verify(P, with_factors(rough(P), L, R)).distance == pytest.approx(norm(noise), rel=1e-5)


@pytest.mark.parametrize(("grades", "columns"), [(1, 3), (2, 2)], ids=["too wide", "of too high a degree"])
def test_factors_that_give_a_higher_rank_are_rejected(grades, columns):
    P, rng = random_polynomial((9, 6)), np.random.default_rng(0)
    L, R = rng.standard_normal((2, 9, columns)), rng.standard_normal((grades, 6, columns))
    assert "the rank of S exceeds 2" in sg.verify(P, with_factors(rough(P), L, R)).faults


def test_the_transposed_input_is_refused():
    P = random_polynomial((9, 6))
    with pytest.raises(sg.InputError, match="P has size 6×9 and degree 1, and the result has size 9×6"):
        sg.verify(P.mT, rough(P))


def test_a_store_is_verified_in_less_memory_than_the_factors_take(tmp_path):
    P = sg.to_disk([sp.random_array((40_000, 9000), density=2e-4, rng=seed) for seed in range(2)], tmp_path)
    result, limit = rough(P, 8), 2 * 10**6
    assert result.L.nbytes > limit
    assert sg.verify(P, result, memory_limit=limit)
    assert peak_allocation(lambda: sg.verify(P, result, memory_limit=limit)) < limit
