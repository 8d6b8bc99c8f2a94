"""Arrays of other libraries, and unusual ones of SciPy."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sparse

import sparse_gears as sg
from sparse_gears.polynomials.intake import as_coefficients
from tests.polynomials.truth import assert_represents, random_polynomial


def pydata(array, **options):
    coordinates = np.nonzero(array)
    return sparse.COO(
        coordinates, array[coordinates], array.shape, sorted=True, has_duplicates=False, **options
    )


def test_pydata_sparse_arrays():
    P = random_polynomial(70, 1, complex, fill=0.02)
    assert_represents(as_coefficients(pydata(P)), P)
    assert_represents(as_coefficients(pydata(P[0])), P[:1])
    assert_represents(as_coefficients([sparse.DOK.from_numpy(P[0]), pydata(P[1])]), P)
    with pytest.raises(sg.InputError, match=r"filled with 1\.0, not 0"):
        as_coefficients(pydata(np.eye(3), fill_value=1.0))
    for shape in (3,), (1, 1, 3, 3):
        with pytest.raises(sg.InputError, match="not a matrix"):
            as_coefficients(pydata(np.ones(shape)))


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize("size", [6, 70])
@pytest.mark.parametrize("form", ["dia", "bsr", "csr", "csc", "coo"])
def test_byte_swapped_sparse_matrices(form, size, tmp_path):
    P = random_polynomial(size, 0, fill=0.1)
    matrix = sp.csr_array(P[0]).asformat(form)
    matrix.data = matrix.data.astype(">f8")
    assert_represents(as_coefficients(matrix), P)
    assert_represents(as_coefficients(sg.to_disk(matrix, tmp_path)), P)
    assert matrix.data.dtype == ">f8"


@pytest.mark.parametrize(("array", "value"), [("indices", 9), ("indices", -1), ("indptr", 7)])
def test_a_damaged_bsr_matrix(array, value):
    matrix = sp.bsr_array(np.eye(6), blocksize=(2, 2))
    getattr(matrix, array)[1] = value
    with pytest.raises(sg.InputError, match="damaged"):
        as_coefficients(matrix)


@pytest.mark.parametrize("meta", [None, np.empty((0, 0))], ids=["declared", "undeclared"])
@pytest.mark.parametrize(("form", "shape"), [(sp.csr_array, (4, 4)), (pydata, (4, 4)), (pydata, (2, 4, 4))])
def test_sparse_chunks_are_refused_by_name(form, shape, meta, tmp_path):
    array = da.ones(shape, chunks=2).map_blocks(form, meta=meta, dtype=float)
    for use in as_coefficients, lambda P: sg.to_disk(P, tmp_path):
        with pytest.raises(sg.InputError, match=r"(csr_array|COO) chunks.*compute\(\)"):
            use(array)


A = random_polynomial(3, 0)[0]


def frame(rows=None, columns=None):
    return pd.DataFrame(A, *(labels and list(labels) for labels in (rows, columns)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "frames",
    [
        [frame()],
        [frame("abc", "abc"), frame(), frame("abc", "abc")],
        [frame(None, [1, 2, 3])],
        [frame([7, 5, 6], "756")],
        [frame("abc", "xyz"), frame("abc", "xyz")],
    ],
)
def test_frames_whose_labels_agree(frames):
    assert_represents(as_coefficients(frames), [A] * len(frames))


@pytest.mark.parametrize("whole", [frame("abc", "abc"), frame([1.0, 2.0, 3.0], "123"), frame()])
def test_frames_are_aligned_by_their_labels(whole):
    P = [whole.iloc[:, [0, 2, 1]], whole.iloc[[2, 0, 1], [1, 0, 2]], whole.iloc[1:, 1:]]
    assert_represents(as_coefficients(P), [A, A, np.pad(A[1:, 1:], (1, 0))])


@pytest.mark.parametrize(
    ("P", "message"),
    [
        ([frame("abc", "abc"), A, frame("cba", "cba")], "rows of coefficient 1 have no labels"),
        ([frame("abc", "bcd")], "cannot be paired"),
        ([frame("abc", "abc"), frame("xyz", "xyz")], "share no label"),
        (frame("abc", "xyz").replace(A[1, 2], np.nan), "NaN in row 'b', column 'z'"),
    ],
)
def test_frames_that_cannot_be_used(P, message):
    with pytest.raises(sg.InputError, match=message):
        sg.nearest(P, 2)
