"""When a run has converged, and when it cannot win. Both rest on its misfits, one for each step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..linalg.stagnation import Window

# A sweep's gain wavers with the restarts of momentum, and that of L-BFGS more. The longest window keeps a
# run of many thousands of steps from going on for a tenth as many again.
SWEEP_WINDOW, LBFGS_WINDOW = Window(least=3, most=100), Window(least=8, most=100)
_OPTIMISM = 4  # Runs do speed up again, after a saddle.


def gain_scale(misfit: float) -> float:
    """What gains are measured against: the smaller of what S leaves of ‖K‖² and what it captures."""
    return min(misfit, 1 - misfit)


@dataclass(frozen=True)
class WindowRule:
    """The last tenth of the run has gained less than `tol` times `gain_scale`.

    That is free of the scale, of the symmetric part and of how little a low rank captures.
    """

    tol: float
    window: Window

    def reason_to_stop(self, misfits: Sequence[float]) -> str:
        if self.window.gain(misfits) >= self.tol * gain_scale(misfits[-1]):
            return ""
        return f"the last {self.window.length(misfits)} steps gained less than tol = {self.tol:g}"


@dataclass(frozen=True)
class PaperRule:
    """The paper's: the distance changed by less than tol·‖P‖ in one step."""

    tol: float
    symmetric_share: float
    """‖P − K‖/‖K‖."""

    def reason_to_stop(self, misfits: Sequence[float]) -> str:
        if len(misfits) < 2:
            return ""
        before, after = (math.hypot(max(misfit, 0) ** 0.5, self.symmetric_share) for misfit in misfits[-2:])
        if before - after >= self.tol * math.hypot(1, self.symmetric_share):
            return ""
        return f"the distance changed by less than {self.tol:g}·‖P‖ (the paper's rule)"


def is_hopeless(misfits: Sequence[float], best: float) -> bool:
    """Whether a run would still trail `best` after gaining several times what its second half gained."""
    last, halfway = misfits[-1], misfits[(len(misfits) - 1) // 2]
    return last - _OPTIMISM * (halfway - last) >= best
