import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

from sparse_gears.polynomials.intake import as_coefficients
from sparse_gears.runtime.errors import InputError, InputTypeError
from tests.polynomials.truth import assert_represents, random_polynomial, skew_part

DENSE, SPARSE = 5, 70  # sizes on either side of the choice of back end
FORMATS = [sp.csr_array, sp.csc_array, sp.coo_array, sp.lil_array, sp.dok_array, sp.bsr_array, sp.csr_matrix]


@pytest.mark.parametrize("seed", range(24))
def test_random_mixtures_of_formats_match_dense_and_are_not_modified(seed):
    rng = np.random.default_rng(seed)
    size, fill = rng.choice([1, 2, 9, 65, 90]), rng.choice([0.02, 0.1, 1])
    P = random_polynomial(size, seed % 4, complex if seed % 3 == 0 else float, fill, seed)
    P = skew_part(P) if seed % 5 == 0 else P
    forms = [*FORMATS, np.array, np.asfortranarray, np.ndarray.tolist]
    given = [forms[rng.integers(len(forms))](matrix) for matrix in P]
    before = [pickle.dumps(getattr(item, "data", 0) if sp.issparse(item) else item) for item in given]
    assert_represents(as_coefficients(given), P)
    assert [pickle.dumps(getattr(item, "data", 0) if sp.issparse(item) else item) for item in given] == before


def test_inputs_that_span_several_tasks():
    sparse = sp.random_array((1200, 1200), density=0.12, rng=0)
    assert_represents(as_coefficients(sparse), [sparse.toarray()])
    dense = random_polynomial(600, 0)
    assert_represents(as_coefficients(dense), dense)


def test_every_way_to_give_one_matrix_or_several():
    A, B = P = random_polynomial(3)
    cell = np.empty((1, 2), object)
    cell[0, 0], cell[0, 1] = A, sp.csc_array(B)
    for several in P, (A, B), P.tolist(), iter([A, B]), cell, sp.coo_array(P):
        assert_represents(as_coefficients(several), P)
    for one in A, A.tolist(), list(A), sp.dia_array(A), sp.csr_matrix(A).todense(), np.ma.array(A):
        assert_represents(as_coefficients(one), [A])
    assert_represents(as_coefficients([[0, Fraction(1, 4)], [10**30, 0]]), [[[0, 0.25], [1e30, 0]]])


@pytest.mark.parametrize("size", [DENSE, SPARSE])
@pytest.mark.parametrize("form", [np.array, sp.csr_array])
class TestOddButOrdinary:
    def test_zero_and_symmetric_polynomials(self, size, form):
        P = random_polynomial(size, fill=0.1)
        for polynomial in 0 * P, P + P.transpose(0, 2, 1):
            coefficients = as_coefficients([form(matrix) for matrix in polynomial])
            assert coefficients.norm == 0
            assert_represents(coefficients, polynomial)

    def test_zero_leading_and_trailing_coefficients(self, size, form):
        P = random_polynomial(size, 2, fill=0.2) * np.reshape([0, 1, 0], (3, 1, 1))
        assert_represents(as_coefficients([form(matrix) for matrix in P]), P)

    @pytest.mark.parametrize("dtype", [bool, np.uint8, np.int8, np.int64, np.float32, np.complex64])
    def test_narrow_types_are_widened_before_subtracting(self, size, form, dtype):
        P = (127 * np.tanh(9 * random_polynomial(size, fill=0.2))).astype(np.int8).astype(dtype)
        assert_represents(as_coefficients([form(matrix) for matrix in P]), P)

    @pytest.mark.parametrize("scale", [1e-280, 1e280])
    def test_extreme_scales(self, size, form, scale):
        P = scale * random_polynomial(size, fill=0.2)
        assert_represents(as_coefficients([form(matrix) for matrix in P]), P)


@pytest.mark.parametrize("size", [DENSE, SPARSE])
@pytest.mark.parametrize("dtype", [float, np.int8])
def test_duplicate_and_unsorted_entries(size, dtype):
    values, columns = np.array([100, 7, 100, 0, 5], dtype), np.array([3, 1, 3, 2, 0])
    csr = sp.csr_array((values, columns, [0, 4] + [5] * (size - 1)), shape=(size, size))
    coo = sp.coo_array((values, ([0, 0, 0, 0, 1], columns)), shape=(size, size))
    P = np.zeros((size, size))
    P[0, 3], P[0, 1], P[1, 0] = 200, 7, 5
    assert_represents(as_coefficients([csr, coo, csr.T]), [P, P, P.T])
    assert csr.data.tolist() == coo.data.tolist() == [100, 7, 100, 0, 5]
    assert csr.indices.tolist() == coo.col.tolist() == [3, 1, 3, 2, 0]


