"""When a run has converged, and when it cannot win. Misfits are ‖K − S‖²/‖K‖², one for each step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..windows import Window

EXACT = 1e-29
"""A misfit that is all rounding error."""
SOLVED = 1e-24
"""A misfit that no other start could usefully improve."""
_LONGEST_WINDOW = 100


def stake(misfit: float) -> float:
    """What gains are measured against: the smaller of what S leaves of ‖K‖² and what it captures."""
    return min(misfit, 1 - misfit)


@dataclass(frozen=True)
class WindowRule:
    """Progress over the last tenth of the run, against what is at stake.

    So it is free of the scale, of the symmetric part and of how little a low rank captures. The window
    grows with the run, up to 100 steps, so that slow convergence is not taken for the end.
    """

    tol: float

    def verdict(self, misfits: Sequence[float], least_window: int) -> str:
        window = Window(least_window, most=_LONGEST_WINDOW)
        if window.gain(misfits) >= self.tol * stake(misfits[-1]):
            return ""
        return f"the last {window.length(misfits)} steps gained less than tol = {self.tol:g}"


@dataclass(frozen=True)
class PaperRule:
    """The paper's: the distance changed by less than tol·‖P‖ in one step."""

    tol: float
    symmetric_share: float
    """‖P − K‖/‖K‖."""

    def verdict(self, misfits: Sequence[float], least_window: int) -> str:
        if len(misfits) < 2:
            return ""
        before, after = (math.hypot(max(misfit, 0) ** 0.5, self.symmetric_share) for misfit in misfits[-2:])
        if before - after >= self.tol * math.hypot(1, self.symmetric_share):
            return ""
        return f"the distance changed by less than {self.tol:g}·‖P‖ (the paper's rule)"


def is_hopeless(misfits: Sequence[float], best: float, optimism: float = 4) -> bool:
    """Whether the run would still trail `best` after gaining `optimism` times what its second half gained."""
    last, halfway = misfits[-1], misfits[(len(misfits) - 1) // 2]
    return last - optimism * (halfway - last) >= best
