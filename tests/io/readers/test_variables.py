"""MATLAB and NumPy files: their values, and which of their variables are read as which power."""

import pickle
import re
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

from sparse_gears.cli import main
from sparse_gears.io.loading import load, read_polynomial
from sparse_gears.io.readers.allowance import Allowance
from sparse_gears.io.readers.input_file import InputFile
from sparse_gears.io.readers.matlab4 import open_matlab4
from sparse_gears.io.readers.matlab5 import open_matlab5
from sparse_gears.io.readers.options import checked_read_options
from sparse_gears.io.store.building import convert
from sparse_gears.runtime.errors import InputError, MemoryLimitError, MissingExtraError

pytestmark = pytest.mark.filterwarnings("error::sparse_gears.runtime.errors.InputWarning")

P = np.arange(27.0).reshape(3, 3, 3) ** 2
A, B, C = P
EYE = np.eye(3)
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
        elif version == "v4":
            scipy.io.savemat(path, variables, format="4")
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


@pytest.mark.parametrize("seed", range(8))
def test_matlab4_round_trip(save, load_dense, random_matrix, seed):
    rng, size = np.random.default_rng(seed), 2 + seed
    dense = [random_matrix(rng, size), random_matrix(rng, size, True), np.zeros((size, size))]
    narrow = [rng.integers(0, 100, (size, size)).astype(dtype) for dtype in ("u1", "i2", "u2", "i4", "f4")]
    members = [*dense, *narrow, *map(sp.csc_array, dense)]
    variables = {"title": "a model", "b": np.ones(size)} | {f"A{k}": A for k, A in enumerate(members)}
    assert_array_equal(load_dense(save(variables, "v4")), [*dense, *narrow, *dense])


def matlab4_file(form, table, order="<"):
    table = np.array(table, order + "f8")
    header = struct.pack(order + "5i", 1000 * (order == ">") + form, *table.shape, 0, 2)
    return header + b"A\0" + table.tobytes("F")


@pytest.mark.parametrize("order", "<>")
def test_matlab4_in_either_byte_order(write, load_dense, order):
    assert_array_equal(load_dense(write(matlab4_file(0, A, order), "A.mat")), [A])
    assert_array_equal(load_dense(write(matlab4_file(2, [[2, 1, 7], [2, 2, 0]], order))), [[[0, 0], [7, 0]]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (matlab4_file(0, A)[:-1], "cut short"),
        (matlab4_file(0, A) + b"\0", "damaged"),
        (2 * matlab4_file(0, A), "same name"),
        (matlab4_file(2, [[1, 1], [2, 2]]), "damaged"),
        *[(matlab4_file(2, [[1, 1, 7], [size, 2, 0]]), "damaged") for size in (-2, np.nan)],
        *[(matlab4_file(2, [[1, index, 7], [2, 2, 0]]), "damaged") for index in (0, 3, np.inf)],
        (matlab4_file(2, [[2e9, 2e9, 0]]), "needs about 16 GB"),
        (matlab4_file(0, np.ones((300, 300))), "needs about"),
        (1000 * matlab4_file(0, [[1]]), "listing its variables"),
        (struct.pack("<5i", 0, 2**31 - 1, 2**31 - 1, 1, 2) + b"A\0", "cut short"),
    ],
    ids=range(13),
)
def test_damaged_matlab4_files(write, content, message):
    with pytest.raises(InputError, match=message):
        load(write(content, "A.mat"), memory_limit="1MB")


def test_matlab73_struct_and_cube(save, load_dense):
    problem = np.array([[(np.array(["name"]), sp.csc_array(A))]], [("title", object), ("A", object)])
    path = save({"Problem": problem, "T": P.transpose(1, 2, 0)}, "v7.3")
    assert_array_equal(load_dense(path, variables="Problem.A,T"), [A, *P])


