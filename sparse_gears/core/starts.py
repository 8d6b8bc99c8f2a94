"""The loop over starts, for the methods that have local minima."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class StartLimits(NamedTuple):
    """When to stop trying further starts. Seconds are modelled, and count the next start too.

    A minimum is *confirmed* once `repeats` other starts have come to it. Until then it is more likely a poor
    one, and the second pair of limits holds.
    """

    seconds: float
    starts: int
    unconfirmed_seconds: float
    unconfirmed_starts: int
    repeats: int
    least_starts: int = 1
    """These are tried whatever they cost."""


ONE_START = StartLimits(0, 1, 0, 1, 0)


@dataclass
class StartCounts:
    """The counts of a method's whole search. Its checkpoint holds them."""

    seed: int
    starts: int = 0
    repeats: int = 0
    """Later starts that came to the best minimum again."""
    seconds: float = 0.0
    """Modelled, so that the number of starts does not depend on the machine."""

    def rng(self, *purpose: int) -> np.random.Generator:
        """A stream of its own for each purpose, so that none depends on what was drawn before."""
        return np.random.default_rng([self.seed, *purpose])

    def record(self, misfit: float, best: float, tolerance: float) -> None:
        """Note where a start has ended, against the `best` misfit before it."""
        if misfit < best - tolerance:
            self.repeats = 0
        elif misfit < best + tolerance:
            self.repeats += 1

    def allows_another(self, limits: StartLimits) -> bool:
        if self.starts < limits.least_starts:
            return True
        seconds = self.seconds * (1 + 1 / self.starts)
        if self.repeats < limits.repeats and self.starts < limits.unconfirmed_starts:
            return seconds < limits.unconfirmed_seconds
        return self.starts < limits.starts and seconds < limits.seconds


def start_numbers(counts: StartCounts, asked: int | None, limits: Callable[[], StartLimits]) -> Iterator[int]:
    """The numbers, from 0, of the starts to try: as many in all as were `asked`, or as `limits` allow."""

    def wants_another() -> bool:
        return counts.allows_another(limits()) if asked is None else counts.starts < asked

    while counts.starts == 0 or wants_another():
        counts.starts += 1
        yield counts.starts - 1
