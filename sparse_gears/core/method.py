"""What the driver asks of a method. A method is a module, and knows no other method."""

from typing import NamedTuple, Protocol

from .budget import Budget
from .options import Options
from .problem import Problem
from .solution import Solution
from .state import State


class Cost(NamedTuple):
    seconds: float
    """Modelled, for one run."""
    memory: int
    """Peak bytes beside the input, for the leanest variant if none fits the limit."""
    first_seconds: float = 0.0
    """Modelled, for the work that comes before there is any S."""


class Start(NamedTuple):
    """What is known when a method begins. The caller's own guess is `Options.start`."""

    incumbent: Solution | None = None
    """The best answer so far. Without one, a method goes on past the time limit until it has an S."""
    saved: State | None = None
    """From a checkpoint. The method returns at least the best S in it, even if the budget has ended."""


class Method(Protocol):
    NAME: str
    """In checkpoints."""
    TITLE: str
    """In messages."""

    def objection(self, problem: Problem, options: Options) -> str:
        """Why the method cannot answer this problem, as a clause; empty if it can."""

    def cost(self, problem: Problem, options: Options) -> Cost:
        """Like `objection`, it allocates nothing of note."""

    def solve(self, problem: Problem, options: Options, budget: Budget, start: Start) -> Solution | None:
        """The best S that it finds, also if it is cut off; None if it finds none."""
