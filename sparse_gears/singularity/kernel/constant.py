"""Constant kernels: the lowest eigenvectors of A = Σ FₖᴴFₖ, on either side and within a subspace."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ...core.problem import Problem
from ...core.route import Briefing
from ...linalg.gaussian import random_block
from ...linalg.lobpcg import RitzPairs, has_settled
from ...linalg.stagnation import Window
from ...runtime.rounding import KERNEL_FLOOR
from ...runtime.types import Array
from ...spectrum.factorizations import TransposedLU
from ...spectrum.least_vectors import dense_least_vectors, least_constants
from ...spectrum.metered import MeteredCoefficients, Side
from ...spectrum.preconditioner import Preconditioner
from ...spectrum.workspace import is_dense_problem, stage_memory
from .fixed import Subspace
from .iterate import Candidate, Record, Stage
from .mirrored_change import least_change
from .scaling import Scaling, constant_scaling

CONSTANT_SECONDS = 40
"""Modelled, for one eigenproblem: enough for a factorization at a million rows, and the steps before it."""
LEAST_STEPS = 200
"""Allowed whatever they cost, since a diagonal preconditioner achieves little in fewer."""
MOST_STEPS = 20_000  # a guard, for steps so cheap that `CONSTANT_SECONDS` would hardly limit them

_WORTH_LEAVING = 1.0  # modelled seconds; an iteration that has cost less is simply finished
_ROUGH = 1e-3  # the tolerance for vectors that only start a descent
# An iteration is left if so many such gains would not do.
_TREND, _TRENDS_TO_GO = Window(least=8, one_in=2), 10


@dataclass(frozen=True)
class Resources:
    rng: np.random.Generator
    memory_limit: int
    has_time_for: Callable[[float], bool]
    """Whether a step of that many seconds, which cannot be interrupted, may begin."""
    briefing: Briefing = field(default_factory=Briefing)

    def preconditioner(
        self, F: MeteredCoefficients, columns: int, dtype: np.dtype, given: TransposedLU | None = None
    ) -> Preconditioner | None:
        """None if the eigenproblem is better solved densely."""
        if is_dense_problem(F.size, columns):
            return None
        spare = self.memory_limit - stage_memory(F.coefficients, columns, dtype)
        return Preconditioner(F, columns, spare, self.has_time_for, given=given, is_lasting=True)


def is_out_of_steps(F: MeteredCoefficients, step: int) -> bool:
    return step >= (MOST_STEPS if F.work < CONSTANT_SECONDS else LEAST_STEPS)


def starts_a_descent(problem: Problem) -> bool:
    """A mirrored change is less by ‖XᵀFX‖², which eigenvectors ignore. For one skew column that is 0."""
    return problem.mirror is not None and not (problem.structure == "skew" and problem.asks_singularity)


@dataclass
class ConstantStage:
    problem: Problem
    resources: Resources
    record: Record
    to_beat: Callable[[], float] = lambda: math.inf
    """A misfit that is in reach another way. It is asked for only once an iteration has all but stalled."""
    preconditioner: Preconditioner | None = None
    """Of the last side."""

    def run(
        self, subspaces: Mapping[Side | None, Subspace | None], tol: float, start: Array | None = None
    ) -> Stage[bool]:
        """Offer the best constant kernel of each side, within its subspace. Return whether all converged."""
        scaling, record = constant_scaling(self.problem), self.record
        meters, converged = [MeteredCoefficients(scaling.K, side) for side in subspaces], True
        tol = max(tol, _ROUGH) if starts_a_descent(self.problem) else tol
        is_confined = any(subspaces.values())
        if start is not None and not is_confined:
            for F in meters:  # a kernel does not say which side it is for
                record.turn_to(F)
                record.offer(_change_for(F, scaling, None, start))
            yield record.report()
        started = record.best if start is not None else None
        for F in meters:
            if record.misfit <= KERNEL_FLOOR:
                break
            subspace = subspaces[F.side]
            project = partial(_change_for, F, scaling, subspace)
            if subspace is not None and subspace.basis is not None:
                record.turn_to(F)
                record.offer(project(subspace.least_vectors(F, scaling.columns)))
                continue
            own = start if started and started.side == F.side and subspace is None else None
            searched = F if subspace is None else subspace.confined(F)
            self._precondition(searched, scaling.columns, may_inherit=not is_confined)
            converged &= yield from self._least(searched, own, scaling.columns, tol, project)
            if F is not meters[-1]:
                yield record.report()
        return converged

    def _precondition(self, F: MeteredCoefficients, columns: int, may_inherit: bool) -> None:
        given = self.preconditioner.for_other_side if self.preconditioner and may_inherit else None
        self.preconditioner = None  # the new one needs the room
        self.record.turn_to(F)
        self.preconditioner = self.resources.preconditioner(F, columns, self.problem.dtype, given)

    def _least(
        self,
        F: MeteredCoefficients,
        start: Array | None,
        columns: int,
        tol: float,
        project: Callable[[Array], Candidate],
    ) -> Stage[bool]:
        record, rng, preconditioner = self.record, self.resources.rng, self.preconditioner
        if preconditioner is None:
            stack = F.multiply(np.eye(F.size)).reshape(-1, F.size)
            record.offer(project(dense_least_vectors(F, stack, columns)))
            return True
        if start is None:  # real if F is, since then so is A
            start = preconditioner(random_block(rng, (F.size, columns), F.coefficients.dtype))

        def has_converged(history: list[float], _: RitzPairs) -> bool:
            if has_settled(history, tol):
                return True
            limit = 2 * _TREND.extrapolated(history, _TRENDS_TO_GO)  # the misfit is 2‖Fx‖²
            return limit > 0 and F.work > _WORTH_LEAVING and limit > self.to_beat()

        converged = True
        for step, pairs in enumerate(least_constants(F, start, preconditioner, rng, has_converged)):
            record.preconditioner = preconditioner.name
            if is_out_of_steps(F, step):
                converged = False
                break
            if record.is_report_due:
                record.offer(project(pairs.vectors))
                yield record.report()
        record.offer(project(pairs.vectors))
        return converged


def _change_for(
    F: MeteredCoefficients, scaling: Scaling, within: Subspace | None, vectors: Array
) -> Candidate:
    vectors = vectors if within is None else within.project(vectors)
    return least_change(F, scaling, vectors.astype(scaling.problem.dtype, order="C"))
