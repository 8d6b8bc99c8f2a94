"""Telling a file's format from its content, and reading its matrices."""

import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...polynomials.labels import Labels
from ...runtime.types import Matrix
from .allowance import Allowance
from .conventions import by_convention
from .entry_file import EntryFile
from .entry_matrix import chunk_bytes_within, read_entries
from .entry_rules import mirrored
from .input_file import ZIP_MAGIC, InputFile
from .list_header import list_header
from .list_survey import surveyed_layout
from .market_header import has_banner, market_layout
from .matlab4 import is_matlab4, open_matlab4
from .matlab5 import open_matlab5
from .matlab73 import open_matlab73
from .numpy_files import open_npy, open_npz
from .options import ReadOptions
from .petsc import is_petsc, open_petsc
from .selection import Choice, Selection
from .tables import read_table
from .text import head_text
from .unread_formats import SAVE_AS_V7, naming_unread_layouts, refuse_by_signature
from .variables import Variable

_Opener = Callable[[InputFile, Allowance], AbstractContextManager[list[Variable]]]
_OPENERS_BY_MATLAB_VERSION: dict[bytes, _Opener] = {
    b"\0\1IM": open_matlab5,
    b"\1\0MI": open_matlab5,
    b"\0\2IM": open_matlab73,
    b"\2\0MI": open_matlab73,
}
_MATLAB_OPENERS = open_matlab4, open_matlab5, open_matlab73
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")


class Coefficient(NamedTuple):
    matrix: Matrix | None
    """None for a zero whose size the other coefficients give."""
    name: str = ""
    """Its name in the file."""
    labels: Labels = None, None
    is_state_matrix: bool = False
    """Whether it is the A of a state-space model."""


def has_variables(file: InputFile) -> bool:
    return _opener(file) not in (None, open_npy)


def is_text(file: InputFile) -> bool:
    return _opener(file) is None


def open_entries(
    file: InputFile, options: ReadOptions, chunk_bytes: int, allowance: Allowance | None = None
) -> EntryFile | None:
    """A text file as a stream of entries, or None if it is a table."""
    refuse_by_signature(file)
    with naming_unread_layouts(file):
        _refuse_binary_data(file)
        if has_banner(file):
            layout = market_layout(file, options)
        elif header := list_header(file, options):
            layout = surveyed_layout(file, header, options, chunk_bytes, allowance)
        elif file.is_named_as_market:  # Lines that lost their banner must not pass for a table.
            layout = market_layout(file, options)
        else:
            return None
    if options.mirrors and layout.shape[0] != layout.shape[1]:
        raise file.error(f"a {layout.shape[0]}×{layout.shape[1]} matrix cannot be mirrored")
    return EntryFile(file, layout, chunk_bytes, options.symmetry)


def read_coefficients(file: InputFile, allowance: Allowance, options: ReadOptions) -> list[Coefficient]:
    """The finite matrices of one file, in ascending powers."""
    opener = _opener(file)
    if opener is None:
        return [_read_text(file, allowance, options)]
    with opener(file, allowance) as variables:
        if len({variable.name for variable in variables}) < len(variables):
            raise file.error(f"it holds two variables of the same name; {SAVE_AS_V7}")
        is_matlab = opener in _MATLAB_OPENERS
        selection = Selection(file, variables, is_matlab, options.rectangular)
        names = options.variables if has_variables(file) else None
        choices = selection.named(names) if names else by_convention(selection)
        return [part for choice in choices for part in _read_choice(selection, choice, allowance, options)]


def read_state_space(file: InputFile, allowance: Allowance, options: ReadOptions) -> list[Coefficient]:
    """A, B, C, D and E of a file that calls them so, with None for a missing D or E."""
    opener = _opener(file)
    if opener is None or opener is open_npy:
        raise file.error("it holds one matrix; for a system give the files of A, B, C, and any D and E")
    with opener(file, allowance) as variables:
        selection = Selection(file, variables, opener in _MATLAB_OPENERS, rectangular=True)
        return [
            Coefficient(allowance.hold(part.read()), part.name) if part else Coefficient(None)
            for part in selection.system(options.variables)
        ]


def _opener(file: InputFile) -> _Opener | None:
    if file.head.startswith(b"\x93NUMPY"):
        return open_npy
    if file.head.startswith(ZIP_MAGIC):
        return open_npz
    if is_petsc(file.head):
        return open_petsc
    if is_matlab4(file.head):
        return open_matlab4
    return _OPENERS_BY_MATLAB_VERSION.get(file.head[124:128])


def _refuse_binary_data(file: InputFile) -> None:
    text = head_text(file)
    if not re.search("[0-9]", text):  # Most bytes pass for UTF-16, but then spell no digit.
        text = file.head.decode("latin_1")
    if _CONTROL_CHARACTERS.search(text) and not has_banner(file):
        raise file.error(
            "binary data of no known format: it is not a MAT-file of version 4 to 7.3, nor NumPy's or "
            "PETSc's, or else it is damaged"
        )


def _read_text(file: InputFile, allowance: Allowance, options: ReadOptions) -> Coefficient:
    if source := open_entries(file, options, chunk_bytes_within(allowance), allowance):
        return Coefficient(allowance.hold(read_entries(source, allowance)))
    with naming_unread_layouts(file):
        table, labels = read_table(file, allowance, options)
    return Coefficient(mirrored(file, allowance.hold(table), options, allowance), labels=labels)


def _read_choice(
    selection: Selection, choice: Choice, allowance: Allowance, options: ReadOptions
) -> Iterator[Coefficient]:
    file = selection.file
    if choice.variable is None:
        yield Coefficient(None, "0")
        return
    values = choice.variable.read()
    is_mapped = isinstance(values, np.memmap)
    if not is_mapped:
        allowance.hold(values)
    for matrix, name in selection.unstacked(values, choice.variable.name):
        if not is_mapped:  # The solve checks a mapped array as it streams it.
            _check_finite(file, matrix, name, first_index=1 if selection.is_matlab else 0)
        if not choice.variable.is_identity:
            matrix = mirrored(file, matrix, options, allowance)
        if choice.is_negated:
            matrix *= -1
            name = "-" + name
        yield Coefficient(matrix, name, is_state_matrix=bool(choice.beside))


def _check_finite(file: InputFile, matrix: Matrix, name: str, first_index: int) -> None:
    values = matrix.data if sp.issparse(matrix) else matrix
    is_finite = np.isfinite(values)
    if is_finite.all():
        return
    first = int(np.argmin(is_finite))
    if sp.issparse(matrix):
        row, column = (axis[first] for axis in matrix.tocoo().coords)
    else:
        row, column = divmod(first, matrix.shape[1])
    raise file.error(
        f"entry ({row + first_index}, {column + first_index}) of {name or 'the matrix'} is "
        f"{values.flat[first]}; all entries must be finite"
    )
