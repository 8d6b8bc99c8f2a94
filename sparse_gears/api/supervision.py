"""What surrounds a solve on any route: the callback, the progress bar, checkpoints and signals."""

import math
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from numpy.linalg import LinAlgError

from ..files.checkpoint import Checkpoint
from ..runtime.types import FilePath
from ..solvers.monitor import CutOff, Monitor, Step
from ..solvers.question import Question
from ..solvers.route import Outcome, Route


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

    def run(self, route: Route) -> Outcome:
        """Run the route under observation. What ends it from outside is raised only if it left no answer."""
        limit = self._oversight.time_limit
        monitor = self._monitor(math.inf if limit is None else limit)
        failure: BaseException = KeyboardInterrupt()
        try:
            with self._observers(route) as monitor.observers:
                route.run(monitor)
        except CutOff as reason:
            self.cut_off = str(reason)
        except KeyboardInterrupt as interrupt:
            self.cut_off, failure = INTERRUPTED, interrupt
        except (MemoryError, ConnectionError, LinAlgError) as error:
            self.cut_off, failure = f"ended by {type(error).__name__}: {error}", error
        if (outcome := route.outcome(self.cut_off)) is None:
            raise failure
        return outcome

    def run_unseen(self, route: Route) -> Outcome | None:
        """For a cheap rival, which no observer sees and no limit ends."""
        route.run(self._monitor(math.inf))
        return route.outcome("")

    def _monitor(self, time_limit: float) -> Monitor:
        return Monitor(self._question.norm, self._question.symmetric_norm, self._began, time_limit)

    @contextmanager
    def _observers(self, route: Route) -> Iterator[list[Callable[[Step], Any]]]:
        question, oversight = self._question, self._oversight
        observers: list[Callable[[Step], Any]] = []
        with ExitStack() as stack:
            if oversight.checkpoint is not None:
                field = "complex" if question.dtype.kind == "c" else "real"
                request = {"rank": question.rank, "field": field, "route": route.name}
                checkpoint = Checkpoint(
                    oversight.checkpoint, oversight.checkpoint_interval, question.K, request
                )
                checkpoint.read(route.restore)
                stack.enter_context(_terminating_gently())
                observers.append(stack.enter_context(checkpoint.keeping(route.state)))
            if oversight.progress:
                observers.append(stack.enter_context(_progress_bar()))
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
def _progress_bar() -> Iterator[Callable[[Step], None]]:
    from tqdm import tqdm

    least = math.inf
    with tqdm(bar_format="{elapsed}  {n} steps{postfix}", leave=False) as bar:

        def show(step: Step) -> None:
            nonlocal least
            least = min(least, step.skew_distance)
            bar.set_postfix_str(f"skew distance {least:.8g} (run {step.run + 1}, {step.kind})", refresh=False)
            bar.update()

        yield show
