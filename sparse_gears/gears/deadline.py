"""Letting a long step notice the time limit and Ctrl-C, so that it ends early with a valid iterate."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..core.budget import CutOff
from ..core.monitor import Monitor

_GRACE = 0.25  # seconds; a shorter step is always finished, so that a resumed run keeps to the same path


class Deadline:
    """Made when a step begins. Without a monitor only Ctrl-C makes it pass."""

    def __init__(self, monitor: Monitor | None = None, half_step_seconds: float = 0.0) -> None:
        self._monitor, self._half_step_seconds = monitor, half_step_seconds
        self._end_of_grace = monitor.clock()[0] + _GRACE if monitor else 0.0
        self._interrupt: KeyboardInterrupt | None = None
        self.was_met = False
        """Whether some work was cut short. The step then says nothing about convergence."""

    def allows_half_step(self) -> bool:
        return not self.has_passed(self._half_step_seconds)

    def has_passed(self, seconds: float = 0.0) -> bool:
        """Or would, during work of that many seconds. The caller is to stop if so."""
        if self._monitor and not self.was_met and self._monitor.clock()[0] >= self._end_of_grace:
            try:
                self._monitor.check(seconds)
            except CutOff:  # it is raised again when the step is reported
                self.was_met = True
        return self.was_met

    @contextmanager
    def holding_interrupt(self) -> Iterator[None]:
        """Ctrl-C leaves the block, and is held for `release`. A second one is not held."""
        try:
            yield
        except KeyboardInterrupt as interrupt:
            if self._interrupt:
                raise
            self._interrupt, self.was_met = interrupt, True

    def release(self) -> None:
        """Raise the Ctrl-C that was held, now that the step's work is safe."""
        if self._interrupt:
            raise self._interrupt
