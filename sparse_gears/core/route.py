"""What every route to an answer offers. Each lives in a folder of its own, and knows no other.

A route works in generators that *pause* now and then. At a pause `api/driver.py` may leave it for good, or
until later. Whatever happens, `solution` has a valid S or None.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, NamedTuple

from ..polynomials.polynomial import Polynomial
from ..runtime.threads import blas_threads
from ..runtime.types import Array
from .misfit import Misfit
from .monitor import Monitor, Step
from .options import Options
from .problem import Problem
from .starts import ONE_START, Effort, Tally

AT_ROUNDING = "the distance is within the rounding error of P's largest entries"


class Cost(NamedTuple):
    """Seconds are modelled, not measured, so that the choice of route does not depend on the machine."""

    seconds: float
    memory: int
    """Peak bytes beside the input, for the leanest variant if none fits `memory_limit`."""
    first_seconds: float = 0.0
    """Of the dense algebra that comes before there is any S."""


class State(NamedTuple):
    """What a checkpoint holds for a route."""

    fields: dict[str, Any]
    """Whatever JSON can hold."""
    arrays: dict[str, Array]


@dataclass(frozen=True)
class Solution:
    """A valid S, and how it was found."""

    method: str
    polynomial: Polynomial
    misfit: Misfit
    converged: bool
    note: str
    """Why the route ended, if it did so by itself. Like `remark` it is for people alone."""
    remark: str = ""
    """Follows the reason for stopping, whichever that is."""
    history: list[Step] = field(default_factory=list)
    starts: int = 0
    kernel: Array | None = None
    kernel_degree: int | None = None
    kernel_side: Literal["right", "left"] | None = None
    is_saturated: bool = False
    """Whether the kernel gained from degree 1 or 2 and from no higher one, as for mechanisms and circuits."""


class Briefing(NamedTuple):
    """What the driver knows when it turns to a route."""

    rival: Solution | None = None
    """The best answer so far. A route may start from it."""
    is_regular: bool = False
    """Whether P is known to be regular, so that no distance is zero, however small it is against ‖P‖."""
    is_worth: Callable[[float, float], bool] = lambda misfit, seconds: True
    """Whether a lower bound leaves enough of that misfit to gain, for work of that many modelled seconds."""
    accepts: Callable[[Solution], bool] = lambda solution: True
    """Whether an S has its rank accurately enough to be an answer."""


class Pause(NamedTuple):
    seconds: float
    """Modelled, since the last pause."""
    misfits: Sequence[float] = ()
    """Of the leading run, one for each step, if they tell where it is heading."""
    may_saturate: bool = True
    """False once a kernel has gained from a degree that is too high for `Solution.is_saturated`."""


class Route(ABC):
    """One solve of one problem. Making it, `objection` and `cost` allocate nothing of note."""

    name: ClassVar[str]
    """In checkpoints."""
    title: ClassVar[str]
    """In messages."""
    methods: ClassVar[tuple[str, ...]] = ()
    """The values of `method=` that ask for this route."""
    gives_factors: ClassVar[bool] = False
    width = 1
    """How many starts it can try side by side."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options

    def objection(self) -> str:
        """Why this route cannot answer the problem, as a clause; empty if it can."""
        return ""

    @abstractmethod
    def cost(self) -> Cost: ...

    def setting(self) -> AbstractContextManager[Any]:
        """The threads and buffers under which it works."""
        return blas_threads(1)

    @abstractmethod
    def first_start(self, monitor: Monitor, briefing: Briefing) -> Iterator[Pause]:
        """Or what a checkpoint left under way. `CutOff`, Ctrl-C or a lack of memory may end it anywhere."""

    @abstractmethod
    def solution(self, closing: Monitor) -> Solution | None:
        """The best answer so far, if there is one. `closing` has the time that is left for finishing it."""

    # For a route with local minima.

    @property
    def tally(self) -> Tally | None:
        """None if no further start can help."""
        return None

    @property
    def least_misfit(self) -> float:
        """Among the starts that have ended."""
        return math.inf

    def effort(self) -> Effort:
        return ONE_START

    def further_starts(self, count: int) -> Iterator[Pause]:
        raise NotImplementedError

    # For a route that can be resumed.

    def state(self) -> State | None:
        """What `restore` needs, at any point during or after the work. None before the first step."""
        return None

    def restore(self, state: State) -> None:
        """Make `first_start` go on from there. Damage raises LookupError, TypeError or ValueError."""
        raise NotImplementedError
