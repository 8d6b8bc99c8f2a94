"""MAT-files of version 7.3, which are HDF5 files.

The HDF5 library crashes or hangs on some damaged files, so h5py runs in a child process. It is
asked for one array at a time, after that array's size has been held against the memory limit.
"""

import importlib.util
import json
import math
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime.types import Array, Matrix
from .budget import Budget
from .input_file import InputFile
from .variables import BYTES_PER_MEMBER, Variable, in_double_precision, sparse_from_columns, working_bytes

_NUMERIC = {
    "double",
    "single",
    "logical",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
}
_ROOT = 0


@contextmanager
def open_matlab73(file: InputFile, budget: Budget) -> Iterator[list[Variable]]:
    if importlib.util.find_spec("h5py") is None:
        raise file.error(
            'a MATLAB v7.3 file needs the `hdf5` extra: run pip install ".[hdf5]" in a clone of '
            "sparse_gears, or save the file again with -v7"
        )
    if file.is_packed:
        raise file.error("a MATLAB v7.3 file cannot be read while it is packed; unpack it first")
    script = Path(__file__).with_name("hdf5_server.py")
    # Not multiprocessing, which a pool's workers may not use.
    child = subprocess.Popen(
        [sys.executable, "-P", script, file.path, str(budget.limit)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ
        | {"PYTHONPATH": os.pathsep.join(filter(None, map(str, sys.path))), "OPENBLAS_NUM_THREADS": "1"},
    )
    with suppress(BrokenPipeError), child:
        try:
            reader = _Reader(file, budget, child)
            yield [reader.variable(item["name"], item) for item in reader.ask("members", _ROOT)["members"]]
        finally:
            child.kill()


class _Reader:
    def __init__(self, file: InputFile, budget: Budget, child: Any) -> None:
        self._file, self._budget, self._child = file, budget, child

    def ask(self, action: str, number: int) -> dict[str, Any]:
        with suppress(OSError):  # a child that has died shows in its missing answer
            os.write(self._child.stdin.fileno(), json.dumps([action, number]).encode() + b"\n")
        line = self._child.stdout.readline()
        if not line.endswith(b"\n"):
            raise self._damaged("the HDF5 library crashed or hung on it")
        answer = json.loads(line)
        if "error" in answer:
            raise self._damaged(answer["error"])
        return answer

    def variable(self, name: str, item: dict[str, Any]) -> Variable:
        shape, matlab_class = tuple(item["shape"]), item["class"]
        if matlab_class in _NUMERIC and (item["is_sparse"] or not item["is_group"]):
            read = partial(self._sparse if item["is_sparse"] else self._dense, name, item)
            return Variable(name, "logical" if matlab_class == "logical" else "numeric", shape, read=read)
        members = cache(partial(self._members, name, item))
        if matlab_class == "cell" and not item["is_group"]:
            return Variable(name, "cell", shape, members=members if math.prod(shape) else tuple)
        if matlab_class == "struct" and item["is_group"]:
            return Variable(name, "struct", (), members=members)
        if not matlab_class and "." not in name:  # only the fields of a struct array have none
            raise self._damaged(f"{name} has no class")
        return Variable(
            name, "other", shape, {"char": "text"}.get(matlab_class, matlab_class or "struct array")
        )

    def _members(self, name: str, item: dict[str, Any]) -> list[Variable]:
        needed = BYTES_PER_MEMBER * math.prod(item["shape"])
        self._budget.require(needed, f"{self._file.name}: listing the members of {name}")
        return [
            self.variable(f"{name}.{member['name']}" if item["is_group"] else f"{name}{{{index}}}", member)
            for index, member in enumerate(self.ask("members", item["number"])["members"], 1)
        ]

    def _array(self, name: str, item: dict[str, Any]) -> Array:
        """MATLAB stores arrays transposed. The child holds a copy, or two of complex numbers."""
        needed = (2 + item["is_complex"]) * working_bytes(item["shape"], item["is_complex"])
        self._budget.require(needed, f"{self._file.name}: reading {name}")
        answer = self.ask("read", item["number"])
        values = np.empty(answer["shape"], answer["dtype"])
        if self._child.stdout.readinto(values.reshape(-1).view(np.uint8)) != values.nbytes:
            raise self._damaged("the HDF5 library crashed on it")
        return values.T

    def _dense(self, name: str, item: dict[str, Any]) -> Array:
        return in_double_precision(self._array(name, item))

    def _sparse(self, name: str, item: dict[str, Any]) -> Matrix:
        parts = {part["name"]: part for part in self.ask("members", item["number"])["members"]}
        # A zero matrix has only its column pointers.
        arrays = [
            self._budget.hold(self._array(name, parts[part]).ravel()) if part in parts else np.empty(0, int)
            for part in ("jc", "ir", "data")
        ]
        matrix = sparse_from_columns(self._file, self._budget, name, item["shape"], *arrays)
        self._budget.held -= sum(array.nbytes for array in arrays)
        return matrix

    def _damaged(self, cause: str) -> Exception:
        return self._file.error(f"the MATLAB v7.3 file is damaged or cut short: {cause}")
