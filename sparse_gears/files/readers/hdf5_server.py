"""The child process that reads a MATLAB v7.3 file. It is run as a script and imports no sibling.

A request is a line of JSON, `[action, number]`. The answer is a line of JSON, followed for "read"
by the dataset's bytes. An object is known by the number that it got when it was described.
"""

import faulthandler
import json
import math
import sys
from typing import Any

import h5py
import numpy as np

_PATIENCE_SECONDS = 15
_SLOWEST_BYTES_PER_SECOND = 1e6
_SLOWEST_MEMBERS_PER_SECOND = 100
_LIBRARY_BYTES = 1 << 29


class Server:
    def __init__(self, path: str) -> None:
        self.objects: list[Any] = [h5py.File(path, "r", locking=False)]

    def members(self, number: int) -> list[dict[str, Any]]:
        parent = self.objects[number]
        if isinstance(parent, h5py.Group):
            _give_up_after(len(parent) / _SLOWEST_MEMBERS_PER_SECOND)
            names = [name for name in parent if not name.startswith("#")]
            if not all(isinstance(parent.get(name, getlink=True), h5py.HardLink) for name in names):
                raise ValueError("it links to data elsewhere")
            return [self._describe(name, parent[name]) for name in names]
        references = self.read(number).ravel()
        _give_up_after(len(references) / _SLOWEST_MEMBERS_PER_SECOND)
        return [self._describe("", self.objects[0][reference]) for reference in references]

    def read(self, number: int) -> np.ndarray:
        dataset = self.objects[number]
        if dataset.external or dataset.is_virtual:
            raise ValueError("it links to data elsewhere")
        # HDF5 reads what is missing as zeros.
        if dataset.chunks:
            expected = math.prod(
                -(-n // chunk) for n, chunk in zip(dataset.shape, dataset.chunks, strict=True)
            )
            is_whole = dataset.id.get_num_chunks() == expected
        else:
            is_whole = dataset.id.get_storage_size() >= dataset.nbytes
        if not is_whole:
            raise ValueError("part of an array is missing; if matfile() wrote it in parts, save it whole")
        _give_up_after(dataset.nbytes / _SLOWEST_BYTES_PER_SECOND)
        values = np.asarray(dataset[()])
        if values.dtype.names is None:
            return values
        joined = values["real"].astype(np.complex128)
        joined.imag = values["imag"]
        return joined

    def _describe(self, name: str, item: Any) -> dict[str, Any]:
        self.objects.append(item)
        matlab_class = item.attrs.get("MATLAB_class", b"")
        description = {
            "number": len(self.objects) - 1,
            "name": name,
            "class": matlab_class.decode() if isinstance(matlab_class, bytes) else str(matlab_class),
            "is_group": isinstance(item, h5py.Group),
            "is_sparse": "MATLAB_sparse" in item.attrs,
            "is_complex": False,
            "shape": [],
        }
        if description["is_sparse"]:
            description["shape"] = [int(item.attrs["MATLAB_sparse"]), item["jc"].size - 1]
        elif item.attrs.get("MATLAB_empty", 0):
            description["shape"] = [0, 0]
        elif not description["is_group"]:
            description |= {"shape": item.shape[::-1], "is_complex": item.dtype.names is not None}
        return description


def _give_up_after(seconds: float) -> None:
    """HDF5 loops for ever on some damaged files; this watchdog needs no cooperation from it."""
    faulthandler.dump_traceback_later(min(_PATIENCE_SECONDS + seconds, 1e6), exit=True)


def _limit_memory(limit: int) -> None:
    if sys.platform == "linux":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
        wanted = limit + _LIBRARY_BYTES
        resource.setrlimit(resource.RLIMIT_DATA, (wanted if soft < 0 else min(soft, wanted), hard))


def serve(path: str, memory_limit: int) -> None:
    _limit_memory(memory_limit)
    server, output = None, sys.stdout.buffer
    for request in sys.stdin:
        action, number = json.loads(request)
        _give_up_after(0)
        answer: dict[str, Any]
        values = np.empty(0)
        try:
            server = server or Server(path)
            if action == "members":
                answer = {"members": server.members(number)}
            elif (values := server.read(number)).dtype.kind in "biufc":
                answer = {"dtype": values.dtype.str, "shape": values.shape}
            else:
                raise ValueError("an array does not hold numbers")
        except Exception as error:  # h5py raises a dozen kinds on damaged files
            answer, values = {"error": str(error) or type(error).__name__}, np.empty(0)
        faulthandler.cancel_dump_traceback_later()
        output.write(json.dumps(answer).encode() + b"\n")
        output.write(values.ravel().view(np.uint8).data)
        output.flush()


if __name__ == "__main__":
    serve(sys.argv[1], int(sys.argv[2]))
