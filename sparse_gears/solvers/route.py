"""What every route to an answer offers. Each lives in a folder of its own; `api/planning.py` chooses."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

from ..operators.polynomial import Polynomial
from ..runtime.types import Array
from .misfit import Misfit
from .monitor import Monitor, Step
from .options import Options
from .question import Question

GLOBAL_GAP = 2e-6
"""A misfit within this share of a rigorous lower bound is the global minimum, to six digits."""


class Cost(NamedTuple):
    seconds: float
    """Modelled, not measured, so that the choice of route does not depend on the machine."""
    memory: int
    """Peak bytes beside the input, for the leanest variant if none fits `memory_limit`."""


class State(NamedTuple):
    """What a checkpoint holds for a route."""

    fields: dict[str, Any]
    """Whatever JSON can hold."""
    arrays: dict[str, Array]


@dataclass(frozen=True)
class Outcome:
    """A valid S, and how it was found."""

    method: str
    polynomial: Polynomial
    misfit: Misfit
    converged: bool
    stop_reason: str
    history: list[Step] = field(default_factory=list)
    starts: int = 0
    kernel: Array | None = None
    kernel_degree: int | None = None
    is_global: bool = False
    """Whether no S is nearer, as is known without iterating or from a lower bound."""


class Route(ABC):
    """One solve of one question. Making it, `objection` and `cost` allocate nothing of note."""

    name: ClassVar[str]
    """In checkpoints."""
    methods: ClassVar[tuple[str, ...]]
    """The values of `method=` that ask for this route."""

    def __init__(self, question: Question, options: Options) -> None:
        self.question, self.options = question, options
        self.rival: Outcome | None = None
        """The best answer of the routes before this one. A route may start from it."""
        self.floor = 0.0
        """No S has a lower misfit, so a route may stop on reaching it."""

    @abstractmethod
    def objection(self) -> str:
        """Why this route cannot answer the question, as a clause; empty if it can."""

    @abstractmethod
    def cost(self) -> Cost: ...

    @abstractmethod
    def run(self, monitor: Monitor) -> None:
        """Work, and report each step. `CutOff`, Ctrl-C or a lack of memory may end this at any point."""

    @abstractmethod
    def outcome(self, cut_off: str) -> Outcome | None:
        """The best answer so far, if there is one. `cut_off` says why `run` was ended, if it was."""

    @abstractmethod
    def state(self) -> State | None:
        """What `restore` needs, at any point during or after `run`. None before the first step."""

    @abstractmethod
    def restore(self, state: State) -> None:
        """Make `run` go on from there. A damaged state raises LookupError, TypeError or ValueError."""
