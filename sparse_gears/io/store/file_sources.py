"""Files as the sources of a store: those that list entries are streamed, and others loaded one at a time."""

import os
from collections.abc import Iterable, Iterator, Sequence

from ...polynomials.checks import checked_matrices
from ...polynomials.labels import labels_of
from ...runtime.types import FilePath
from ..loading import checked_paths, load, require_one_size, warn_of_order
from ..readers.formats import has_variables
from ..readers.input_file import InputFile
from .market import streamed_source
from .sources import Source, matrix_source

_CHUNKS_PER_LIMIT = 8  # a loaded matrix may fill most of the limit, so it is passed on in small chunks


def file_sources(
    paths: FilePath | Iterable[FilePath],
    variables: str | Sequence[str] | None,
    decimal: str | None,
    limit: int,
) -> Iterator[Source]:
    """The coefficients that `load` would give, each read within `limit` bytes as it is asked for."""

    def loaded(chosen: list[str], names: str | Sequence[str] | None) -> list[Source]:
        polynomial = load(chosen, variables=names, decimal=decimal, memory_limit=limit)
        return [
            matrix_source(matrix, k, limit // _CHUNKS_PER_LIMIT, labels_of(polynomial))
            for k, matrix in enumerate(checked_matrices(polynomial))
        ]

    listed = checked_paths(paths)
    has_folder = any(os.path.isdir(os.path.expanduser(path)) for path in listed)
    files = [] if has_folder else [InputFile(path) for path in listed]
    if has_folder or decimal not in (None, ".", ",") or (variables and not any(map(has_variables, files))):
        yield from loaded(listed, variables)  # a store, or a request that `load` refuses before reading
        return
    warn_of_order(listed)
    streamed = {
        power: source for power, file in enumerate(files) if (source := streamed_source(file, limit, decimal))
    }
    # Headers are compared now, and not after an hour's work on the first file.
    sizes = {files[power].name: source.size for power, source in streamed.items()}
    require_one_size(sizes)
    for power, file in enumerate(files):
        if power in streamed:
            yield streamed[power]
            continue
        sources = loaded([file.name], variables if has_variables(file) else None)
        if len(sources) > 1 and len(files) > 1:
            raise file.error(f"it holds {len(sources)} coefficients, but each of several files must hold one")
        sizes[file.name] = sources[0].size
        require_one_size(sizes)
        yield from sources
