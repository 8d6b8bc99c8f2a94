"""Telling a file's format from its content, and reading its matrices."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...runtime.errors import InputError, MemoryLimitError
from ...runtime.types import Matrix
from .allowance import Allowance
from .entry_list import EntryList
from .entry_list_layout import ListLayout, list_layout
from .input_file import ZIP_MAGIC, InputFile
from .market_header import BANNER
from .market_matrix import read_entry_list, read_matrix_market
from .market_rules import EntryFile
from .matlab4 import is_matlab4, open_matlab4
from .matlab5 import open_matlab5
from .matlab73 import open_matlab73
from .matrix_market import MatrixMarketFile
from .numpy_files import open_npy, open_npz
from .petsc import is_petsc, open_petsc
from .selection import Choice, choose, choose_named
from .tables import read_table
from .text import head_text
from .unread_formats import SAVE_AS_V7, refuse_by_layout, refuse_by_signature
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
    """`matrix` is None for a zero whose size the other coefficients give; `label` is its name in the file."""

    matrix: Matrix | None
    label: str


def has_variables(file: InputFile) -> bool:
    return _opener(file) not in (None, open_npy)


def open_streamed(file: InputFile, chunk_bytes: int, decimal: str | None) -> EntryFile | None:
    """The file as a stream of entries, if it is of a format that can be read in pieces."""
    if _opener(file) is not None:
        return None
    _refuse_other_than_text(file)
    if _has_banner(file):
        source = MatrixMarketFile(file, chunk_bytes, decimal)
        source.refuse_impossible_count()
        return source
    layout = list_layout(file, decimal)
    return EntryList(file, layout, chunk_bytes) if layout and not layout.may_be_a_table else None


def read_coefficients(
    file: InputFile, allowance: Allowance, names: Sequence[str] | None, decimal: str | None
) -> list[Coefficient]:
    """The square, finite matrices of one file, in ascending powers."""
    opener = _opener(file)
    if opener is None:
        return [Coefficient(allowance.hold(_read_text(file, allowance, decimal)), "")]
    with opener(file, allowance) as variables:
        if len({variable.name for variable in variables}) < len(variables):
            raise file.error(f"it holds two variables of the same name; {SAVE_AS_V7}")
        choices = (
            choose_named(file, variables, names) if names and has_variables(file) else choose(file, variables)
        )
        is_matlab = opener in _MATLAB_OPENERS
        return [part for choice in choices for part in _read_choice(file, allowance, choice, is_matlab)]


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


def _has_banner(file: InputFile) -> bool:
    """Also a misspelt one, which the Matrix Market reader will name."""
    text = head_text(file)
    return bool(BANNER.search(text) or re.match(r"(?i)\s*%%\s*matrixm", text))


def _refuse_other_than_text(file: InputFile) -> None:
    refuse_by_signature(file)
    text = head_text(file)
    if (control := _CONTROL_CHARACTERS.search(text)) and not (_has_banner(file) or file.is_named_as_market):
        refuse_by_layout(file)
        if ".mat" in file.suffixes:
            raise file.error(f"not a MAT-file of version 4 to 7.3, or a damaged one; {SAVE_AS_V7}")
        raise file.error(
            "binary data of no known format; Matrix Market, MATLAB, NumPy, PETSc and text files are read",
            text.count("\n", 0, control.start()) + 1,
        )


def _read_text(file: InputFile, allowance: Allowance, decimal: str | None) -> Matrix:
    _refuse_other_than_text(file)
    if _has_banner(file):
        return read_matrix_market(file, allowance, decimal)
    layout = list_layout(file, decimal)
    if layout and not layout.may_be_a_table:
        return read_entry_list(file, layout, allowance)
    try:
        if file.is_named_as_market:  # three lines that lost their banner must not pass for a table
            return read_matrix_market(file, allowance, decimal)
        return _read_table_or_short_list(file, layout, allowance, decimal)
    except InputError:
        refuse_by_layout(file)
        raise


def _read_table_or_short_list(
    file: InputFile, layout: ListLayout | None, allowance: Allowance, decimal: str | None
) -> Matrix:
    """A few lines that begin with two indices are a table if they make a square one."""
    try:
        table = read_table(file, allowance, decimal)
    except InputError as error:
        if layout is None or isinstance(error, MemoryLimitError):
            raise
        return read_entry_list(file, layout, allowance)
    # A list has no zeros but the one that may set its size. A diagonal matrix need not be doubted.
    if layout and np.count_nonzero(~table[:, 2:].any(axis=1)) <= 1:
        file.warn(
            f"read as a {len(table)}×{len(table)} table, but it may be a list of entries (triplets); "
            "if it is, add the header 'row column value', or 'row column real imag'",
            layout.first_line,
        )
    return table


def _read_choice(
    file: InputFile, allowance: Allowance, choice: Choice, is_matlab: bool
) -> Iterator[Coefficient]:
    if choice.variable is None:
        yield Coefficient(None, "0")
        return
    values = choice.variable.read()
    is_mapped = isinstance(values, np.memmap)
    if not is_mapped:
        allowance.hold(values)
    for matrix, label in _unstacked(values, choice.variable.name, is_matlab):
        if not is_mapped:  # the solve checks a mapped array as it streams it
            _check_finite(file, matrix, label, first_index=int(is_matlab))
        if choice.is_negated:
            matrix *= -1
        yield Coefficient(matrix, "-" * choice.is_negated + label)


def _unstacked(values: Matrix, name: str, is_matlab: bool) -> list[tuple[Matrix, str]]:
    """The powers run along the odd axis out. In a cube that is MATLAB's last axis and NumPy's first."""
    if values.ndim == 2:
        return [(values, name)]
    first, middle, last = values.shape
    if first == middle and (is_matlab or middle != last):
        matrices, labels = np.moveaxis(values, 2, 0), ("(:,:,{})", "[:, :, {}]")
    else:
        matrices, labels = values, ("({},:,:)", "[{}]")
    return [
        (matrix, name + (labels[0].format(power + 1) if is_matlab else labels[1].format(power)))
        for power, matrix in enumerate(matrices)
    ]


def _check_finite(file: InputFile, matrix: Matrix, label: str, first_index: int) -> None:
    values = matrix.data if sp.issparse(matrix) else matrix
    is_finite = np.isfinite(values)
    if is_finite.all():
        return
    first = int(np.argmin(is_finite))
    row, column = (
        (axis[first] for axis in matrix.tocoo().coords) if sp.issparse(matrix) else divmod(first, len(matrix))
    )
    raise file.error(
        f"entry ({row + first_index}, {column + first_index}) of {label or 'the matrix'} is "
        f"{values.flat[first]}; all entries must be finite"
    )
