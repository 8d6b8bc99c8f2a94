"""Checkpoints: the state of a solve, and what ties it to its input."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..core.route import State
from ..polynomials.protocol import Coefficients
from ..runtime.errors import InputError, warn
from ..runtime.types import FilePath
from .atomic import WriteError, check_writable, output_path, remove_drafts
from .records import Record, read_record, write_record

_VERSION_1 = {"structure": "skew", "weighting": None}  # what that format leaves unsaid


def route_in(path: FilePath) -> str | None:
    """The route that wrote the checkpoint, or None if there is no file yet."""
    if not output_path(path).exists():
        return None
    with read_record(path, "checkpoint") as record:
        return str(record.fields["route"])


class Checkpoint:
    def __init__(self, path: FilePath, interval: float, K: Coefficients, request: dict[str, Any]) -> None:
        """`request` is what else must agree for a solve to resume: the question and the route."""
        check_writable(path)
        self._path, self._interval = path, interval
        self._identity = {**request, "degree": K.degree}
        self._norms, self._sketch = [K.norm, K.symmetric_norm], _sketch(K)
        self._written = time.monotonic()

    def read(self, restore: Callable[[State], None]) -> None:
        """Hand the state to `restore`, unless there is no file yet."""
        if not output_path(self._path).exists():
            return
        with read_record(self._path, "checkpoint") as record:
            for name, value in self._identity.items():
                if not _agree(stored := (_VERSION_1 | record.fields)[name], value):
                    raise self._refusal(f"its {name} is {stored}, not {value}")
            # Back ends round differently, so a hash would not do.
            same_norms = np.allclose(
                record.fields["norms"], self._norms, rtol=0, atol=1e-11 * sum(self._norms)
            )
            if not (same_norms and np.allclose(record.arrays["sketch"], self._sketch, rtol=0, atol=1e-10)):
                raise self._refusal("it was made for another input")
            restore(State(*record))

    @contextmanager
    def keeping(self, encode: Callable[[], State | None]) -> Iterator[Callable[[Any], None]]:
        """An observer that writes at intervals. The state is written once more on leaving, for any reason."""

        def write_if_due(_: Any) -> None:
            if time.monotonic() - self._written >= self._interval:
                self._write(encode())

        remove_drafts(self._path)
        try:
            yield write_if_due
        finally:
            self._write(encode())

    def _write(self, state: State | None) -> None:
        if state is None:
            return
        fields = {**self._identity, "norms": self._norms, **state.fields}
        try:
            write_record(self._path, "checkpoint", Record(fields, {"sketch": self._sketch, **state.arrays}))
        except WriteError as error:  # the solve is worth more than its checkpoint
            warn(f"{error}; an earlier checkpoint there is unchanged")
        self._written = time.monotonic()

    def _refusal(self, cause: str) -> InputError:
        return InputError(
            f"checkpoint {os.fspath(self._path)} is from another solve: {cause}; use a new path"
        )


def _agree(stored: Any, value: Any) -> bool:
    if isinstance(stored, list) and isinstance(value, list):  # relative weights are rounded as the norms are
        return len(stored) == len(value) and np.allclose(stored, value, rtol=1e-10, atol=0)
    return bool(stored == value)


def _sketch(K: Coefficients) -> np.ndarray:
    """xᵀKₖy/‖K‖ for fixed random x and y, each about 1 in size. RandomState is the same in every NumPy."""
    stream = np.random.RandomState(0)
    right, left = (stream.standard_normal((K.size, 2)) for _ in range(2))
    return left.T @ K.multiply(right)
