"""What surrounds a solve on any route: the callback, the progress bar, checkpoints and signals."""

import math
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from ..coefficients.protocol import Coefficients
from ..files.checkpoint import Checkpoint
from ..files.records import Record
from ..solvers.monitor import CutOff, Monitor, Step
from .options import Options


class _Terminated(KeyboardInterrupt):
    pass


@dataclass
class Supervisor:
    K: Coefficients
    rank: int
    options: Options
    began: float

    def __post_init__(self) -> None:
        limit = math.inf if self.options.time_limit is None else self.options.time_limit
        self.monitor = Monitor(self.K.norm, self.K.symmetric_norm, self.began, limit)
        self.cut_off = ""
        """Why the solve was ended from outside, if it was."""
        self.failure: BaseException | None = None
        """What to raise if that left no answer."""
        self._checkpoint: Checkpoint | None = None

    def resume(self, route: str, decode: Callable[[Record], Any]) -> Any:
        """The state in the checkpoint, or None."""
        if self.options.checkpoint is None:
            return None
        field = "complex" if self.options.dtype(self.K).kind == "c" else "real"
        request = {"rank": self.rank, "field": field, "route": route}
        self._checkpoint = Checkpoint(
            self.options.checkpoint, self.options.checkpoint_interval, self.K, request
        )
        return self._checkpoint.read(decode)

    @contextmanager
    def watching(self, encode: Callable[[], Record | None]) -> Iterator[None]:
        """Run the block under observation. What ends it from outside sets `cut_off`, and is not raised."""
        observers = self.monitor.observers
        try:
            with ExitStack() as stack:
                if self._checkpoint:
                    stack.enter_context(_terminating_gently())
                    observers.append(stack.enter_context(self._checkpoint.keeping(encode)))
                if self.options.progress:
                    observers.append(stack.enter_context(_progress_bar()))
                if self.options.callback:
                    observers.append(self.options.callback)
                yield
        except CutOff as reason:
            self.cut_off = str(reason)
        except KeyboardInterrupt as interrupt:
            self.cut_off, self.failure = INTERRUPTED, interrupt
        except (MemoryError, ConnectionError) as error:
            self.cut_off, self.failure = f"ended by {type(error).__name__}: {error}", error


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