@pytest.mark.parametrize(
    "settings", [{}, {"mode": "a"}, {"locking": True}, {"locking": False}, {"swmr": True}]
)
def test_matlab73_file_that_h5py_has_open(save, load_dense, settings):
    with h5py.File(path := save({"A": A}, "v7.3"), **settings) as file:
        assert_array_equal(load_dense(path), [A])
        assert_array_equal(file["A"], A.T)  # and it is still open


@pytest.mark.parametrize(
    ("header", "length", "name"),
    [(b"", 0, "an HDF5"), (b"notes", 2048, "an HDF5"), (b"HDF5-based Julia Data Format", 512, "an HDF5")],
)
def test_other_hdf5_files_are_named(tmp_path, header, length, name):
    with h5py.File(path := tmp_path / "model.dat", "w", userblock_size=length) as file:
        file["A"] = A
    path.write_bytes(header + path.read_bytes()[len(header) :])
    with pytest.raises(InputError, match=name):
        load(path)


def test_matlab73_without_the_extra_says_how_to_get_it(save, monkeypatch):
    path = save({"A": A}, "v7.3")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(MissingExtraError, match=r"P\.mat.*needs h5py"):
        load(path)


@pytest.mark.parametrize(
    "failure",
    ["raise ValueError('dtype size changed')", "raise ImportError('libhdf5.so')", "import its_helper"],
)
def test_an_h5py_that_cannot_be_imported_is_blamed_and_not_the_file(save, write, monkeypatch, failure):
    path = save({"A": A}, "v7.3")
    monkeypatch.syspath_prepend(write(failure, "h5py.py").parent)
    monkeypatch.delitem(sys.modules, "h5py")
    with pytest.raises(InputError, match=r"cannot be imported.*upgrade h5py") as refusal:
        load(path)
    assert "damaged" not in str(refusal.value)


@pytest.mark.parametrize("link", ["external link", "external storage", "virtual"])
def test_matlab73_file_cannot_make_us_read_another(save, tmp_path, link):
    other = save({"A": A}, "v7.3").rename(tmp_path / "other.mat")
    with h5py.File(path := save({"n": np.ones((1, 1))}, "v7.3"), "a") as file:
        if link == "external link":
            file["A"] = h5py.ExternalLink(other, "A")
        elif link == "external storage":
            file.create_dataset("A", (3, 3), "u1", external=[(other, 0, 9)])
        else:
            layout = h5py.VirtualLayout((3, 3), float)
            layout[:] = h5py.VirtualSource(other, "A", (3, 3))
            file.create_virtual_dataset("A", layout)
        if link != "external link":
            file["A"].attrs["MATLAB_class"] = b"double"
    with pytest.raises(InputError, match="links to data elsewhere"):
        load(path)


def test_matlab73_struct_that_holds_itself(save, load_dense):
    with h5py.File(path := save({"A": A}, "v7.3"), "a") as file:
        file.create_group("s").attrs["MATLAB_class"] = b"struct"
        file["s/s"] = file["s"]
    assert_array_equal(load_dense(path), [A])


def test_matlab73_cell_array_that_is_only_declared(save):
    with h5py.File(path := save({"n": np.ones((1, 1))}, "v7.3"), "a") as file:
        file.create_dataset("c", (10**9, 1), h5py.ref_dtype).attrs["MATLAB_class"] = b"cell"
    with pytest.raises(MemoryLimitError, match="listing its variables"):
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


@pytest.mark.parametrize("writer", ["4.2c_SOL2", "6.1_SOL2", "6.5.1_GLNX86", "7.4_GLNX86"])
def test_files_written_by_matlab(writer):
    """SciPy ships them, in both byte orders. None is square, so this goes below `load`."""
    if not SCIPY_SAMPLES.is_dir():
        pytest.skip("SciPy is installed without its test data")
    for name in ("testmatrix", "test3dmatrix", "testcomplex", "testsparse", "testsparsecomplex"):
        path = SCIPY_SAMPLES / f"{name}_{writer}.mat"
        is_level_4 = writer.startswith("4")
        if is_level_4 and name == "test3dmatrix":
            continue
        with (open_matlab4 if is_level_4 else open_matlab5)(InputFile(path), Allowance(10**7)) as (variable,):
            assert abs(variable.read() - scipy.io.loadmat(path)[name]).max() == 0


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def mat_file(flags, shape, *parts, padding=b""):
    header = (
        element(6, struct.pack("<II", flags, 0)) + element(5, struct.pack("<ii", *shape)) + element(1, b"A")
    )
    return compressed(zlib.compress(element(14, header + b"".join(parts)) + padding))


