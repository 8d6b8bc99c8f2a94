"""Time and memory of `load` on large Matrix Market files, beside SciPy's `mmread`.

`mmread` returns the entries as listed; `load` also sorts them into CSR and checks duplicates and
triangles. So the time of `mmread` followed by `tocsr` is given too.
"""

import gzip
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
import scipy.sparse as sp

from sparse_gears.io.loading import load
from sparse_gears.runtime.types import Matrix

from .harness import Row, Study, in_fresh_process, peak_memory, require, run_study, timed


class Case(NamedTuple):
    name: str
    symmetry: str = "general"
    is_complex: bool = False
    order: str = "columns"
    suffix: str = ".mtx"


CASES = [
    Case("real general"),
    Case("real general, unsorted", order="random"),
    Case("complex general", is_complex=True),
    Case("real skew-symmetric", symmetry="skew-symmetric"),
    Case("real array", order="dense"),
    Case("real general, gzip", suffix=".mtx.gz"),
]


def make_matrix(case: Case, entries: int) -> Matrix:
    """Ten entries a row at random places, the worst case for sorting them."""
    rng = np.random.default_rng(0)
    if case.order == "dense":
        return rng.normal(size=(int(entries**0.5),) * 2)
    size = entries // 10
    values = rng.normal(size=entries) + (1j * rng.normal(size=entries) if case.is_complex else 0)
    matrix = sp.csc_array((values, rng.integers(size, size=(2, entries), dtype=np.int32)), shape=(size, size))
    matrix = (matrix - matrix.T if case.symmetry != "general" else matrix).tocoo()
    if case.order == "random":
        order = rng.permutation(matrix.nnz)
        matrix = sp.coo_array(
            (matrix.data[order], (matrix.row[order], matrix.col[order])), shape=matrix.shape
        )
    return matrix


def write(case: Case, matrix: Matrix, folder: str) -> Path:
    path = Path(folder, "matrix" + case.suffix)
    with gzip.open(path, "wb", compresslevel=1) if path.suffix == ".gz" else path.open("wb") as file:
        scipy.io.mmwrite(file, matrix, symmetry=case.symmetry)
    return path


def mmread_to_csr(path: Path) -> Matrix:
    matrix = scipy.io.mmread(path)
    return matrix.tocsr() if sp.issparse(matrix) else matrix


def memory_growth(path: Path) -> int:
    import sparse_gears.io.readers.text_numbers  # noqa: F401  (importing Numba is not the file's cost)

    before = peak_memory()
    load(path)
    return peak_memory() - before


def measure(study: Study) -> Iterator[Row]:
    entries, repeats = (2000, 1) if study.quick else (4_000_000, 3)
    for case in CASES:
        with tempfile.TemporaryDirectory() as folder:
            matrix = make_matrix(case, entries)
            path = write(case, matrix, folder)
            seconds, (loaded,) = timed(partial(load, path), repeats)
            require(abs(loaded - matrix).max() == 0, f"{case.name} loads as it was written")
            reference = timed(partial(scipy.io.mmread, path), repeats)[0]
            row = {
                "case": case.name,
                "entries": entries,
                "file_mb": path.stat().st_size / 1e6,
                "load_seconds": seconds,
                "mmread_seconds": reference,
                "mmread_tocsr_seconds": timed(partial(mmread_to_csr, path), repeats)[0],
                "ratio_to_mmread": seconds / reference,
            }
            if not study.quick:
                row["peak_growth_mb"] = in_fresh_process(memory_growth, path)[0] / 1e6
            yield row


def matrix_market(study: Study) -> None:
    study.write("loading", measure(study))


if __name__ == "__main__":
    run_study(__doc__, {"matrix_market": matrix_market})
