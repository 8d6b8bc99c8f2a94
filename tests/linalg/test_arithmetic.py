import numpy as np
import pytest
import scipy.sparse as sp
from dense_truth import FIELDS, gaussian

from sparse_gears.linalg.csr_product import multiply_rows
from sparse_gears.linalg.tall import combine, frobenius_norm, gram, householder_qr
from sparse_gears.runtime.threads import use_threads


@pytest.mark.parametrize(("data", "field"), [("real", "real"), ("real", "complex"), ("complex", "complex")])
@pytest.mark.parametrize("width", [1, 5, 29])
def test_csr_product_fills_its_columns_and_no_others(data, field, width):
    rng = np.random.default_rng(width)
    A = sp.csr_array(gaussian(rng, data, 40, 50) * (rng.random((40, 50)) < rng.random((40, 1)) ** 4))
    block = gaussian(rng, field, 50, width + 3)
    out = np.full((30, width + 2), 7, block.dtype)
    multiply_rows(A.indptr[10:].astype(np.int64), A.indices, A.data, 0.5, block, slice(2, 2 + width), out, 1)
    np.testing.assert_allclose(out[:, 1:-1], 0.5 * A[10:].toarray() @ block[:, 2:-1], atol=1e-13)
    assert np.all(out[:, [0, -1]] == 7)


@pytest.mark.parametrize(
    "change",
    [
        {"indptr": np.arange(4)},
        {"indptr": np.array([0, 1, 2, 3, 5])},
        {"indices": np.arange(4, dtype=np.int64)},
        {"data": np.ones(4, complex)},
        {"data": np.ones(8)[::2]},
        {"block": np.ones((4, 3, 2))},
        {"block": np.ones((4, 3), np.float32)},
        {"block": np.ones((4, 3), order="F")},
        {"span": slice(1, 4)},
        {"at": 1},
    ],
)
def test_csr_product_refuses_what_it_would_follow_out_of_bounds(change):
    arguments = {
        "indptr": np.arange(5),
        "indices": np.arange(4, dtype=np.int32),
        "data": np.ones(4),
        "scale": 1.0,
    }
    arguments |= {"block": np.ones((4, 3)), "span": slice(0, 3), "out": np.zeros((4, 3)), "at": 0}
    multiply_rows(**arguments)
    assert arguments["out"].all()
    with pytest.raises(ValueError, match="do not fit"):
        multiply_rows(**arguments | change)


@pytest.mark.parametrize("field", FIELDS)
def test_tall_algebra_is_right_and_the_same_on_any_thread_count(field):
    rng = np.random.default_rng(0)
    A, small = gaussian(rng, field, 70_001, 6), gaussian(rng, field, 6, 3)
    A[:, 4], A[:, 5] = A[:, 0], 0
    outcomes = []
    for threads in 1, 3:
        with use_threads(threads):
            outcomes.append([gram(A, A), combine([(A, small), (A, small)]), *householder_qr(A)])
    for one, three in zip(*outcomes, strict=True):
        np.testing.assert_array_equal(one, three)
    product, combination, Q, R = outcomes[0]
    np.testing.assert_allclose(product, A.conj().T @ A, atol=1e-8)
    np.testing.assert_allclose(combination, 2 * A @ small, atol=1e-12)
    np.testing.assert_allclose(Q.conj().T @ Q, np.eye(6), atol=1e-13)
    np.testing.assert_allclose(Q @ R, A, atol=1e-11)


@pytest.mark.parametrize("scale", [1e-250, 1, 1e250])
def test_norm_neither_overflows_nor_underflows(scale):
    assert frobenius_norm(scale * np.array([[3, 4j]])) == pytest.approx(5 * scale, rel=1e-15, abs=0)
