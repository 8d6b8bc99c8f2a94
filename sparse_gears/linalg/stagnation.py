"""Judging convergence by what a falling sequence gained over its last steps."""

import math
from collections.abc import Sequence
from typing import NamedTuple


class Window(NamedTuple):
    """The last steps of a run: one in `one_in` of all so far, but from `least` to `most` of them.

    It grows with the run, since the slower the convergence, the less a single step says.
    """

    least: int
    one_in: int = 10
    most: float = math.inf

    def length(self, values: Sequence[float]) -> int:
        length = len(values) // self.one_in
        return self.least if length <= self.least else int(min(length, self.most))

    def gain(self, values: Sequence[float]) -> float:
        """How far `values` fell within the window; infinite until they fill it."""
        length = self.length(values)
        return values[-1 - length] - values[-1] if len(values) > length else math.inf

    def extrapolated(self, values: Sequence[float], windows: float) -> float:
        """Where `values` would be after so many more windows with the same gain; −∞ until they fill one."""
        return values[-1] - windows * self.gain(values)
