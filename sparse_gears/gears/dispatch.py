"""Where racing runs take their steps: in turn, on threads that share a cluster, or on its workers."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ..core.budget import Budget, CutOff, Stop, stopwatch
from ..core.monitor import Monitor
from ..runtime.threads import blas_threads, use_threads
from .run import Run


@dataclass
class InTurn:
    width: int = 1
    """How many starts to race at once."""

    def advance(self, runs: list[Run], monitor: Monitor) -> None:
        for run in runs:
            run.advance(monitor)


@dataclass
class OnThreads(InTurn):
    """For a K whose products are made elsewhere: one run works on its factors while another waits."""

    def advance(self, runs: list[Run], monitor: Monitor) -> None:
        if len(runs) == 1:
            return super().advance(runs, monitor)

        def advance(run: Run) -> None:
            with blas_threads(1):  # some BLAS libraries keep their limit for each thread
                run.advance(monitor)

        with ThreadPoolExecutor(self.width) as pool:
            try:
                list(pool.map(advance, runs))
            except BaseException:
                monitor.stop(Stop.INTERRUPT)
                raise


@dataclass
class OnWorkers(InTurn):
    """For a K that is small enough to travel with each run. Observers see the steps after each leg."""

    client: Any = None

    def advance(self, runs: list[Run], monitor: Monitor) -> None:
        if len(runs) == 1:
            return super().advance(runs, monitor)
        clock = monitor.norm, monitor.symmetric_norm, *monitor.clock()
        futures = [self.client.submit(_advance_remotely, run, *clock, pure=False) for run in runs]
        advanced = self.client.gather(futures)
        unseen = [
            step for old, new in zip(runs, advanced, strict=True) for step in new.history[len(old.history) :]
        ]
        runs[:] = advanced
        for step in sorted(unseen, key=lambda step: step.seconds):
            monitor.report(step)


def _advance_remotely(run: Run, norm: float, symmetric_norm: float, elapsed: float, time_limit: float) -> Run:
    with suppress(CutOff), use_threads(1), blas_threads(1):
        run.advance(Monitor(norm, symmetric_norm, Budget(2**62, time_limit, stopwatch(elapsed))))
    return run
