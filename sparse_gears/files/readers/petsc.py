"""PETSc's binary files: matrices, vectors and index sets, one after another and big-endian.

A sparse matrix is the integers (class, rows, columns, entries), the number of entries in each row, their
column indices, and their values. A dense one has −1 for `entries`, and then its values by rows. The file does
not say how PETSc was built. The width of an integer shows in the first one, and the type of a value is the
one with which the objects fill the file exactly.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, NamedTuple

import numpy as np

from ...runtime.types import Matrix
from .budget import Budget
from .input_file import InputFile, reaches, read_array
from .variables import BYTES_PER_MEMBER, Variable, in_double_precision, sparse_from_compressed

_VECTOR, _MATRIX, _INDEX_SET = 1211214, 1211216, 1211218
_DENSE = -1
_INTEGER_TYPES = np.dtype(">i4"), np.dtype(">i8")
_VALUE_TYPES = np.dtype(">f8"), np.dtype(">c16"), np.dtype(">f4")


class _StoredMatrix(NamedTuple):
    rows: int
    columns: int
    entries: int
    start: int
    """Where its arrays begin in the file."""


def is_petsc(head: bytes) -> bool:
    return _integer_type(head) is not None


@contextmanager
def open_petsc(file: InputFile, budget: Budget) -> Iterator[list[Variable]]:
    """The matrices, named mat1, mat2, … in the order of the file. Vectors and index sets are passed over."""
    integer_type = _integer_type(file.head)
    assert integer_type is not None
    with file.open() as stream:
        for value_type in _VALUE_TYPES:
            reader = _Reader(file, stream, budget, integer_type, value_type)
            if (matrices := reader.matrices()) is not None:
                break
        else:
            raise file.error(
                "the PETSc binary file is damaged or cut short: its length does not fit the sizes that it "
                "declares, with real or with complex values"
            )
        if value_type == np.dtype(">f4"):
            file.warn(
                "its values are read in single precision; if PETSc wrote doubles, the file is cut short"
            )
        named = {f"mat{number}": matrix for number, matrix in enumerate(matrices, 1)}
        yield [
            Variable(name, "numeric", (matrix.rows, matrix.columns), read=partial(reader.read, name, matrix))
            for name, matrix in named.items()
        ]


def _integer_type(head: bytes) -> np.dtype | None:
    for dtype in _INTEGER_TYPES:
        if int.from_bytes(head[: dtype.itemsize], "big") in (_VECTOR, _MATRIX, _INDEX_SET):
            return dtype
    return None


class _Reader:
    def __init__(
        self, file: InputFile, stream: IO[bytes], budget: Budget, integer_type: np.dtype, value_type: np.dtype
    ) -> None:
        self._file, self._stream, self._budget = file, stream, budget
        self._integer_type, self._value_type = integer_type, value_type

    def matrices(self) -> list[_StoredMatrix] | None:
        """None if the file is no sequence of whole objects with these types."""
        matrices: list[_StoredMatrix] = []
        objects = 0
        self._stream.seek(0)
        while content := self._stream.read(self._integer_type.itemsize):
            objects += 1
            self._budget.require(BYTES_PER_MEMBER * objects, f"{self._file.name}: listing its objects")
            kind = int.from_bytes(content, "big")
            sizes = read_array(self._stream, self._integer_type, 3 if kind == _MATRIX else 1).tolist()
            start = self._stream.tell()
            length = self._data_bytes(kind, sizes)
            if length is None or not reaches(self._stream, start + length):
                return None
            if kind == _MATRIX:
                matrices.append(_StoredMatrix(sizes[0], sizes[1], sizes[2], start))
        return matrices

    def read(self, name: str, matrix: _StoredMatrix) -> Matrix:
        rows, columns, entries, start = matrix
        stored_bytes = self._data_bytes(_MATRIX, [rows, columns, entries]) or 0
        # Beside the stored arrays, their copies in this machine's byte order and in double precision.
        self._budget.require(3 * stored_bytes, f"{self._file.name}: reading {name}")
        self._stream.seek(start)
        if entries == _DENSE:
            values = read_array(self._stream, self._value_type, rows * columns)
            return in_double_precision(values).reshape(rows, columns)
        pointers = np.concatenate([[0], np.cumsum(read_array(self._stream, self._integer_type, rows))])
        if pointers[-1] != entries:
            raise self._file.error(f"{name} is damaged: its rows do not add up to its {entries} entries")
        indices = read_array(self._stream, self._integer_type, entries)
        values = read_array(self._stream, self._value_type, entries)
        self._budget.held += stored_bytes
        shape = rows, columns
        loaded = sparse_from_compressed(
            self._file, self._budget, name, shape, pointers, indices, values, "csr"
        )
        self._budget.held -= stored_bytes
        return loaded

    def _data_bytes(self, kind: int, sizes: list[int]) -> int | None:
        """What follows an object's header, or None if that is no valid header."""
        integer_bytes, value_bytes = self._integer_type.itemsize, self._value_type.itemsize
        if kind in (_VECTOR, _INDEX_SET) and len(sizes) == 1 and sizes[0] >= 0:
            return sizes[0] * (value_bytes if kind == _VECTOR else integer_bytes)
        if kind != _MATRIX or len(sizes) != 3:
            return None
        rows, columns, entries = sizes
        if min(rows, columns) < 0 or entries < _DENSE:
            return None
        if entries == _DENSE:
            return rows * columns * value_bytes
        return (rows + entries) * integer_bytes + entries * value_bytes
