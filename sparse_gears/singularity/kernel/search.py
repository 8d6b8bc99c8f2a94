"""What the searches for dense and for sparse changes have in common."""

from typing import NamedTuple, Protocol

from ...runtime.types import Array
from ...spectrum.side import Side


class KernelSearch(Protocol):
    """A search among the kernels on one side. It puts whatever is nearer into the `BestKernel`.

    All `seconds` are modelled. They are turned into a number of steps when a descent begins.
    """

    side: Side | None
    IDLE_SECONDS: float
    """The continuation has stagnated once the degrees since its last gain have taken so long."""

    def take(self, kernel: Array) -> None:
        """Consider a given kernel. It reports nothing, since the kernel may be meant for the other side."""

    def allows(self, degree: int) -> bool:
        """Whether the fixed coefficients leave room for a kernel of that degree."""

    def try_degree(self, degree: int, seconds: float) -> float:
        """Descend roughly from a few starts. Return the seconds that this took."""

    def refine(self, tol: float, seconds: float) -> bool:
        """Descend from the best kernel, which is on this side. Return whether that converged."""


class DescentEnd(NamedTuple):
    seconds: float
    converged: bool
