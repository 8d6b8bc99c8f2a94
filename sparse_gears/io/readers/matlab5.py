"""MAT-files of level 5, which MATLAB's -v6 and -v7 write.

A file is a row of elements, each a tag (type, length) and its data. A variable is an element, perhaps
compressed, that holds further ones: flags, size and name, and then its numbers or its members.

SciPy's `loadmat` is not used. In SciPy 1.17 it crashes the process on about one file in thirty that has a
byte changed, and it unpacks without a bound.
"""

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from itertools import islice
from typing import IO, NamedTuple

import numpy as np

from ...runtime.types import Array, Matrix
from .allowance import Allowance
from .input_file import PIECE_BYTES, InputFile
from .variables import Variable, sparse_from_compressed, working_bytes

_FILE_HEADER_BYTES = 128
_MOST_DIMENSIONS = 32  # more than any real array has
_MOST_PARTS = 4  # a sparse complex array has rows, pointers, real parts and imaginary parts
_DOUBLE, _MATRIX, _COMPRESSED = 9, 14, 15
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_CELL, _STRUCT, _SPARSE, _SINGLE, _OPAQUE = 1, 2, 5, 7, 17
_NUMERIC = range(5, 16)
_OTHER_CLASSES = {_STRUCT: "struct array", 3: "object", 4: "text", 16: "function handle", 18: "object"}
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200

# Gives the data of a variable's element, unpacking it if need be.
_Content = Callable[[], memoryview]


class _Element(NamedTuple):
    type: int
    data: memoryview
    span: slice


class _Record(NamedTuple):
    """A variable's place in the file."""

    start: int
    end: int
    is_compressed: bool


@contextmanager
def open_matlab5(file: InputFile, allowance: Allowance) -> Iterator[list[Variable]]:
    with file.open() as stream:
        reader = _Reader(file, stream, allowance)
        yield reader.variables()
        reader.finish()


