"""Writing a store from matrices or from files."""

import errno
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Literal

from tqdm import tqdm

from ...polynomials.checks import check_range, checked_matrices
from ...polynomials.disk import DiskCoefficients
from ...polynomials.labels import labels_of
from ...polynomials.stored import StoredMatrix
from ...runtime.memory import MemoryLimit, require_memory, resolve_limit
from ...runtime.threads import thread_count, use_threads
from ...runtime.types import FilePath
from ..atomic import write_error
from ..loading import checked_paths
from ..readers.options import checked_read_options
from .file_sources import file_sources
from .manifest import new_store
from .opening import Store, folder_path, open_store
from .sort import Triplets, map_in_row_order, scratch_bytes
from .sources import Source, matrix_source
from .split import split, summed
from .writer import pointer_bytes, require_room, write_rectangular, write_square

_BYTES_PER_THREAD = 500_000  # the least that a thread sorts in
_OUT_OF_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG


def to_disk(P: Any, folder: FilePath, *, memory_limit: MemoryLimit = None, overwrite: bool = False) -> Store:
    """Write a polynomial as a store, with any labels. `load` opens it, and `nearest` streams it.

    Parameters
    ----------
    P, memory_limit
        As for `nearest`, but no operators.
    folder : str or path
        New or empty.
    overwrite : bool, optional
        Replace a store in `folder`, and nothing else, once the new one is whole.

    Returns
    -------
    Store
        A sequence of `LinearOperator`s that also have `tocsr()` and `toarray()`.

    Examples
    --------
    >>> import tempfile
    >>> import sparse_gears as sg
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sg.to_disk([[0, 2], [-2, 0]], folder)[0].toarray()
    array([[ 0.,  2.],
           [-2.,  0.]])
    """
    limit = _half_limit(memory_limit)
    P = list(P) if isinstance(P, Iterator) else P
    matrices, labels = checked_matrices(P, square=False), labels_of(P)
    sources = [matrix_source(matrix, power, limit, labels) for power, matrix in enumerate(matrices)]
    return _write_store(sources, len(sources), folder, limit, overwrite, progress=False)


def convert(
    paths: FilePath | Iterable[FilePath],
    folder: FilePath,
    *,
    variables: str | Sequence[str] | None = None,
    decimal: str | None = None,
    mirror: bool | Literal["skew"] | None = None,
    rectangular: bool = False,
    memory_limit: MemoryLimit = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> Store:
    """`to_disk(load(paths), folder)`, for Matrix Market files and lists of entries of any size.

    Other files must each fit in half of `memory_limit`, and all together if one is a table.

    Parameters
    ----------
    paths, variables, decimal, mirror, rectangular, memory_limit
        As for `load`.
    folder, overwrite
        As for `to_disk`.
    progress : bool, optional
        Show a bar; by default on a terminal.

    Returns
    -------
    Store

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import sparse_gears as sg
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "A.txt")
    ...     _ = path.write_text("i j x\\n1 9 0.5\\n9 1 -0.5\\n")
    ...     sg.convert(path, pathlib.Path(folder, "store"), progress=False)[0]
    <9×9 StoredMatrix with 2 entries, float64>
    """
    limit = _half_limit(memory_limit)
    listed = checked_paths(paths)
    sources = file_sources(listed, checked_read_options(variables, decimal, mirror, rectangular), limit)
    return _write_store(sources, len(listed), folder, limit, overwrite, progress)


def _write_store(
    sources: Iterable[Source],
    least_count: int,
    folder: FilePath,
    limit: int,
    overwrite: bool,
    progress: bool | None,
) -> Store:
    """There are `least_count` sources or more. Each may be read only as it is asked for."""
    threads = min(thread_count(), limit // _BYTES_PER_THREAD)
    path = folder_path(folder)
    with _naming_a_full_disk(folder), new_store(path, overwrite) as store, use_threads(threads):
        for power, source in enumerate(sources):
            # Both are lower bounds: how many entries K has is not known before they are merged.
            require_room(store.data, max(1, least_count - power) * pointer_bytes(max(source.shape)))
            require_room(store.data, scratch_bytes(source.least_entries, source.dtype))
            if any(source.labels):
                store.labels = source.labels
            store.matrices.append(_write_coefficient(source, power, store.data, limit, progress))
        p, q = store.matrices[0].shape
        written = DiskCoefficients(store.matrices, "skew" if p == q else "general")
        check_range(written.norm, written.symmetric_norm)
    return open_store(folder)


@contextmanager
def _naming_a_full_disk(folder: FilePath) -> Iterator[None]:
    """The system names no path when a write fails, only when opening a file does."""
    try:
        yield
    except OSError as error:
        if error.errno in _OUT_OF_ROOM:
            raise write_error(folder, error) from None
        raise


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

    def chunks() -> Iterator[Triplets]:
        for chunk in source.chunks:
            bar.update(len(chunk.rows))
            yield chunk

    is_square = source.shape[0] == source.shape[1]

    def prepare(entries: Triplets, transposed: Triplets) -> Any:
        bar.update(len(entries.rows))
        if source.complete:
            entries, transposed = source.complete(entries, transposed)
        return split(entries, transposed) if is_square else summed(entries, transposed)

    ranges = map_in_row_order(prepare, chunks(), max(source.shape), source.dtype, limit, data)
    write = write_square if is_square else write_rectangular
    with bar, closing(ranges):
        return write(ranges, source.shape, source.dtype, data, power)


def _half_limit(memory_limit: MemoryLimit) -> int:
    """One half is for reading, the other for sorting."""
    limit = resolve_limit(memory_limit)
    require_memory(2 * _BYTES_PER_THREAD, limit, "writing a store")
    return limit // 2
