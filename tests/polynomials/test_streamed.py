"""Mapped arrays, Dask arrays, and in-memory input that has no room for a copy."""

import sys

import dask.array as da
import numpy as np
import psutil
import pytest
import scipy.sparse as sp

from sparse_gears.polynomials.intake import as_coefficients
from sparse_gears.runtime.errors import InputError, MemoryLimitError
from tests.polynomials.truth import assert_represents, peak_allocation, random_polynomial, skew_part

SHAPES = {
    "general": lambda P: P,
    "skew": skew_part,
    "symmetric": lambda P: P + P.transpose(0, 2, 1),
    "nearly symmetric": lambda P: P + 1e9 * (P + P.transpose(0, 2, 1)),
}

pytestmark = pytest.mark.usefixtures("two_threads")


def mapped(array, folder, mode="r"):
    np.save(folder / "P.npy", array)
    return np.load(folder / "P.npy", mmap_mode=mode)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dtype", [float, complex])
class TestMatchesDense:
    @pytest.mark.parametrize("limit", [None, "50kB"])
    def test_mapped(self, tmp_path, shape, dtype, limit):
        P = SHAPES[shape](random_polynomial(45, 1, dtype))
        A, B = mapped(P, tmp_path)
        coefficients = as_coefficients([A, np.asarray(B).T], memory_limit=limit)
        assert coefficients.matrices() is None
        assert_represents(coefficients, [P[0], P[1].T])

    def test_dask(self, shape, dtype):
        P = SHAPES[shape](random_polynomial(20, 0, dtype))
        assert_represents(as_coefficients(da.from_array(P, chunks=(1, 7, 12)), memory_limit="20kB"), P)

    def test_sparse_without_room(self, shape, dtype):
        P = SHAPES[shape](random_polynomial(150, 1, dtype, fill=0.1))
        coefficients = as_coefficients(
            [sp.csr_array(P[0]), sp.csc_array(P[1])], memory_limit=10**4 * P.itemsize + 50_000
        )
        assert coefficients.matrices() is None
        assert_represents(coefficients, P)


def test_kinds_and_types_may_be_mixed(tmp_path):
    P = np.round(9 * random_polynomial(30, 3)).astype(complex)
    P[2] *= 1j
    small = P.real.astype(np.int8)
    given = [mapped(small[0], tmp_path), da.from_array(small[1], chunks=16), sp.coo_array(P[2]), small[3]]
    assert_represents(as_coefficients(given), P)


def test_changes_to_a_copy_on_write_mapping_survive(tmp_path):
    P = random_polynomial(40, 0)
    private = mapped(0 * P, tmp_path, "c")
    private[:] = P
    assert_represents(as_coefficients(private), P)
    np.testing.assert_array_equal(private, P)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("kind", ["mapped", "dask"])
def test_a_nan_is_found_and_placed(tmp_path, kind, order):
    A = np.ones((40, 40), order=order)
    A[33, 17] = np.nan
    given = mapped(A, tmp_path) if kind == "mapped" else da.from_array(A, chunks=20)
    with pytest.raises(InputError, match=r"coefficient 1 has NaN at \[33, 17\]"):
        as_coefficients([np.eye(40), given], memory_limit="60kB")


@pytest.mark.filterwarnings("error")
def test_a_dask_array_in_bands_of_rows():
    P = random_polynomial(24, 0)
    assert_represents(as_coefficients(da.from_array(P[0], chunks=(2, 24))), P)


def test_unusable_dask_arrays_are_refused():
    array = da.ones((4, 4), chunks=2)
    with pytest.raises(InputError, match="unknown shape"):
        as_coefficients(array[array[0] > 0])


@pytest.mark.skipif(sys.platform != "linux", reason="other systems count mapped pages differently")
def test_a_mapped_file_does_not_become_resident(tmp_path):
    A = mapped(np.ones((3000, 3000)) * np.arange(3000), tmp_path)

    def resident():
        return sum(part.rss for part in psutil.Process().memory_maps() if part.path == str(A.filename))

    coefficients = as_coefficients(A)
    assert resident() < A.nbytes / 8
    coefficients.multiply(np.ones((3000, 2)))
    assert resident() < A.nbytes / 8


@pytest.mark.parametrize("kind", ["dense", "csr", "csc", "skew csr"])
def test_an_input_larger_than_the_limit_is_used_within_it(kind):
    A = sp.random_array((1500, 1500), density=0.2, format="csr", rng=0)
    given = {"dense": A.toarray, "csr": A.copy, "csc": A.tocsc, "skew csr": lambda: A - A.T}[kind]()
    limit, block = {"skew csr": 500_000, "dense": 10**6}.get(kind, 6 * 10**6), np.ones((1500, 2))
    assert peak_allocation(lambda: as_coefficients(given, memory_limit=limit).multiply(block)) < limit


def test_what_cannot_fit_is_refused_with_the_figures():
    A = sp.random_array((1000, 1000), density=0.1, rng=0)
    with pytest.raises(MemoryLimitError, match=r"needs about 4.83 MB .* limit is 1 MB; to_disk"):
        as_coefficients(A, memory_limit="1MB")


def test_a_limit_below_one_row_of_a_mapped_file_is_refused(tmp_path):
    with pytest.raises(MemoryLimitError, match="streaming coefficient 0 needs about"):
        as_coefficients(mapped(np.ones((100, 100)), tmp_path), memory_limit="1kB")