def compressed(packed):
    return b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed


def indices(*values):
    return element(5, np.array(values, "<i4").tobytes())


@pytest.mark.parametrize(
    ("flags", "label", "dtype"),
    [(0x205, 9, "u1"), (0x205, 2, "u1"), (0x209, 9, "<f8")],
    ids=["MATLAB", "SciPy", "Octave"],
)
@pytest.mark.parametrize("size", [2, 4, 5])
@pytest.mark.parametrize("share_true", [0, 0.5, 1])
def test_a_sparse_logical_array_may_store_false(write, load_dense, flags, label, dtype, size, share_true):
    truth = np.random.default_rng(size).random((size, size)) < share_true
    rows, pointers = indices(*np.tile(range(size), size)), indices(*range(0, size**2 + 1, size))
    content = mat_file(flags, truth.shape, rows, pointers, element(label, truth.astype(dtype).tobytes("F")))
    assert_array_equal(load_dense(write(content, "A.mat")), [truth])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (mat_file(5, (2, 2), indices(2), indices(0, 1, 1), element(2, b"\1")), "indices are out of range"),
        (mat_file(5, (2, 2), indices(1), indices(0, 9, 0), element(2, b"\1")), "indices are out of range"),
        (mat_file(6, (2, 2), element(2, b"\1\2\3")), "damaged.*size 3"),
        (mat_file(6, (2, 2), element(99, b"\1\2\3\4")), "lacks numbers"),
        (mat_file(6, (2, 2), element(2, b"\1\2\3\4"), padding=bytes(10**6)), "more than its declared size"),
        (mat_file(1, (1, 2**31 - 1)), "listing its variables needs about"),
        (mat_file(6, (2, 2), element(2, b"\1\2\3\4"))[:-3], "cut short"),
        (mat_file(5, (2, 2), indices(1, 1), indices(0, 2, 2), element(2, b"\1\1")), "an entry twice"),
        (mat_file(5, (2, 2), indices(1, 0), indices(0, 1, 2), element(2, b"\1")), "damaged.*same size"),
        (mat_file(0x806, (1, 1), element(2, b"\1"), element(2, b"\1\1")), "damaged.*size 2"),
        (mat_file(6, (1, 1), element(2, b"\1")) + mat_file(6, (1, 1), element(2, b"\2"))[128:], "same name"),
        (mat_file(6, (1, 1), element(2, b"\1")) + bytes(8), "no whole variable begins"),
        (compressed(mat_file(6, (1, 1), element(2, b"\1"))[136:-4]), "does not end where it should"),
        (compressed(zlib.compress(element(9, bytes(8)))), "no whole variable begins"),
        (compressed(zlib.compress(element(14, 3 * element(9, bytes(16))))), "no valid size or flags"),
        (mat_file(6, (-1, 1)), "no valid size"),
        (mat_file(99, (1, 1)), "no known class"),
        (mat_file(6, (1, 1), element(9, bytes(7))), "damaged.*multiple of element size"),
        (mat_file(6, (1, 1), struct.pack("<II", 9, 80)), "longer than the variable"),
        (mat_file(0x806, (1, 1), element(2, b"\1")), "parts that its class calls for"),
        (mat_file(1, (1, 2), element(14, b"")), "does not hold the 2 members"),
        (mat_file(2, (1, 1), indices(-1), element(1, b"f")), "no valid size"),
        (mat_file(6, (500, 500), element(9, bytes(2 * 10**6))), "unpacking a variable needs about"),
        (mat_file(6, (500, 500), element(2, bytes(250_000))), "reading A needs about"),
        (mat_file(6, (1, 1)) + 600 * mat_file(6, (1, 1))[128:], "listing its variables"),
    ],
    ids=range(25),
)
def test_damaged_mat_files(write, content, message):
    with pytest.raises(InputError, match=message):
        load(write(content, "A.mat"), memory_limit="1MB")


