"""How many starts a route gets. The route says what they are worth, as an `Effort`; the driver counts."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Effort(NamedTuple):
    """Limits on further starts. Seconds are modelled, and count the next start too.

    A minimum is *confirmed* once `repeats` other starts have come to it. Until then it is more likely a poor
    one, and the second pair of limits holds as well.
    """

    seconds: float
    starts: int
    unconfirmed_seconds: float
    unconfirmed_starts: int
    repeats: int
    least_starts: int = 1
    """Tried whatever they cost."""


ONE_START = Effort(0, 1, 0, 1, 0)


@dataclass
class Tally:
    """The counts of a route's whole search. Its checkpoint holds them."""

    seed: int
    starts: int = 0
    repeats: int = 0
    """Later starts that came to the best minimum again."""
    seconds: float = 0.0
    """Modelled, not measured, so that the number of starts does not depend on the machine."""

    def rng(self, *purpose: int) -> np.random.Generator:
        """A stream of its own for each purpose, so that none depends on what was drawn before."""
        return np.random.default_rng([self.seed, *purpose])

    def affords_another(self, effort: Effort) -> bool:
        if self.starts < effort.least_starts:
            return True
        seconds = self.seconds * (1 + 1 / self.starts)
        if self.repeats < effort.repeats and self.starts < effort.unconfirmed_starts:
            return seconds < effort.unconfirmed_seconds
        return self.starts < effort.starts and seconds < effort.seconds
