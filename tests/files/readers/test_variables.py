"""MATLAB and NumPy files: their values, and which of their variables are read as which power."""

import pickle
import struct
import sys
import zlib
from pathlib import Path

import h5py
import matio
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from sparse_gears.files.loading import load, read_polynomial
from sparse_gears.files.readers.budget import Budget
from sparse_gears.files.readers.input_file import InputFile
from sparse_gears.files.readers.matlab5 import open_matlab5
from sparse_gears.runtime.errors import InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("error::sparse_gears.runtime.errors.InputWarning")

P = np.arange(27.0).reshape(3, 3, 3) ** 2
A, B, C = P
SCIPY_SAMPLES = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data"


def cell(*members):
    array = np.empty((1, len(members)), object)
    for index, member in enumerate(members):
        array[0, index] = member
    return array


@pytest.fixture
def save(tmp_path):
    def save(variables, version="v7"):
        path = tmp_path / ("P.npz" if version == "npz" else "P.mat")
        if version == "npz":
            np.savez_compressed(path, **variables)
        elif version == "v7.3":
            matio.save_to_mat(path, variables, version=version)
        else:
            scipy.io.savemat(path, variables, do_compression=version == "v7")
        return path

    return save


@pytest.mark.parametrize("version", ["v6", "v7", "v7.3"])
def test_matlab_round_trip(save, load_dense, random_matrix, version):
    rng = np.random.default_rng(0)
    dense = [random_matrix(rng, 6), random_matrix(rng, 6, True), np.zeros((6, 6))]
    narrow = [rng.integers(0, 100, (6, 6)).astype(dtype) for dtype in ("u1", "i2", "i8", "f4", bool)]
    members = [*dense, *narrow, *map(sp.csc_array, dense), sp.csc_array(narrow[-1])]
    variables = {"P": cell(*members), "n": np.array([[6.0]]), "title": np.array(["a model"])}
    assert_array_equal(load_dense(save(variables, version)), [*dense, *narrow, *dense, narrow[-1]])


def test_matlab73_struct_and_cube(save, load_dense):
    problem = np.array([[(np.array(["name"]), sp.csc_array(A))]], [("title", object), ("A", object)])
    path = save({"Problem": problem, "T": P.transpose(1, 2, 0)}, "v7.3")
    assert_array_equal(load_dense(path, variables="Problem.A,T"), [A, *P])


def test_matlab73_without_the_extra_says_how_to_get_it(save, monkeypatch):
    path = save({"A": A}, "v7.3")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match=r'pip install "\.\[hdf5\]"'):
        load(path)


@pytest.mark.parametrize(
    ("size", "message"), [(10**6, "needs about 16 TB"), (20, "part of an array is missing")]
)
def test_matlab73_array_that_is_only_declared(save, size, message):
    path = save({"n": np.ones((1, 1))}, "v7.3")
    with h5py.File(path, "a") as file:
        file.create_dataset("A", (size, size), float, chunks=(10, 10)).attrs["MATLAB_class"] = b"double"
    with pytest.raises(InputError, match=message):
        load(path)


@pytest.mark.parametrize("writer", ["6.1_SOL2", "6.5.1_GLNX86", "7.4_GLNX86"])
def test_files_written_by_matlab(writer):
    """SciPy ships them, in both byte orders. None is square, so this goes below `load`."""
    if not SCIPY_SAMPLES.is_dir():
        pytest.skip("SciPy is installed without its test data")
    for name in ("testmatrix", "test3dmatrix", "testcomplex", "testsparse", "testsparsecomplex"):
        path = SCIPY_SAMPLES / f"{name}_{writer}.mat"
        with open_matlab5(InputFile(path), Budget(10**7)) as (variable,):
            assert abs(variable.read() - scipy.io.loadmat(path)[name]).max() == 0


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def mat_file(flags, shape, *parts, padding=b""):
    header = (
        element(6, struct.pack("<II", flags, 0)) + element(5, struct.pack("<ii", *shape)) + element(1, b"A")
    )
    packed = zlib.compress(element(14, header + b"".join(parts)) + padding)
    return b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed


def indices(*values):
    return element(5, np.array(values, "<i4").tobytes())