def test_sparse_matrix_that_fits_the_limit_only_as_it_is_stored(save):
    with pytest.raises(MemoryLimitError, match="reading A needs about"):
        load(save({"A": sp.csc_array((10**5, 10**5))}), memory_limit="1MB")


CHOICES = [
    ({"A": A, "x": A[0], "n": 3, "mask": np.eye(2) > 0, "note": "text"}, [A], ["A"]),
    ({"B": B.astype("u1"), "A": A}, [A, -(B % 256)], ["A", "-B"]),
    ({"A": A, "B": np.eye(3, dtype=bool)}, [A, -np.eye(3)], ["A", "-B"]),
    ({"E": B, "A": A}, [A, -B], ["A", "-E"]),
    ({"a": A, "e": B > 99}, [A, -1.0 * (B > 99)], ["a", "-e"]),
    ({"A": A, "B": B[:, :2], "C": C[:2], "D": np.eye(2), "E": C, "Ts": 0}, [A, -C], ["A", "-E"]),
    ({"A": A, "B": B[:, :1], "E": C > 400}, [A, -1.0 * (C > 400)], ["A", "-E"]),
    ({"A": A, "E": np.empty((0, 0))}, [A], ["A"]),
    ({"A": A, "B": B[:, :2], "C": C[:2], "D": np.eye(2)}, [A, -EYE], ["A", "-I"]),
    ({"a": A, "b": B, "c": C[:1], "d": C[:1], "e": np.empty((0, 0))}, [A, -EYE], ["a", "-I"]),
    ({"A": A, "b": B[0], "c": C[0], "d": 0, "e": np.ones(7), "Ar": np.eye(2)}, [A, -EYE], ["A", "-I"]),
    ({"A": A, "b": B[0], "c": C[0], "d": 0, "e": C}, [A, -C], ["A", "-e"]),
    ({"A": A, "B": B[:, :1], "C": C[:1], "hsv": A[0]}, [A, -EYE], ["A", "-I"]),
    ({"A": [[5]], "B": [[1, 2]], "C": [[1], [2]], "D": np.eye(2)}, [[[5]], [[-1]]], ["A", "-I"]),
    ({"A": A, "B": B[:, :2]}, [A, -EYE], ["A", "-I"]),
    ({"A": A, "C": C[:1]}, [A, -EYE], ["A", "-I"]),
    ({"K": A, "f": B[0], "rhs": B[:, :2], "Mask": A > 4, "M": 2, "d": B[0]}, [A], ["K"]),
    ({"a": A, "b": B[0]}, [A], ["a"]),
    ({"A": A, "b": B[:, :1], "c": C[:1]}, [A], ["A"]),
    ({"A": A, "B": B, "c": C[0], "d": C[1]}, [A, -B], ["A", "-B"]),
    ({"H": A, "a": [[1]], "b": [[2]], "c": [[3]], "d": [[4]]}, [A], ["H"]),
    ({"K_2": C, "K_0": A, "K_1": B, "x0": A[0]}, P, ["K_0", "K_1", "K_2"]),
    ({f"A{k}": k * A for k in range(11, -1, -1)}, [k * A for k in range(12)], [f"A{k}" for k in range(12)]),
    ({"A2": C}, [C], ["A2"]),
    ({"mask": A > 4}, [A > 4], ["mask"]),
]
MATLAB_CHOICES = [
    ({"c": cell(A, sp.csc_array(B)).T, "names": cell("a", "b")}, [A, B], ["c{1}", "c{2}"]),
    ({"T": P.transpose(1, 2, 0)}, P, ["T(:,:,1)", "T(:,:,2)", "T(:,:,3)"]),
    ({"T": P[:2]}, P[:2], ["T(1,:,:)", "T(2,:,:)"]),
    ({"Problem": {"A": A, "Zeros": B, "aux": {"M": C[1:, 1:]}, "id": 1}}, [A], ["Problem.A"]),
    ({"Problem": {"A": A, "E": B}}, [A, -B], ["Problem.A", "-Problem.E"]),
    ({"sys": {"A": A, "B": B[:, :1], "E": sp.csc_array(C)}}, [A, -C], ["sys.A", "-sys.E"]),
    ({"sys": {"A": A, "B": B, "C": C[:1], "D": 0}}, [A, -EYE], ["sys.A", "-I"]),
    ({"coeffs": cell(A, B), "a": 1, "b": 2, "c": 3, "d": 4}, [A, B], ["coeffs{1}", "coeffs{2}"]),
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
    assert read_polynomial(path, checked_read_options()).sources == [f"{path}: {label}" for label in labels]


@pytest.mark.parametrize(
    ("variables", "left_out"),
    [
        ({"coeffs": cell(A), "M": B}, "M"),
        ({"A": A, "E": B[:, :2]}, "E"),
        ({"A": A, "E": 1}, "E"),
        ({"K": A, "M": B > 99}, "M"),
        *[({"K": A, name: B[0]}, name) for name in ("M", "m", "M_diag", "Ml", "lumped_mass", "C")],
        ({"K": A, "notes": {"deep": cell("text", B > 99), "M": B[:, :1]}}, "notes.M"),
        ({"Problem": {"A": A, "aux": {"M": B, "E": C}}}, "Problem.aux.E"),
        ({"s": {"A": A}, "E": B > 99}, "E"),
        ({"A": A, "B": B[:, :1], "C": C[:1], "D": 0, "mass": C}, "mass"),
        ({"A": A, "B": B[:, :1], "S": C}, "S"),
    ],
)
def test_what_may_be_a_coefficient_is_left_out_only_by_name(save, variables, left_out):
    with pytest.raises(InputError, match=rf"{left_out} \(.*may belong to the polynomial") as refusal:
        load(path := save(variables))
    assert_array_equal(load(path, variables=re.findall("'(.*?)'", str(refusal.value))[-1])[0], A)


@pytest.mark.parametrize("shapes", [(3, 3, (3, 3)), (3, 3, (3, 1)), (3, 3, (1, 1)), (2, 1, (2, 2))])
def test_shapes_that_do_not_show_a_state_space_model(save, load_dense, shapes):
    inputs, outputs, feedthrough = shapes
    path = save({"A": A, "B": B[:, :inputs], "C": C[:outputs], "D": np.ones(feedthrough)})
    with pytest.raises(InputError, match=r"do not show a state-space model.*'A,-I'"):
        load(path)
    assert_array_equal(load_dense(path, variables="A,-I"), [A, -EYE])


@pytest.mark.parametrize("version", ["v7", "npz"])
def test_rectangular_coefficients(save, load_dense, version):
    wide = P[:, :2]
    stack = wide if version == "npz" else wide.transpose(1, 2, 0)
    for variables, expected in [
        ({"T": stack, "n": 3}, wide),
        ({"A0": wide[0], "A1": wide[1], "b": A[0]}, wide[:2]),
        ({"A": wide[0], "E": wide[1]}, [wide[0], -wide[1]]),
        ({"A": A, "B": B[:, :2]}, [A, -EYE]),
    ]:
        assert_array_equal(load_dense(save(variables, version), rectangular=True), expected)
    path = save({"X": wide[0], "Y": wide[1]}, version)
    assert_array_equal(load_dense(path, variables="X,0,Y", rectangular=True), [wide[0], 0 * wide[0], wide[1]])


def test_convert_and_the_command_choose_as_load_does(save, tmp_path):
    path = save({"A": A, "B": B, "C": C[:1], "D": C[:1]})
    assert_array_equal([matrix.toarray() for matrix in convert(path, tmp_path / "own")], [A, -EYE])
    assert main(["convert", str(path), "--variables", "B,0,I", "-o", str(tmp_path / "named")]) == 0
    assert_array_equal([matrix.toarray() for matrix in load(tmp_path / "named")], [B, 0 * B, EYE])


def offered_hints(path):
    with pytest.raises(InputError, match=r"unclear|do not show") as refusal:
        load(path)
    return re.findall("'(.*?)'", str(refusal.value))


@pytest.mark.parametrize(
    ("names", "hints"),
    [
        ("E A Pl Pr", "A,-E"),
        ("A B E S R", "A,-E"),
        ("A S R", "A,-I"),
        ("A E0 S", ""),
        ("M A Q", "A,-M"),
        ("A B C", "A,-I A,B,C C,B,A"),
        ("A B C D M", "A,-M"),
        ("M E K", "K,E,M"),
        ("M E K C", "K,E,M"),
        ("m d k", "k,d,m"),
        ("K M W1 W2", "K,-M"),
        ("K D", "K,D K,D,I"),
        ("C G L", "G,C"),
        ("E A Er Ar", "A,-E"),
        ("A0 A1 A2 E", ""),
        ("A30 A4 A10", ""),
        ("X Y Z alpha", ""),
    ],
)
def test_hints_are_orders_that_mean_something(save, load_dense, names, hints):
    matrices = {name: A + number for number, name in enumerate(names.split())}
    path = save(matrices | {"T": np.eye(2), "n": 3})
    assert offered_hints(path) == hints.split()
    for hint in hints.split():
        assert_array_equal(load_dense(path, variables=hint), eval(hint, {"I": EYE, **matrices}))


def test_hints_reach_into_structs(save):
    variables = {"s": {"M": A, "K": B}, "t": {"E": A}, "c": cell(B, C), "mixed": cell(B, "text"), "T": P}
    assert offered_hints(save(variables)) == ["s.K,-s.M"]


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"A1": A, "A2": B}, "no number 0.*'A1,A2'.*'0,A1,A2'"),
        ({"A0": A, "A2": B}, "no number 1.*'A0,0,A2'"),
        ({"A0": A, "A1": B, "A01": C}, "unclear"),
        ({"A0": A, "A1": B, "B0": C}, "unclear"),
        ({"A0": A, "A1": B, "A2": np.ones((3, 2))}, "A2 is a 3×2 array"),
        ({"A0": P, "A1": P}, "unclear"),
        ({"A0": A, "A1": 0}, "sizes differ"),
        ({"M": A, "C": B, "K": C}, "unclear.*'K,C,M'"),
        ({"A": A, "B": B, "C": C}, "unclear"),
        ({"A": A, "B": B, "C": np.eye(2), "D": np.eye(2)}, "do not show.*'A,-B'"),
        ({"A": A, "B": B, "C": C[:1], "D": 0, "E": 2e11}, "state-space.*E is a 1×1.*'A,-I'"),
        ({"E": A, "A": B, "T": np.eye(2)}, "unclear.*'A,-E'"),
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
    assert_array_equal(load_dense(save({"A": A}, "v4"), variables="-A,A"), [-A, A])
    path = save({"M": A, "K": sp.csc_array(B), "s": {"c": cell(A, C)}})
    assert_array_equal(load_dense(path, variables="K, 0, -M, M, -K"), [B, 0 * A, -A, A, -B])
    assert_array_equal(load_dense(path, variables=["s.c{2}", "-s.c"]), [C, -A, -C])
    with pytest.raises(InputError, match=r"no variable 'k', only M \(3×3 array\), K"):
        load(path, variables="k")


