"""MAT-files of level 4, which `save -v4` writes. SciPy's `loadmat` allocates whatever they declare.

Each variable is five 32-bit integers, its name, and its real and then imaginary parts by columns. A sparse
matrix is stored as a table with a line (row, column, real part[, imaginary part]) for each entry, and a last
line that holds its size.
"""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...polynomials.checks import LARGEST_SIZE
from ...runtime.types import Array, Matrix
from .allowance import Allowance
from .input_file import InputFile, reaches, read_array
from .variables import BYTES_PER_MEMBER, Variable, in_double_precision, joined_parts, working_bytes

_HEADER_BYTES = 20
_LONGEST_NAME = 4096  # far over MATLAB's 63; it only tells a header from other bytes
# The decimal digits of a header's first integer are the byte order, 0, the number type and the form.
_BYTE_ORDERS = "<", ">"
_NUMBER_TYPES = "f8", "f4", "i4", "i2", "u2", "u1"
_DENSE, _TEXT, _SPARSE = range(3)


class _Header(NamedTuple):
    dtype: np.dtype
    form: int
    rows: int
    columns: int
    is_complex: bool
    name_bytes: int

    @property
    def data_bytes(self) -> int:
        return self.rows * self.columns * self.dtype.itemsize * (1 + self.is_complex)


def is_matlab4(head: bytes) -> bool:
    """The format has no signature, but text and the other formats never begin with a valid header."""
    return _parse_header(head[:_HEADER_BYTES]) is not None


@contextmanager
def open_matlab4(file: InputFile, allowance: Allowance) -> Iterator[list[Variable]]:
    with file.open() as stream:
        yield _Reader(file, stream, allowance).variables()


def _parse_header(content: bytes) -> _Header | None:
    if len(content) < _HEADER_BYTES:
        return None
    for thousands, order in enumerate(_BYTE_ORDERS):
        code, rows, columns, is_complex, name_bytes = struct.unpack(order + "5i", content)
        number_type, form = divmod(code - 1000 * thousands, 10)
        has_valid_code = 0 <= number_type < len(_NUMBER_TYPES) and form <= _SPARSE
        if (
            has_valid_code
            and min(rows, columns) >= 0
            and is_complex in (0, 1)
            and 0 < name_bytes <= _LONGEST_NAME
        ):
            dtype = np.dtype(order + _NUMBER_TYPES[number_type])
            return _Header(dtype, form, rows, columns, bool(is_complex), name_bytes)
    return None


class _Reader:
    def __init__(self, file: InputFile, stream: IO[bytes], allowance: Allowance) -> None:
        self._file, self._stream, self._allowance = file, stream, allowance

    def variables(self) -> list[Variable]:
        variables: list[Variable] = []
        position = 0
        while content := self._stream.read(_HEADER_BYTES):
            if (header := _parse_header(content)) is None:
                raise self._damaged(f"no variable begins at byte {position}")
            self._allowance.require(
                BYTES_PER_MEMBER * len(variables), f"{self._file.name}: listing its variables"
            )
            name = self._stream.read(header.name_bytes).partition(b"\0")[0].decode(errors="replace")
            start = position + _HEADER_BYTES + header.name_bytes
            variables.append(self._variable(name, header, start))
            position = start + header.data_bytes
            self._require_data_up_to(position, name)
        return variables

    def _variable(self, name: str, header: _Header, start: int) -> Variable:
        shape = header.rows, header.columns
        if header.form == _TEXT:
            return Variable(name, "other", shape, "text")
        if header.form == _DENSE:
            return Variable(name, "numeric", shape, read=partial(self._dense, name, header, start))
        if header.rows == 0 or header.columns not in (3, 4) or header.is_complex:
            raise self._damaged(f"the sparse matrix {name} is not stored as a list of entries")
        size = []
        for column in (1, 2):
            last_line = start + (column * header.rows - 1) * header.dtype.itemsize
            self._require_data_up_to(last_line + header.dtype.itemsize, name)
            self._stream.seek(last_line)
            size.append(read_array(self._stream, header.dtype, 1).item())
        if not all(0 <= length <= LARGEST_SIZE and length % 1 == 0 for length in size):
            raise self._damaged(f"the sparse matrix {name} has no valid size")
        shape = int(size[0]), int(size[1])
        return Variable(name, "numeric", shape, read=partial(self._sparse, name, header, start, shape))

    def _dense(self, name: str, header: _Header, start: int) -> Array:
        shape = header.rows, header.columns
        needed = header.data_bytes + working_bytes(shape, header.is_complex)
        self._allowance.require(needed, f"{self._file.name}: reading {name}")
        self._stream.seek(start)
        parts = [
            read_array(self._stream, header.dtype, shape[0] * shape[1]) for _ in range(1 + header.is_complex)
        ]
        return joined_parts(*parts).reshape(shape, order="F")

    def _sparse(self, name: str, header: _Header, start: int, shape: tuple[int, int]) -> Matrix:
        # The table as stored and in double precision, then its entries as COO and as CSR.
        needed = header.data_bytes + 3 * working_bytes((header.rows, header.columns), False) + 8 * shape[0]
        self._allowance.require(needed, f"{self._file.name}: reading {name}")
        self._stream.seek(start)
        table = in_double_precision(read_array(self._stream, header.dtype, header.rows * header.columns))
        rows, columns, *parts = table.reshape(header.columns, header.rows)[:, :-1]
        for indices, length in zip((rows, columns), shape, strict=True):
            if not (np.all((indices >= 1) & (indices <= length)) and np.all(indices % 1 == 0)):
                raise self._damaged(f"the indices of the sparse matrix {name} are out of range")
        coordinates = rows.astype(np.int32) - 1, columns.astype(np.int32) - 1
        matrix = sp.coo_array((joined_parts(*parts), coordinates), shape=shape).tocsr()
        if matrix.nnz != len(rows):
            raise self._damaged(f"the sparse matrix {name} lists an entry twice")
        return matrix

    def _require_data_up_to(self, end: int, name: str) -> None:
        if not reaches(self._stream, end):
            raise self._file.error(f"the MAT-file is cut short, inside the variable {name}")

    def _damaged(self, cause: str) -> Exception:
        return self._file.error(f"the MAT-file is damaged or cut short: {cause}")
