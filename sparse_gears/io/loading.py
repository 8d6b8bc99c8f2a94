"""Reading a matrix polynomial from the files that users have."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import scipy.sparse as sp

from ..polynomials.labels import Alignment, Labelled
from ..runtime.errors import InputError, InputTypeError
from ..runtime.memory import MemoryLimit, resolve_limit
from ..runtime.types import FilePath, Matrix
from .readers.allowance import Allowance
from .readers.conventions import HIGHEST_LIKELY_POWER
from .readers.formats import Coefficient, has_variables, read_coefficients, read_state_space
from .readers.input_file import InputFile
from .readers.options import IF_RECTANGULAR, ReadOptions, checked_read_options
from .store.opening import open_store


@dataclass(frozen=True)
class Loaded:
    """Matrices, and for each a short text that says where it came from."""

    coefficients: Sequence[Matrix]
    sources: list[str]


def load(
    *paths: FilePath | Iterable[FilePath],
    variables: str | Sequence[str] | None = None,
    decimal: str | None = None,
    mirror: bool | Literal["skew"] | None = None,
    rectangular: bool = False,
    memory_limit: MemoryLimit = None,
) -> Sequence[Matrix]:
    """Read the coefficients of a matrix polynomial, in ascending powers.

    Matrix Market, MATLAB, NumPy, SciPy and PETSc files, tables and lists of entries are told by their
    content. Coefficients with labels are aligned by them.

    Parameters
    ----------
    *paths : str, path or list of them
        One file with all coefficients, one for each, or a store's folder.
    variables : str or list of str, optional
        The coefficients' names in a .mat, .npz or PETSc file, such as "K,C,M", "A,-I", "K,0,M" or
        "data.A,coeffs{2}". Without it the file must hold one matrix, cell array or 3-D array, matrices A0,
        A1, …, a pair A, B or A, E (A − λB, A − λE), or a state-space model.
    decimal : {".", ","}, optional
        The decimal mark, where a text file leaves it open.
    mirror : True, "skew" or False, optional
        Each matrix is one triangle of a symmetric or a skew-symmetric one, or is whole as it stands. A list
        of entries that holds one triangle needs this. A symmetry that a file declares comes first.
    rectangular : bool, optional
        Allow coefficients that are not square. A table is then read only if its labels leave no doubt.
    memory_limit : optional
        As for `nearest`.

    Returns
    -------
    list
        CSR and NumPy arrays, in double precision unless the file holds a lower one. A large .npy file is
        mapped as stored, and a store is only opened.

    Raises
    ------
    InputError
        If a file is missing, damaged, ambiguous or too large.

    Warns
    -----
    InputWarning
        If an entry is listed more than once. The values are added.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import sparse_gears as sg
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "A.csv")
    ...     _ = path.write_text("row,column,value\\n1,2,0.5\\n2,1,-0.5\\n")
    ...     (A,) = sg.load(path)
    >>> A.toarray()
    array([[ 0. ,  0.5],
           [-0.5,  0. ]])
    """
    listed: Any = paths[0] if len(paths) == 1 else paths
    options = checked_read_options(variables, decimal, mirror, rectangular)
    return read_polynomial(listed, options, memory_limit).coefficients


def read_polynomial(
    paths: FilePath | Iterable[FilePath], options: ReadOptions, memory_limit: MemoryLimit = None
) -> Loaded:
    """`load`, together with what was read as which power."""
    listed = checked_paths(paths)
    allowance = Allowance(resolve_limit(memory_limit))
    if folder := next(filter(is_folder, listed), None):
        if len(listed) > 1 or options.variables or options.mirrors:
            raise InputError(
                f"{folder} is a folder; a disk store must be the only path, without `variables` or `mirror`"
            )
        return _open_store(folder)

    files = opened_files(in_ascending_powers(listed), options)
    coefficients, sources = _read_files(files, allowance, options)
    stored = [position for position, coefficient in enumerate(coefficients) if coefficient.matrix is not None]
    alignment = Alignment([coefficients[k].labels for k in stored], [sources[k] for k in stored])
    matrices = dict(zip(stored, alignment.apply([coefficients[k].matrix for k in stored]), strict=True))
    require_one_shape({sources[k]: matrix.shape for k, matrix in matrices.items()})
    rows, columns = matrices[stored[0]].shape
    if rows != columns and not options.rectangular:
        raise InputError(
            f"aligned by their labels, {' and '.join(sources)} are {rows}×{columns}, not square; "
            f"{IF_RECTANGULAR}"
        )
    polynomial = [
        matrices[k] if k in matrices else sp.csr_array((rows, columns)) for k in range(len(sources))
    ]
    is_state_space = coefficients[0].is_state_matrix
    if any(alignment.labels) or is_state_space:
        polynomial = Labelled(polynomial, alignment.labels, is_state_space)
    return Loaded(polynomial, sources)


def read_system(paths: Iterable[FilePath], options: ReadOptions, memory_limit: MemoryLimit = None) -> Loaded:
    """A, B, C and any D and E, from one file or from one file each. A missing D or E may be None."""
    files = opened_files(checked_paths(paths), options)
    allowance = Allowance(resolve_limit(memory_limit))
    if options.mirrors:
        raise InputError("`mirror` does not apply to the matrices of a system")
    if len(files) == 1:
        parts = read_state_space(files[0], allowance, options)
        sources = ["none" if part.matrix is None else f"{files[0].name}: {part.name}" for part in parts]
    elif 3 <= len(files) <= 5:
        parts, sources = _read_files(files, allowance, options._replace(rectangular=True))
        _require_one_order_of_states(parts, sources)
    else:
        raise InputError("a system is one file, or the files of A, B, C and any D and E, in that order")
    matrices: list[Any] = [part.matrix for part in parts]
    A, B = matrices[:2]
    if B.shape == (1, *A.shape[:1]):  # `savemat` writes a vector as a row.
        matrices[1] = B.T
    return Loaded(matrices, sources)


def _require_one_order_of_states(parts: list[Coefficient], sources: list[str]) -> None:
    """The rows of A, B and E, and the columns of A, C and E, are joined by position."""
    for side, members in enumerate([(0, 1, 4), (0, 2, 4)]):
        labelled = [(sources[k], axis) for k in members if k < len(parts) and (axis := parts[k].labels[side])]
        for source, axis in labelled[1:]:
            if axis != labelled[0][1] and not set(axis).isdisjoint(labelled[0][1]):
                raise InputError(f"{labelled[0][0]} and {source} label the states differently; use one order")


def _read_files(
    files: list[InputFile], allowance: Allowance, options: ReadOptions
) -> tuple[list[Coefficient], list[str]]:
    coefficients, sources = [], []
    for file in files:
        found = read_coefficients(file, allowance, options)
        if len(files) > 1:
            require_one_coefficient(file, len(found))
        coefficients += found
        sources += [f"{file.name}: {part.name}" if part.name else file.name for part in found]
    return coefficients, sources


def require_one_coefficient(file: InputFile, count: int) -> None:
    if count > 1:
        raise file.error(
            f"it holds {count} coefficients, but each of several files must hold one; "
            "load it alone, or choose one with the `variables` option"
        )


def opened_files(paths: list[str], options: ReadOptions) -> list[InputFile]:
    files = [InputFile(path) for path in paths]
    if options.variables and not any(map(has_variables, files)):
        raise files[0].error(
            "the `variables` option is for .mat and .npz files and PETSc's binary ones, not this"
        )
    return files


def is_folder(path: str) -> bool:
    return os.path.isdir(os.path.expanduser(path))


def _open_store(folder: str) -> Loaded:
    coefficients = open_store(os.path.expanduser(folder))
    return Loaded(coefficients, [f"{folder}: coefficient {power}" for power in range(len(coefficients))])


def checked_paths(paths: Any) -> list[str]:
    is_one = (
        isinstance(paths, str | bytes | os.PathLike)
        or not isinstance(paths, Iterable)
        or hasattr(paths, "read")
    )
    if isinstance(paths, set | frozenset):
        raise InputTypeError("the paths are a set, which has no order; give a list in ascending powers")
    listed = [paths] if is_one else list(paths)
    if not listed:
        raise InputError("no file was given; load needs at least one path")
    for path in listed:
        if not isinstance(path, str | bytes | os.PathLike):
            raise InputTypeError(f"load takes the paths of files, not {type(path).__name__}")
    return [os.fsdecode(path) for path in listed]


def in_ascending_powers(paths: list[str]) -> list[str]:
    """Paths that differ only in one number are taken by it, or refused if their order says otherwise."""
    numbers = _varying_numbers(paths)
    ascending = sorted(numbers)
    has_gaps = any(after - before != 1 for before, after in pairwise(ascending))
    if numbers == ascending and (not has_gaps or ascending[0] > HIGHEST_LIKELY_POWER):
        return paths
    is_sorted_as_text = paths == sorted(paths) or numbers == sorted(numbers, key=str)
    if is_sorted_as_text and not has_gaps:  # as by a shell's glob, which puts 10 before 2
        return [path for _, path in sorted(zip(numbers, paths, strict=True))]
    fault = "have a gap or a repeat" if has_gaps else "do not ascend"
    raise InputError(
        f"the files are numbered {', '.join(map(str, numbers))}, which {fault}, so their powers are unclear; "
        "give one for each power in ascending order, also for a zero coefficient, or rename them"
    )


def _varying_numbers(paths: list[str]) -> list[int]:
    """Empty unless the paths differ in just one number, apart from endings such as .mtx.gz."""
    pieces = [re.split(r"([0-9]{1,9})", re.sub(r"(\.[A-Za-z]\w*)+$", "", path)) for path in paths]
    if len({len(parts) for parts in pieces}) > 1:
        return []
    columns = list(zip(*pieces, strict=True))
    varying = [position for position, column in enumerate(columns) if len(set(column)) > 1]
    is_one_number = len(varying) == 1 and varying[0] % 2 == 1  # The split puts numbers at odd positions.
    return [int(number) for number in columns[varying[0]]] if is_one_number else []


def require_one_shape(shapes: dict[str, tuple[int, int]]) -> None:
    """`shapes` holds that of each coefficient under the name of its source."""
    for source, shape in shapes.items():
        first, expected = next(iter(shapes.items()))
        if shape != expected:
            raise InputError(
                f"sizes differ: {source} is {shape[0]}×{shape[1]}, and {first} is "
                f"{expected[0]}×{expected[1]} (a list of entries is as large as its last index, so it may "
                "need a zero entry there)"
            )
