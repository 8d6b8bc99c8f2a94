"""Reading a matrix polynomial from the files that users have."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import scipy.sparse as sp

from ..polynomials.labels import Labelled
from ..runtime.errors import InputError, InputTypeError, warn
from ..runtime.memory import MemoryLimit, resolve_limit
from ..runtime.types import FilePath, Matrix
from .readers.allowance import Allowance
from .readers.formats import has_variables, read_coefficients
from .readers.input_file import InputFile
from .store.opening import open_store


@dataclass(frozen=True)
class Loaded:
    """The coefficients in ascending powers, and for each a short text that says where it came from."""

    coefficients: Sequence[Matrix]
    sources: list[str]


def load(
    *paths: FilePath | Iterable[FilePath],
    variables: str | Sequence[str] | None = None,
    decimal: str | None = None,
    memory_limit: MemoryLimit = None,
) -> Sequence[Matrix]:
    """Read the coefficients of a matrix polynomial, in ascending powers.

    Matrix Market, MATLAB, NumPy, SciPy and PETSc files, tables and lists of entries are told by their
    content.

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
    memory_limit : optional
        As for `nearest`.

    Returns
    -------
    list
        CSR and NumPy arrays, of float64 or complex128. A large .npy file is mapped as stored, and a store is
        only opened.

    Raises
    ------
    InputError
        If a file is missing, damaged, ambiguous or too large.

    Warns
    -----
    InputWarning
        If a file may mean something else, or a matrix of P's size was left out.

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
    return read_polynomial(
        listed, variables=variables, decimal=decimal, memory_limit=memory_limit
    ).coefficients


def read_polynomial(
    paths: FilePath | Iterable[FilePath],
    *,
    variables: str | Sequence[str] | None = None,
    decimal: str | None = None,
    memory_limit: MemoryLimit = None,
) -> Loaded:
    """`load`, together with what was read as which power."""
    listed, names = checked_paths(paths), _checked_names(variables)
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}")
    allowance = Allowance(resolve_limit(memory_limit))
    if folder := next((path for path in listed if os.path.isdir(os.path.expanduser(path))), None):
        if len(listed) > 1 or names:
            raise InputError(f"{folder} is a folder; a disk store must be the only path, without `variables`")
        return _open_store(folder)

    files = [InputFile(path) for path in listed]
    if names and not any(map(has_variables, files)):
        raise files[0].error(
            "the `variables` option is for .mat and .npz files and PETSc's binary ones, not this"
        )
    warn_of_order(listed)
    matrices, sources = [], []
    for file in files:
        with file.explaining_failures():
            coefficients = read_coefficients(file, allowance, names, decimal)
        if len(coefficients) > 1 and len(files) > 1:
            raise file.error(
                f"it holds {len(coefficients)} coefficients, but each of several files must hold one; "
                "load it alone, or choose one with the `variables` option"
            )
        matrices += [matrix for matrix, _ in coefficients]
        sources += [f"{file.name}: {label}" if label else file.name for _, label in coefficients]
    matrices = _of_one_size(matrices, sources)
    labels = next((file.labels for file in files if any(file.labels)), None)
    return Loaded(Labelled(matrices, labels) if labels else matrices, sources)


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


def _checked_names(variables: Any) -> list[str] | None:
    if variables is None:
        return None
    names = variables.split(",") if isinstance(variables, str) else variables
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise InputTypeError(f"variables must be names, such as 'K,C,M' or ['A', '-B'], not {variables!r}")
    names = [name.strip() for name in names]
    if not all(names) or set(names) <= {"0"}:
        raise InputError(f"variables must name a matrix for each power, such as 'K,C,M', not {variables!r}")
    return names


def warn_of_order(paths: list[str]) -> None:
    """Warn if the paths differ only in one number, and that does not go up by one."""
    pieces = [re.split(r"([0-9]{1,9})", path) for path in paths]
    if len({len(parts) for parts in pieces}) > 1:
        return
    varying = [
        (index, column) for index, column in enumerate(zip(*pieces, strict=True)) if len(set(column)) > 1
    ]
    if len(varying) != 1 or varying[0][0] % 2 == 0:
        return
    steps = [
        (int(b) - int(a), *pair)
        for (a, b), pair in zip(pairwise(varying[0][1]), pairwise(paths), strict=True)
    ]
    step, before, after = min(steps, key=lambda item: (item[0] >= 0, item[0] == 1))
    if step < 0:
        warn(
            f"{before} comes before {after}, and files are ascending powers in the order given; "
            "a shell glob sorts 10 before 2, so list them in order or pad the numbers with zeros"
        )
    elif step != 1:
        warn(f"{after} follows {before} and is read as the next power; is a file missing or repeated?")


def require_one_size(sizes: dict[str, int]) -> None:
    """`sizes` holds the size of each coefficient under the name of its source."""
    for source, size in sizes.items():
        first, expected = next(iter(sizes.items()))
        if size != expected:
            raise InputError(
                f"sizes differ: {source} is {size}×{size}, and {first} is {expected}×{expected} "
                "(a list of entries is as large as its last index, so it may need a zero entry there)"
            )


def _of_one_size(matrices: list[Matrix | None], sources: list[str]) -> list[Matrix]:
    pairs = zip(matrices, sources, strict=True)
    sizes = {source: matrix.shape[0] for matrix, source in pairs if matrix is not None}
    require_one_size(sizes)
    size = max(sizes.values())
    return [sp.csr_array((size, size)) if matrix is None else matrix for matrix in matrices]
