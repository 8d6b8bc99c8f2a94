"""A⁻¹, for A = Σ FₖᴴFₖ, on each coefficient of a kernel.

A fixed first or last coefficient confines that coefficient of x to its null space, which then has an inverse
of its own.
"""

from functools import partial
from itertools import islice

import numpy as np

from ...linalg.cost import flop_seconds
from ...linalg.gaussian import random_block
from ...linalg.lobpcg import BlockMap, has_settled
from ...linalg.tall import frobenius_norm
from ...runtime.rounding import KERNEL_FLOOR
from ...runtime.types import Array
from ...spectrum.factorizations import dense_inverse
from ...spectrum.least_vectors import least_constants
from ...spectrum.metered import MeteredCoefficients
from ...spectrum.preconditioner import Preconditioner
from ...spectrum.workspace import is_dense_problem, stage_memory
from .constant import Resources
from .fixed import Subspace
from .iterate import Record
from .null_spaces import NullSpaces
from .scaling import Scaling, sides_of

_QUICK_FACTORS = 1.5  # modelled seconds; the hundreds of steps to come repay such factors
_WARMING_STEPS, _WARM = 60, 1e-4  # of LOBPCG on A, in which a preconditioner that falls short is replaced
_PROBES = 32  # give each entry of the diagonal to about a quarter
_DAMPING = 1 / 8  # of a column's mean ‖Fx‖², added to A so that the least of several does not swamp a step


class NormalInverses:
    def __init__(
        self,
        F: MeteredCoefficients,
        scaling: Scaling,
        null_spaces: NullSpaces,
        resources: Resources,
        record: Record,
    ) -> None:
        self._F, self._scaling, self._null_spaces = F, scaling, null_spaces
        self._resources, self._record = resources, record
        self._known: dict[tuple[int, ...], BlockMap] = {}
        self.name = ""
        self.inherited: Preconditioner | None = None
        """One that was built for the same F."""

    def subspaces(self, degree: int) -> list[Subspace | None]:
        """For each coefficient of x."""
        return [
            self._null_spaces.of(self._F.side, powers) for powers in self._scaling.confining_powers(degree)
        ]

    def __call__(self, block: Array) -> Array:
        columns = self._scaling.columns
        confining = self._scaling.confining_powers(block.shape[1] // columns - 1)
        for powers in confining:
            if powers not in self._known:
                subspace = self._null_spaces.of(self._F.side, powers)
                self._known[powers] = self._inverse(subspace, block.shape[1])
        if len(set(confining)) == 1:
            return self._known[confining[0]](np.ascontiguousarray(block))
        out = np.empty_like(block)
        for powers in set(confining):
            own = np.repeat([other == powers for other in confining], columns)
            out[:, own] = self._known[powers](np.ascontiguousarray(block[:, own]))
        return out

    def _inverse(self, subspace: Subspace | None, width: int) -> BlockMap:
        F, rng = self._F, self._resources.rng
        if subspace is not None and subspace.basis is not None:
            N, inverse = subspace.basis, self._on_span(subspace.basis)
            return lambda block: N @ inverse(N.conj().T @ block)
        if is_dense_problem(F.size, self._scaling.columns):
            return self._on_span(np.eye(F.size))
        if not F.coefficients.has_entries:  # so there is no pattern to confine x either
            self.name = "the diagonal, as random probes estimate it"
            # For standard normal gₖ, the mean of |Σ Fₖᴴgₖ|² is the diagonal of A.
            images = (F.correlate(rng.standard_normal((F.size, F.degree + 1)), 1) for _ in range(_PROBES))
            diagonal = sum(abs(image) ** 2 for image in images) / _PROBES + KERNEL_FLOOR
            return lambda block: block / diagonal
        probe = random_block(rng, (F.size, 1), F.coefficients.dtype)
        preconditioner = self.inherited or self._warmed(subspace.confined(F) if subspace else F, width, probe)
        self.name, G = preconditioner.name, preconditioner.F

        def solve(block: Array) -> Array:
            before = G.work
            solved = preconditioner(block if subspace is None else subspace.project(block))
            F.work += (G.work - before) * (G is not F)
            return solved if subspace is None else subspace.project(solved)

        # A preconditioner is right only up to a factor, and L-BFGS takes the length of its steps from it.
        solved = solve(probe)
        factor = abs(np.vdot(probe, solved)) / (frobenius_norm(F.multiply(solved)) ** 2 or 1)
        return lambda block: factor * solve(block)

    def _warmed(self, G: MeteredCoefficients, width: int, probe: Array) -> Preconditioner:
        problem, resources = self._scaling.problem, self._resources
        spare = resources.memory_limit - stage_memory(self._F.coefficients, width, problem.dtype)
        share = spare // (len(sides_of(problem)) * (1 + len(problem.fixed_powers)))
        preconditioner = Preconditioner(
            G, self._scaling.columns, share, resources.has_time_for, _QUICK_FACTORS
        )
        # The largest coefficient may stand for A on one vector only.
        preconditioner.strengthen(_QUICK_FACTORS)
        is_warm = partial(has_settled, tol=_WARM)
        steps = least_constants(
            G, preconditioner(probe), preconditioner, resources.rng, lambda h, _: is_warm(h)
        )
        for _ in islice(steps, _WARMING_STEPS):
            pass
        self._F.work += G.work * (G is not self._F)
        return preconditioner

    def _on_span(self, basis: Array) -> BlockMap:
        """(NᴴAN)⁻¹ for the orthonormal `basis` N."""
        F, columns, shift = self._F, self._scaling.columns, KERNEL_FLOOR
        if columns > 1 and self._record.best:
            shift += _DAMPING * self._record.misfit * self._scaling.freedom.max() ** 2 / columns
        images = F.multiply(basis).reshape(-1, basis.shape[1])
        F.work += flop_seconds(2 * images.size * basis.shape[1], images.dtype)
        return dense_inverse([images], 1.0, shift)
