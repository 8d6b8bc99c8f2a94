import gzip
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from sparse_gears.io.loading import load
from sparse_gears.io.store.building import convert
from sparse_gears.polynomials.intake import as_coefficients
from sparse_gears.runtime.errors import InputError
from tests.io.store.test_to_disk import LEAST_LIMIT, assert_stores_sparse
from tests.io.writers import petsc_matrix, petsc_script, r_summary
from tests.polynomials.truth import assert_represents, peak_allocation, random_polynomial

MIRRORS = {"symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conj}


def write_market(path, size, entries, field="real", symmetry="general"):
    parts = {"real": lambda x: [x.real], "complex": lambda x: [x.real, x.imag], "pattern": lambda x: []}[
        field
    ]
    lines = [" ".join(map(str, [row + 1, column + 1, *parts(value)])) for row, column, value in entries]
    banner = f"%%MatrixMarket matrix coordinate {field} {symmetry}\n{size} {size} {len(lines)}\n"
    path.write_text(banner + "\n".join(lines) + "\n")
    return path


def shuffled_entries(matrix):
    rows, columns = np.random.default_rng(0).permutation(np.argwhere(matrix)).T
    return list(zip(rows, columns, matrix[rows, columns], strict=True))


def assert_holds(folder, P):
    store = load(folder)
    np.testing.assert_array_equal([matrix.toarray() for matrix in store], P)
    assert_represents(as_coefficients(store), P)


class TestMatrixMarket:
    @pytest.mark.parametrize("symmetry", MIRRORS)
    @pytest.mark.parametrize("listed", ["lower", "upper", "both", "either"])
    def test_any_triangle_may_be_listed(self, tmp_path, symmetry, listed):
        half, coins = random_polynomial(150, 1, complex, fill=0.1)
        A = half + MIRRORS[symmetry](half.T)
        either = np.tril(coins == 0) | np.tril(coins != 0).T
        stored = {"lower": np.tril(A), "upper": np.triu(A), "both": A, "either": A * either}[listed]
        path = write_market(tmp_path / "A.mtx", 150, shuffled_entries(stored), "complex", symmetry)
        convert(path, tmp_path / "s", memory_limit=LEAST_LIMIT)
        assert_holds(tmp_path / "s", [A])

    @pytest.mark.parametrize("symmetry", ["general", "skew-symmetric"])
    @pytest.mark.parametrize("field", ["real", "pattern"])
    @pytest.mark.parametrize("repeats", [2, 4000])
    def test_duplicates_add_up_except_in_a_pattern(self, tmp_path, recwarn, symmetry, field, repeats):
        entries = [(5, 2, 0.5)] * repeats + [(row, 0, 1.0) for row in range(1, 300, 9)]
        path = write_market(tmp_path / "A.mtx", 300, entries, field, symmetry)
        convert(path, tmp_path / "s", memory_limit=LEAST_LIMIT)
        A = np.zeros((300, 300))
        A[1::9, 0], A[5, 2] = 1, 1 if field == "pattern" else repeats / 2
        assert_holds(tmp_path / "s", [A if symmetry == "general" else A - A.T])
        assert any("listed more than once" in str(w.message) for w in recwarn) == (field == "real")

    def test_a_triangle_whose_entries_lie_many_rows_apart(self, tmp_path):
        size, rows = 30_000, np.arange(1, 30_000, 700)
        entries = zip(rows, rows // 2, rows / 8, strict=True)
        store = convert(write_market(tmp_path / "A.mtx", size, entries, symmetry="symmetric"), tmp_path / "s")
        lower = sp.coo_array((rows / 8, (rows, rows // 2)), shape=(size, size))
        assert_stores_sparse(store, lower + lower.T)

    def test_formats_may_be_mixed_and_packed(self, tmp_path):
        P = random_polynomial(20, 3, fill=0.3)
        P[3] = 0
        paths = [tmp_path / name for name in ("a.mtx.gz", "b.mtx", "c.npz", "d.mtx")]
        text = write_market(paths[0], 20, shuffled_entries(P[0])).read_bytes()
        paths[0].write_bytes(gzip.compress(text))
        scipy.io.mmwrite(paths[1], P[1])
        sp.save_npz(paths[2], sp.csr_array(P[2]))
        write_market(paths[3], 20, [])
        convert(paths, tmp_path / "s")
        assert_holds(tmp_path / "s", P)

    @pytest.mark.parametrize(
        ("entries", "message"),
        [
            ([(1, 0, 1.0), (0, 1, 1.0)], "triangles disagree"),
            ([(1, 0, 1.0), (0, 1, 0.0)], "triangles disagree"),
            ([(1, 1, 1.0)], r"line 3: diagonal entry \(2, 2\)"),
            ([(1, 0, np.nan)], "line 3"),
            ([(3, 0, 1.0)], "line 3"),
        ],
    )
    def test_a_bad_file_is_named_and_leaves_nothing(self, tmp_path, entries, message):
        path = write_market(tmp_path / "A.mtx", 3, entries, symmetry="skew-symmetric")
        with pytest.raises(InputError, match=f"A.mtx.*{message}"):
            convert(path, tmp_path / "s")
        assert list(tmp_path.iterdir()) == [path]


def test_lists_of_entries_and_petsc_and_level_4_files(tmp_path):
    P = random_polynomial(20, 5, complex, fill=0.3)
    P[1], P[2], P[5] = (P[1] + P[1].T).real, P[2].real, np.diag(np.arange(20) == 19)
    paths = [tmp_path / name for name in "abcdef"]
    paths[0].write_text(petsc_script(P[0]))
    paths[1].write_text(r_summary(P[1].real, symmetric=True))
    np.savetxt(paths[2], np.array(shuffled_entries(P[2].real)), delimiter=",")
    paths[3].write_bytes(petsc_matrix(P[3]))
    scipy.io.savemat(paths[4], {"A": sp.csc_array(P[4])}, format="4", appendmat=False)
    paths[5].write_text("i j x\n20 20 1\n")
    convert(paths, tmp_path / "s")
    assert_holds(tmp_path / "s", P)


def test_a_list_larger_than_the_limit_is_converted_within_it(tmp_path):
    size, limit = 50_000, 2 * 10**6
    A = sp.eye_array(size) + sp.random_array((size, size), density=2 / size, rng=0)
    path, folder = tmp_path / "A.txt", tmp_path / "s"
    np.savetxt(path, np.c_[*A.tocoo().coords, A.tocoo().data], "%d %d %.17g")
    assert path.stat().st_size > limit
    assert peak_allocation(lambda: convert(path, folder, memory_limit=limit, overwrite=True)) < limit
    assert (load(folder)[0].tocsr() != A).nnz == 0


def test_a_write_that_the_system_refuses_names_the_store(tmp_path):
    resource = pytest.importorskip("resource")
    path = write_market(tmp_path / "A.mtx", 100_000, [(0, 1, 1.0)])
    convert(path, tmp_path / "compiled first")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(OSError, match=re.escape(f"cannot write {tmp_path / 's'}: ")):
            convert(path, tmp_path / "s")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not (tmp_path / "s").exists()


def test_named_variables_and_a_store_as_the_input(tmp_path):
    A, B = random_polynomial(6)
    scipy.io.savemat(tmp_path / "P.mat", {"A": A, "B": B})
    convert(tmp_path / "P.mat", tmp_path / "s", variables="-B,0,A")
    convert(tmp_path / "s", tmp_path / "copy")
    assert_holds(tmp_path / "copy", [-B, 0 * A, A])


def test_requests_that_load_would_refuse(tmp_path):
    small, large = (write_market(tmp_path / f"A{size}.mtx", size, []) for size in (2, 3))
    np.save(tmp_path / "two.npy", np.ones((2, 2, 2)))
    np.save(tmp_path / "one.npy", np.ones((2, 2)))
    for paths, options, message in [
        ([small, large], {}, "sizes differ: .*A3.mtx is 3×3"),
        ([large, tmp_path / "one.npy"], {}, "sizes differ: .*one.npy is 2×2"),
        ([small, tmp_path / "two.npy"], {}, "holds 2 coefficients"),
        ([small, tmp_path / "absent.mtx"], {}, "no such file"),
        (small, {"variables": "A"}, "variables"),
        (small, {"decimal": ";"}, "decimal"),
        ([], {}, "no file"),
    ]:
        with pytest.raises(InputError, match=message):
            convert(paths, tmp_path / "s", **options)
    with pytest.raises(InputError, match="a gap"):
        convert([write_market(tmp_path / "A0.mtx", 2, []), small], tmp_path / "s")


def test_progress_is_shown_on_request_only(tmp_path, capsys):
    path = write_market(tmp_path / "A.mtx", 2, [(0, 1, 1.0)])
    convert(path, tmp_path / "quiet")
    assert not capsys.readouterr().err
    convert(path, tmp_path / "shown", progress=True)
    assert "coefficient 0" in capsys.readouterr().err


def test_a_file_larger_than_the_limit_is_converted_within_it(tmp_path):
    size, limit = 100_000, 2 * 10**6
    rng = np.random.default_rng(0)
    hub = sp.coo_array(
        (rng.random(size - 1), (np.arange(1, size), np.zeros(size - 1, int))), shape=(size, size)
    )
    lower = hub + sp.tril(sp.random_array((size, size), density=1 / size, rng=rng), -1)
    path, folder = tmp_path / "A.mtx", tmp_path / "s"
    scipy.io.mmwrite(path, lower - lower.T, symmetry="skew-symmetric")
    assert path.stat().st_size > 2 * limit
    assert peak_allocation(lambda: convert(path, folder, memory_limit=limit, overwrite=True)) < limit
    assert (load(folder)[0].tocsr() != lower - lower.T).nnz == 0


@pytest.mark.parametrize("header", ["%%MatrixMarket matrix coordinate real general\n2 5 5", "row col value"])
def test_a_rectangular_file_is_converted_only_on_request(tmp_path, header):
    (path := tmp_path / "A.txt").write_text(f"{header}\n2 5 1.5\n1 2 2\n2 1 3\n2 5 1\n1 1 0\n")
    with pytest.raises(InputError, match=r"not square.*rectangular=True"):
        convert(path, tmp_path / "s")
    with pytest.warns(UserWarning, match=r"entry \(2, 5\) is listed more than once"):
        store = convert(path, tmp_path / "s", rectangular=True)
    A = [[0, 2, 0, 0, 0], [3, 0, 0, 0, 2.5]]
    assert_represents(as_coefficients(store, structure="general"), [A])
