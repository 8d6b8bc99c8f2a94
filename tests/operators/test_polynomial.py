import numpy as np
import pytest
import scipy.sparse as sp
from dense_truth import FIELDS, gaussian, skew, wedge

import sparse_gears as sg
from sparse_gears.operators.polynomial import CorrectedPolynomial, WedgePolynomial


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
    np.testing.assert_allclose(S.toarray(), expected, atol=1e-13)
    np.testing.assert_allclose(S.coefficient(2) @ np.arange(7), expected[2] @ np.arange(7), atol=1e-12)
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
