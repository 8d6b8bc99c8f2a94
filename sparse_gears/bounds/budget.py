"""What the caller allows the search for a bound, and what it has used."""

import math
from collections.abc import Callable

from .bound import NO_BOUND, MisfitBound

CLOSED = 1e-7
"""A bound within this share of the goal has reached it. The solvers know their misfits no better."""


class SearchEnded(Exception):
    """The goal is reached, or the caller wants no more."""


class Budget:
    """Counts modelled seconds, and keeps the best bound, so that the search may be ended at any point."""

    def __init__(self, seconds: float, goal: float | None, watch: Callable[[MisfitBound], bool]) -> None:
        self._seconds, self.goal, self._watch = seconds, goal, watch
        self.spent = 0.0
        self.best = NO_BOUND
        self.cut_off = False

    @property
    def left(self) -> float:
        return self._seconds - self.spent

    def allows(self, seconds: float) -> bool:
        """Whether that much is left. Ask only for work that would otherwise be done."""
        self.cut_off |= seconds > self.left
        return seconds <= self.left

    def spend(self, seconds: float) -> None:
        """Book work that is about to be done, or end the search."""
        if not self.allows(seconds) or self._watch(self.best):
            self.cut_off = True
            raise SearchEnded
        self.spent += seconds

    def offer(self, bound: MisfitBound) -> None:
        if bound.misfit > self.best.misfit:
            self.best = bound
        if self.best.misfit >= (math.inf if self.goal is None else (1 - CLOSED) * self.goal):
            raise SearchEnded

    def part(self, seconds: float) -> "Budget":
        """For a search whose bounds are not to be claimed. What it spends remains to be booked here."""
        return Budget(seconds, self.goal, lambda _: self._watch(self.best))
