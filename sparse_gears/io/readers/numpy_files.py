"""NumPy's .npy and .npz files, and SciPy's sparse .npz. Nothing is ever unpickled.

`np.load` is not used: it allocates whatever a header declares, and overlooks further arrays in a .npy file.
"""

import io
import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.lib import format as npy_format

from ...runtime.errors import InputError
from ...runtime.memory import format_bytes
from ...runtime.types import Array, Matrix
from .allowance import Allowance
from .input_file import InputFile, read_array
from .variables import Variable, check_compressed_indices, in_double_precision, working_bytes

_PICKLED = "pickled object array (never loaded, as a pickle can run code)"
_LONGEST_HEADER = 10_000  # NumPy's own limit
_SPARSE_MEMBERS = {"format", "shape", "data"}


class _Layout(NamedTuple):
    shape: tuple[int, ...]
    is_fortran: bool
    dtype: np.dtype

    @property
    def stored_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def loaded_bytes(self) -> int:
        """As stored, and again if it must be converted."""
        is_ready = self.dtype in (np.dtype(np.float64), np.dtype(np.complex128))
        return self.stored_bytes + (0 if is_ready else working_bytes(self.shape, self.dtype.kind == "c"))


@contextmanager
def open_npy(file: InputFile, allowance: Allowance) -> Iterator[list[Variable]]:
    with file.open() as stream:
        layout = _read_layout(file, stream, "the array")

        def read() -> Array:
            if not file.is_packed:
                _check_length(file, "the array", layout, file.stored_bytes - stream.tell())
                if 2 * layout.loaded_bytes > allowance.left:  # a solve needs room for a copy
                    order = "F" if layout.is_fortran else "C"
                    return np.memmap(file.path, layout.dtype, "r", stream.tell(), layout.shape, order)  # type: ignore[call-overload]
            return in_double_precision(_read_values(file, stream, allowance, "the array", layout))

        yield [_variable("", layout, read)]


@contextmanager
def open_npz(file: InputFile, allowance: Allowance) -> Iterator[list[Variable]]:
    with file.open() as stream, file.open_zip(stream) as zipped:
        archive = _Archive(file, zipped, allowance)
        if archive.layouts.keys() >= _SPARSE_MEMBERS and archive.layouts["format"].dtype.kind in "SU":
            yield [archive.sparse_variable()]
        else:
            yield [
                _variable(name, layout, partial(archive.read_numbers, name))
                for name, layout in archive.layouts.items()
            ]


