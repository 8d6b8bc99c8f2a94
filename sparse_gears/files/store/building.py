"""Writing a store from matrices or from files."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ...coefficients.checks import check_range, checked_matrices
from ...coefficients.disk import DiskCoefficients
from ...coefficients.stored import StoredMatrix
from ...runtime.memory import MemoryLimit, require_memory, resolve_limit
from ...runtime.threads import thread_count, use_threads
from ...runtime.types import FilePath
from .file_sources import file_sources
from .manifest import new_store, stems
from .opening import Store, folder_path, open_store
from .sort import Entries, map_in_row_order
from .sources import Source, matrix_source
from .split import Stretch, split
from .writer import write_matrix

_BYTES_PER_THREAD = 500_000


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
    with new_store(folder_path(folder), overwrite) as (data, matrices), use_threads(threads):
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
