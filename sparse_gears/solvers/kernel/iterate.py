"""One answer of the kernel route."""

from dataclasses import dataclass, field

from ...operators.polynomial import WedgePolynomial
from ...runtime.types import Array
from .projection import Projection


@dataclass(frozen=True)
class KernelIterate:
    """S = K − Δ with S(λ)x(λ) = 0. Its distance from K is an upper bound on the least one."""

    misfit: float
    """‖K − S‖²/‖K‖²."""
    kernel: Array = field(repr=False)
    """The coefficients of x(λ), side by side in ascending powers. Orthonormal if x is constant."""
    kernel_degree: int
    inner_iterations: int
    """LOBPCG and L-BFGS steps since the last iterate."""
    passes: int
    """Passes over K since the last iterate."""
    preconditioner: str
    """What is in use, and why if it is not multigrid."""
    converged: bool
    """True only on the last iterate, and there only if no budget cut the search short."""
    note: str
    """Why the route stopped; on earlier iterates, that it has not."""
    _projection: Projection = field(repr=False)

    def correction(self) -> WedgePolynomial:
        """Δ, in the scale of the input."""
        return self._projection.correction()
