"""The disk store: a polynomial as blocks of rows, for inputs that exceed memory."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from os import PathLike
from pathlib import Path
from typing import Any, overload

from tqdm import tqdm

from ..coefficients.checks import check_range, checked_matrices
from ..coefficients.disk import DiskCoefficients
from ..coefficients.stored import StoredMatrix
from ..runtime.errors import InputTypeError
from ..runtime.memory import MemoryLimit, require_memory, resolve_limit
from ..runtime.threads import thread_count, use_threads
from ..runtime.types import FilePath
from .store_files import file_sources
from .store_manifest import new_store, read_manifest, stems
from .store_sort import Entries, map_in_row_order
from .store_sources import Source, matrix_source
from .store_split import Stretch, split
from .store_writer import write_matrix

_BYTES_PER_THREAD = 500_000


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
        size, grade, entries = self[0].shape[0], len(self) - 1, sum(matrix.nnz for matrix in self)
        return f"<{size}×{size} polynomial of grade {grade} with {entries} entries, in {self.folder}>"


def open_store(folder: FilePath) -> Store:
    """Open a store without reading it in. Its blocks are checked against their checksums when first used."""
    path = _folder_path(folder)
    return Store(path, read_manifest(path))


def to_disk(P: Any, folder: FilePath, *, memory_limit: MemoryLimit = None, overwrite: bool = False) -> Store:
    """Write a polynomial as a store, which `load` opens and `nearest` streams without reading it in.

    Parameters
    ----------
    P
        Anything that `nearest` takes, except operators.
    folder
        A new or empty folder.
    memory_limit
        What may be allocated beside `P`: bytes, or a size such as "2GB". The default is what is free.
    overwrite
        Replace a store in `folder`. It stays whole until the new one is. Other files are never touched.

    Returns
    -------
    The opened store: a sequence of `LinearOperator`s that also have `tocsr()` and `toarray()`.
    """
    limit = _half_limit(memory_limit)
    sources = [matrix_source(matrix, power, limit) for power, matrix in enumerate(checked_matrices(P))]
    return _write_store(sources, folder, limit, overwrite, progress=False)


def convert(
    paths: FilePath | Iterable[FilePath],
    folder: FilePath,
    *,
    variables: str | Sequence[str] | None = None,
    decimal: str | None = None,
    memory_limit: MemoryLimit = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> Store:
    """`to_disk(load(paths), folder)`, but Matrix Market files are streamed, and so may have any size.

    `variables` and `decimal` are as in `load`, `memory_limit` and `overwrite` as in `to_disk`. `progress`
    shows a bar; the default does so on a terminal.
    """
    limit = _half_limit(memory_limit)
    return _write_store(file_sources(paths, variables, decimal, limit), folder, limit, overwrite, progress)


def _write_store(
    sources: Iterable[Source], folder: FilePath, limit: int, overwrite: bool, progress: bool | None
) -> Store:
    threads = min(thread_count(), limit // _BYTES_PER_THREAD)
    with new_store(_folder_path(folder), overwrite) as (data, matrices), use_threads(threads):
        for power, source in enumerate(sources):
            matrices.append(_write_coefficient(source, power, data, limit, progress))
        written = DiskCoefficients(matrices)
        check_range(written.norm, written.symmetric_norm)
    return open_store(folder)


def _write_coefficient(
    source: Source, power: int, data: Path, limit: int, progress: bool | None
) -> StoredMatrix:
    bar = tqdm(
        desc=f"coefficient {power}",
        total=2 * source.entry_count,  # each is read, and then written
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
        disable=None if progress is None else not progress,
        leave=False,
    )

    def chunks() -> Iterator[Entries]:
        for chunk in source.chunks:
            bar.update(len(chunk.rows))
            yield chunk

    def stretch(entries: Entries, transposed: Entries) -> Stretch:
        bar.update(len(entries.rows))
        return split(*source.complete(entries, transposed)) if source.complete else split(entries, transposed)

    stretches = map_in_row_order(stretch, chunks(), source.size, source.dtype, limit, data)
    with bar, closing(stretches):
        return write_matrix(stretches, source.size, source.dtype, *stems(data, power))


def _half_limit(memory_limit: MemoryLimit) -> int:
    """One half is for reading, the other for sorting."""
    limit = resolve_limit(memory_limit)
    require_memory(2 * _BYTES_PER_THREAD, limit, "writing a store")
    return limit // 2


def _folder_path(folder: FilePath) -> Path:
    """Absolute, so that it still holds after a change of directory and on a worker."""
    if not isinstance(folder, str | PathLike):
        raise InputTypeError(f"folder must be a path, not {type(folder).__name__}")
    return Path(folder).expanduser().absolute()
