"""NumPy's .npy and .npz files, and SciPy's sparse .npz. Nothing is ever unpickled.

NumPy and SciPy read them once the headers are checked, since they allocate whatever a header declares.
"""

import io
import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.lib import format as npy_format

from ...runtime.types import Array, Matrix
from .allowance import Allowance
from .input_file import InputFile
from .variables import Variable, as_floating, check_compressed_indices, floating_type, working_bytes

_PICKLED = "pickled object array (never loaded, as a pickle can run code)"
_LONGEST_HEADER = 10_012  # NumPy's own limit, with the signature and the header's length
_SPARSE_MEMBERS = {"format", "shape", "data"}
_INDEX_MEMBERS = {"indices", "indptr", "coords", "row", "col", "offsets", "shape"}


class _Header(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    length: int

    @property
    def stored_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def loaded_bytes(self) -> int:
        """As stored, and again if it must be converted."""
        is_ready = self.dtype == floating_type(self.dtype)
        return self.stored_bytes + (0 if is_ready else working_bytes(self.shape, self.dtype.kind == "c"))


@contextmanager
def open_npy(file: InputFile, allowance: Allowance) -> Iterator[list[Variable]]:
    with file.open() as stream:
        header = _read_header(stream)

        def read() -> Array:
            if not file.is_packed:
                surplus = file.stored_bytes - header.length - header.stored_bytes
                if surplus < 0:
                    raise file.error(f"the array is cut short: its declared shape is {header.shape}")
                if (
                    surplus == 0 and 2 * header.loaded_bytes > allowance.left
                ):  # A solve needs room for a copy.
                    return np.load(file.path, mmap_mode="r")
            return _read_array(file, stream, allowance, "the array")

        yield [_variable("", header, read)]


@contextmanager
def open_npz(file: InputFile, allowance: Allowance) -> Iterator[list[Variable]]:
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        headers = _read_headers(archive)

        def read(name: str) -> Array:
            with archive.open(name + ".npy") as member:
                return _read_array(file, member, allowance, name)

        if not (headers.keys() >= _SPARSE_MEMBERS and headers["format"].dtype.kind in "SU"):
            yield [_variable(name, header, partial(read, name)) for name, header in headers.items()]
            return
        for name, header in headers.items():
            if header.dtype.hasobject:
                raise file.error(f"{name} is a {_PICKLED}")
            if name in _INDEX_MEMBERS and header.dtype.kind not in "iu":
                raise ValueError(f"the array {name!r} of a sparse matrix does not hold integers")
        if headers["shape"].shape != (2,):
            raise file.error("the sparse array is not a matrix: it does not have two dimensions")
        shape = tuple(int(length) for length in read("shape"))
        read_sparse = partial(_read_sparse, file, stream, allowance, headers, shape)
        yield [_variable("", headers["data"]._replace(shape=shape), read_sparse)]


def _read_headers(archive: zipfile.ZipFile) -> dict[str, _Header]:
    headers: dict[str, _Header] = {}
    for member in archive.infolist():
        # Opening a member compares its two copies of the name; a comment can swallow later members.
        with archive.open(member) as stream:
            name = member.filename.removesuffix(".npy")
            if b"PK\x01\x02" in member.comment + member.extra or name in headers:
                raise ValueError("the archive's directory is garbled, or lists an array twice")
            if name != member.filename:
                headers[name] = _read_header(stream)
    return headers


def _read_sparse(
    file: InputFile,
    stream: IO[bytes],
    allowance: Allowance,
    headers: dict[str, _Header],
    shape: tuple[int, ...],
) -> Matrix:
    data = headers["data"]
    # The arrays as stored, the values once more in double precision, and the CSR matrix.
    needed = sum(header.stored_bytes for header in headers.values()) + 8 * shape[0]
    needed += 2 * working_bytes(data.shape, data.dtype.kind == "c") + 8 * math.prod(data.shape)
    allowance.require(needed, f"{file.name}: reading its {shape[0]}×{shape[1]} sparse matrix")
    stream.seek(0)
    matrix = sp.load_npz(stream)
    matrix.data = as_floating(matrix.data)  # before repeated entries are added up
    # SciPy does not check these, and its compiled conversions would follow them out of bounds.
    if hasattr(matrix, "indptr"):
        bound = shape[0] if matrix.format == "csc" else shape[1] // getattr(matrix, "blocksize", (1, 1))[1]
        check_compressed_indices(file, "the content", matrix.indptr, matrix.indices, bound)
    if matrix.format == "dia" and np.any(np.abs(matrix.offsets.astype(float)) > sum(shape)):
        raise ValueError("a diagonal lies outside the sparse matrix")
    matrix = sp.csr_array(matrix)
    matrix.sum_duplicates()
    return matrix


def _variable(name: str, header: _Header, read: Callable[[], Matrix]) -> Variable:
    if header.dtype.kind in "biufc":
        return Variable(name, "logical" if header.dtype.kind == "b" else "numeric", header.shape, read=read)
    if header.dtype.hasobject:
        return Variable(name, "other", (), _PICKLED)
    return Variable(name, "other", header.shape, f"array of {header.dtype}")


def _read_header(stream: IO[bytes]) -> _Header:
    """It leaves the stream at its start."""
    start = io.BytesIO(stream.read(_LONGEST_HEADER))
    stream.seek(0)
    is_first_version = npy_format.read_magic(start) == (1, 0)
    read = npy_format.read_array_header_1_0 if is_first_version else npy_format.read_array_header_2_0
    shape, _, dtype = read(start)
    if not all(type(length) is int and 0 <= length < 2**63 for length in shape) or dtype.shape:
        raise ValueError(f"an array's header says that its shape is {shape}")
    return _Header(shape, dtype, start.tell())


def _read_array(file: InputFile, stream: IO[bytes], allowance: Allowance, name: str) -> Array:
    header = _read_header(stream)
    allowance.require(header.loaded_bytes, f"{file.name}: reading {name}, of shape {header.shape},")
    # NumPy would ask a member of a tar archive for its file descriptor, which fails.
    source: Any = SimpleNamespace(read=stream.read) if file.is_packed else stream
    array = npy_format.read_array(source, allow_pickle=False)
    if stream.read(1):
        raise file.error(f"more data follows {name}; save several arrays with np.savez, or stack them")
    return as_floating(array)
