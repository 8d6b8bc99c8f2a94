"""MAT-files of level 5, which MATLAB's -v6 and -v7 write.

SciPy's `loadmat` is not used. In SciPy 1.17 it crashes the process on about one file in thirty that has a
byte changed, and it unpacks without a bound.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from itertools import islice
from typing import IO, NamedTuple

import numpy as np

from ...runtime.types import Array, Matrix
from .allowance import Allowance
from .input_file import InputFile
from .variables import BYTES_PER_MEMBER, Variable, sparse_from_compressed, working_bytes

_FILE_HEADER_BYTES = 128
_VARIABLE_HEADER_BYTES = 1 << 12  # room for the flags, the size and any name
_PIECE_BYTES = 1 << 18  # unpacked at a time, so that a false size is noticed before it costs memory
_MOST_DIMENSIONS = 32  # more than any real array has, and fewer than NumPy allows
_MOST_PARTS = 4  # a sparse complex array has rows, pointers, real parts and imaginary parts
_DOUBLE, _MATRIX, _COMPRESSED = 9, 14, 15
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_CELL, _STRUCT, _SPARSE, _OPAQUE = 1, 2, 5, 17
_NUMERIC = range(5, 16)
_OTHER_CLASSES = {3: "object", 4: "text", 16: "function handle", _OPAQUE: "object", 18: "object"}
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200


class _Element(NamedTuple):
    type: int
    data: memoryview


class _ArrayHeader(NamedTuple):
    name: str
    flags: int
    shape: tuple[int, ...]
    element_count: int

    @property
    def array_class(self) -> int:
        return self.flags & 0xFF


class _Record(NamedTuple):
    """A variable's place in the file."""

    is_compressed: bool
    start: int
    length: int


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
        self._unpacked: tuple[_Record, memoryview] | None = None

    def variables(self) -> list[Variable]:
        variables: list[Variable] = []
        for record in self._records():
            self._allowance.require(
                BYTES_PER_MEMBER * len(variables), f"{self._file.name}: listing its variables"
            )
            header = self._header(self._start_of(record)[8:])
            if header.name:  # MATLAB keeps the workings of objects in a variable without a name
                variables.append(self._variable(header.name, header, record))
        return variables

    def finish(self) -> None:
        """Verify the variables that were not read: damage to its name could have hidden a coefficient."""
        self._release()
        for record in sorted(self._unverified):
            for _ in self._pieces(record, self._declared_bytes(record)):
                pass

    def _records(self) -> Iterator[_Record]:
        position = _FILE_HEADER_BYTES
        while tag := self._read_at(position, 8):
            kind, length = struct.unpack(self._order + "II", tag.ljust(8, b"\xff"))
            if kind not in (_MATRIX, _COMPRESSED) and len(tag) == 8:
                raise self._damaged(f"no variable begins at byte {position}")
            end = position + 8 + length
            if not self._read_at(end - 1, 1):
                raise self._file.error(f"the file is cut short, inside the variable at byte {position}")
            if kind == _COMPRESSED:
                self._unverified.add(record := _Record(True, position + 8, length))
            else:
                record = _Record(False, position, length + 8)
            yield record
            position = end

    def _read_at(self, position: int, count: int) -> bytes:
        self._stream.seek(position)
        return self._stream.read(count)

    def _pieces(self, record: _Record, most: float) -> Iterator[bytes]:
        """The record unpacked, from its array tag on."""
        unpacker, total = zlib.decompressobj(), 0
        for offset in range(0, record.length, _PIECE_BYTES):
            packed = self._read_at(record.start + offset, min(_PIECE_BYTES, record.length - offset))
            if not record.is_compressed:
                yield packed
                continue
            while not unpacker.eof and (piece := unpacker.decompress(packed, _PIECE_BYTES)):
                if (total := total + len(piece)) > most:
                    raise self._damaged("a variable unpacks to more than its declared size")
                yield piece
                packed = unpacker.unconsumed_tail
        if record.is_compressed and (not unpacker.eof or unpacker.unused_data.strip(b"\0")):
            raise self._damaged("a compressed variable does not end where it should")

    def _start_of(self, record: _Record) -> memoryview:
        start = b""
        for piece in self._pieces(record, math.inf):
            if len(start := start + piece[:_VARIABLE_HEADER_BYTES]) >= _VARIABLE_HEADER_BYTES:
                break
        if len(start) < 8 or struct.unpack_from(self._order + "I", start)[0] != _MATRIX:
            raise self._damaged(f"the variable at byte {record.start} is not an array")
        return memoryview(start)

    def _declared_bytes(self, record: _Record) -> int:
        return 8 + struct.unpack_from(self._order + "I", self._start_of(record), 4)[0]

    def _content(self, name: str, record: _Record) -> memoryview:
        """Only the latest record is kept unpacked."""
        if self._unpacked is None or self._unpacked[0] != record:
            self._release()
            declared = self._declared_bytes(record)
            self._allowance.require(declared, f"{self._file.name}: unpacking {name}")
            content, filled = np.empty(declared, np.uint8).data, 0
            for piece in self._pieces(record, declared):
                content[filled : (filled := filled + len(piece))] = piece
            self._unverified.discard(record)
            self._unpacked = record, content[:filled]
            self._allowance.held += filled
        return self._unpacked[1][8:]

    def _release(self) -> None:
        if self._unpacked:
            self._allowance.held -= len(self._unpacked[1])
        self._unpacked = None

    def _elements(self, content: memoryview) -> Iterator[tuple[_Element, slice]]:
        position = 0
        while position + 8 <= len(content):
            kind, length = struct.unpack_from(self._order + "II", content, position)
            start, following = position + 8, position + 8 + length + -length % 8
            if kind >> 16:  # up to four bytes share a word with their tag
                kind, length, start, following = kind & 0xFFFF, kind >> 16, position + 4, position + 8
            # Octave overstates the length of arrays that hold short texts.
            if start + length > min(following, len(content)) and kind != _MATRIX:
                raise self._damaged("a part of a variable is longer than the variable")
            span = slice(start, min(start + length, len(content)))
            yield _Element(kind, content[span]), span
            position = following

    def _numbers(self, element: _Element | None) -> Array:
        if element is None or element.type not in _NUMBER_TYPES:
            raise self._damaged("a variable lacks numbers where they belong")
        dtype = np.dtype(self._order + _NUMBER_TYPES[element.type])
        if len(element.data) % dtype.itemsize:
            raise self._damaged("a variable ends in the middle of a number")
        return np.frombuffer(element.data, dtype)

    def _header(self, content: memoryview) -> _ArrayHeader:
        if not content:  # an empty member of a cell array or struct
            return _ArrayHeader("", _NUMERIC[1], (0, 0), 0)
        elements = (element for element, _ in self._elements(content))
        flags = self._numbers(next(elements, None))
        if len(flags) != 2 or flags.dtype.kind not in "iu":
            raise self._damaged("a variable has no valid flags")
        is_opaque = int(flags[0]) & 0xFF == _OPAQUE
        shape = np.ones(2, int) if is_opaque else self._numbers(next(elements, None))
        name = next(elements, None)
        if (
            name is None
            or not 2 <= len(shape) <= _MOST_DIMENSIONS
            or shape.dtype.kind not in "iu"
            or shape.min() < 0
        ):
            raise self._damaged("a variable has no valid size and name")
        header = _ArrayHeader(_text(name.data), int(flags[0]), tuple(shape.tolist()), 3 - is_opaque)
        if header.array_class not in (_CELL, _STRUCT, *_NUMERIC, *_OTHER_CLASSES):
            raise self._damaged("a variable is of no known class")
        return header

    def _variable(
        self, name: str, header: _ArrayHeader, record: _Record, span: slice = slice(0, None)
    ) -> Variable:
        """`span` is the variable's part of the record's content."""
        place = name, header, record, span
        if header.array_class in _NUMERIC:
            read = partial(self._values, *place)
            return Variable(
                name, "logical" if header.flags & _LOGICAL_FLAG else "numeric", header.shape, read=read
            )
        if header.array_class == _CELL:
            return Variable(name, "cell", header.shape, members=cache(partial(self._members, *place)))
        if header.array_class == _STRUCT and math.prod(header.shape) == 1:
            return Variable(name, "struct", (), members=cache(partial(self._members, *place)))
        return Variable(name, "other", header.shape, _OTHER_CLASSES.get(header.array_class, "struct array"))

    def _body(
        self, name: str, header: _ArrayHeader, record: _Record, span: slice
    ) -> Iterator[tuple[_Element, slice]]:
        elements = self._elements(self._content(name, record)[span])
        return islice(elements, header.element_count, None)

    def _members(self, name: str, header: _ArrayHeader, record: _Record, span: slice) -> list[Variable]:
        body = self._body(name, header, record, span)
        if header.array_class == _CELL:
            count = math.prod(header.shape)
            names = (f"{name}{{{index + 1}}}" for index in range(count))
        else:
            widths, (_, fields) = self._numbers(next(body, _NOTHING)[0]), next(body, _NOTHING)[0]
            if len(widths) != 1 or widths.dtype.kind not in "iu" or widths[0] < 0:
                raise self._damaged(f"{name} has no valid field names")
            width = max(1, int(widths[0]))
            count = len(fields) // width
            names = (f"{name}.{_text(fields[width * index :][:width])}" for index in range(count))
        self._allowance.require(BYTES_PER_MEMBER * count, f"{self._file.name}: listing the members of {name}")
        members = []
        for member, (element, inner) in zip(names, body, strict=False):
            if element.type != _MATRIX:
                break
            inner = slice(span.start + inner.start, span.start + inner.stop)
            members.append(self._variable(member, self._header(element.data), record, inner))
        if len(members) != count or next(body, None):
            raise self._damaged(f"{name} does not hold the {count} members that it declares")
        return members

    def _values(self, name: str, header: _ArrayHeader, record: _Record, span: slice) -> Matrix:
        parts = [element for element, _ in islice(self._body(name, header, record, span), _MOST_PARTS + 1)]
        is_complex, is_logical = bool(header.flags & _COMPLEX_FLAG), bool(header.flags & _LOGICAL_FLAG)
        # Octave labels a sparse logical array as a full one.
        is_sparse = header.array_class == _SPARSE or (is_logical and len(parts) == 3)
        if len(parts) != 1 + is_complex + 2 * is_sparse:
            raise self._damaged(f"{name} does not have the parts that its class calls for")
        if not is_sparse:
            values = self._joined(name, parts)
            if len(values) != math.prod(header.shape):
                raise self._damaged(f"{name} holds {len(values)} numbers, which does not fit its size")
            return values.reshape(header.shape, order="F")
        rows, pointers = self._numbers(parts[0]), self._numbers(parts[1])
        values = self._truth_values(parts[2]) if is_logical else self._joined(name, parts[2:])
        return sparse_from_compressed(self._file, self._allowance, name, header.shape, pointers, rows, values)

    def _truth_values(self, element: _Element) -> Array:
        """MATLAB labels the bytes of a sparse logical array as doubles. Octave's are, with 1.0 for true."""
        if element.type == _DOUBLE and (len(element.data) % 8 or 1.0 not in self._numbers(element)):
            return np.frombuffer(element.data, np.uint8) != 0
        return self._numbers(element) != 0

    def _joined(self, name: str, parts: list[_Element]) -> Array:
        """Real and imaginary parts, each stored in the narrowest type that holds it, as one array."""
        real, *imaginary = map(self._numbers, parts)
        if imaginary and len(imaginary[0]) != len(real):
            raise self._damaged(f"the real and imaginary parts of {name} differ in length")
        self._allowance.require(
            working_bytes(real.shape, bool(imaginary)), f"{self._file.name}: reading {name}"
        )
        with np.errstate(invalid="ignore"):  # A signalling NaN is refused later, as not finite.
            values = real.astype(np.complex128 if imaginary else np.float64)
            if imaginary:
                values.imag = imaginary[0]
        return values

    def _damaged(self, cause: str) -> Exception:
        return self._file.error(f"the MAT-file is damaged: {cause}")


_NOTHING = _Element(0, memoryview(b"")), slice(0)


def _text(data: memoryview) -> str:
    return bytes(data).partition(b"\0")[0].decode(errors="replace")
