"""Mutated and truncated files give a result or an `InputError`, and checksums are never ignored."""

import gzip
import lzma

import matio
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from sparse_gears.runtime.errors import InputError
from tests.io.writers import petsc_matrix, petsc_script, petsc_vector, r_summary

pytestmark = pytest.mark.filterwarnings("error", "ignore::sparse_gears.runtime.errors.InputWarning")

A = np.array([[0, 1.5, -2], [-1.5, 0, 1e-3], [2, -1e-3, 0]])
NUMBERED = {"A0": A, "A1": sp.csc_array(1j * A), "A2": A.astype("i2"), "note": "text"}
NUMBERED_HOLDS = [A, 1j * A, np.trunc(A)]
NESTED = {"s": {"c": np.array([sp.csc_array(A), sp.csc_array(A > 0)], object), "n": 3}}


def market(matrix, pack=bytes):
    def save(path):
        with path.open("wb") as file:
            scipy.io.mmwrite(file, matrix)
        path.write_bytes(pack(path.read_bytes()))

    return save


# How each file is written, and the polynomial that it holds.
UNCHECKED = {
    "coordinate.mtx": (market(sp.coo_array(A)), [A]),
    "array.mtx": (market(1j * A), [1j * A]),
    "real.csv": (lambda path: np.savetxt(path, A, "%g", ";", header="a;b;c", comments=""), [A]),
    "complex.txt": (lambda path: np.savetxt(path, A + 1j, "%g"), [A + 1j]),
    "numbered.mat": (lambda path: scipy.io.savemat(path, NUMBERED), NUMBERED_HOLDS),
    "level4.mat": (lambda path: scipy.io.savemat(path, NUMBERED, format="4"), NUMBERED_HOLDS),
    "nested.mat": (lambda path: scipy.io.savemat(path, NESTED), [A, A > 0]),
    "stack.npy": (lambda path: np.save(path, [A, A]), [A, A]),
    "system.petsc": (lambda path: path.write_bytes(petsc_matrix(A) + petsc_vector(A[0])), [A]),
    "script.m": (lambda path: path.write_text(petsc_script(1j * A)), [1j * A]),
    "summary.txt": (lambda path: path.write_text(r_summary(A)), [A]),
}
CHECKSUMMED = {
    "A.mtx.gz": (market(sp.coo_array(A), gzip.compress), [A]),
    "A.mtx.xz": (market(A, lzma.compress), [A]),
    "numbered.mat": (lambda path: scipy.io.savemat(path, NUMBERED, do_compression=True), NUMBERED_HOLDS),
    "numbered.npz": (lambda path: np.savez_compressed(path, A, A, A), [A, A, A]),
    "sparse.npz": (lambda path: sp.save_npz(path, sp.csr_array(A), compressed=False), [A]),
    "A.petsc.gz": (lambda path: path.write_bytes(gzip.compress(petsc_matrix(A))), [A]),
    "summary.gz": (lambda path: path.write_bytes(gzip.compress(r_summary(A).encode())), [A]),
}


def mutated(rng, content):
    start, length = rng.integers(len(content)), rng.integers(1, 5)
    insertion = [
        rng.bytes(length),
        b"\xff" * length,
        bytes(length),
        bytes(rng.choice(list(b"019 \n-.,;e%"), length).tolist()),
    ]
    return content[:start] + insertion[rng.integers(4)] + content[start + length * rng.choice([0, 1, 1, 2]) :]


@pytest.fixture
def outcome(load_dense):
    def outcome(path, content):
        """The coefficients, or None after a refusal that names the file."""
        path.unlink()  # overwriting makes some file systems wait for the disk
        path.write_bytes(content)
        try:
            coefficients = load_dense(path, memory_limit="20MB")
        except InputError as error:
            message = str(error)
        else:
            assert np.isfinite(coefficients).all()
            assert coefficients.shape[1] == coefficients.shape[2]
            return coefficients
        assert path.name in message
        return None

    return outcome


@pytest.mark.parametrize("name", UNCHECKED)
def test_result_or_refusal(tmp_path, outcome, name):
    save, P = UNCHECKED[name]
    save(path := tmp_path / name)
    content, rng = path.read_bytes(), np.random.default_rng(0)
    assert np.array_equal(outcome(path, content), P)
    damaged = [content[:end] for end in range(0, len(content), 3)] + [
        mutated(rng, content) for _ in range(200)
    ]
    refused = sum(outcome(path, variant) is None for variant in damaged)
    assert len(damaged) / 3 < refused < len(damaged)  # a changed digit leaves a valid file


@pytest.mark.parametrize("name", CHECKSUMMED)
def test_checksummed_file_is_right_or_refused(tmp_path, outcome, name):
    save, P = CHECKSUMMED[name]
    save(path := tmp_path / name)
    content, rng = path.read_bytes(), np.random.default_rng(0)
    assert np.array_equal(outcome(path, content), P)
    for _ in range(250):
        coefficients = outcome(path, mutated(rng, content))
        assert coefficients is None or np.array_equal(coefficients, P)


def test_the_checksum_of_a_variable_that_is_not_read_is_verified(tmp_path, outcome):
    """Damage to its name could have hidden a coefficient."""
    variables = {"A": A, "x": np.random.default_rng(0).normal(size=40_000)}
    scipy.io.savemat(path := tmp_path / "A.mat", variables, do_compression=True)
    content = path.read_bytes()
    assert np.array_equal(outcome(path, content), [A])
    assert outcome(path, content[:-4] + bytes(4)) is None


def test_damaged_matlab73_file(tmp_path, outcome):
    matio.save_to_mat(path := tmp_path / "A.mat", {"A": sp.csc_array(A)}, version="v7.3")
    content = path.read_bytes()
    assert np.array_equal(outcome(path, content), [A])
    for variant in (
        content[:-100],
        content.replace(b"TREE", b"EERT"),
        content.replace(b"MATLAB_class", b"MATLAB_glass"),
    ):
        assert outcome(path, variant) is None
