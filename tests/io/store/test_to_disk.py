import errno
import os
import pickle
import re
import shutil
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import sparse_gears as sg
from sparse_gears.io.store import sort, writer
from sparse_gears.io.store.building import to_disk
from sparse_gears.io.store.opening import open_store
from sparse_gears.polynomials.intake import as_coefficients
from sparse_gears.runtime.errors import InputError, MemoryLimitError
from tests.polynomials.truth import assert_represents, peak_allocation, random_polynomial, skew_part

LEAST_LIMIT = "1MB"
"""The sort then takes about 1,500 entries at a time, so that modest inputs take the paths of huge ones."""


def assert_stores_sparse(store, A):
    """For a matrix that is too large to be made dense."""
    A, x = sp.csr_array(A), np.random.default_rng(0).standard_normal((A.shape[0], 2))
    assert (store[0].tocsr() != A).nnz == 0
    for structure, expected in ("skew", (A - A.T) / 2), ("general", A):
        K = as_coefficients(store, structure=structure)
        np.testing.assert_allclose(K.norm * K.multiply(x), expected @ x, atol=1e-13 * K.norm)
        np.testing.assert_allclose(K.norm * K.multiply_transposed(x), expected.T @ x, atol=1e-13 * K.norm)


def assert_stores(store, P):
    np.testing.assert_array_equal([matrix.toarray() for matrix in store], P)
    assert_represents(as_coefficients(store), P)


class TestRoundTrip:
    @pytest.mark.parametrize("seed", range(16))
    def test_random_polynomials_in_any_form(self, tmp_path, seed):
        rng = np.random.default_rng(seed)
        size, fill = rng.choice([1, 2, 16, 17, 40]), rng.choice([0, 0.05, 0.5, 1], p=[0.1, 0.3, 0.3, 0.3])
        P = random_polynomial(size, seed % 3, complex if seed % 2 else float, fill, seed)
        P = skew_part(P) if seed % 5 == 0 else P
        forms = [sp.csr_array, sp.csc_array, sp.coo_matrix, sp.lil_array, np.array, np.asfortranarray]
        forms.append(lambda matrix: da.from_array(matrix, chunks=(15, 25)))
        to_disk([forms[(seed + power) % len(forms)](matrix) for power, matrix in enumerate(P)], tmp_path)
        assert_stores(open_store(tmp_path), P)

    def test_a_hub_and_a_position_that_each_exceed_a_batch(self, tmp_path):
        rng, size = np.random.default_rng(0), 5000
        rows = np.r_[np.full(size, 5), np.full(size, 9), rng.integers(size, size=200)]
        columns = np.r_[np.arange(size), np.full(size, 2), rng.integers(size, size=200)]
        order, values = rng.permutation(len(rows)), rng.integers(1, 100, len(rows))
        A = sp.coo_array((values.astype(np.int8), (rows[order], columns[order])), shape=(size, size))
        summed = sp.coo_array((1.0 * values, A.coords), shape=A.shape)
        assert_stores_sparse(to_disk(A, tmp_path, memory_limit=LEAST_LIMIT), summed)

    def test_a_matrix_that_is_skew_until_its_last_entry(self, tmp_path):
        P = skew_part(random_polynomial(80, 1))
        P[1, -1, -1] = 1
        assert_stores(to_disk(P, tmp_path, memory_limit=LEAST_LIMIT), P)
        assert sorted(path.name for path in tmp_path.glob("*/*.data")) == ["K0.data", "K1.data", "P1.data"]

    @pytest.mark.parametrize("is_skew", [False, True])
    def test_items_act_as_the_matrices_that_were_stored(self, tmp_path, is_skew):
        P = random_polynomial(30, 1, complex, fill=0.3)
        A, x = skew_part(P[0]) if is_skew else P[0], P[1, :, :2]
        [matrix] = pickle.loads(pickle.dumps(to_disk(A, tmp_path)))
        assert (matrix.shape, matrix.dtype, matrix.nnz) == (A.shape, A.dtype, np.count_nonzero(A))
        np.testing.assert_array_equal(matrix.tocsr().toarray(), A)
        for found, expected in (matrix, A), (matrix.T, A.T), (matrix.H, A.conj().T), (-matrix, -A):
            np.testing.assert_allclose(found @ x, expected @ x, atol=1e-13)
            np.testing.assert_allclose(found @ x.real[:, 0], expected @ x.real[:, 0], atol=1e-13)


