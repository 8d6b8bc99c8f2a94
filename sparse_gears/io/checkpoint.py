"""Checkpoints: the state of each method that a solve has run, and what ties them to the problem."""

import math
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.budget import Budget
from ..core.problem import Problem
from ..core.state import State
from ..core.step import Step, history_from
from ..linalg.tall import frobenius_norm
from ..polynomials.sketch import sketch, sketches_agree
from ..runtime.errors import InputError, warn
from ..runtime.types import FilePath
from .atomic import WriteError, check_writable, output_path
from .records import Record, read_record, write_record

_VERSION_1 = {"structure": "skew", "weighting": None}  # what that format leaves unsaid
_AGREEMENT = 1e-10  # of norms and weights, which back ends round differently


class Checkpoint:
    """Reads the file if there is one. Without a path, it holds and writes nothing."""

    def __init__(self, path: FilePath | None, interval: float, problem: Problem) -> None:
        self._path, self._interval = path, interval
        self._states: dict[str, State] = {}
        self._untaken: set[str] = set()
        self.seconds = 0.0
        """How long the earlier calls have taken."""
        if path is None:
            return
        check_writable(path)
        self._identity, self._sketch = _identity(problem), sketch(problem.K)
        # Unless only the skew part is held, every version of the format has the norm of [[0, P], [−Pᵀ, 0]].
        K = problem.K
        self._norms = [K.norm if K.structure == "skew" else math.sqrt(2) * K.norm, K.symmetric_norm]
        if output_path(path).exists():
            self._read(path)

    @property
    def methods(self) -> set[str]:
        """The names of those whose saved state has not been taken yet."""
        return set(self._untaken)

    def take(self, method: str) -> State | None:
        """The method's state from the file, but only once."""
        if method not in self._untaken:
            return None
        self._untaken.remove(method)
        return self._states[method]

    @contextmanager
    def recording(self, method: str, budget: Budget) -> Iterator[Budget]:
        """The budget with an observer that writes at intervals. Leaving, for any reason, writes once more."""
        if self._path is None:
            yield budget
            return
        latest: Callable[[], State] | None = None
        written_at = budget.clock()

        def write_if_due(_: Step, state: Callable[[], State]) -> None:
            nonlocal latest, written_at
            latest = state
            if budget.clock() - written_at >= self._interval:
                self._write(method, state())
                written_at = budget.clock()

        try:
            yield replace(budget, observers=(write_if_due, *budget.observers), earlier_seconds=self.seconds)
        finally:
            if latest:
                self._write(method, latest())

    def refusal(self, cause: str) -> InputError:
        assert self._path is not None
        return InputError(
            f"checkpoint {os.fspath(self._path)} is from another solve: {cause}; use a new path"
        )

    def _read(self, path: FilePath) -> None:
        with read_record(path, "checkpoint") as (fields, arrays):
            fields = _VERSION_1 | fields
            for name, value in self._identity.items():
                if not _agree(fields[name], value):
                    raise self.refusal(f"its {name} is {fields[name]}, not {value}")
            norm_error = np.abs(np.subtract(fields["norms"], self._norms)).max()
            if norm_error > _AGREEMENT * sum(self._norms) or not sketches_agree(
                arrays["sketch"], self._sketch
            ):
                raise self.refusal("it was made for another input")
            if "route" in fields:  # Versions 1 and 2 hold one method, and no prefixes.
                self._states[fields["route"]] = State(fields, arrays, os.fspath(path))
            for method, own_fields in fields.get("methods", {}).items():
                prefix = f"{method}_"
                own = {
                    name.removeprefix(prefix): array
                    for name, array in arrays.items()
                    if name.startswith(prefix)
                }
                self._states[method] = State(own_fields, own, os.fspath(path))
            histories = [history_from(array) for name, array in arrays.items() if "history" in name]
            self.seconds = max((step.seconds for history in histories for step in history), default=0.0)
        self._untaken = set(self._states)

    def _write(self, method: str, state: State) -> None:
        assert self._path is not None
        self._states[method] = state
        methods, arrays = {}, {"sketch": self._sketch}
        for name, held in self._states.items():
            methods[name] = held.fields
            arrays |= {f"{name}_{key}": array for key, array in held.arrays.items()}
        fields = {**self._identity, "norms": self._norms, "methods": methods}
        try:
            write_record(self._path, "checkpoint", Record(fields, arrays))
        except WriteError as error:  # The solve is worth more than its checkpoint.
            warn(f"{error}; an earlier checkpoint there is unchanged")


def _identity(problem: Problem) -> dict[str, Any]:
    """What must agree, beside the input, for a solve to resume."""
    structure = problem.structure
    if changes := problem.changes:
        digest = zlib.crc32(changes.entries.places(problem.size).tobytes())
        norm = frobenius_norm(changes.entries.values)
        structure += f" with {changes.kind} changes ({digest:08x}, of norm {norm:.6g})"
    return {
        "structure": structure,
        "size": problem.size if problem.shape[1] == problem.size else list(problem.shape),
        "degree": problem.degree,
        "rank": problem.rank,
        "field": "complex" if problem.dtype.kind == "c" else "real",
        "weighting": None if problem.weights is None else problem.free_weights.tolist(),
    }


def _agree(stored: Any, value: Any) -> bool:
    if isinstance(stored, list) and isinstance(value, list):
        return len(stored) == len(value) and np.allclose(stored, value, rtol=_AGREEMENT, atol=0)
    return bool(stored == value)
