"""PETSc's binary files: matrices, vectors and index sets, one after another and big-endian.

A sparse matrix is the integers (class, rows, columns, entries), the number of entries in each row, their
column indices, and their values. A dense one has −1 for `entries`, and then its values by rows. The file does
not say how PETSc was built. The width of an integer shows in the first one, and that of a value in where the
next object begins. Real and complex objects may share a file, but all have one precision.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, NamedTuple

import numpy as np

from ...runtime.types import Array, Matrix
from .allowance import Allowance
from .input_file import InputFile, reaches, read_array
from .petsc_values import (
    CERTAIN,
    DOUBLE,
    DOUBTFUL,
    PRECISIONS,
    SINGLE,
    are_halves_of_doubles,
    decoded,
    evidence_for,
)
from .variables import BYTES_PER_MEMBER, Variable, sparse_from_compressed

_KINDS = _VECTOR, _MATRIX, _INDEX_SET = 1211214, 1211216, 1211218
_DENSE = -1
_INTEGER_TYPES = np.dtype(">i4"), np.dtype(">i8")
_VALUE_BYTES = 4, 8, 16, 32
_SAMPLE_VALUES = 1 << 14  # to tell the precision: enough to get past boundary rows, in a few milliseconds


class _StoredMatrix(NamedTuple):
    rows: int
    columns: int
    entries: int
    start: int
    """Where its arrays begin in the file."""
    value_bytes: int


def is_petsc(head: bytes) -> bool:
    return _integer_type(head) is not None


@contextmanager
def open_petsc(file: InputFile, allowance: Allowance) -> Iterator[list[Variable]]:
    """The matrices, named mat1, mat2, … in the order of the file. Vectors and index sets are passed over."""
    integer_type = _integer_type(file.head)
    assert integer_type is not None
    with file.open() as stream:
        reader = _Reader(file, stream, allowance, integer_type)
        named = {f"mat{number}": matrix for number, matrix in enumerate(reader.matrices(), 1)}
        yield [
            Variable(name, "numeric", (matrix.rows, matrix.columns), read=partial(reader.read, name, matrix))
            for name, matrix in named.items()
        ]


def _integer_type(head: bytes) -> np.dtype | None:
    for dtype in _INTEGER_TYPES:
        if int.from_bytes(head[: dtype.itemsize], "big") in _KINDS:
            return dtype
    return None


class _Reader:
    def __init__(
        self, file: InputFile, stream: IO[bytes], allowance: Allowance, integer_type: np.dtype
    ) -> None:
        self._file, self._stream, self._allowance, self._integer_type = file, stream, allowance, integer_type
        self._precision = DOUBLE

    def matrices(self) -> list[_StoredMatrix]:
        """Walks through the file, and settles its precision."""
        matrices: list[_StoredMatrix] = []
        widths: set[int] = set()
        objects, following = 0, self._next_kind()
        while kind := following:
            objects += 1
            self._allowance.require(BYTES_PER_MEMBER * objects, f"{self._file.name}: listing its objects")
            sizes = read_array(self._stream, self._integer_type, 3 if kind == _MATRIX else 1).tolist()
            start, (index_bytes, count) = self._stream.tell(), self._layout(kind, sizes)
            width, following = self._pass_values(start + index_bytes, count)
            widths |= {width} if count else set()
            if kind == _MATRIX:
                matrices.append(_StoredMatrix(sizes[0], sizes[1], sizes[2], start, width if count else 0))
                if count and not following and width < max(widths):
                    raise self._file.error(
                        "its last matrix is cut short, or is real after complex objects; save it on its own"
                    )
        fitting = [precision for precision in PRECISIONS if widths <= {precision, 2 * precision}]
        if not fitting:
            raise self._damage()
        self._precision = self._choose_precision(fitting, matrices)
        return matrices

    def read(self, name: str, matrix: _StoredMatrix) -> Matrix:
        rows, columns, entries, start, width = matrix
        index_bytes, count = self._layout(_MATRIX, [rows, columns, entries])
        stored_bytes = index_bytes + count * width
        # Beside the stored arrays, their copies in this machine's byte order and in double precision.
        self._allowance.require(3 * stored_bytes, f"{self._file.name}: reading {name}")
        self._stream.seek(start)
        if entries == _DENSE:
            return self._values(count, width).reshape(rows, columns)
        pointers = np.concatenate([[0], np.cumsum(read_array(self._stream, self._integer_type, rows))])
        if pointers[-1] != entries:
            raise self._file.error(f"{name} is damaged: its rows do not add up to its {entries} entries")
        indices = read_array(self._stream, self._integer_type, entries)
        values = self._values(count, width)
        self._allowance.held += stored_bytes
        shape = rows, columns
        loaded = sparse_from_compressed(
            self._file, self._allowance, name, shape, pointers, indices, values, "csr"
        )
        self._allowance.held -= stored_bytes
        return loaded

    def _values(self, count: int, width: int) -> Array:
        numbers = decoded(read_array(self._stream, np.dtype(np.uint8), count * width), self._precision)
        return numbers.view(np.complex128) if width > self._precision else numbers

    def _next_kind(self) -> int | None:
        """0 at the end of the file, and None where no object begins."""
        if not (content := self._stream.read(self._integer_type.itemsize)):
            return 0
        return kind if (kind := int.from_bytes(content, "big")) in _KINDS else None

    def _layout(self, kind: int, sizes: list[int]) -> tuple[int, int]:
        """What follows an object's header: the bytes of its integers, and the number of its values."""
        integer_bytes = self._integer_type.itemsize
        if kind != _MATRIX and len(sizes) == 1 and sizes[0] >= 0:
            return (0, sizes[0]) if kind == _VECTOR else (sizes[0] * integer_bytes, 0)
        if len(sizes) != 3 or min(sizes[:2]) < 0 or sizes[2] < _DENSE:
            raise self._damage()
        rows, columns, entries = sizes
        return (0, rows * columns) if entries == _DENSE else ((rows + entries) * integer_bytes, entries)

    def _pass_values(self, first: int, count: int) -> tuple[int, int]:
        """The bytes of each of `count` values from the position `first`, and the kind of the next object."""
        for width in _VALUE_BYTES:
            if reaches(self._stream, first + count * width) and (kind := self._next_kind()) is not None:
                return width, kind
        raise self._damage()

    def _choose_precision(self, fitting: list[int], matrices: list[_StoredMatrix]) -> int:
        """Where the lengths allow double precision and one other, the values decide."""
        precision = DOUBLE if DOUBLE in fitting else fitting[0]
        if len(fitting) == 2:
            (other,) = set(fitting) - {DOUBLE}
            evidence = evidence_for(other, self._sample(matrices))
            if evidence >= CERTAIN:
                return other
            if evidence >= DOUBTFUL:
                raise self._file.error(
                    f"its values can be in double or in {PRECISIONS[other]} precision; "
                    "write the matrix with -mat_view :FILE:ascii_matlab"
                )
        elif all(matrix.value_bytes <= SINGLE for matrix in matrices) and are_halves_of_doubles(
            self._sample(matrices)
        ):
            raise self._file.error(
                "it is cut short halfway through its values; if they are in single precision instead, "
                "write the matrix with -mat_view :FILE:ascii_matlab"
            )
        return precision

    def _sample(self, matrices: list[_StoredMatrix]) -> Array:
        """The bytes of the first values, in even shares of each matrix."""
        pieces = [b""]
        for rows, columns, entries, start, width in matrices:
            index_bytes, count = self._layout(_MATRIX, [rows, columns, entries])
            self._stream.seek(start + index_bytes)
            pieces.append(self._stream.read(width * min(count, 1 + _SAMPLE_VALUES // len(matrices))))
        return np.frombuffer(b"".join(pieces), np.uint8)

    def _damage(self) -> Exception:
        return self._file.error(
            "the PETSc binary file is damaged or cut short: its length does not fit the sizes that it "
            "declares, with real or with complex values"
        )