def test_octaves_sparse_logical_array(write, load_dense):
    content = mat_file(0x209, (2, 2), indices(1), indices(0, 1, 1), element(9, struct.pack("<d", 1)))
    assert_array_equal(load_dense(write(content, "A.mat")), [[[0, 0], [1, 0]]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (mat_file(5, (2, 2), indices(2), indices(0, 1, 1), element(2, b"\1")), "indices are out of range"),
        (mat_file(5, (2, 2), indices(1), indices(0, 9, 0), element(2, b"\1")), "indices are out of range"),
        (mat_file(6, (2, 2), element(2, b"\1\2\3")), "holds 3 numbers"),
        (mat_file(6, (2, 2), element(99, b"\1\2\3\4")), "lacks numbers"),
        (mat_file(6, (2, 2), element(2, b"\1\2\3\4"), padding=bytes(10**6)), "more than its declared size"),
        (mat_file(1, (1, 2**31 - 1)), "listing the members of A needs about"),
        (mat_file(6, (2, 2), element(2, b"\1\2\3\4"))[:-3], "cut short"),
    ],
    ids=range(7),
)
def test_damaged_mat_files(write, content, message):
    with pytest.raises(InputError, match=message):
        load(write(content, "A.mat"))


CHOICES = [
    ({"A": A, "x": A[0], "n": 3, "mask": A > 4, "note": "text"}, [A], ["A"]),
    ({"B": B.astype("u1"), "A": A}, [A, -(B % 256)], ["A", "-B"]),
    ({"A": A, "B": np.eye(3, dtype=bool)}, [A, -np.eye(3)], ["A", "-B"]),
    ({"K_2": C, "K_0": A, "K_1": B, "x0": A[0]}, P, ["K_0", "K_1", "K_2"]),
    ({f"A{k}": k * A for k in range(11, -1, -1)}, [k * A for k in range(12)], [f"A{k}" for k in range(12)]),
    ({"A2": C}, [C], ["A2"]),
    ({"mask": A > 4}, [A > 4], ["mask"]),
]
MATLAB_CHOICES = [
    ({"c": cell(A, sp.csc_array(B)).T, "names": cell("a", "b")}, [A, B], ["c{1}", "c{2}"]),
    ({"T": P.transpose(1, 2, 0)}, P, ["T(:,:,1)", "T(:,:,2)", "T(:,:,3)"]),
    ({"T": P[:2]}, P[:2], ["T(1,:,:)", "T(2,:,:)"]),
    ({"Problem": {"A": A, "Zeros": B, "aux": {"M": C}, "id": 1}}, [A], ["Problem.A"]),
    ({"s": {"A1": B, "A0": A}, "options": {"tol": 1}}, [A, B], ["s.A0", "s.A1"]),
]
NUMPY_CHOICES = [
    ({"T": P}, P, ["T[0]", "T[1]", "T[2]"]),
    ({"T": P[:2].transpose(1, 2, 0)}, P[:2], ["T[:, :, 0]", "T[:, :, 1]"]),
    ({"arr_0": A, "arr_1": B, "notes": np.array([{}])}, [A, B], ["arr_0", "arr_1"]),
]


@pytest.mark.parametrize(
    ("version", "variables", "expected", "labels"),
    [("v7", *case) for case in CHOICES + MATLAB_CHOICES]
    + [("npz", *case) for case in CHOICES + NUMPY_CHOICES],
)
def test_what_is_read_as_which_power(save, load_dense, version, variables, expected, labels):
    path = save(variables, version)
    assert_array_equal(load_dense(path), expected)
    assert read_polynomial(path).sources == [f"{path}: {label}" for label in labels]


