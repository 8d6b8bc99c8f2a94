"""Paths, packing, several files and the memory limit."""

import bz2
import gzip
import io
import lzma
import os
import tarfile
import tracemalloc
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from sparse_gears.io.loading import load, read_polynomial
from sparse_gears.io.readers.options import checked_read_options
from sparse_gears.io.store.building import convert
from sparse_gears.runtime.errors import InputError, InputTypeError, MemoryLimitError
from tests.io.writers import petsc_matrix

pytestmark = pytest.mark.filterwarnings("error")

A = np.array([[0, 1.5], [-2, 0]])
BANNER = b"%%MatrixMarket matrix coordinate real general\n"
MARKET = BANNER + b"2 2 2\n1 2 1.5\n2 1 -2\n"


def written(save):
    save(stream := io.BytesIO())
    return stream.getvalue()


def zipped(*members, name="file{}"):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for index, content in enumerate(members):
            archive.writestr(name.format(index), content)
    return stream.getvalue()


def suitesparse_archive(content):
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w:gz") as archive:
        for name, member in [("model/model_b.mtx", b"a right-hand side"), ("model/model.mtx", content)]:
            info = tarfile.TarInfo(name)
            info.size = len(member)
            archive.addfile(info, io.BytesIO(member))
    return stream.getvalue()


CONTENTS = {
    "mtx": MARKET,
    "csv": b"0,1.5\n-2,0\n",
    "mat": written(lambda file: scipy.io.savemat(file, {"A": A}, do_compression=True)),
    "mat4": written(lambda file: scipy.io.savemat(file, {"A": A}, format="4")),
    "petsc": petsc_matrix(A),
    "list": b"i j x\n1 2 1.5\n2 1 -2\n",
    "npy": written(lambda file: np.save(file, A)),
    "npz": written(lambda file: np.savez(file, A)),
}


@pytest.mark.parametrize(
    "pack", [bytes, gzip.compress, bz2.compress, lzma.compress, zipped, suitesparse_archive]
)
@pytest.mark.parametrize("form", CONTENTS)
def test_format_and_packing_are_told_by_content(write, load_dense, pack, form):
    assert_array_equal(load_dense(write(pack(CONTENTS[form]), "no suffix")), [A])


def test_several_files_are_powers_in_the_order_given(write, load_dense):
    paths = [write("1 2\n3 4", "z.txt"), write(MARKET), write(CONTENTS["mat"], "b.mat")]
    assert_array_equal(load_dense(*paths), [[[1, 2], [3, 4]], A, A])
    assert_array_equal(load_dense(map(str, paths), variables="-A"), [[[1, 2], [3, 4]], A, -A])
    assert read_polynomial(paths, checked_read_options()).sources == [
        str(paths[0]),
        str(paths[1]),
        f"{paths[2]}: A",
    ]


def test_order_of_numbered_files(write):
    paths = [write(f"{power}", f"run7_A{power}.txt") for power in range(11)]
    assert [matrix.item() for matrix in load(paths)] == list(range(11))
    assert [matrix.item() for matrix in load(sorted(paths))] == list(range(11))  # as a glob gives them
    for powers, fault in ((0, 1, 3), "a gap"), ((0, 1, 1), "a repeat"), ((2, 1, 0), "do not ascend"):
        with pytest.raises(InputError, match=fault):
            load([paths[power] for power in powers])
    with pytest.raises(InputError, match="a gap"):
        load(paths[0], write("2", "run7_A2.csv.gz"))
    assert len(load(paths[1:3])) == len(load(write("1", "K_100.txt"), write("2", "K_200.txt"))) == 2


WRITERS = {
    "coordinates": lambda file, matrix: scipy.io.mmwrite(file, sp.coo_array(matrix), symmetry="general"),
    "array": lambda file, matrix: scipy.io.mmwrite(file, matrix, symmetry="general"),
    "mat": lambda file, matrix: scipy.io.savemat(file, {"A": matrix}, do_compression=True),
    "mat4": lambda file, matrix: scipy.io.savemat(file, {"A": matrix}, format="4"),
    "sparse npz": lambda file, matrix: sp.save_npz(file, sp.csc_array(matrix)),
    "npz": np.savez_compressed,
    "npy": np.save,
    "table": lambda file, matrix: np.savetxt(file, matrix, "%.17g"),
    "petsc": lambda file, matrix: file.write(petsc_matrix(matrix)),
    "list": lambda file, matrix: np.savetxt(file, np.c_[np.argwhere(matrix), matrix[matrix != 0]], "%.17g"),
}


