"""The answers of the kernel route, and keeping the best of them."""

from collections.abc import Generator
from dataclasses import dataclass, field
from typing import TypeAlias, TypeVar

from ...runtime.types import Array
from .effort import MeteredCoefficients
from .one_sided import OneSidedProjection
from .one_sided_polynomial import PolynomialProjection
from .projection import Projection

Candidate: TypeAlias = Projection | OneSidedProjection | PolynomialProjection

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

    @property
    def misfit(self) -> float:
        """‖K − S‖²/‖K‖²."""
        return self.best.misfit

    @property
    def kernel(self) -> Array:
        """The coefficients of x(λ), side by side in ascending powers. Orthonormal if x is constant."""
        best = self.best
        if isinstance(best, PolynomialProjection):
            return best.kernel
        return best.vectors if isinstance(best, Projection) and best.degree else best.basis

    @property
    def kernel_degree(self) -> int:
        return self.best.degree


Returned = TypeVar("Returned")
Stage: TypeAlias = Generator[KernelIterate, None, Returned]
"""Yields the best answer from time to time, and returns its own outcome."""


class Record:
    """The best candidate so far."""

    def __init__(self) -> None:
        self.best: Candidate | None = None
        self.preconditioner = "none, since a dense decomposition is cheap"

    def turn_to(self, F: MeteredCoefficients) -> None:
        """Name the polynomial being worked on, whose counts go into each iterate from now on."""
        self._F, self._reported_work = F, F.work

    def offer(self, candidate: Candidate) -> None:
        if self.best is None or candidate.misfit < self.best.misfit:
            self.best = candidate

    @property
    def is_report_due(self) -> bool:
        return self.best is None or self._F.work > self._reported_work + _REPORT_SECONDS

    def report(self, note: str = "the search was still going on", converged: bool = False) -> KernelIterate:
        assert self.best is not None
        F = self._F
        work = F.iterations, F.passes, F.work - self._reported_work
        iterate = KernelIterate(self.best, *work, self.preconditioner, converged, note)
        F.iterations, F.passes, self._reported_work = 0, 0, F.work
        return iterate
