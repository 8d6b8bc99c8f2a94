"""An earlier release of the package as a baseline, taken from this clone's history."""

import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

RELEASE = "880f061"
"""The last release without Newton's method or the subspace start."""

_CLONE = Path(__file__).parents[1]
_SCRIPT = """
import pathlib, pickle, sys, time, warnings
import sparse_gears as sg
warnings.simplefilter("ignore", sg.ConvergenceWarning)
with open(sys.argv[1], "rb") as file:
    calls, warm_up, is_cold = pickle.load(file)
answers, status = [], pathlib.Path("/proc/self/status")
if warm_up:
    getattr(sg, warm_up[0])(*warm_up[1], **warm_up[2])
for name, arguments, keywords in calls:
    if not (warm_up or is_cold):
        getattr(sg, name)(*arguments, **{**keywords, "max_iter": 12, "n_starts": 1})
    began = time.perf_counter()
    answer = getattr(sg, name)(*arguments, **keywords)
    seconds = time.perf_counter() - began
    steps = [(step.seconds, step.distance) for step in getattr(answer, "history", ())]
    peak = int(status.read_text().split("VmHWM:")[1].split()[0]) / 976.5625 if status.exists() else 0.0
    fields = {"distance": answer} if isinstance(answer, float) else answer.to_dict()
    answers.append({"seconds": seconds, **fields, "steps": steps, "peak_mb": peak})
with open(sys.argv[1], "wb") as file:
    pickle.dump(answers, file)
"""

Call = tuple[str, tuple[Any, ...], dict[str, Any]]
"""The name of a public function that returns a result or a bound, its arguments and its keywords."""


@dataclass(frozen=True)
class Release:
    folder: Path

    def solve(self, *calls: Call, warm_up: Call | None = None, cold: bool = False) -> list[dict[str, Any]]:
        """`Result.to_dict()` for each call, made in one new process, after `warm_up` or a few steps.

        With `cold` nothing goes before them, and Numba's cache is empty.
        """
        with tempfile.TemporaryDirectory() as scratch:
            exchange = Path(scratch, "calls")
            exchange.write_bytes(pickle.dumps((calls, warm_up, cold)))
            environment = os.environ | {"PYTHONPATH": str(self.folder)}
            environment |= {"NUMBA_CACHE_DIR": scratch} if cold else {}
            subprocess.run(
                [sys.executable, "-c", _SCRIPT, exchange], env=environment, cwd=scratch, check=True
            )
            return pickle.loads(exchange.read_bytes())


def today() -> Release:
    return Release(_CLONE)


@contextmanager
def release(quick: bool, commit: str = RELEASE) -> Iterator[Release]:
    """A quick study measures nothing, and must run without the history, so today's code stands in."""
    if quick:
        yield today()
        return
    command = ["git", "archive", commit, "sparse_gears"]
    archive = subprocess.run(command, cwd=_CLONE, check=True, capture_output=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield Release(Path(folder))