def test_the_name_of_the_identity(save, load_dense):
    for beside in {}, {"I": 0.5}, {"I": A[0]}:
        assert_array_equal(load_dense(save({"A": A, **beside}), variables="I,A,-I"), [EYE, A, -EYE])
    assert_array_equal(load_dense(save({"A": A, "I": B}), variables="A,-I"), [A, -B])
    assert_array_equal(load_dense(save({"A": 2, "I": 3}), variables="A,-I"), [[[2]], [[-3]]])
    with pytest.raises(InputError, match="no variable 'I'"):
        load(save({"A": A}), variables="0,I")


@pytest.mark.parametrize("dtype", ["<f8", ">f8", "f2", "u1", ">i4", "c8", ">c16", np.longdouble, bool])
@pytest.mark.parametrize("order", "CF")
def test_npy_round_trip(tmp_path, load_dense, dtype, order):
    for shape in [(4, 4), (2, 4, 4), (4, 4, 4), (1, 1)]:
        array = np.random.default_rng(0).integers(0, 9, shape).astype(dtype, order=order)
        np.save(tmp_path / "A.npy", array)
        assert_array_equal(load_dense(tmp_path / "A.npy"), array.reshape(-1, *shape[-2:]))


@pytest.mark.parametrize("version", ["v4", "v6", "v7", "npz"])
def test_single_precision_is_kept(save, version):
    kept = {"f4": "f4", "c8": "c8", "f8": "f8", "c16": "c16", "i2": "f8"}
    for stored, loaded in kept.items():
        path = save({"A": np.triu(A).astype(stored)}, version)
        assert load(path)[0].dtype == load(path, mirror=True)[0].dtype == loaded