def test_entries_far_apart_in_size_are_kept_exactly(tmp_path):
    P = np.array([[[5e-324, 1e-20], [1e200, 0]], [[0, 5e-324], [-5e-324, 0]]])
    np.testing.assert_array_equal([matrix.toarray() for matrix in to_disk(P, tmp_path)], P)


def test_the_sort_holds_at_the_largest_size(tmp_path):
    size, rng = 2**31 - 1, np.random.default_rng(0)
    rows, columns = rng.choice([0, 1, 2**30, size - 2, size - 1], (2, 200))
    entries = sort.Triplets(rows, columns, np.arange(200.0))
    parts = list(sort.map_in_row_order(lambda *sides: sides, [entries], size, float, 1, tmp_path))
    for side, (major, minor) in enumerate([(rows, columns), (columns, rows)]):
        found = np.hstack([part[side] for part in parts])
        np.testing.assert_array_equal(
            found, np.array([major, minor, entries.values])[:, np.lexsort((minor, major))]
        )


def test_items_may_be_reordered_and_mixed(tmp_path):
    A, B = random_polynomial(12)
    store = to_disk([A, 1j * B], tmp_path)
    assert "12×12 polynomial of grade 1 with 288 entries" in repr(store)
    assert_represents(as_coefficients(store[::-1]), [1j * B, A])
    assert_represents(as_coefficients([store[0], -store[1], B]), [A, -1j * B, B])


def test_a_store_outlives_a_change_of_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    store = to_disk(np.eye(2), "new/store")
    monkeypatch.chdir(tmp_path / "new")
    assert_stores(store, [np.eye(2)])


def test_conversion_stays_within_the_limit_despite_a_hub(tmp_path):
    size, limit = 120_000, 10**6
    rng = np.random.default_rng(0)
    rows = np.r_[np.zeros(size, int), rng.integers(size, size=size)]
    A = sp.coo_array((rng.random(2 * size), (rows, np.tile(rng.permutation(size), 2))))
    assert peak_allocation(lambda: to_disk(A, tmp_path, memory_limit=limit, overwrite=True)) < limit
    assert_stores_sparse(open_store(tmp_path), A)


def test_reading_in_is_refused_beyond_the_limit(tmp_path):
    [matrix] = to_disk(np.ones((30, 30)), tmp_path)
    for read in matrix.tocsr, matrix.toarray:
        with pytest.raises(MemoryLimitError, match="limit is 1 kB"):
            read(memory_limit="1kB")


@pytest.mark.parametrize(
    ("P", "options", "message"),
    [
        ([np.eye(2), [[0, 0], [np.nan, 0]]], {}, r"coefficient 1 has NaN at \[1, 0\]"),
        (sp.coo_array(([1e308, 1e308], ([0, 0], [1, 1])), shape=(2, 2)), {}, "too large"),
        (sp.csr_array([[0, np.inf], [0, 0]]), {}, r"infinity at \[0, 1\]"),
        (sp.eye_array(10**5), {"memory_limit": "1MB"}, "out of the DIA format"),
        ([np.eye(2), np.eye(3)], {}, "shapes differ"),
        (aslinearoperator(np.eye(2)), {}, "no entries to store"),
        (np.eye(2), {"memory_limit": "1kB"}, "needs about 1 MB"),
    ],
)
def test_bad_input_leaves_nothing_behind(tmp_path, P, options, message):
    with pytest.raises(InputError, match=message):
        to_disk(P, tmp_path / "store", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("source", ["frames", "files", "store"])
def test_a_store_names_rows_and_columns_by_their_labels(tmp_path, source):
    rows, columns = ["mass", "Δp", "idle"], ["x", "V(s1)", "unused"]
    frames = [pd.DataFrame(np.diag(entries), rows, columns) for entries in ([1.0, 2, 0], [3.0, 1, 0])]
    frames[1] = frames[1].iloc[::-1, ::-1]  # by position, P would be regular
    if source == "frames":
        sg.to_disk(frames, tmp_path / "store")
    elif source == "files":
        paths = [tmp_path / "A0.csv", tmp_path / "A1.csv"]
        for frame, path in zip(frames, paths, strict=True):
            frame.to_csv(path)
        sg.convert(paths, tmp_path / "store")
    else:
        sg.convert(sg.to_disk(frames, tmp_path / "first").folder, tmp_path / "store")
    found = sg.diagnose(sg.load(tmp_path / "store"))
    assert (found.equation_labels, found.variable_labels) == (["idle"], ["unused"])


def test_a_result_from_a_store_names_its_rows(tmp_path):
    frame = pd.DataFrame(np.diag([5.0, 0.1, 4]), ["a", "weak", "c"], ["x", "y", "z"])
    result = sg.distance_to_singularity(sg.to_disk([frame], tmp_path))
    assert (result.leading_rows[0]["label"], result.leading_columns[0]["label"]) == ("weak", "y")


@pytest.mark.parametrize(
    ("mirror_value", "files", "free", "needed"),
    [(-1, 1, 10e9, "16 GB"), (-1, 2, 20e9, "32 GB"), (5, 1, 20e9, "32 GB")],
    ids=["one skew matrix", "two", "one that is stored beside its skew part"],
)
def test_rows_that_the_disk_cannot_hold_are_refused_at_once(
    tmp_path, monkeypatch, mirror_value, files, free, needed
):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=1e12, free=free))
    monkeypatch.setattr(writer._CsrWriter, "_write_pointers", lambda *_: pytest.fail("it began to write"))
    header = "%%MatrixMarket matrix coordinate real general\n2000000000 2000000000 2\n"
    (path := tmp_path / "A.mtx").write_text(f"{header}1 2 1\n2 1 {mirror_value}\n")
    with pytest.raises(InputError, match=f"cannot write .*store: the store needs at least {needed} of disk"):
        sg.convert([path] * files, tmp_path / "store")
    assert list(tmp_path.iterdir()) == [path]


