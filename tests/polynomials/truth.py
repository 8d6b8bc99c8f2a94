"""Inputs for the back ends, and what they must give, recomputed densely."""

import tracemalloc

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from sparse_gears.polynomials.views import transposed


def random_polynomial(size, degree=1, dtype=float, fill=1.0, seed=0):
    rng = np.random.default_rng(seed)
    shape = degree + 1, size, size
    values = rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if dtype is complex else 0)
    return values * (rng.random(shape) < fill)


def skew_part(P):
    return P / 2 - np.swapaxes(P, -1, -2) / 2


def norm(array):
    return scipy.linalg.norm(np.ravel(array))


def assert_represents(coefficients, P, tolerance=1e-13):
    """Norms, products and entries are those of the dense array P, or of its skew part; and so transposed."""
    P = np.asarray(P, np.result_type(np.asarray(P), float))
    _assert_represents(coefficients, P, tolerance)
    if coefficients.structure == "general":
        _assert_represents(transposed(coefficients), P.mT, tolerance)
    K = skew_part(P) if coefficients.structure == "skew" else P
    block = np.random.default_rng(2).standard_normal((P.shape[1], 1))
    expected = np.hstack(K.mT / (norm(K) or 1) @ block)
    np.testing.assert_allclose(coefficients.multiply_transposed(block), expected, rtol=0, atol=10 * tolerance)


def _assert_represents(coefficients, P, tolerance):
    K, (count, _, size) = skew_part(P) if coefficients.structure == "skew" else P, P.shape
    assert (coefficients.shape, coefficients.degree, coefficients.dtype) == (P.shape[1:], count - 1, P.dtype)
    assert abs(coefficients.norm - norm(K)) <= tolerance * norm(K)
    assert abs(coefficients.symmetric_norm - norm(P - K)) <= tolerance * norm(P)
    expected_norms = [[norm(matrix) for matrix in half] for half in (K, P - K)]
    np.testing.assert_allclose(coefficients.coefficient_norms(), expected_norms, atol=tolerance * norm(P))
    unit, rng = K / (norm(K) or 1), np.random.default_rng(1)
    real = rng.standard_normal((size, 2))
    uneven = [[slice(1, 2), slice(1, 1), slice(0, 2)][power % 3] for power in range(count)]
    for block in real, real + 1j * rng.standard_normal((size, 2)):
        untouched = block.copy()
        for spans in None, uneven:
            expected = np.hstack(
                [k @ block[:, s] for k, s in zip(unit, spans or count * [slice(None)], strict=True)]
            )
            product = coefficients.multiply(block, spans)
            assert product.dtype == expected.dtype
            np.testing.assert_allclose(product, expected, rtol=0, atol=10 * tolerance)
        np.testing.assert_array_equal(block, untouched)
    for power in range(count * coefficients.has_entries):
        firsts, blocks = zip(*coefficients.row_blocks(power), strict=True)
        assert list(firsts) == np.cumsum([0, *(rows.shape[0] for rows in blocks[:-1])]).tolist()
        entries = np.vstack([rows.toarray() if sp.issparse(rows) else rows for rows in blocks])
        np.testing.assert_allclose(entries, K[power], rtol=0, atol=tolerance * norm(K))


def peak_allocation(work):
    """The most bytes that `work` holds at once, after a first call has compiled its loops."""
    work()
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
