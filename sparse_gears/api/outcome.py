"""What a route hands back."""

from dataclasses import dataclass, field

from ..operators.polynomial import SkewPolynomial
from ..runtime.types import Array
from ..solvers.misfit import Misfit
from ..solvers.monitor import Step


@dataclass(frozen=True)
class Outcome:
    method: str
    polynomial: SkewPolynomial
    misfit: Misfit
    converged: bool
    stop_reason: str
    history: list[Step] = field(default_factory=list)
    starts: int = 0
    kernel: Array | None = None
    kernel_degree: int | None = None