@pytest.mark.parametrize("save", WRITERS.values(), ids=WRITERS)
@pytest.mark.parametrize(("mirror", "sign"), [(True, 1), ("skew", -1)])
def test_a_triangle_is_mirrored_on_request(write, load_dense, tmp_path, save, mirror, sign):
    general = np.random.default_rng(0).normal(size=(6, 6))
    whole = general + sign * general.T
    for part in np.triu(whole), np.tril(whole), whole:
        path = write(written(lambda file, part=part: save(file, part)), "A")
        assert_array_equal(load_dense(path, mirror=mirror), [whole])
        assert_array_equal(load_dense(path, mirror=False), [part])
    path = write(written(lambda file: save(file, np.triu(whole))), "A")
    assert_array_equal(convert(path, tmp_path / "store", mirror=mirror)[0].toarray(), whole)
    with pytest.raises(InputError, match=r"triangles disagree|diagonal"):
        load(write(written(lambda file: save(file, general)), "A"), mirror=mirror)


def test_a_declared_symmetry_and_the_identity_are_left_as_they_are(write, load_dense):
    skew = write(MARKET.replace(b"general", b"skew-symmetric").replace(b"2 2 2\n1 2 1.5", b"2 2 1"))
    assert_array_equal(load_dense(skew, mirror=True), [[[0, 2], [-2, 0]]])
    path = write(written(lambda file: np.savez(file, A=np.tril(A))), "A.npz")
    assert_array_equal(load_dense(path, variables="A,I", mirror="skew"), [[[0, 2], [-2, 0]], np.eye(2)])


@pytest.mark.parametrize("save", WRITERS.values(), ids=WRITERS)
@pytest.mark.parametrize("shape", [(5, 7), (7, 3), (1, 6)])
def test_a_rectangular_matrix_is_read_on_request(write, load_dense, save, shape):
    matrix = np.random.default_rng(0).normal(size=shape)
    path = write(written(lambda file: save(file, matrix)), "A")
    assert_array_equal(load_dense(path, rectangular=True), [matrix])
    with pytest.raises(InputError, match=r"rectangular=True|triangle"):
        load(path)
    if shape[0] > 1:  # In a list, one row is a triangle.
        with pytest.raises(InputError, match="mirror"):
            load(path, rectangular=True, mirror=True)


def test_files_that_do_not_go_together(write, tmp_path):
    with pytest.raises(InputError, match=r"sizes differ: .*b\.txt is 1×1, and .*A\.mtx is 2×2"):
        load(write(MARKET), write("1", "b.txt"))
    with pytest.raises(InputError, match=r"b\.npz: it holds 2 coefficients"):
        load(write(MARKET), write(written(lambda file: np.savez(file, A, A)), "b.npz"))
    with pytest.raises(InputError, match="must be the only path"):
        load(write(MARKET), tmp_path)


