import numpy as np
import pytest
import scipy.sparse as sp

from sparse_gears.io.loading import load
from sparse_gears.io.readers import entry_file


@pytest.fixture
def write(tmp_path):
    """Write text (as UTF-8) or bytes to a file in the test's folder."""

    def write(content, name="A.mtx"):
        path = tmp_path / name
        path.unlink(missing_ok=True)  # overwriting makes some file systems wait for the disk
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def load_dense():
    """`load` as one (d+1, m, m) array, after checking the types that it promises."""

    def load_dense(*paths, **options):
        coefficients = load(*paths, **options)
        assert isinstance(coefficients, list)
        for matrix in coefficients:
            assert type(matrix) in (sp.csr_array, np.ndarray)
            assert matrix.dtype in (np.float16, np.float32, np.float64, np.complex64, np.complex128)
        return np.array([matrix.toarray() if sp.issparse(matrix) else matrix for matrix in coefficients])

    return load_dense


@pytest.fixture(params=["python", "compiled"])
def either_parser(request, monkeypatch):
    if request.param == "compiled":
        monkeypatch.setattr(entry_file, "_COMPILED_FROM", 0)


@pytest.fixture
def random_matrix():
    """A half-full matrix whose entries span many magnitudes."""

    def random_matrix(rng, size, is_complex=False):
        values = rng.normal(size=(2, size, size)) * 10.0 ** rng.integers(-30, 30, (2, size, size))
        return np.where(
            rng.random((size, size)) < 0.5, values[0] + 1j * values[1] if is_complex else values[0], 0
        )

    return random_matrix
