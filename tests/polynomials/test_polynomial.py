import numpy as np
import pytest
import scipy.sparse as sp
from dense_truth import FIELDS, gaussian, skew, wedge
from scipy.sparse.linalg import aslinearoperator

import sparse_gears as sg
from sparse_gears.polynomials.polynomial import (
    CorrectedPolynomial,
    DensePolynomial,
    GeneralPolynomial,
    SparsePolynomial,
    WedgePolynomial,
)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("is_corrected", [False, True])
def test_operators_agree_with_the_dense_polynomial(field, is_corrected):
    rng = np.random.default_rng(1)
    U, V, K = (
        gaussian(rng, field, 2, 7, 2),
        gaussian(rng, field, 3, 7, 2),
        skew(gaussian(rng, "real", 4, 7, 7)),
    )
    S, expected = WedgePolynomial(U, V, 3), wedge(U, V)
    if is_corrected:
        S, expected = CorrectedPolynomial([sp.csr_array(k) for k in K], S), K - expected
    assert_is_polynomial(S, expected)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("grades", [(1, 3), (3, 1), (3, 3), (1, 1)])
def test_general_answers_agree_with_the_dense_polynomial(field, grades):
    rng = np.random.default_rng(2)
    P, (left, right) = gaussian(rng, field, 3, 7, 7), (gaussian(rng, field, n, 7, 2) for n in grades)
    change = np.broadcast_to(np.einsum("...ir,...jr->...ij", left, right), P.shape)
    S = GeneralPolynomial([P[0], sp.csr_array(P[1]), aslinearoperator(P[2])], left, right)
    assert_is_polynomial(S, P - change)
    assert_is_polynomial(S.correction, change)
    assert_is_polynomial(DensePolynomial(P), P)
    assert_is_polynomial(SparsePolynomial(list(P)), P)


def test_factors_that_do_not_fit_are_refused():
    base, factor = [np.eye(4)] * 3, np.ones((3, 4, 1))
    with pytest.raises(sg.InputError, match="n = 1 or 3"):
        GeneralPolynomial(base, factor[:2], factor)
    with pytest.raises(sg.InputError, match="3 rows"):
        GeneralPolynomial(base, factor[:, :3], factor[:, :3])


def assert_is_polynomial(S, expected):
    np.testing.assert_allclose(S.toarray(), expected, atol=1e-13)
    np.testing.assert_allclose(S.coefficient(2) @ np.arange(7), expected[2] @ np.arange(7), atol=1e-12)
    np.testing.assert_allclose(S(np.inf) @ np.eye(7), expected[-1], atol=1e-13)
    for rows, columns in (
        ([3, 0, 3], slice(5, None)),
        (np.arange(7) > 4, [-1, 2]),
        ([], slice(None, None, -2)),
    ):
        np.testing.assert_allclose(S.block(rows, columns), expected[:, rows][:, :, columns], atol=1e-13)
    for point in 2, 0, 0.3 - 1j:
        value = sum(point**k * c for k, c in enumerate(expected))
        np.testing.assert_allclose(S(point) @ np.eye(7), value, atol=1e-12)
        np.testing.assert_allclose(S(point).H @ np.eye(7), value.conj().T, atol=1e-12)


def test_a_huge_polynomial_refuses_to_become_dense():
    factor = np.ones((1, 10**6, 1))
    with pytest.raises(sg.MemoryLimitError, match="TB"):
        WedgePolynomial(factor, factor, 0).toarray()
    with pytest.raises(ValueError, match="from 0 to 0"):
        WedgePolynomial(factor, factor, 0).coefficient(1)


def test_a_block_of_it_costs_nothing():
    factor = np.broadcast_to(1.0, (1, 10**9, 1))
    assert WedgePolynomial(factor, factor, 0).block(5, [7, -1]).tolist() == [[[0, 0]]]


def test_indexing_and_bad_indices_are_refused_in_plain_words():
    S = DensePolynomial(np.ones((2, 3, 3)))
    for indexed in S, S(0.5), S.coefficient(0):
        with pytest.raises(TypeError, match=r"block\(rows, columns\)"):
            indexed[0, 1]
    for rows in 3, [-4], [0.5], [[0]], [True]:
        with pytest.raises(sg.InputError, match="rows must"):
            S.block(rows, 0)
    with pytest.raises(sg.InputError, match="NaN"):
        S(np.nan)


@pytest.mark.parametrize(
    "options", [{"method": "gears"}, {"method": "newton"}, {"method": "kernel"}, {"pattern": True}], ids=str
)
def test_an_answer_may_be_the_next_input(options):
    S = sg.distance_to_singularity(sg.gallery.random_skew(6, 1), rng=0, **options).polynomial
    assert sg.distance_to_singularity(S).distance < 1e-10
    assert sg.diagnose(S).singular
    result = sg.nearest(S, 2, rng=0)
    assert sg.lower_bound(S, 2) <= result.distance == sg.nearest(S.toarray(), 2, rng=0).distance
    assert sg.verify(S, result)


def test_a_large_answer_in_factors_may_be_one_too():
    U, V = np.random.default_rng(0).standard_normal((2, 1, 1200, 2))
    S = WedgePolynomial(U, V, 0)
    values = np.linalg.svdvals(np.linalg.qr(np.hstack([*U, *V]))[1] @ np.linalg.qr(np.hstack([*V, *-U]))[1].T)
    assert sg.nearest(S, 2, rng=0).distance == pytest.approx(np.linalg.norm(values[2:]))
