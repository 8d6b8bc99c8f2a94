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
from .input_file import InputFile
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
from .variables import Variable, sparse_from_compressed

_KINDS = _VECTOR, _MATRIX, _INDEX_SET = 1211214, 1211216, 1211218
_DENSE = -1
_INTEGER_TYPES = np.dtype(">i4"), np.dtype(">i8")
_VALUE_BYTES = 4, 8, 16, 32
_LARGEST_POSITION = 2**62  # past any file, and still a number that `seek` takes
_MISFIT = "its length does not fit the sizes that PETSc's headers declare, with real or with complex values"
_AS_TEXT = "write the matrix with -mat_view :FILE:ascii_matlab"
_SAMPLE_VALUES = 1 << 14  # to tell the precision: enough to get past boundary rows, in a few milliseconds


class _StoredMatrix(NamedTuple):
    """Each of its `entries` takes `width` bytes. Its integers begin at `start` in the file."""

    shape: tuple[int, int]
    entries: int
    width: int
    start: int
    values_start: int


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
            Variable(name, "numeric", matrix.shape, read=partial(reader.read, name, matrix))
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
            self._allowance.require_listing(objects, self._file.name)
            sizes = self._integers(3 if kind == _MATRIX else 1).tolist()
            start = self._stream.tell()
            integer_count, count = _counts(kind, sizes)
            values_start = start + integer_count * self._integer_type.itemsize
            width, following = self._pass_values(values_start, count)
            widths |= {width} if count else set()
            if kind == _MATRIX:
                matrices.append(_StoredMatrix((sizes[0], sizes[1]), count, width, start, values_start))
                if count and not following and width < max(widths):
                    raise self._file.error(
                        "its last matrix is cut short, or is real after complex objects; save it on its own"
                    )
        fitting = [precision for precision in PRECISIONS if widths <= {precision, 2 * precision}]
        if not fitting:
            raise ValueError(_MISFIT)
        self._precision = self._choose_precision(fitting, matrices)
        return matrices

    def read(self, name: str, matrix: _StoredMatrix) -> Matrix:
        stored_bytes = matrix.values_start - matrix.start + matrix.entries * matrix.width
        # Beside the stored arrays, their copies in this machine's byte order and precision.
        self._allowance.require(3 * stored_bytes, f"{self._file.name}: reading {name}")
        self._stream.seek(matrix.start)
        if matrix.start == matrix.values_start:  # A dense matrix has no indices.
            return self._values(matrix).reshape(matrix.shape)
        pointers = np.concatenate([[0], np.cumsum(self._integers(matrix.shape[0]))])
        if pointers[-1] != matrix.entries:
            raise ValueError(f"the rows of {name} do not add up to its {matrix.entries} entries")
        parts = pointers, self._integers(matrix.entries), self._values(matrix)
        self._allowance.held += stored_bytes
        loaded = sparse_from_compressed(self._file, self._allowance, name, matrix.shape, *parts, "csr")
        self._allowance.held -= stored_bytes
        return loaded

    def _integers(self, count: int) -> Array:
        return np.frombuffer(
            self._stream.read(count * self._integer_type.itemsize), self._integer_type, count
        )

    def _values(self, matrix: _StoredMatrix) -> Array:
        numbers = decoded(
            np.frombuffer(self._stream.read(matrix.entries * matrix.width), np.uint8), self._precision
        )
        return numbers.view(np.result_type(numbers, 1j)) if matrix.width > self._precision else numbers

    def _next_kind(self) -> int | None:
        """0 at the end of the file, and None where no object begins."""
        if not (content := self._stream.read(self._integer_type.itemsize)):
            return 0
        return kind if (kind := int.from_bytes(content, "big")) in _KINDS else None

    def _pass_values(self, first: int, count: int) -> tuple[int, int]:
        """The bytes of each of `count` values from the position `first`, and the kind of the next object."""
        longest = _LARGEST_POSITION if self._file.is_packed else self._file.stored_bytes
        for width in _VALUE_BYTES:
            self._stream.seek(min(first + count * width - 1, longest))
            if self._stream.read(1) and (kind := self._next_kind()) is not None:
                return width, kind
        raise ValueError(_MISFIT)

    def _choose_precision(self, fitting: list[int], matrices: list[_StoredMatrix]) -> int:
        """Where the lengths allow double precision and one other, the values decide."""
        sample = self._sample(matrices)
        if len(fitting) == 2:
            (other,) = set(fitting) - {DOUBLE}
            evidence = evidence_for(other, sample)
            if DOUBTFUL <= evidence < CERTAIN:
                raise self._file.error(
                    f"its values can be in double or in {PRECISIONS[other]} precision; {_AS_TEXT}"
                )
            return other if evidence >= CERTAIN else DOUBLE
        if all(matrix.width == SINGLE for matrix in matrices) and are_halves_of_doubles(sample):
            raise self._file.error(
                f"it is cut short halfway through its values; if they are in single precision, {_AS_TEXT}"
            )
        return DOUBLE if DOUBLE in fitting else fitting[0]

    def _sample(self, matrices: list[_StoredMatrix]) -> Array:
        """The bytes of the first values, in even shares of each matrix."""
        pieces = []
        for matrix in matrices:
            self._stream.seek(matrix.values_start)
            pieces.append(
                self._stream.read(matrix.width * min(matrix.entries, 1 + _SAMPLE_VALUES // len(matrices)))
            )
        return np.frombuffer(b"".join(pieces), np.uint8)


def _counts(kind: int, sizes: list[int]) -> tuple[int, int]:
    """Of the integers and of the values that follow an object's header."""
    if min(sizes[:2]) < 0 or sizes[-1] < _DENSE:
        raise ValueError(_MISFIT)
    if kind != _MATRIX:
        return (0, sizes[0]) if kind == _VECTOR else (sizes[0], 0)
    rows, columns, entries = sizes
    return (0, rows * columns) if entries == _DENSE else (rows + entries, entries)