def test_read_only_strided_and_byte_swapped_arrays():
    P = random_polynomial(2 * SPARSE, 0, fill=0.1)[:, ::2, ::-2]
    P.flags.writeable = False
    assert_represents(as_coefficients(P), P)
    assert_represents(as_coefficients(P.astype(">f8")), P)


def test_a_skew_csr_input_is_shared():
    K = sp.csr_array(skew_part(random_polynomial(SPARSE, 0, fill=0.05))[0])
    assert np.shares_memory(as_coefficients(K).matrices()[0].data, K.data)


def test_threads_may_multiply_at_once():
    P = random_polynomial(SPARSE, fill=0.1)
    coefficients = as_coefficients(P)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: assert_represents(coefficients, P), range(8)))


def _with_entry(value, form):
    matrix = np.eye(SPARSE, dtype=type(value))
    matrix[3, 7] = value
    return [np.eye(SPARSE), form(matrix)]


def _damaged(form, array, value):
    matrix = form(np.eye(3))
    getattr(matrix, array)[1] = value
    return matrix


@pytest.mark.parametrize(
    ("P", "message"),
    [
        ([], "P is empty"),
        (np.zeros((0, 3, 3)), "P is empty"),
        (np.zeros((0, 0)), "size must be from 1"),
        ([np.eye(2), np.eye(3)], "shapes differ: coefficient 1 is 3×3, coefficient 0 is 2×2"),
        ([np.eye(2), sp.csr_array((2, 3))], "shapes differ: coefficient 1 is 2×3"),
        (np.ones(3), "coefficient 0 is not a matrix"),
        (np.ones((2, 2, 2, 2)), "coefficient 0 is not a matrix"),
        ([[1, 2], [3]], "rows differ in length"),
        ([np.ma.masked_equal(np.eye(2), 1)], "masked"),
        *((_with_entry(np.nan, form), r"coefficient 1 has NaN at \[3, 7\]") for form in [np.array, *FORMATS]),
        (_with_entry(-np.inf, sp.csc_array), r"coefficient 1 has infinity at \[3, 7\]"),
        (_with_entry(complex(0, np.inf), np.array), "infinity"),
        (_damaged(sp.csr_array, "indices", 3), "damaged"),
        (_damaged(sp.csc_array, "indices", -1), "damaged"),
        (_damaged(sp.csr_array, "indptr", 9), "damaged"),
        (_damaged(sp.coo_array, "row", 3), "damaged"),
        ([[0, 1.7e308], [-1.7e308, 0]], "too large"),
        ([[0, 10**400], [0, 0]], "too large"),
        ([[0, 1e-310], [0, 0]], "too small"),
    ],
)
def test_bad_values_are_refused_with_the_cause(P, message):
    with pytest.raises(InputError, match=message):
        as_coefficients(P)


@pytest.mark.parametrize(
    ("P", "message"),
    [
        ("A.mtx", r"load\('A.mtx'\)"),
        (["A.mtx", "B.mtx"], r"coefficient 0 is text or a path.*load\(\)"),
        (None, "not NoneType"),
        (3.0, "not float"),
        ({"A": np.eye(2)}, "not dict"),
        ([np.eye(2), None], "coefficient 1 must hold numbers"),
        ([["a", "b"], ["c", "d"]], "must hold numbers"),
    ],
)
def test_bad_types_are_refused_with_the_cause(P, message):
    with pytest.raises(InputTypeError, match=message):
        as_coefficients(P)


def test_dask_is_imported_only_for_a_client_and_its_absence_is_explained():
    script = """
import sys
from sparse_gears.polynomials.intake import as_coefficients
as_coefficients([[0, 1], [2, 0]])
assert "dask" not in sys.modules and "distributed" not in sys.modules
sys.modules["distributed"] = None
as_coefficients([[0, 1], [2, 0]], client=object())
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert 'client needs dask.distributed (the `dask` extra): run pip install "dask[' in run.stderr
