"""MAT-files of version 7.3, which are HDF5 files.

A dense array is a dataset, stored transposed. A sparse one is a group of the datasets `jc`, `ir` and `data`,
a struct is a group of its fields, and a cell array is a dataset of references. Attributes tell them apart.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np

from ...runtime.errors import MissingExtraError
from ...runtime.types import Array, Matrix
from .allowance import Allowance
from .input_file import InputFile
from .variables import Variable, as_floating, floating_type, sparse_from_compressed, working_bytes

_INTEGER_CLASSES = {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_NUMERIC_CLASSES = {"double", "single", "logical", *_INTEGER_CLASSES}


@contextmanager
def open_matlab73(file: InputFile, allowance: Allowance) -> Iterator[list[Variable]]:
    h5py = _import_h5py(file)
    if file.is_packed:
        raise file.error("a MATLAB v7.3 file cannot be read while it is packed; unpack it first")
    # Given a stream, HDF5 takes no lock, which many cluster file systems lack.
    with file.open() as stream, h5py.File(stream, "r") as root:
        yield _Reader(file, allowance, h5py, root).fields("", root)


def _import_h5py(file: InputFile) -> Any:
    try:
        import h5py
    except Exception as error:  # one that was built for another NumPy raises ValueError
        if isinstance(error, ModuleNotFoundError) and error.name == "h5py":
            raise MissingExtraError(f"{file.name}, a MATLAB v7.3 file,", "h5py", "hdf5") from None
        raise file.error(
            f"a MATLAB v7.3 file needs h5py, which is installed but cannot be imported ({error}); "
            "run `pip install --upgrade h5py`, or save the file again with -v7"
        ) from error
    return h5py


class _Reader:
    def __init__(self, file: InputFile, allowance: Allowance, h5py: Any, root: Any) -> None:
        self._file, self._allowance, self._h5py, self._root = file, allowance, h5py, root

    def fields(self, prefix: str, group: Any) -> list[Variable]:
        self._allowance.require_listing(len(group), self._file.name)
        names = [name for name in group if not name.startswith("#")]  # where references point
        return [self._variable(prefix + name, self._member(group, name)) for name in names]

    def _cells(self, name: str, dataset: Any) -> list[Variable]:
        self._allowance.require_listing(dataset.size, self._file.name)
        references = enumerate(_stored(dataset).ravel(), 1)
        return [
            self._variable(f"{name}{{{number}}}", self._root[reference]) for number, reference in references
        ]

    def _variable(self, name: str, item: Any) -> Variable:
        matlab_class = item.attrs.get("MATLAB_class", b"")
        matlab_class = matlab_class.decode() if isinstance(matlab_class, bytes) else str(matlab_class)
        is_group, is_sparse = isinstance(item, self._h5py.Group), "MATLAB_sparse" in item.attrs
        if is_sparse:
            shape: tuple[int, ...] = int(item.attrs["MATLAB_sparse"]), self._member(item, "jc").size - 1
        elif item.attrs.get("MATLAB_empty", 0):
            shape = 0, 0
        else:
            shape = () if is_group else item.shape[::-1]

        if matlab_class in _NUMERIC_CLASSES and (is_sparse or not is_group):
            read = partial(self._sparse, name, item, shape) if is_sparse else partial(self._dense, name, item)
            return Variable(name, "logical" if matlab_class == "logical" else "numeric", shape, read=read)
        if matlab_class == "cell" and not is_group:
            cells = cache(partial(self._cells, name, item))
            return Variable(name, "cell", shape, members=cells if math.prod(shape) else tuple)
        if matlab_class == "struct" and is_group:
            return Variable(name, "struct", (), members=cache(partial(self.fields, f"{name}.", item)))
        if not matlab_class and "." not in name:  # only the fields of a struct array have none
            raise ValueError(f"{name} has no class")
        return Variable(
            name, "other", shape, "text" if matlab_class == "char" else matlab_class or "struct array"
        )

    def _dense(self, name: str, dataset: Any) -> Array:
        return as_floating(self._numbers(name, dataset).T)

    def _sparse(self, name: str, group: Any, shape: tuple[int, ...]) -> Matrix:
        pointers, rows, values = (
            self._allowance.hold(self._numbers(name, self._member(group, part)).ravel())
            if part in group
            else np.empty(0, int)  # a zero matrix has only its column pointers
            for part in ("jc", "ir", "data")
        )
        matrix = sparse_from_compressed(self._file, self._allowance, name, shape, pointers, rows, values)
        self._allowance.held -= pointers.nbytes + rows.nbytes + values.nbytes
        return matrix

    def _numbers(self, name: str, dataset: Any) -> Array:
        is_complex = dataset.dtype.names is not None
        if not is_complex and dataset.dtype.kind not in "biufc":
            raise ValueError(f"{name} does not hold numbers")
        needed = dataset.nbytes + working_bytes(dataset.shape, is_complex)  # as stored, and converted
        self._allowance.require(needed, f"{self._file.name}: reading {name}")
        stored = _stored(dataset)
        if not is_complex:
            return stored
        values = stored["real"].astype(np.result_type(floating_type(stored["real"].dtype), 1j))
        values.imag = stored["imag"]
        return values

    def _member(self, group: Any, name: str) -> Any:
        if not isinstance(group.get(name, getlink=True), self._h5py.HardLink):
            raise ValueError(f"{name} is missing, or links to data elsewhere")
        return group[name]


def _stored(dataset: Any) -> Array:
    """HDF5 would follow a link into any other file, and read what is missing as zeros."""
    if dataset.external or dataset.is_virtual:
        raise ValueError("an array links to data elsewhere")
    if dataset.chunks:
        is_whole = dataset.id.get_num_chunks() == np.ceil(np.divide(dataset.shape, dataset.chunks)).prod()
    else:
        is_whole = dataset.id.get_storage_size() >= dataset.nbytes
    if not is_whole:
        raise ValueError("part of an array is missing; if matfile() wrote it in parts, save it whole")
    return np.asarray(dataset[()])
