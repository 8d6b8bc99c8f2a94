"""The container of results and checkpoints: versioned, in a .npz or .mat file, with nothing pickled.

`sparse_gears_format` holds the version, and `metadata` a JSON object as UTF-8 bytes. The plain fields
stand once more as variables of their own, for those who read the file without this package. In a .mat file
the power is the last axis, and no variable hides one of MATLAB's everyday functions or a usual coefficient.
"""

import json
import math
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse as sp

from ..runtime.errors import InputError
from ..runtime.memory import MemoryLimit, resolve_limit
from ..runtime.types import FilePath, Matrix
from .atomic import atomic_write, output_path
from .readers.allowance import Allowance
from .readers.input_file import ZIP_MAGIC, InputFile
from .readers.matlab5 import open_matlab5
from .readers.numpy_files import open_npz
from .readers.variables import Variable, check_compressed_indices

VERSIONS = {"result": 4, "checkpoint": 3}
_MATLAB_BYTES = 2**31 - 1024  # for each variable of a v5 file
_MATLAB_INDEX_BYTES = 4
_MATLAB_NAMES = {
    "size": "matrix_size",
    "rank": "max_rank",
    "seconds": "solve_seconds",
    "history": "step_history",
}
_CSR_PARTS = "data", "indices", "indptr"


class Record(NamedTuple):
    fields: dict[str, Any]
    """Whatever JSON can hold."""
    arrays: dict[str, Matrix]


def is_matlab_path(path: FilePath) -> bool:
    """Tell .mat from .npz, and refuse any other ending."""
    output_path(path)
    suffix = os.path.splitext(path)[1].lower()
    if suffix not in (".npz", ".mat"):
        raise InputError(f"cannot write {os.fspath(path)}: the name of a result must end in .npz or .mat")
    return suffix == ".mat"


def write_record(path: FilePath, kind: str, record: Record, *, matlab: bool = False) -> None:
    layouts = {name: (array.shape, array.dtype.kind == "c") for name, array in record.arrays.items()}
    metadata = json.dumps({"kind": kind, "fields": record.fields, "arrays": layouts}).encode()
    contents: dict[str, Any] = {
        "sparse_gears_format": VERSIONS[kind],
        "metadata": np.frombuffer(metadata, np.uint8),
    }
    for name, value in record.fields.items():
        if isinstance(value, str | bool):
            contents[name] = value
        elif _is_numeric(value):
            contents[name] = np.array(value, float) if matlab else value  # MATLAB's integers round results
    for name, array in record.arrays.items():
        if matlab:
            _require_matlab_size(path, name, array)
            contents[name] = np.moveaxis(array, 0, -1) if array.ndim == 3 else array
        elif sp.issparse(array):
            contents |= {f"{name}_{part}": getattr(array, part) for part in _CSR_PARTS}
        else:
            contents[name] = array
    with atomic_write(path) as file:
        if matlab:
            scipy.io.savemat(file, {_matlab_name(name): value for name, value in contents.items()})
        else:
            np.savez(file, **contents)


def _require_matlab_size(path: FilePath, name: str, array: Matrix) -> None:
    size = array.nnz * (array.dtype.itemsize + _MATLAB_INDEX_BYTES) if sp.issparse(array) else array.nbytes
    if size > _MATLAB_BYTES:
        raise InputError(f"cannot write {os.fspath(path)}: {name} exceeds the 2 GB of a .mat file; use .npz")


def _is_numeric(value: Any) -> bool:
    numbers = value if isinstance(value, list) else [value]
    return bool(numbers) and all(isinstance(number, bool | int | float) for number in numbers)


def _matlab_name(name: str) -> str:
    """A plain `load` would let these hide functions, or the user's own stiffness matrices K0 and K1."""
    return re.sub(r"^[KP](\d+)$", r"base\1", _MATLAB_NAMES.get(name, name))


@contextmanager
def read_record(path: FilePath, kind: str, memory_limit: MemoryLimit = None) -> Iterator[Record]:
    """The record, inside a block in which a missing or ill-formed part is reported as damage."""
    output_path(path)
    file, allowance = InputFile(path), Allowance(resolve_limit(memory_limit))
    is_zip = file.head.startswith(ZIP_MAGIC)
    is_matlab = not is_zip and file.head[126:128] in (b"IM", b"MI")
    not_ours = file.error(f"it is not a {kind} that sparse_gears saved")
    if not (is_matlab or is_zip):
        raise not_ours
    try:
        with (open_matlab5 if is_matlab else open_npz)(file, allowance) as listed:
            variables = {variable.name: variable for variable in listed}
            if not {"sparse_gears_format", "metadata"} <= variables.keys():
                raise not_ours
            version = variables["sparse_gears_format"].read().item()
            if version > VERSIONS[kind]:
                raise file.error(f"its format version {version:g} is newer than this release reads; upgrade")
            metadata = json.loads(variables["metadata"].read().astype(np.uint8).tobytes())
            if metadata["kind"] != kind:
                raise file.error(f"it is a {metadata['kind']}, not a {kind}")
            if is_matlab and version > 1:
                for name in *metadata["fields"], *metadata["arrays"]:
                    if _matlab_name(name) in variables:
                        variables[name] = variables[_matlab_name(name)]
            _check_plain_variables(variables, metadata["fields"])
            arrays = {}
            for name, (shape, is_complex) in metadata["arrays"].items():
                if name in variables:
                    array = _read_array(variables[name], shape, is_complex, is_matlab)
                else:
                    array = _read_csr(file, variables, name, shape)
                if not np.isfinite(array.data if sp.issparse(array) else array).all():
                    raise ValueError("it holds NaN or infinity")
                arrays[name] = allowance.hold(array)
        yield Record(metadata["fields"], arrays)
    except InputError:
        raise
    except (LookupError, ValueError, TypeError, AttributeError) as error:
        raise file.error(f"the {kind} is damaged ({type(error).__name__}: {error})") from None


def _check_plain_variables(variables: Mapping[str, Variable], fields: dict[str, Any]) -> None:
    """Other programs read a field from its variable, so that must agree with the metadata."""
    for name, value in fields.items():
        if name in variables and _is_numeric(value):
            shown = np.ravel(variables[name].read())
            if shown.size and not np.array_equal(shown, np.ravel(value)):
                raise ValueError(f"its variable {name} is {shown.squeeze()}, and was saved as {value}")


def _read_array(variable: Variable, shape: list[int], is_complex: bool, is_matlab: bool) -> Matrix:
    """In the shape and field that it was saved with. A .mat file does not keep those of every array."""
    array = variable.read() if math.prod(shape) else np.zeros(shape)
    if is_complex:
        array = array.astype(complex, copy=False)
    if is_matlab and len(shape) == 3:
        array = np.moveaxis(array.reshape(*shape[1:], shape[0]), -1, 0)
    return (array if sp.issparse(array) else np.ascontiguousarray(array)).reshape(shape)


def _read_csr(file: InputFile, variables: Mapping[str, Variable], name: str, shape: list[int]) -> Matrix:
    data, indices, indptr = (variables[f"{name}_{part}"].read() for part in _CSR_PARTS)
    indices, indptr = indices.astype(np.int64), indptr.astype(np.int64)
    check_compressed_indices(file, name, indptr, indices, shape[1])
    return sp.csr_array((data, indices, indptr), shape=tuple(shape))
