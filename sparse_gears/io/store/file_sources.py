"""Files as the sources of a store: those that list entries are streamed, and others loaded one at a time."""

from collections.abc import Iterator

from ...polynomials.checks import checked_matrices
from ...polynomials.labels import labels_of
from ..loading import (
    in_ascending_powers,
    is_folder,
    opened_files,
    read_polynomial,
    require_one_coefficient,
    require_one_shape,
)
from ..readers.formats import has_variables, is_text
from ..readers.options import ReadOptions
from .market import streamed_source
from .sources import Source, matrix_source

_CHUNKS_PER_LIMIT = 8  # A loaded matrix may fill most of the limit, so it is passed on in small chunks.


def file_sources(paths: list[str], options: ReadOptions, limit: int) -> Iterator[Source]:
    """The coefficients that `load` would give, each read within `limit` bytes as it is asked for."""
    if any(map(is_folder, paths)):
        yield from _loaded_sources(paths, options, limit)
        return
    files = opened_files(in_ascending_powers(paths), options)
    streamed = {file: streamed_source(file, options, limit) for file in files if is_text(file)}
    if None in streamed.values():  # A table may have labels, by which all coefficients are aligned together.
        yield from _loaded_sources(paths, options, limit)
        return
    # Headers are compared now, and not after an hour's work on the first file.
    shapes = {file.name: source.shape for file, source in streamed.items() if source}
    require_one_shape(shapes)
    for file in files:
        if source := streamed.get(file):
            yield source
            continue
        own_options = options if has_variables(file) else options._replace(variables=None)
        sources = _loaded_sources([file.name], own_options, limit)
        if len(files) > 1:
            require_one_coefficient(file, len(sources))
        shapes[file.name] = sources[0].shape
        require_one_shape(shapes)
        yield from sources


def _loaded_sources(paths: list[str], options: ReadOptions, limit: int) -> list[Source]:
    polynomial = read_polynomial(paths, options, limit).coefficients
    return [
        matrix_source(matrix, power, limit // _CHUNKS_PER_LIMIT, labels_of(polynomial))
        for power, matrix in enumerate(checked_matrices(polynomial, square=False))
    ]