class _Archive:
    def __init__(self, file: InputFile, zipped: zipfile.ZipFile, allowance: Allowance) -> None:
        self._file, self._zipped, self._allowance = file, zipped, allowance
        self.layouts: dict[str, _Layout] = {}
        for member in zipped.infolist():
            # Opening a member compares its two copies of the name; a comment can swallow later members.
            with file.open_member(zipped, member.filename) as stream:
                name = member.filename.removesuffix(".npy")
                if b"PK\x01\x02" in member.comment + member.extra or name in self.layouts:
                    raise file.error("the archive's directory is damaged, or lists an array twice")
                if name != member.filename:
                    self.layouts[name] = _read_layout(file, stream, name)

    def read(self, name: str) -> Array:
        if name not in self.layouts:
            raise self._file.error(f"the sparse matrix is damaged: its array {name!r} is missing")
        with self._file.open_member(self._zipped, name + ".npy") as stream:
            return _read_values(
                self._file, stream, self._allowance, name, _read_layout(self._file, stream, name)
            )

    def read_numbers(self, name: str) -> Array:
        return in_double_precision(self.read(name))

    def sparse_variable(self) -> Variable:
        shape = self.read("shape")
        if shape.shape != (2,) or shape.dtype.kind not in "iu" or shape.min() < 0:
            raise self._file.error("the sparse array is not a matrix: it does not have two dimensions")
        layout = self.layouts["data"]._replace(shape=tuple(shape.tolist()))
        return _variable("", layout, partial(self._read_sparse, layout.shape))

    def _read_sparse(self, shape: tuple[int, ...]) -> Matrix:
        data = self.layouts["data"]
        # The arrays as stored, the values once more in double precision, and the CSR matrix.
        needed = sum(layout.stored_bytes for layout in self.layouts.values()) + 8 * shape[0]
        needed += 2 * working_bytes(data.shape, data.dtype.kind == "c") + 8 * math.prod(data.shape)
        self._allowance.require(needed, f"{self._file.name}: reading its {shape[0]}×{shape[1]} sparse matrix")
        try:
            matrix = self._stored_sparse(shape).tocsr()
        except InputError:
            raise
        except (ValueError, TypeError, IndexError, ArithmeticError) as error:
            raise self._file.error(f"the sparse matrix is damaged ({error})") from None
        matrix.sum_duplicates()
        return matrix

    def _stored_sparse(self, shape: tuple[int, ...]) -> Matrix:
        form, data = self.read("format").astype(str).item(), self.read_numbers("data")
        if form in ("csr", "csc", "bsr"):
            pointers, indices = self._read_indices("indptr"), self._read_indices("indices")
            block = data.shape[1:] if form == "bsr" else (1, 1)
            if shape[0] % block[0] or shape[1] % block[1]:
                raise ValueError("its blocks do not fit its size")
            check_compressed_indices(self._file, "the content", pointers, indices, shape[1] // block[1])
            return getattr(sp, f"{form}_array")((data, indices, pointers), shape=shape)
        if form == "coo":
            parts = (
                self._read_indices("coords")
                if "coords" in self.layouts
                else map(self._read_indices, ("row", "col"))
            )
            return sp.coo_array((data, tuple(parts)), shape=shape)
        if form == "dia":
            offsets = self._read_indices("offsets").astype(np.int64)
            inside = (-shape[0] < offsets) & (offsets < shape[1])
            return sp.dia_array((data[inside], offsets[inside]), shape=shape)
        raise ValueError(f"{form!r} is no known format")

    def _read_indices(self, name: str) -> Array:
        indices = self.read(name)
        if indices.dtype.kind not in "iu":
            raise ValueError(f"its array {name!r} does not hold integers")
        return indices.astype(indices.dtype.newbyteorder("="), copy=False)


def _variable(name: str, layout: _Layout, read: Callable[[], Matrix]) -> Variable:
    if layout.dtype.kind in "biufc":
        return Variable(name, "logical" if layout.dtype.kind == "b" else "numeric", layout.shape, read=read)
    if layout.dtype.hasobject:
        return Variable(name, "other", (), _PICKLED)
    return Variable(name, "other", layout.shape, f"array of {layout.dtype}")


def _read_layout(file: InputFile, stream: IO[bytes], name: str) -> _Layout:
    start = stream.read(8)
    if start[:6] != npy_format.MAGIC_PREFIX or start[6:7] not in (b"\1", b"\2", b"\3"):
        raise file.error(f"{name} is damaged: it does not begin as a NumPy array does")
    is_short = start[6] == 1
    length = stream.read(2 if is_short else 4)
    header = io.BytesIO(length + stream.read(min(int.from_bytes(length, "little"), _LONGEST_HEADER)))
    try:
        layout = _Layout(
            *(npy_format.read_array_header_1_0 if is_short else npy_format.read_array_header_2_0)(header)
        )
    except Exception:  # NumPy lets out whatever Python's parser raises
        raise file.error(f"the header of {name} is damaged or cut short") from None
    if not all(type(length) is int and 0 <= length < 2**63 for length in layout.shape) or layout.dtype.shape:
        raise file.error(f"the header of {name} is damaged: its shape is {layout.shape}")
    return layout


def _read_values(
    file: InputFile, stream: IO[bytes], allowance: Allowance, name: str, layout: _Layout
) -> Array:
    if layout.dtype.hasobject:
        raise file.error(f"{name} is a {_PICKLED}")
    allowance.require(layout.loaded_bytes, f"{file.name}: reading {name}, of shape {layout.shape},")
    content = read_array(stream, np.dtype(np.uint8), layout.stored_bytes)
    _check_length(file, name, layout, len(content) + len(stream.read(1)))
    try:
        return content.view(layout.dtype).reshape(layout.shape, order="F" if layout.is_fortran else "C")
    except ValueError:
        raise file.error(f"the header of {name} is damaged: NumPy has no such array") from None


def _check_length(file: InputFile, name: str, layout: _Layout, found: int) -> None:
    if found < layout.stored_bytes:
        raise file.error(
            f"{name} is cut short: its declared shape {layout.shape} needs "
            f"{format_bytes(layout.stored_bytes)}, and there are {format_bytes(found)}"
        )
    if found > layout.stored_bytes:
        raise file.error(f"more data follows {name}; save several arrays with np.savez, or stack them")