def test_entries_that_the_disk_cannot_sort_are_refused_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=1e12, free=300_000))
    with pytest.raises(InputError, match="needs at least 320 kB of disk space, and 300 kB is free"):
        to_disk(sp.csr_array(np.ones((100, 100))), tmp_path)


class TestOverwriting:
    def test_it_must_be_asked_for(self, tmp_path):
        to_disk(np.eye(2), tmp_path)
        with pytest.raises(InputError, match="overwrite=True"):
            to_disk(np.eye(3), tmp_path)
        assert_stores(open_store(tmp_path), [np.eye(2)])

    def test_what_is_not_a_store_is_never_touched(self, tmp_path):
        (tmp_path / "thesis.tex").write_text("mine")
        for target in tmp_path, tmp_path / "thesis.tex":
            with pytest.raises(InputError, match="is not a store"):
                to_disk(np.eye(2), target, overwrite=True)
        assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]

    def test_a_store_may_be_its_own_source_and_keeps_foreign_files(self, tmp_path):
        P = random_polynomial(9)
        store = to_disk(P, tmp_path)
        (tmp_path / "notes.txt").write_text("mine")
        assert_stores(to_disk(store[::-1], tmp_path, overwrite=True), P[::-1])
        assert (tmp_path / "notes.txt").read_text() == "mine"
        assert len(list(tmp_path.glob("blocks-*"))) == 1

    @pytest.mark.parametrize("code", [errno.ENOSPC, errno.EDQUOT])
    def test_a_full_disk_is_named_and_leaves_the_earlier_store_whole(self, tmp_path, monkeypatch, code):
        def full(_):
            raise OSError(code, os.strerror(code))

        to_disk(np.eye(2), tmp_path)
        before = sorted(tmp_path.rglob("*"))
        monkeypatch.setattr(os, "fsync", full)
        with pytest.raises(
            OSError, match=re.escape(f"cannot write {tmp_path}: {os.strerror(code)}")
        ) as failure:
            to_disk(np.eye(3), tmp_path, overwrite=True)
        assert failure.value.errno == code
        assert sorted(tmp_path.rglob("*")) == before
        assert_stores(open_store(tmp_path), [np.eye(2)])


@pytest.mark.parametrize(("shape", "dtype"), [((1, 9), float), ((300, 40), complex), ((40, 300), float)])
def test_a_rectangular_polynomial_is_stored_with_its_transpose(tmp_path, shape, dtype):
    P = random_polynomial(shape, 1, dtype, fill=0.6)
    to_disk([sp.csc_array(P[0]), P[1]], tmp_path, memory_limit=LEAST_LIMIT)
    store = sg.load(tmp_path)
    assert f"<{shape[0]}×{shape[1]} polynomial" in repr(store)
    np.testing.assert_array_equal([matrix.tocsr().toarray() for matrix in store], P)
    np.testing.assert_array_equal(store[1].H @ np.eye(shape[0]), P[1].conj().T)
    assert_represents(as_coefficients(store, structure="general"), P)
