"""Constant kernels.

Without a structure, an orthonormal constant kernel X costs Σ wₖ²‖PₖX‖². So the best one consists of the least
eigenvectors of A = Σ wₖ²PₖᴴPₖ, within the null space of the fixed coefficients.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import count

import numpy as np

from ...core.options import Options
from ...core.problem import Problem
from ...linalg.least_singular import dense_least_vectors
from ...linalg.lobpcg import RitzPairs
from ...linalg.normal_factors import Plan
from ...linalg.stagnation import Window
from ...polynomials.views import weighted
from ...runtime.types import Array
from ...spectrum.least_pairs import least_pairs, step_seconds
from ...spectrum.preconditioning import Preconditioner
from ...spectrum.side import OneSide, Side
from .best import BestKernel, steps_between_reports
from .memory import is_dense_problem, search_memory
from .null_spaces import FixedNullSpace
from .shape import kernel_columns

ROUGH_EIGENVECTORS = 1e-3
"""The tolerance for eigenvectors that are only a start."""

# An iteration is expected to gain at most ten times what it did in the last half of its steps. That is
# cautious, since its eigenvalue is the proof that no constant kernel is nearer.
_RECENT_STEPS, _GAINS_TO_COME = Window(least=8, one_in=2), 10


def is_eigenvector(problem: Problem) -> bool:
    """Whether the eigenvectors are the best constant kernel, and not only a start for it.

    A mirrored change costs 2‖PX‖² − ‖XᵀPX‖². They ignore the second term, which is 0 for one skew column.
    """
    return problem.mirror is None or (problem.structure == "skew" and problem.asks_singularity)


class LeastEigenvectors:
    """Those of A, on one side after the other.

    `to_beat` gives a misfit that is in reach another way. It may be expensive, so it is called only once an
    iteration has levelled off.
    """

    def __init__(self, best: BestKernel, to_beat: Callable[[], float], options: Options) -> None:
        self._best, self._to_beat, self._own = best, to_beat, options.kernel_preconditioner
        self._problem, self._columns = best.problem, kernel_columns(best.problem)
        self._shared_factors: Plan | None = None

    def on_side(
        self,
        side: Side | None,
        null_space: FixedNullSpace | None,
        rng: np.random.Generator,
        tol: float,
        offer: Callable[[Array], None] | None = None,
    ) -> tuple[Array, bool]:
        """The vectors, and whether they have converged or were shown to be of no use.

        `offer` gets the first iterate, and later ones from time to time.
        """
        problem, best = self._problem, self._best
        F = OneSide(weighted(problem.K, problem.free_weights), side)
        basis = null_space.basis if null_space else None
        if null_space is None and is_dense_problem(F.size, self._columns):
            basis = np.eye(F.size)
        if basis is not None:
            images = F.multiply(basis).reshape(-1, basis.shape[1])
            best.take_counts(F)
            return basis @ dense_least_vectors(images, self._columns), True

        spare_memory = best.budget.memory_limit - search_memory(problem, self._columns)
        budget = replace(best.strict_budget, memory_limit=spare_memory)
        if null_space is not None:
            M = Preconditioner(null_space.confined(F), self._columns, budget, own=self._own)
            return self._iterate(M, None, rng, tol, offer)
        M = Preconditioner(F, self._columns, budget, shared=self._shared_factors, own=self._own)
        self._shared_factors = None  # If they do not serve, other factors need their memory.
        found = self._iterate(M, self._earlier_kernel(side), rng, tol, offer)
        self._shared_factors = M.for_other_side
        return found

    def _earlier_kernel(self, side: Side | None) -> Array | None:
        """A given constant kernel for dense changes, which the iteration then goes on from."""
        earlier = self._best.candidate
        if earlier is None or earlier.side != side or earlier.degree > 0 or self._problem.changes:
            return None
        return earlier.kernel

    def _iterate(
        self,
        M: Preconditioner,
        start: Array | None,
        rng: np.random.Generator,
        tol: float,
        offer: Callable[[Array], None] | None,
    ) -> tuple[Array, bool]:
        problem, best = self._problem, self._best
        steps, interval = count(), steps_between_reports(step_seconds(M, self._columns))
        misfit_of_unit_value = (M.F.K.norm / problem.norm) ** 2
        if problem.mirror and is_eigenvector(problem):
            misfit_of_unit_value *= 2

        def is_of_no_use(pairs: RitzPairs, history: list[float]) -> bool:
            best.preconditioner = M.name
            best.take_counts(M.F)
            if offer and next(steps) % interval == 0:
                offer(pairs.vectors)
            least = misfit_of_unit_value * _RECENT_STEPS.extrapolated(history, _GAINS_TO_COME)
            return least > 0 and least > self._to_beat()

        found = least_pairs(M, self._columns, best.budget, rng, tol, start, on_step=is_of_no_use)
        best.take_counts(M.F)
        return found.vectors, found.converged
