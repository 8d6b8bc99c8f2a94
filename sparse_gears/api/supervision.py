"""What surrounds a solve on any route: the callback, the progress bar, checkpoints and signals."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from numpy.linalg import LinAlgError

from ..files.checkpoint import Checkpoint, route_in
from ..runtime.types import FilePath
from ..solvers.monitor import CutOff, Monitor, Step
from ..solvers.question import Question
from ..solvers.route import Outcome, Route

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
    def __init__(self, question: Question, oversight: Oversight, began: float) -> None:
        self._question, self._oversight, self._began = question, oversight, began
        self.cut_off = ""
        """Why the solve was ended from outside, if it was."""
        self.failure: BaseException | None = None
        """What to raise if that left no answer."""
        self._has_resumed = False

    @property
    def time_limit(self) -> float:
        return math.inf if self._oversight.time_limit is None else self._oversight.time_limit

    @property
    def seconds_left(self) -> float:
        return self._began + self.time_limit - time.perf_counter()

    def resumed_route(self) -> str | None:
        """The route that wrote the checkpoint, if there is one."""
        return None if self._oversight.checkpoint is None else route_in(self._oversight.checkpoint)

    def run(self, route: Route, may_checkpoint: bool = True) -> Outcome | None:
        """Run the route under observation. What ends it from outside sets `cut_off`, and is not raised.

        The first route resumes from the checkpoint, and a later one takes the file over.
        """
        monitor = self._monitor()
        with self.noting_the_end(), self._observers(route, may_checkpoint) as monitor.observers:
            route.run(monitor)
        return route.outcome(self.cut_off)

    def run_unseen(self, route: Route) -> Outcome | None:
        """For a cheap rival, which no observer sees. A time limit or a failure ends it, but not the solve."""
        with self.noting_the_end(), suppress(CutOff, MemoryError, LinAlgError):
            route.run(self._monitor())
        return route.outcome(self.cut_off)

    @contextmanager
    def noting_the_end(self) -> Iterator[None]:
        """What ends the block from outside sets `cut_off`."""
        try:
            yield
        except CutOff as reason:
            self.cut_off = str(reason)
        except KeyboardInterrupt as interrupt:
            self.cut_off, self.failure = INTERRUPTED, interrupt
        except (MemoryError, ConnectionError, LinAlgError) as error:
            self.cut_off, self.failure = f"ended by {type(error).__name__}: {error}", error

    def _monitor(self) -> Monitor:
        return Monitor(self._question.norm, self._question.symmetric_norm, self._began, self.time_limit)

    @contextmanager
    def _observers(self, route: Route, may_checkpoint: bool) -> Iterator[list[Callable[[Step], Any]]]:
        question, oversight = self._question, self._oversight
        observers: list[Callable[[Step], Any]] = []
        with ExitStack() as stack:
            if oversight.checkpoint is not None and may_checkpoint:
                request = {
                    "structure": question.structure,
                    "size": question.size,
                    "rank": question.rank,
                    "field": "complex" if question.dtype.kind == "c" else "real",
                    "weighting": None if question.weights is None else question.free_weights.tolist(),
                    "route": route.name,
                }
                checkpoint = Checkpoint(
                    oversight.checkpoint, oversight.checkpoint_interval, question.K, request
                )
                if not self._has_resumed:
                    checkpoint.read(route.restore)
                    self._has_resumed = True
                stack.enter_context(_terminating_gently())
                observers.append(stack.enter_context(checkpoint.keeping(route.state)))
            if oversight.progress:
                label = "skew distance" if question.structure == "skew" else "distance"
                observers.append(stack.enter_context(_progress_bar(label)))
            if oversight.callback:
                observers.append(oversight.callback)
            yield observers


INTERRUPTED = "interrupted by Ctrl-C or a signal"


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