class _Reader:
    def __init__(self, file: InputFile, stream: IO[bytes], allowance: Allowance) -> None:
        self._file, self._stream, self._allowance = file, stream, allowance
        self._order = "<" if file.head[126:128] == b"IM" else ">"
        self._unverified: set[_Record] = set()
        self._unpacked: dict[_Record, memoryview] = {}

    def variables(self) -> list[Variable]:
        variables: list[Variable] = []
        position = _FILE_HEADER_BYTES
        while tag := self._read_at(position, 8):
            self._allowance.require_listing(len(variables), self._file.name)
            kind, length = self._tag(tag)
            is_compressed = kind == _COMPRESSED
            record = _Record(
                position + 8 if is_compressed else position, position + 8 + length, is_compressed
            )
            start = memoryview(next(self._pieces(record), b""))
            if self._tag(start)[0] != _MATRIX or not self._read_at(record.end - 1, 1):
                raise ValueError(f"no whole variable begins at byte {position}")
            if is_compressed:
                self._unverified.add(record)
            variables.append(self._variable(start[8:], partial(self._content, record)))
            position = record.end
        # MATLAB keeps the workings of objects in a variable without a name.
        return [variable for variable in variables if variable.name]

    def finish(self) -> None:
        """Verify the variables that were not read: damage to its name could have hidden a coefficient."""
        self._release()
        for record in sorted(self._unverified):
            for _ in self._pieces(record):
                pass

    def _read_at(self, position: int, count: int) -> bytes:
        self._stream.seek(position)
        return self._stream.read(count)

    def _tag(self, content: bytes | memoryview, position: int = 0) -> tuple[int, int]:
        return struct.unpack_from(self._order + "II", content, position)

    def _pieces(self, record: _Record) -> Iterator[bytes]:
        """The variable's element, unpacked, from its tag on."""
        unpacker, declared, total = zlib.decompressobj(), 0, 0
        for position in range(record.start, record.end, PIECE_BYTES):
            packed = self._read_at(position, min(PIECE_BYTES, record.end - position))
            if not record.is_compressed:
                yield packed
                continue
            while not unpacker.eof and (piece := unpacker.decompress(packed, PIECE_BYTES)):
                declared = declared or 8 + self._tag(piece)[1]
                total += len(piece)
                if total > declared:
                    raise ValueError("a variable unpacks to more than its declared size")
                yield piece
                packed = unpacker.unconsumed_tail
        if record.is_compressed and (not unpacker.eof or unpacker.unused_data.strip(b"\0")):
            raise ValueError("a compressed variable does not end where it should")

    def _content(self, record: _Record) -> memoryview:
        """Only the latest record is kept unpacked."""
        if record not in self._unpacked:
            self._release()
            declared = 8 + self._tag(next(self._pieces(record)))[1]
            self._allowance.require(declared, f"{self._file.name}: unpacking a variable")
            content, filled = np.empty(declared, np.uint8).data, 0
            for piece in self._pieces(record):
                content[filled : filled + len(piece)] = piece
                filled += len(piece)
            self._unverified.discard(record)
            self._unpacked[record] = content[:filled]
            self._allowance.held += filled
        return self._unpacked[record][8:]

    def _release(self) -> None:
        self._allowance.held -= sum(map(len, self._unpacked.values()))
        self._unpacked.clear()

    def _elements(self, content: memoryview) -> Iterator[_Element]:
        position = 0
        while position + 8 <= len(content):
            kind, length = self._tag(content, position)
            start, following = position + 8, position + 8 + length + -length % 8
            if kind >> 16:  # up to four bytes share a word with their tag
                kind, length, start, following = kind & 0xFFFF, kind >> 16, position + 4, position + 8
            # Octave overstates the length of arrays that hold short texts.
            if start + length > min(following, len(content)) and kind != _MATRIX:
                raise ValueError("a part of a variable is longer than the variable")
            yield _Element(kind, content[start : start + length], slice(start, start + length))
            position = following

    def _numbers(self, element: _Element) -> Array:
        if element.type not in _NUMBER_TYPES:
            raise ValueError("a variable lacks numbers where they belong")
        return np.frombuffer(element.data, self._order + _NUMBER_TYPES[element.type])

    def _sizes(self, element: _Element) -> tuple[int, ...]:
        numbers = self._numbers(element)
        if numbers.dtype.kind == "f" or not 0 < len(numbers) <= _MOST_DIMENSIONS or numbers.min() < 0:
            raise ValueError("a variable has no valid size or flags")
        return tuple(numbers.tolist())

    def _variable(self, start: memoryview, content: _Content, name: str = "") -> Variable:
        """`start` is the beginning of its content. Only a member is given a `name`, since it stores none."""
        if not start:  # an empty member of a cell array or struct
            return Variable(name, "numeric", (0, 0), read=partial(np.empty, (0, 0)))
        first, second, third = islice(self._elements(start), 3)
        flags, _ = self._sizes(first)
        array_class = flags & 0xFF
        if array_class == _OPAQUE:  # It has no size.
            return Variable(name or _text(second.data), "other", (1, 1), "object")
        name, shape = name or _text(third.data), self._sizes(second)
        if array_class in _NUMERIC:
            read = partial(self._values, name, flags, shape, content)
            return Variable(name, "logical" if flags & _LOGICAL_FLAG else "numeric", shape, read=read)
        if array_class == _CELL:
            return Variable(name, "cell", shape, members=cache(partial(self._members, name, shape, content)))
        if array_class == _STRUCT and math.prod(shape) == 1:
            return Variable(name, "struct", (), members=cache(partial(self._members, name, None, content)))
        if array_class not in _OTHER_CLASSES:
            raise ValueError(f"{name} is of no known class")
        return Variable(name, "other", shape, _OTHER_CLASSES[array_class])

    def _members(self, name: str, shape: tuple[int, ...] | None, content: _Content) -> list[Variable]:
        """Of a cell array of this `shape`, or else of a struct."""
        body = islice(self._elements(content()), 3, None)
        if shape:
            count = math.prod(shape)
            names = (f"{name}{{{index + 1}}}" for index in range(count))
        else:
            widths, fields = islice(body, 2)
            width = max(1, *self._sizes(widths))
            count = len(fields.data) // width
            names = (f"{name}.{_text(fields.data[width * index :][:width])}" for index in range(count))
        self._allowance.require_listing(count, self._file.name)
        elements = list(islice(body, count + 1))
        if len(elements) != count or any(element.type != _MATRIX for element in elements):
            raise ValueError(f"{name} does not hold the {count} members that it declares")
        return [
            self._variable(element.data, partial(_part_of, content, element.span), member)
            for member, element in zip(names, elements, strict=True)
        ]

    def _values(self, name: str, flags: int, shape: tuple[int, ...], content: _Content) -> Matrix:
        parts = list(islice(self._elements(content()), 3, 3 + _MOST_PARTS + 1))
        is_logical, value_count = flags & _LOGICAL_FLAG, 2 if flags & _COMPLEX_FLAG else 1
        # Octave labels a sparse logical array as a full one.
        is_sparse = flags & 0xFF == _SPARSE or (is_logical and len(parts) == 3)
        if len(parts) != (value_count + 2 if is_sparse else value_count):
            raise ValueError(f"{name} does not have the parts that its class calls for")
        if not is_sparse:
            return self._joined(name, flags, parts).reshape(shape, order="F")
        rows, pointers = map(self._numbers, parts[:2])
        values = self._truth_values(parts[2]) if is_logical else self._joined(name, flags, parts[2:])
        return sparse_from_compressed(self._file, self._allowance, name, shape, pointers, rows, values)

    def _truth_values(self, element: _Element) -> Array:
        """MATLAB labels the bytes of a sparse logical array as doubles. Octave's are, with 1.0 for true."""
        if element.type == _DOUBLE and (len(element.data) % 8 or 1.0 not in self._numbers(element)):
            return np.frombuffer(element.data, np.uint8) != 0
        return self._numbers(element) != 0

    def _joined(self, name: str, flags: int, parts: list[_Element]) -> Array:
        """Real and imaginary parts, each stored in the narrowest type that holds it, as one array."""
        real, *imaginary = map(self._numbers, parts)
        self._allowance.require(
            working_bytes(real.shape, bool(imaginary)), f"{self._file.name}: reading {name}"
        )
        dtype = np.float32 if flags & 0xFF == _SINGLE else np.float64
        with np.errstate(all="ignore"):  # A signalling NaN is refused later, as not finite.
            values = real.astype(np.result_type(dtype, 1j) if imaginary else dtype)
            if imaginary:
                values.imag = imaginary[0].reshape(real.shape)
        return values


def _part_of(content: _Content, span: slice) -> memoryview:
    return content()[span]


def _text(data: memoryview) -> str:
    return bytes(data).partition(b"\0")[0].decode(errors="replace")