def test_bad_arguments(write, tmp_path):
    path = write(MARKET)
    for arguments, options, error, message in [
        ((), {}, InputError, "no file"),
        ((tmp_path / "B.mtx",), {}, InputError, r"B\.mtx: no such file"),
        (("A\0",), {}, InputError, "no such file"),
        ((os.devnull,), {}, InputError, "not a regular file"),
        ((path / "inside",), {}, InputError, "cannot be read|no such file"),
        ((write(bytes(range(200)), "A.bin"),), {}, InputError, "binary data of no known format"),
        ((3,), {}, InputTypeError, "not int"),
        ((io.StringIO("1"),), {}, InputTypeError, "not StringIO"),
        (({path},), {}, InputTypeError, "no order"),
        ((path,), {"variables": "A"}, InputError, "is for .mat and .npz"),
        ((path,), {"variables": [0]}, InputTypeError, "must be names"),
        ((path,), {"variables": "0"}, InputError, "must name a matrix"),
        ((path,), {"mirror": "upper"}, InputError, "mirror must be"),
        ((path,), {"rectangular": "no"}, InputTypeError, "rectangular must be"),
        ((path,), {"decimal": ";"}, InputError, "decimal must be"),
    ]:
        with pytest.raises(error, match=message):
            load(*arguments, **options)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"# Created by Octave 9.1.0\n# name: A\n# type: matrix\n 1 2\n 3 4\n", "Octave's text format"),
        (bytes(range(200)), "not a MAT-file"),
        (b"<!DOCTYPE html>\n<p>404", "web page"),
        (b"title\n  4  1  1  2\nRUA   2  2  2  0\n", "Harwell-Boeing"),
        (zipped(MARKET, MARKET), "holds 2 files"),
        (gzip.compress(MARKET)[:-4], "damaged or cut short"),
        (gzip.compress(gzip.compress(MARKET)), "compressed twice"),
        (zipped(MARKET)[:-9], "damaged or cut short"),
        (zipped(MARKET).replace(b"\x14\0\0\0\x08\0", b"\x14\0\1\0\x08\0"), "cannot be read.*encrypted"),
        (zipped(MARKET, name="mimetype"), "spreadsheet"),
        (gzip.compress(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM"), "unpack it first"),
        (CONTENTS["npy"][:-1], "cut short: its declared shape"),
        (CONTENTS["npy"].replace(b"NUMPY\1", b"NUMPY\7"), "damaged.*array header"),
        (CONTENTS["npy"].replace(b"(2, 2)", b"(2, 2("), "damaged or cut short"),
        (CONTENTS["npy"].replace(b"(2, 2)", b"(2,-2)"), r"its shape is \(2, -2\)"),
        (zipped(*2 * [CONTENTS["npy"]], name="{}.npy").replace(b"1.npy", b"0.npy"), "lists an array twice"),
    ],
    ids=range(17),
)
def test_other_content_is_named(write, content, message):
    with pytest.raises(InputError, match=rf"A\.mat: .*{message}"):
        load(write(content, "A.mat"))


def test_an_archive_that_goes_on_unpacking_after_its_data(write):
    padding = 30 * bz2.compress(bytes(10**6))
    content = bz2.compress(gzip.decompress(suitesparse_archive(MARKET)))
    assert len(load(write(content))) == 1
    with pytest.raises(InputError, match="goes on unpacking"):
        load(write(content + padding))


def test_the_checksum_at_the_end_of_an_archive_is_verified(write):
    content = suitesparse_archive(MARKET)
    with pytest.raises(InputError, match="CRC check failed"):
        load(write(content[:-8] + bytes(4) + content[-4:]))


ABAQUS = "7,1, 7,1, 2.500000000000000e+07\n9,3, 7,1, -1.250000000000000e+03\n"
OUTPUT4 = "       2       2       6       2MAA     1P,5E16.9\n       1       1       1\n 2.000000000E+00\n"


@pytest.mark.parametrize("read", [load, lambda path: convert(path, path.with_name("store"))])
@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("beam_MASS2.mtx", ABAQUS, "Abaqus.*FORMAT=COORDINATE"),
        ("beam.txt", 9 * ABAQUS, "Abaqus"),
        (
            "Z1.mtx",
            "** SUBSTRUCTURE\n*USER ELEMENT, NODES=2, LINEAR\n 1, 2\n*MATRIX,TYPE=MASS\n 1.0,\n",
            "Abaqus",
        ),
        ("mass.txt", OUTPUT4, "Nastran.*mmwrite"),
        ("mass.dat", b"\x18\0\0\0" + bytes([2, 0, 0, 0] * 4) + b"MAA     \x18\0\0\0", "Nastran"),
        ("mass.op2", bytes([4, 0, 0, 0, 3, 0, 0, 0] * 9), "Nastran"),
        (
            "punch",
            "$ reduced\nDMIG    KAAX           0       6       2       0\n*  1  1 1.0D+00\n",
            "Nastran",
        ),
        ("view", "Mat Object: 2 MPI processes\n  type: mpiaij\nrow 0:\nrow 1: (0, 2.) \n", "PETSc.*binary:"),
        ("bare view", "row 0: (0, 1.)  (1, 2.) \nrow 1: (0, 3.)  (1, 4.) \n", "PETSc's text view"),
    ],
    ids=range(9),
)
def test_other_programs_formats_are_named_with_what_to_export(write, read, name, content, message):
    with pytest.raises(InputError, match=message):
        read(write(content, name))