@pytest.mark.parametrize(
    ("variables", "doubt"),
    [
        ({"coeffs": cell(A), "M": B}, r"M \(3×3 array\) left out"),
        ({"A": A, "B": B[:, :2]}, "not as a pencil"),
    ],
)
def test_leaving_out_a_likely_coefficient_warns(save, load_dense, variables, doubt):
    with pytest.warns(InputWarning, match=doubt):
        assert_array_equal(load_dense(save(variables)), [A])


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"A1": A, "A2": B}, "no number 0.*'A1,A2'.*'0,A1,A2'"),
        ({"A0": A, "A2": B}, "no number 1.*'A0,0,A2'"),
        ({"A0": A, "A1": B, "A01": C}, "unclear"),
        ({"A0": A, "A1": B, "B0": C}, "unclear"),
        ({"A0": A, "A1": B, "A2": np.ones((3, 2))}, "A2 is a 3×2 array"),
        ({"A0": A, "A1": 0}, "sizes differ"),
        ({"M": A, "C": B, "K": C}, "unclear.*'K,C,M'"),
        ({"A": A, "B": B, "C": C}, "unclear"),
        ({"E": A, "A": B}, "unclear.*'A,-E'"),
        ({"c": cell(A, np.empty((0, 0)))}, r"c\{2\} is a 0×0 array"),
        ({"c": cell(A, "text")}, r"c\{2\} is a 1×4 text"),
        ({"c": cell(A, B, C, A).reshape(2, 2)}, "2×2 cell array"),
        ({"A": A[:2]}, "2×3 array, not a square"),
        ({"x": A[0], "y": A[1]}, "no square matrix"),
        ({"x": A[0], "n": 3}, "no square matrix"),
        ({"A": np.where(A == 1, np.nan, A)}, r"entry \(1, 2\) of A is nan"),
        ({"A": sp.csc_array(np.where(A == 9, np.inf, A))}, r"entry \(2, 1\) of A is inf"),
        ({"sparse_gears_format": 1, "U": P}, "saved result.*load_result"),
    ],
)
def test_refusals(save, variables, message):
    with pytest.raises(InputError, match=message) as refusal:
        load(save(variables))
    assert "P.mat" in str(refusal.value)


def test_named_variables(save, load_dense):
    path = save({"M": A, "K": sp.csc_array(B), "s": {"c": cell(A, C)}})
    assert_array_equal(load_dense(path, variables="K, 0, -M, M, -K"), [B, 0 * A, -A, A, -B])
    assert_array_equal(load_dense(path, variables=["s.c{2}", "-s.c"]), [C, -A, -C])
    with pytest.raises(InputError, match=r"no variable 'k', only M \(3×3 array\), K"):
        load(path, variables="k")


@pytest.mark.parametrize("dtype", ["<f8", ">f8", "f2", "u1", ">i4", "c8", ">c16", np.longdouble, bool])
@pytest.mark.parametrize("order", "CF")
def test_npy_round_trip(tmp_path, load_dense, dtype, order):
    for shape in [(4, 4), (2, 4, 4), (4, 4, 4), (1, 1)]:
        array = np.random.default_rng(0).integers(0, 9, shape).astype(dtype, order=order)
        np.save(tmp_path / "A.npy", array)
        assert_array_equal(load_dense(tmp_path / "A.npy"), array.reshape(-1, *shape[-2:]))


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "dia"])
def test_sparse_npz_round_trip(tmp_path, load_dense, random_matrix, form):
    for is_complex, kind in [(False, sp.coo_matrix), (True, sp.coo_array)]:
        matrix = random_matrix(np.random.default_rng(0), 6, is_complex)
        stored = kind(matrix).tobsr((2, 3)) if form == "bsr" else kind(matrix).asformat(form)
        sp.save_npz(tmp_path / "A.npz", stored)
        assert_array_equal(load_dense(tmp_path / "A.npz"), [matrix])


@pytest.mark.parametrize(
    "change",
    [{"indices": [0, 7]}, {"indptr": [0, 9, 0]}, {"indices": [0.5, 1]}, {"data": [1.0]}, {"format": "lil"}],
)
def test_damaged_sparse_npz(save, change):
    parts = {"format": "csr", "shape": [2, 2], "data": [1.0, 2.0], "indices": [0, 1], "indptr": [0, 1, 2]}
    with pytest.raises(InputError, match="damaged"):
        load(save(parts | change, "npz"))


def test_second_array_in_one_npy_file_is_not_overlooked(tmp_path):
    with open(tmp_path / "A.npy", "wb") as file:
        np.save(file, A)
        np.save(file, B)
    with pytest.raises(InputError, match="more data follows"):
        load(tmp_path / "A.npy")


def test_nothing_is_unpickled(tmp_path, save, write):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "sprung",)

    np.save(tmp_path / "A.npy", np.array([[Trap()]]))
    for path in (
        tmp_path / "A.npy",
        save({"A": np.array([Trap()])}, "npz"),
        write(pickle.dumps(Trap()), "A.pkl"),
    ):
        with pytest.raises(InputError, match="run code"):
            load(path)
    assert not (tmp_path / "sprung").exists()
