"""The answers of the kernel route, and keeping the best of them."""

import math
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Protocol, TypeAlias, TypeVar

from ...polynomials.polynomial import Polynomial
from ...runtime.types import Array
from ...spectrum.metered import MeteredCoefficients, Side


class Candidate(Protocol):
    """A kernel, with the least change that gives it."""

    misfit: float
    degree: int
    side: Side | None

    @property
    def kernel(self) -> Array:
        """The coefficients of x(λ), side by side in ascending powers."""

    def polynomial(self) -> Polynomial: ...

    def size_of_terms(self) -> float: ...


_REPORT_SECONDS = 1.0  # modelled, between iterates; a cut-off loses what was gained since the last


@dataclass(frozen=True)
class KernelIterate:
    """An S with a prescribed kernel. Its distance is an upper bound on the least one."""

    best: Candidate = field(repr=False)
    inner_iterations: int
    """LOBPCG and L-BFGS steps since the last iterate."""
    passes: int
    """Passes over K since the last iterate."""
    seconds: float
    """Modelled, since the last iterate."""
    preconditioner: str
    """What is in use, and why if it is not multigrid."""
    converged: bool
    """True only on the last iterate, and there only if no budget cut the search short."""
    note: str
    """Why the route stopped; on earlier iterates, that it has not."""
    is_saturated: bool

    @property
    def misfit(self) -> float:
        """‖K − S‖²/‖K‖²."""
        return self.best.misfit

    @property
    def kernel(self) -> Array:
        return self.best.kernel

    @property
    def kernel_degree(self) -> int:
        return self.best.degree


Returned = TypeVar("Returned")
Stage: TypeAlias = Generator[KernelIterate, None, Returned]
"""Yields the best answer from time to time, and returns its own solution."""


class Record:
    """The best candidate so far."""

    def __init__(self) -> None:
        self.best: Candidate | None = None
        self.has_reported = self.is_saturated = False
        self.preconditioner = "none, since a dense decomposition is cheap"

    @property
    def misfit(self) -> float:
        return self.best.misfit if self.best else math.inf

    def turn_to(self, F: MeteredCoefficients) -> None:
        """Name the polynomial being worked on, whose counts go into each iterate from now on."""
        self._F, self._reported_work = F, F.work

    def offer(self, candidate: Candidate) -> None:
        if candidate.misfit < self.misfit:
            self.best = candidate

    @property
    def is_report_due(self) -> bool:
        return self.best is None or self._F.work > self._reported_work + _REPORT_SECONDS

    def report(self, note: str = "the search was still going on", converged: bool = False) -> KernelIterate:
        assert self.best is not None
        F, self.has_reported = self._F, True
        work = F.iterations, F.passes, F.work - self._reported_work
        iterate = KernelIterate(self.best, *work, self.preconditioner, converged, note, self.is_saturated)
        F.iterations, F.passes, self._reported_work = 0, 0, F.work
        return iterate
