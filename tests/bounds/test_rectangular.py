"""Bounds without structure, at any rank and shape."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import sparse_gears as sg
from tests.polynomials.truth import norm, random_polynomial


def with_singular_values(values, rows):
    """A sparse matrix of that many rows, in which each column is spread over two."""
    columns = np.arange(len(values))
    mixing = sp.csr_array(np.array([[0.6, 0.8], [-0.8, 0.6]]))
    places = np.r_[columns, rows - 1 - columns], np.r_[columns, columns]
    A = sp.csr_array((np.r_[0.6 * values, 0.8 * values], places), shape=(rows, len(values)))
    return sp.csr_array(A @ sp.kron(sp.eye_array(len(values) // 2), mixing))


@pytest.mark.parametrize("shape", [(7, 5), (4, 30), (5000, 6), (1, 3)])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
def test_it_is_the_truncated_svd_at_degree_zero(shape, form):
    (A,) = random_polynomial(shape, 0, complex)
    for rank in range(min(shape) + 2):
        bound, exact = sg.bound_details(form(A), rank), norm(np.linalg.svdvals(A)[rank:])
        assert bound.rigorous
        assert (1 - 1e-8) * exact <= bound.distance <= exact


@pytest.mark.parametrize("shape", [(40, 4), (5, 8)])
def test_weights_count_for_a_multiple_of_one_matrix(shape):
    (A,), scalars, weights = random_polynomial(shape, 0), np.array([1, -2, 0.5]), np.array([1, 3, 9])
    exact = norm(scalars * weights) * norm(np.linalg.svdvals(A)[2:])
    assert 0.999 * exact <= sg.lower_bound([c * A for c in scalars], 2, weights=weights) <= exact


def test_it_is_attained_for_a_pencil_at_rank_one():
    P = random_polynomial((30, 6))
    captured = max(np.linalg.norm(np.hstack(stack), 2) for stack in (P, P.mT))
    for given in P, P.mT:
        assert sg.lower_bound(given, 1) == pytest.approx(np.sqrt(norm(P) ** 2 - captured**2), rel=1e-8)


@pytest.mark.parametrize(("rank", "is_wide"), [(3, False), (3, True), (5998, False), (5999, True)])
def test_a_large_one_is_estimated_closely(rank, is_wide):
    values = np.r_[9, 8, 7, np.linspace(2, 1, 5995), 0.2, 0.1]
    A = with_singular_values(values, 13_000)
    exact = norm([1, 2]) * norm(values[rank:])
    assert 0.998 * exact <= sg.lower_bound([c * (A.T if is_wide else A) for c in (1, 2)], rank) <= exact
