from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sparse_gears.io.loading import load
from sparse_gears.runtime.errors import InputError
from tests.io.writers import petsc_matrix, petsc_vector

pytestmark = pytest.mark.filterwarnings("error")

A = np.array([[0, 1.5, -2], [0, 0, 0], [7, 0, 0.25]])


def handmade(*integers, values=()):
    return np.array([1211216, *integers], ">i4").tobytes() + np.array(values, ">f8").tobytes()


@pytest.mark.parametrize("integer", [">i4", ">i8"])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("dense", [False, True])
def test_round_trip(write, load_dense, random_matrix, integer, is_complex, dense):
    rng = np.random.default_rng(0)
    index_set = np.array([1211218, 2, 1, 0], integer).tobytes()
    for size in (1, 2, 3, 8, 21):
        matrix = random_matrix(rng, size, is_complex)
        stored, vector = petsc_matrix(matrix, integer, dense=dense), petsc_vector(matrix[0], integer)
        for content in stored, stored + vector, vector + stored + index_set:
            assert_array_equal(load_dense(write(content, "A.dat")), [matrix])


def test_a_file_spelt_out_with_unsorted_columns(write, load_dense):
    content = handmade(3, 3, 4, 2, 0, 2, 2, 1, 0, 2, values=[-2, 1.5, 7, 0.25])
    assert_array_equal(load_dense(write(content, "A")), [A])


def test_single_precision_is_told_from_doubles_that_are_cut_in_half(write, load_dense):
    for matrix in A, np.pi * LAPLACIAN, RANDOM[0]:
        assert_array_equal(load_dense(write(petsc_matrix(matrix, scalar=">f4"), "A")), [matrix.astype("f4")])
        with pytest.raises(InputError, match="cut short halfway"):
            load(write(petsc_matrix(matrix)[: -4 * np.count_nonzero(matrix)], "A"))


def test_real_and_complex_objects_in_one_file(write, load_dense):
    path = write(petsc_matrix(A) + petsc_matrix(1j * A) + petsc_vector(A[0]) + petsc_vector(1j * A[0]), "AB")
    assert_array_equal(load_dense(path, variables="mat1,mat2"), [A, 1j * A])
    with pytest.raises(InputError, match="last matrix is cut short"):
        load(write((2 * petsc_matrix(1j * A))[: -4 * 8], "cut"), variables="mat1")


RANDOM = np.random.default_rng(0).normal(size=(2, 8, 8))
LAPLACIAN = 4 * np.eye(8) - np.eye(8, k=1) - np.eye(8, k=-1)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e11])
@pytest.mark.parametrize(
    ("matrix", "scalar", "name"),
    [
        (RANDOM[0] + 1j * RANDOM[1], ">c8", "single"),
        (RANDOM[0] + 1e-4j * RANDOM[1], ">c8", "single"),
        (1j * RANDOM[0], ">c8", "single"),
        (LAPLACIAN + np.diag([1j, 2.5j] * 4), ">c8", "single"),
        (RANDOM[0], "quadruple", "quadruple"),
        (RANDOM[0] + 1j * RANDOM[1], "quadruple", "quadruple"),
    ],
)
def test_other_precisions_are_told_by_their_values(write, load_dense, matrix, scalar, name, scale):
    matrix = scale * matrix
    read = load_dense(write(petsc_matrix(matrix, scalar=scalar), "A"))
    assert_array_equal(read, [matrix.astype(scalar) if name == "single" else matrix])


def test_real_vectors_settle_the_precision_of_a_complex_matrix(write, load_dense):
    content = petsc_matrix(LAPLACIAN, scalar=">c8") + petsc_vector(A[0], scalar=">f4")
    assert_array_equal(load_dense(write(content, "A")), [LAPLACIAN])


def test_quadruples_are_rounded_correctly(write, load_dense):
    tie = 1 + Fraction(1, 2**53)
    numbers = [Fraction(n, 7) * 10**n for n in range(1, 8)] + [tie, -tie - Fraction(1, 2**112)]
    read = load_dense(write(petsc_matrix(np.reshape(numbers, (3, 3)), scalar="quadruple"), "A"))
    assert read.ravel().tolist() == list(map(float, numbers))


@pytest.mark.parametrize(
    ("matrix", "scalar"),
    [
        (LAPLACIAN, ">c8"),
        (RANDOM[0], ">c8"),
        (RANDOM[0] + np.pi * 1j * np.eye(8), ">c8"),
        (LAPLACIAN + 0.5j * np.eye(8), ">c8"),
        (LAPLACIAN, "quadruple"),
        (np.diag([Fraction(1, 10)] * 2), "quadruple"),
    ],
)
def test_values_that_leave_the_precision_in_doubt_are_refused(write, matrix, scalar):
    with pytest.raises(InputError, match=r"in double or in \w+ precision.*ascii_matlab"):
        load(write(petsc_matrix(matrix, scalar=scalar), "A"))


def test_ordinary_doubles_are_not_doubted(write, load_dense):
    matrices = [LAPLACIAN * scale for scale in (1, 0.1, 1 / 3, 32**2, 64**2, 101**2, 2.0**-10, np.pi)]
    matrices += [
        np.eye(8),
        np.rint(1e6 * RANDOM[0]),
        RANDOM[0].round(2),
        RANDOM[0].astype("f4").astype(float),
    ]
    matrices += [np.pi * np.eye(8), 1e100 * (RANDOM[0] + 1j * RANDOM[1])]
    for matrix in matrices:
        for stored in matrix, matrix + 0j, matrix + 1e-200j * (matrix != 0):
            assert_array_equal(load_dense(write(petsc_matrix(stored), "A")), [stored])


def test_several_matrices_must_be_named(write, load_dense):
    path = write(petsc_matrix(A) + petsc_vector(A[0]) + petsc_matrix(A.T), "AB")
    with pytest.raises(InputError, match="'mat1,mat2'"):
        load(path)
    assert_array_equal(load_dense(path, variables="mat1,-mat2"), [A, -A.T])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (petsc_matrix(A)[:-1], "damaged or cut short"),
        (petsc_matrix(A) + b"\0", "damaged or cut short"),
        (petsc_matrix(1j * A) + petsc_vector(A[0], scalar=">f4"), "damaged or cut short"),
        (petsc_matrix(A)[:10], "damaged or cut short"),
        (handmade(2**31 - 1, 2**31 - 1, -1), "damaged or cut short"),
        (handmade(-2, -2, 0), "damaged or cut short"),
        (handmade(2, 2, 2, 1, 0, 0, 1, values=[1, 1]), "do not add up"),
        (handmade(2, 2, 1, 2, -1, 0, values=[1]), "out of range"),
        (handmade(2, 2, 1, 1, 0, 2, values=[1]), "out of range"),
        (handmade(2, 2, 3, 3, 0, 1, 0, 1, values=[1, 1, 1]), "an entry twice"),
        (petsc_matrix(np.where(A == 7, np.nan, A)), r"entry \(2, 0\) of mat1 is nan"),
        (handmade(1, 1, 1, 1, 0) + b"\x7f\xf0\0\0\0\0\0\1", "is nan"),  # a signalling one
        (petsc_matrix(A[:2]), "2×3 array, not a square"),
        (petsc_vector(A[0]), "no square matrix"),
        (petsc_matrix(np.ones((300, 300)), dense=True), "reading mat1 needs about"),
        (1000 * petsc_vector(A[0]), "listing its variables"),
    ],
    ids=range(16),
)
def test_refusals(write, content, message):
    with pytest.raises(InputError, match=rf"A\.dat: .*{message}"):
        load(write(content, "A.dat"), memory_limit="1MB")
