"""The disk store: a polynomial as blocks of rows, for inputs that exceed memory."""

from collections.abc import Iterable, Sequence
from contextlib import closing
from os import PathLike
from pathlib import Path
from typing import Any, overload

from ..coefficients.checks import check_range, checked_matrices
from ..coefficients.disk import DiskCoefficients
from ..coefficients.stored import StoredMatrix
from ..runtime.errors import InputTypeError
from ..runtime.memory import MemoryLimit, require_memory, resolve_limit
from ..runtime.types import FilePath
from .store_manifest import new_store, read_manifest, stems
from .store_sort import sorted_stretches
from .store_sources import Source, matrix_source
from .store_writer import write_matrix

_LEAST_MEMORY = 10**6


class Store(Sequence[StoredMatrix]):
    """The coefficients P₀, …, P_d in a folder, each a `LinearOperator` with `tocsr()` and `toarray()`."""

    def __init__(self, folder: Path, matrices: Sequence[StoredMatrix]) -> None:
        self.folder, self._matrices = folder, list(matrices)

    def __len__(self) -> int:
        return len(self._matrices)

    @overload
    def __getitem__(self, index: int) -> StoredMatrix: ...
    @overload
    def __getitem__(self, index: slice) -> list[StoredMatrix]: ...
    def __getitem__(self, index: int | slice) -> StoredMatrix | list[StoredMatrix]:
        return self._matrices[index]

    def __repr__(self) -> str:
        size, entries = self[0].shape[0], sum(matrix.nnz for matrix in self)
        return f"<{size}×{size} polynomial of grade {len(self) - 1} with {entries} entries, in {self.folder}>"


def open_store(folder: FilePath) -> Store:
    """Open a store without reading it in. Its blocks are checked against their checksums when first used."""
    path = _folder_path(folder)
    return Store(path, read_manifest(path))


def to_disk(P: Any, folder: FilePath, *, memory_limit: MemoryLimit = None, overwrite: bool = False) -> Store:
    """Write the polynomial `P` as a store in `folder`, and open it.

    `P` is anything that `nearest` takes, except operators. No more than `memory_limit` is allocated.
    `folder` must be new or empty, or with `overwrite` a store, which stays whole until the new one is.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     to_disk([[[0, 1], [2, 3]]], folder)[0].toarray()
    array([[0., 1.],
           [2., 3.]])
    """
    limit = _conversion_limit(memory_limit)
    sources = [matrix_source(matrix, power, limit // 2) for power, matrix in enumerate(checked_matrices(P))]
    return _write_store(sources, folder, limit // 2, overwrite)


def _write_store(sources: Iterable[Source], folder: FilePath, limit: int, overwrite: bool) -> Store:
    with new_store(_folder_path(folder), overwrite) as (data, matrices):
        for power, (size, dtype, chunks) in enumerate(sources):
            with closing(sorted_stretches(chunks, size, dtype, limit, data)) as stretches:
                matrices.append(write_matrix(stretches, size, dtype, *stems(data, power)))
        written = DiskCoefficients(matrices)
        check_range(written.norm, written.symmetric_norm)
    return open_store(folder)


def _conversion_limit(memory_limit: MemoryLimit) -> int:
    limit = resolve_limit(memory_limit)
    require_memory(_LEAST_MEMORY, limit, "writing a store")
    return limit


def _folder_path(folder: FilePath) -> Path:
    """Absolute, so that it still holds after a change of directory and on a worker."""
    if not isinstance(folder, str | PathLike):
        raise InputTypeError(f"folder must be a path, not {type(folder).__name__}")
    return Path(folder).expanduser().absolute()
