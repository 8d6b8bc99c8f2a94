"""Inputs for the back ends, and what they must give, recomputed densely."""

import tracemalloc

import numpy as np
import scipy.linalg
import scipy.sparse as sp


def random_polynomial(size, degree=1, dtype=float, fill=1.0, seed=0):
    rng = np.random.default_rng(seed)
    shape = degree + 1, *np.broadcast_to(size, 2)
    values = rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if dtype is complex else 0)
    return values * (rng.random(shape) < fill)


def skew_part(P):
    return P / 2 - np.swapaxes(P, -1, -2) / 2


def norm(array):
    return scipy.linalg.norm(np.ravel(array))


def assert_represents(coefficients, P, tolerance=1e-13):
    """Norms, products and entries are those of the dense array P, or of its skew part."""
    P = np.asarray(P, np.result_type(np.asarray(P), float))
    K, count = skew_part(P) if coefficients.structure == "skew" else P, len(P)
    assert (coefficients.shape, coefficients.degree, coefficients.dtype) == (P.shape[1:], count - 1, P.dtype)
    assert abs(coefficients.norm - norm(K)) <= tolerance * norm(K)
    assert abs(coefficients.symmetric_norm - norm(P - K)) <= tolerance * norm(P)
    expected_norms = [[norm(matrix) for matrix in half] for half in (K, P - K)]
    np.testing.assert_allclose(coefficients.coefficient_norms(), expected_norms, atol=tolerance * norm(P))
    unit = K / (norm(K) or 1)
    _assert_multiplies_by(coefficients.multiply, unit, 10 * tolerance)
    _assert_multiplies_by(coefficients.multiply_transposed, unit.mT, 10 * tolerance)
    for power in range(count * coefficients.has_entries):
        _assert_blocks_make(coefficients.row_blocks(power), K[power], tolerance * norm(K))
        if coefficients.structure == "general":
            _assert_blocks_make(coefficients.transposed_row_blocks(power), K[power].T, tolerance * norm(K))


def _assert_blocks_make(row_blocks, matrix, tolerance):
    firsts, blocks = zip(*row_blocks, strict=True)
    assert list(firsts) == np.cumsum([0, *(rows.shape[0] for rows in blocks[:-1])]).tolist()
    entries = np.vstack([rows.toarray() if sp.issparse(rows) else rows for rows in blocks])
    np.testing.assert_allclose(entries, matrix, rtol=0, atol=tolerance)


def _assert_multiplies_by(multiply, stack, tolerance):
    real, imaginary = np.random.default_rng(1).standard_normal((2, stack.shape[2], 2))
    uneven = [[slice(1, 2), slice(1, 1), slice(0, 2)][power % 3] for power in range(len(stack))]
    for block in real, real + 1j * imaginary:
        untouched = block.copy()
        for spans in None, uneven:
            pairs = zip(stack, spans or len(stack) * [slice(None)], strict=True)
            expected, product = np.hstack([A @ block[:, span] for A, span in pairs]), multiply(block, spans)
            assert product.dtype == expected.dtype
            np.testing.assert_allclose(product, expected, rtol=0, atol=tolerance)
        np.testing.assert_array_equal(block, untouched)


def peak_allocation(work):
    """The most bytes that `work` holds at once, after a first call has compiled its loops.

    It is the lesser of two runs, since one of the interpreter's own tables may grow by megabytes in either.
    """
    work()
    peaks = []
    for _ in range(2):
        tracemalloc.start()
        try:
            work()
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    return min(peaks)
