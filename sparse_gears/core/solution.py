"""What a method returns."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from ..polynomials.polynomial import Polynomial
from ..runtime.types import Array
from .misfit import Misfit
from .step import Step

AT_ROUNDING = "the distance is within the rounding error of P's largest entries"


class LeastMisfit(NamedTuple):
    """Lower bounds on the misfit of every S."""

    proven: float = 0.0
    estimated: float = 0.0
    """It holds if an iteration from a random start missed nothing. It may save work, and proves nothing."""


@dataclass(frozen=True)
class Solution:
    """A valid S, and how it was found."""

    method: str
    polynomial: Polynomial
    misfit: Misfit
    converged: bool
    note: str
    """Why the method ended, if it did so by itself. Like `remark` it is for people alone."""
    remark: str = ""
    """Follows the reason for stopping, whichever that is."""
    history: list[Step] = field(default_factory=list)
    starts: int = 0
    kernel: Array | None = None
    kernel_degree: int | None = None
    kernel_side: Literal["right", "left"] | None = None
    least: LeastMisfit = field(default_factory=LeastMisfit)
    """The bounds that have been computed on the way."""
