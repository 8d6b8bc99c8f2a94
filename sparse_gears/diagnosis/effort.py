"""For callers that do not pass a Budget yet."""

from collections.abc import Callable
from dataclasses import dataclass

from ..core.budget import Budget
from .limits import UndecidedError

__all__ = ["Effort", "UndecidedError"]


@dataclass(frozen=True)
class _Asking(Budget):
    may_spend: Callable[[float], bool] | None = None

    def admits(self, seconds: float) -> bool:
        return self.may_spend is None or self.may_spend(seconds)


def Effort(limit: Budget | int, may_spend: Callable[[float], bool] | None) -> Budget:
    return limit if isinstance(limit, Budget) else _Asking(limit, may_spend=may_spend)