def test_matlab73_keeps_single_precision(save):
    with h5py.File(path := save({"A0": A.astype("f4")}, "v7.3"), "a") as file:
        file["A1"] = (A + 1j * B).T.astype("c8", order="C").view([("real", "f4"), ("imag", "f4")])
        file["A1"].attrs["MATLAB_class"] = b"single"
    assert [matrix.dtype for matrix in load(path)] == ["f4", "c8"]
    assert_array_equal(load(path), [A, A + 1j * B])


@pytest.mark.parametrize("dtype", ["f4", "c8"])
def test_a_sparse_matrix_keeps_single_precision(tmp_path, dtype):
    sp.save_npz(tmp_path / "A.npz", sp.coo_array(A.astype(dtype)))
    assert load(tmp_path / "A.npz")[0].dtype == dtype


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "dia"])
def test_sparse_npz_round_trip(tmp_path, load_dense, random_matrix, form):
    for is_complex, kind in [(False, sp.coo_matrix), (True, sp.coo_array)]:
        matrix = random_matrix(np.random.default_rng(0), 6, is_complex)
        stored = kind(matrix).tobsr((2, 3)) if form == "bsr" else kind(matrix).asformat(form)
        sp.save_npz(tmp_path / "A.npz", stored)
        assert_array_equal(load_dense(tmp_path / "A.npz"), [matrix])


@pytest.mark.parametrize(
    "change",
    [
        {"indices": [0, 7]},
        {"indptr": [0, 9, 0]},
        {"indices": [0.5, 1]},
        {"data": [1.0]},
        {"format": "lil"},
        {"format": "coo"},
        {"format": "bsr", "data": np.ones((2, 3, 3))},
    ],
)
def test_damaged_sparse_npz(save, change):
    parts = {"format": "csr", "shape": [2, 2], "data": [1.0, 2.0], "indices": [0, 1], "indptr": [0, 1, 2]}
    with pytest.raises(InputError, match="damaged"):
        load(save(parts | change, "npz"))
    assert_array_equal(load(save(parts, "npz"))[0].toarray(), np.diag([1, 2]))
    with pytest.raises(InputError, match="two dimensions"):
        load(save(parts | {"shape": [2]}, "npz"))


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
        save({"A": np.array([Trap()])}, "npz").rename(tmp_path / "A.npz"),
        save({"format": "csr", "shape": np.array([Trap()]), "data": [1]}, "npz"),
        write(pickle.dumps(Trap()), "A.pkl"),
    ):
        with pytest.raises(InputError, match="run code"):
            load(path)
    assert not (tmp_path / "sprung").exists()
