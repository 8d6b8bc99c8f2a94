"""A⁻¹, for A = Σ FₖᴴFₖ, on each coefficient of a kernel.

A fixed first or last coefficient confines that coefficient of x to its null space, which then has an inverse
of its own.
"""

from dataclasses import replace

import numpy as np

from ....core.options import Options
from ....linalg.gaussian import random_block
from ....linalg.lobpcg import BlockMap
from ....linalg.normal_factors import dense_inverse
from ....linalg.tall import frobenius_norm
from ....runtime.rounding import KERNEL_ROUNDING
from ....runtime.types import Array
from ....spectrum.preconditioning import Preconditioner
from ....spectrum.side import OneSide
from ..best import BestKernel
from ..memory import is_dense_problem, search_memory
from ..null_spaces import FixedNullSpace, FixedNullSpaces
from ..shape import sides_of
from .scaling import KernelScaling

_QUICK_FACTORS = 1.5  # modelled seconds; the hundreds of steps to come repay such factors
_PROBES = 32  # give each entry of the diagonal to about a quarter
_DAMPING = 1 / 8  # of a column's mean ‖Fx‖², added to A so that the least of several does not swamp a step


class NormalInverses:
    def __init__(
        self,
        F: OneSide,
        scaling: KernelScaling,
        null_spaces: FixedNullSpaces,
        best: BestKernel,
        options: Options,
    ) -> None:
        self._own = options.kernel_preconditioner
        self._F, self._scaling, self._null_spaces, self._best = F, scaling, null_spaces, best
        self._known: dict[tuple[int, ...], BlockMap] = {}
        self.column_seconds = 0.0
        """Modelled, to apply the slowest of them to one column."""

    def for_degree(self, degree: int) -> BlockMap:
        """It takes the coefficients of one or more kernels in any shape that keeps their order in memory."""
        confining = self._scaling.confining_powers(degree)
        for powers in confining:
            if powers not in self._known:
                self._known[powers] = self._inverse(self._null_spaces.of(self._F.side, powers), degree)

        def apply(block: Array) -> Array:
            x = block.reshape(self._F.size, -1)
            out = np.empty_like(x, order="C")
            for powers in set(confining):
                is_own = np.repeat([other == powers for other in confining], x.shape[1] // (degree + 1))
                out[:, is_own] = self._known[powers](np.ascontiguousarray(x[:, is_own]))
            return out.reshape(block.shape)

        return apply

    def _inverse(self, null_space: FixedNullSpace | None, degree: int) -> BlockMap:
        if null_space is not None and null_space.basis is not None:
            N, inverse = null_space.basis, self._exact_inverse(null_space.basis)
            return lambda block: N @ inverse(N.conj().T @ block)
        if null_space is None and is_dense_problem(self._F.size, self._scaling.columns):
            return self._exact_inverse(np.eye(self._F.size))
        if not (self._F.K.has_entries or self._own):
            return self._estimated_diagonal_inverse()
        return self._approximate_inverse(null_space, degree)

    def _exact_inverse(self, basis: Array) -> BlockMap:
        """(NᴴAN)⁻¹ for the orthonormal `basis` N."""
        columns, shift = self._scaling.columns, KERNEL_ROUNDING
        if columns > 1 and self._best.candidate:
            shift += _DAMPING * self._best.misfit * self._scaling.inverse_weights.max() ** 2 / columns
        return dense_inverse([self._F.multiply(basis).reshape(-1, basis.shape[1])], 1.0, shift)

    def _estimated_diagonal_inverse(self) -> BlockMap:
        """For standard normal gₖ, the mean of |Σ Fₖᴴgₖ|² is the diagonal of A."""
        F, rng = self._F, np.random.default_rng(0)
        images = (F.correlate(rng.standard_normal((F.size, F.degree + 1)), 1) for _ in range(_PROBES))
        diagonal = sum(abs(image) ** 2 for image in images) / _PROBES + KERNEL_ROUNDING
        self._best.preconditioner = "the diagonal, as random probes estimate it"
        return lambda block: block / diagonal

    def _approximate_inverse(self, null_space: FixedNullSpace | None, degree: int) -> BlockMap:
        F, problem, columns = self._F, self._scaling.problem, self._scaling.columns
        spare_memory = self._best.budget.memory_limit - search_memory(problem, (degree + 1) * columns)
        held_at_once = len(sides_of(problem)) * (1 + len(problem.fixed_powers))
        budget = replace(self._best.strict_budget, memory_limit=spare_memory // held_at_once)
        confined = null_space.confined(F) if null_space else F
        M = Preconditioner(confined, columns, budget, _QUICK_FACTORS, own=self._own)
        M.strengthen(_QUICK_FACTORS)  # The first factors may be those of the largest coefficient alone.
        self._best.preconditioner = M.name
        self.column_seconds = max(self.column_seconds, M.column_seconds)

        def solve(block: Array) -> Array:
            return null_space.project(M(null_space.project(block))) if null_space else M(block)

        # M is right only up to a factor, and L-BFGS takes the length of its steps from it.
        probe = random_block(np.random.default_rng(0), (F.size, 1), F.dtype)
        solved = solve(probe)
        factor = abs(np.vdot(probe, solved)) / (frobenius_norm(F.multiply(solved)) ** 2 or 1)
        return lambda block: factor * solve(block)