def test_a_table_that_only_resembles_those_formats_is_read(write, load_dense):
    assert_array_equal(load_dense(write("7,1,7,1,2.5e+00\n" * 5, "A.csv")), [[[7, 1, 7, 1, 2.5]] * 5])
    assert_array_equal(
        load_dense(write("Mat Object: 1 MPI process\n  type: seqdense\n0 1.5\n-2 0\n", "A")), [A]
    )


def npy_header(shape):
    fields = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return written(lambda file: np.lib.format.write_array_header_1_0(file, fields))


@pytest.mark.parametrize(
    ("start", "repeated", "message"),
    [
        (BANNER + b"2 2 100000000000\n", b"", "needs about 2.8 TB of memory, and the limit is 20 MB"),
        (BANNER + b"2000000000 2000000000 0\n", b"", "needs about 16 GB"),
        (b"%%MatrixMarket matrix array real general\n1000000 1000000\n", b"", "needs about 8 TB"),
        (npy_header((10**6, 10**6)), b"\0", "needs about 8 TB"),
        (CONTENTS["npy"], b"\0", "more data follows"),
        (MARKET, b" ", "line 5: the line has not ended"),
        (MARKET, b"%" * 999 + b"\n", "unpacks without end"),
        (BANNER, b"%" * 999 + b"\n", "unpacks without end"),
        (MARKET, b"1 1 1\n", "line 5: there are more entries"),
        (b"", b"1,", "line 1: the line has not ended"),
        (b"", b"1,2\n", "not square"),
        (b"", b" " * 999 + b"\n", "unpacks without end"),
        (b"", b"word" * 99 + b",a" * 90 + b"\n", "reading the table up to here needs"),
        (b"", b"1 2 0.5\n", "reading the list up to here needs"),
        (b"i j x\n1 1 1\n", b"%" * 999 + b"\n", "unpacks without end"),
        (b"i j x\n2000000000 2000000000 1\n", b"", "needs about 16 GB"),
    ],
    ids=range(16),
)
def test_absurd_and_endless_files_are_refused_within_the_limit(write, start, repeated, message):
    megabyte = gzip.compress(repeated * (10**6 // max(1, len(repeated))))
    path = write(gzip.compress(start) + 200 * megabyte, "endless.gz")
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            load(path, memory_limit="20MB")
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("form", [form for form in WRITERS if form not in ("array", "npy")])
def test_limit_holds_for_all_files_together(write, form):
    path = write(written(lambda file: WRITERS[form](file, np.ones((60, 60)))), "A")
    assert len(load(path, memory_limit="250kB")) == 1
    with pytest.raises(MemoryLimitError, match="the limit is 250 kB"):
        load([path] * 10, memory_limit="250kB")


@pytest.mark.parametrize("order", "CF")
def test_npy_that_would_not_fit_is_mapped(tmp_path, order):
    P = np.random.default_rng(0).normal(size=(2, 50, 50)).copy(order)
    np.save(tmp_path / "P.npy", P)
    mapped = load(tmp_path / "P.npy", memory_limit="10kB")
    assert all(isinstance(matrix, np.memmap) and not matrix.flags.writeable for matrix in mapped)
    assert_array_equal(mapped, P)


@pytest.mark.usefixtures("either_parser")
def test_loading_from_several_threads(write, load_dense):
    paths = [write(content, form) for form, content in CONTENTS.items()] * 4
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(load_dense, paths)), [[A]] * len(paths))


def test_a_folder_is_a_disk_store(tmp_path):
    with pytest.raises(InputError, match="store"):
        load(tmp_path)
