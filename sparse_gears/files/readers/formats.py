"""Telling a file's format from its content, and reading its matrices."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...runtime.types import Matrix
from .budget import Budget
from .input_file import ZIP_MAGIC, InputFile
from .market_header import BANNER
from .market_matrix import read_matrix_market
from .matlab5 import open_matlab5
from .matlab73 import open_matlab73
from .numpy_files import open_npy, open_npz
from .selection import Choice, choose, choose_named
from .tables import read_table
from .text import head_text
from .variables import Variable

_Opener = Callable[[InputFile, Budget], AbstractContextManager[list[Variable]]]
_OPENERS_BY_MATLAB_VERSION: dict[bytes, _Opener] = {
    b"\0\1IM": open_matlab5,
    b"\1\0MI": open_matlab5,
    b"\0\2IM": open_matlab73,
    b"\2\0MI": open_matlab73,
}
_SAVE_AS_V7 = "save it again with save('-v7', ...)"
_UNREAD_FORMATS = {
    rb"(# Created by .*\n+)?# name: .*\n# type: ": f"Octave's text format is not read; {_SAVE_AS_V7}",
    rb"Octave-1-[LB]": f"Octave's binary format is not read; {_SAVE_AS_V7}",
    rb"MATLAB \d\.\d MAT-file": "the MAT-file's header is damaged or cut short",
    rb"\x89HDF": "an HDF5 file, but not a MATLAB v7.3 one; save the matrices as .mat or .npz",
    rb"\x80[\x02-\x05]": "a Python pickle, never loaded because it could run code; save it with np.savez",
    rb"\xd0\xcf\x11\xe0": "a spreadsheet or office document; save the sheet as CSV",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!|\x1f\x9d": "only gzip, bzip2, xz and zip are read; unpack it",
    rb"\x1f\x8b|BZh\d|\xfd7zXZ": "the file is compressed twice; unpack it once",
    rb"version https://git-lfs": "a Git LFS pointer, not the data; run `git lfs pull`",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page or XML document, not a matrix; did a download fail?",
    rb".*\n[ \d]+\r?\n(?i:[rcpiq][suhzr][ae]) +\d+ +\d+": (
        "Harwell-Boeing and Rutherford-Boeing files are not read; use the Matrix Market or MATLAB version"
    ),
}
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")


class Coefficient(NamedTuple):
    """`matrix` is None for a zero whose size the other coefficients give; `label` is its name in the file."""

    matrix: Matrix | None
    label: str


def has_variables(file: InputFile) -> bool:
    return _opener(file) not in (None, open_npy)


def is_matrix_market(file: InputFile) -> bool:
    return _opener(file) is None and bool(BANNER.search(head_text(file)))


def read_coefficients(
    file: InputFile, budget: Budget, names: Sequence[str] | None, decimal: str | None
) -> list[Coefficient]:
    """The square, finite matrices of one file, in ascending powers."""
    opener = _opener(file)
    if opener is None:
        return [Coefficient(budget.hold(_read_text(file, budget, decimal)), "")]
    with opener(file, budget) as variables:
        if len({variable.name for variable in variables}) < len(variables):
            raise file.error(f"it holds two variables of the same name; {_SAVE_AS_V7}")
        choices = (
            choose_named(file, variables, names) if names and has_variables(file) else choose(file, variables)
        )
        is_matlab = opener in _OPENERS_BY_MATLAB_VERSION.values()
        return [part for choice in choices for part in _read_choice(file, budget, choice, is_matlab)]


def _opener(file: InputFile) -> _Opener | None:
    if file.head.startswith(b"\x93NUMPY"):
        return open_npy
    if file.head.startswith(ZIP_MAGIC):
        return open_npz
    return _OPENERS_BY_MATLAB_VERSION.get(file.head[124:128])


def _read_text(file: InputFile, budget: Budget, decimal: str | None) -> Matrix:
    text = head_text(file)
    for pattern, cause in _UNREAD_FORMATS.items():
        if re.match(pattern, file.head) or re.match(pattern, text.encode()):
            raise file.error(cause)
    # Without a look at the name, three coordinate lines that lost their banner would pass as a table.
    if is_matrix_market(file) or file.suffixes & {".mtx", ".mm"} or re.match(r"(?i)\s*%%\s*matrixm", text):
        return read_matrix_market(file, budget, decimal)
    if control := _CONTROL_CHARACTERS.search(text):
        if ".mat" in file.suffixes:
            raise file.error(f"not a MAT-file of version 5 to 7.3; if it is of version 4, {_SAVE_AS_V7}")
        raise file.error(
            "binary data of no known format; Matrix Market, MATLAB, NumPy and text tables are read",
            text.count("\n", 0, control.start()) + 1,
        )
    return read_table(file, budget, decimal)


def _read_choice(file: InputFile, budget: Budget, choice: Choice, is_matlab: bool) -> Iterator[Coefficient]:
    if choice.variable is None:
        yield Coefficient(None, "0")
        return
    values = choice.variable.read()
    is_mapped = isinstance(values, np.memmap)
    if not is_mapped:
        budget.hold(values)
    if choice.is_negated:
        values *= -1
    for matrix, label in _unstacked(values, choice.variable.name, is_matlab):
        if not is_mapped:  # the solve checks a mapped array as it streams it
            _check_finite(file, matrix, label, first_index=int(is_matlab))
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
    is_finite = np.isfinite(matrix.data if sp.issparse(matrix) else matrix)
    if is_finite.all():
        return
    first = int(np.argmin(is_finite))
    row, column = (
        (axis[first] for axis in matrix.tocoo().coords) if sp.issparse(matrix) else divmod(first, len(matrix))
    )
    raise file.error(
        f"entry ({row + first_index}, {column + first_index}) of {label or 'the matrix'} is "
        f"{matrix[row, column]}; all entries must be finite"
    )
