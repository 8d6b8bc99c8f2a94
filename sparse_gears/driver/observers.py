"""What watches a solve, whatever its method: the callback, the progress line and the signal to terminate."""

import math
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from ..core.budget import Budget, Observer, Stop
from ..core.problem import Problem
from ..core.step import Step

_REFRESH_SECONDS = 1.0  # so that the progress line shows life during a long step


@contextmanager
def observed(
    budget: Budget, problem: Problem, callback: Callable[[Step], Any] | None, progress: bool
) -> Iterator[Budget]:
    """The budget with those observers. An exception of the callback is raised when the block ends."""
    observers: list[Observer] = []
    with ExitStack() as stack:
        if progress:
            label = "skew distance" if problem.structure == "skew" else "distance"
            observers.append(stack.enter_context(_progress_line(label)))
        if callback:
            observers.append(lambda step, _: callback(step))
        yield replace(budget, observers=tuple(observers), norms=(problem.norm, problem.symmetric_norm))
    if budget.stop is Stop.CALLBACK and budget.error:
        raise budget.error


@contextmanager
def terminating_afterwards() -> Iterator[None]:
    """SIGTERM acts as Ctrl-C within the block, and ends the process after it.

    A program's own handler is left alone.
    """
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    was_received = False

    def interrupt(*_: Any) -> None:
        nonlocal was_received
        was_received = True
        raise KeyboardInterrupt

    signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if was_received:
            signal.raise_signal(signal.SIGTERM)


@contextmanager
def _progress_line(label: str) -> Iterator[Observer]:
    from tqdm import tqdm

    least = math.inf
    with tqdm(bar_format="{elapsed}  {n} steps{postfix}", leave=False) as line:

        def show(step: Step, _: Any) -> None:
            nonlocal least
            least = min(least, step.skew_distance)
            line.set_postfix_str(f"{label} {least:.8g} (run {step.run + 1}, {step.kind})", refresh=False)
            line.update()

        def keep_time() -> None:
            while not has_ended.wait(_REFRESH_SECONDS):
                line.refresh()

        has_ended = threading.Event()
        clock = threading.Thread(target=keep_time, daemon=True)
        clock.start()
        try:
            yield show
        finally:
            has_ended.set()
            clock.join()
