"""What surrounds a solve on any route: the callback, the progress bar, checkpoints and signals."""

import math
import signal
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from ..core.monitor import Monitor, Step
from ..core.problem import Problem
from ..core.route import Route
from ..io.checkpoint import Checkpoint, route_in
from ..linalg.tall import frobenius_norm
from ..runtime.types import FilePath

_REFRESH_SECONDS = 1.0  # so that the progress line shows life during a long step


class _Terminated(KeyboardInterrupt):
    pass


@dataclass(frozen=True)
class Oversight:
    """The keywords of `nearest` that watch a solve or end it, whatever its route."""

    time_limit: float | None
    callback: Callable[[Step], Any] | None
    progress: bool
    checkpoint: FilePath | None
    checkpoint_interval: float


class Supervisor:
    def __init__(self, problem: Problem, oversight: Oversight, began: float) -> None:
        self._problem, self._oversight, self._began = problem, oversight, began
        self.time_limit = math.inf if oversight.time_limit is None else oversight.time_limit
        self._has_resumed = False

    def resumed_route(self) -> str | None:
        """The route that wrote the checkpoint, if there is one."""
        return None if self._oversight.checkpoint is None else route_in(self._oversight.checkpoint)

    def monitor(self) -> Monitor:
        """With the solve's clock, and without observers."""
        return Monitor(self._problem.norm, self._problem.symmetric_norm, self._began, self.time_limit)

    @contextmanager
    def watching(self, route: Route, monitor: Monitor, to_beat: float) -> Iterator[None]:
        """Give the monitor its observers.

        The first route resumes from the checkpoint. A later one takes the file over once it has passed the
        misfit `to_beat`, so that the file never loses a better answer.
        """
        problem, oversight, observers = self._problem, self._oversight, monitor.observers
        leads = to_beat == math.inf

        def note_lead(step: Step) -> None:
            nonlocal leads
            leads |= step.skew_distance < problem.norm * math.sqrt(to_beat)

        with ExitStack() as stack:
            if oversight.checkpoint is not None:
                request = {
                    "structure": _structure_in_full(problem),
                    "size": problem.size,
                    "rank": problem.rank,
                    "field": "complex" if problem.dtype.kind == "c" else "real",
                    "weighting": None if problem.weights is None else problem.free_weights.tolist(),
                    "route": route.name,
                }
                checkpoint = Checkpoint(
                    oversight.checkpoint, oversight.checkpoint_interval, problem.K, request
                )
                if not self._has_resumed:
                    checkpoint.read(route.restore)
                    self._has_resumed = True
                stack.enter_context(_terminating_gently())
                keeping = checkpoint.keeping(lambda: route.state() if leads else None)
                observers += note_lead, stack.enter_context(keeping)
            if oversight.progress:
                label = "skew distance" if problem.structure == "skew" else "distance"
                observers.append(stack.enter_context(_progress_bar(label)))
            if oversight.callback:
                observers.append(oversight.callback)
            yield


def _structure_in_full(problem: Problem) -> str:
    if not (changes := problem.changes):
        return problem.structure
    digest = zlib.crc32(changes.entries.places(problem.size).tobytes())
    size = frobenius_norm(changes.entries.values)
    return f"{problem.structure} with {changes.kind} changes ({digest:08x}, of norm {size:.6g})"


@contextmanager
def _terminating_gently() -> Iterator[None]:
    """Let SIGTERM unwind the block before it ends the process. A program's own handler is left alone."""
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL
    ):
        yield
        return

    def unwind(*_: Any) -> None:
        raise _Terminated

    signal.signal(signal.SIGTERM, unwind)
    try:
        yield
    except _Terminated:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTERM)
        raise
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextmanager
def _progress_bar(label: str) -> Iterator[Callable[[Step], None]]:
    from tqdm import tqdm

    least = math.inf
    with tqdm(bar_format="{elapsed}  {n} steps{postfix}", leave=False) as bar:

        def show(step: Step) -> None:
            nonlocal least
            least = min(least, step.skew_distance)
            bar.set_postfix_str(f"{label} {least:.8g} (run {step.run + 1}, {step.kind})", refresh=False)
            bar.update()

        def keep_time() -> None:
            while not has_ended.wait(_REFRESH_SECONDS):
                bar.refresh()

        has_ended = threading.Event()
        clock = threading.Thread(target=keep_time, daemon=True)
        clock.start()
        try:
            yield show
        finally:
            has_ended.set()
            clock.join()
