"""A `Budget`, as the methods that still work in generators see it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from .budget import Budget, Stop
from .step import Step


@dataclass
class Monitor:
    norm: float
    symmetric_norm: float
    budget: Budget = field(default_factory=lambda: Budget(2**62))
    state: Callable[[], Any] = lambda: None

    def __post_init__(self) -> None:
        self.budget = replace(self.budget, norms=(self.norm, self.symmetric_norm))
        self.step, self.check, self.has_time_for = (
            self.budget.step,
            self.budget.check,
            self.budget.has_time_for,
        )

    def report(self, step: Step) -> None:
        self.budget.report(step, self.state)

    def require(self, seconds: float) -> None:
        if not self.has_time_for(seconds):
            self.check(seconds)

    def closing(self) -> "Monitor":
        return Monitor(self.norm, self.symmetric_norm, self.budget.closing())

    def clock(self) -> tuple[float, float]:
        return self.budget.clock(), self.budget.time_limit

    def stop(self, reason: Stop) -> None:
        self.budget.end(reason)
