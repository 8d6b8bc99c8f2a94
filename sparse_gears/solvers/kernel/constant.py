"""Constant kernels: the lowest eigenvectors of A = Σ FₖᴴFₖ, on either side and within a subspace."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from ...arithmetic.gaussian import random_block
from ...arithmetic.tall import frobenius_norm
from ...coefficients.protocol import Coefficients
from ...coefficients.views import weighted
from ...runtime.rounding import KERNEL_FLOOR, PRODUCT_ROUNDING
from ...runtime.types import Array
from ..question import Question
from ..route import AT_ROUNDING, Briefing
from .effort import MeteredCoefficients, Side
from .fixed import Subspace
from .iterate import Candidate, Record, Stage
from .least_vectors import dense_least_polynomials, least_constants
from .lobpcg import has_settled
from .one_sided import OneSidedProjection
from .preconditioner import Preconditioner
from .projection import Projection
from .workspace import is_dense_problem, stage_memory

CONSTANT_SECONDS = 40
"""Modelled, for one eigenproblem: enough for a factorization at a million rows, and the steps before it."""
LEAST_STEPS = 200
"""Allowed whatever they cost, since a diagonal preconditioner achieves little in fewer."""
MOST_STEPS = 20_000  # a guard, for steps so cheap that `CONSTANT_SECONDS` would hardly limit them

UNSETTLED = "the constant kernel had not converged when its budget of steps ran out"


@dataclass(frozen=True)
class Resources:
    rng: np.random.Generator
    memory_limit: int
    has_time_for: Callable[[float], bool]
    """Whether a step of that many seconds, which cannot be interrupted, may begin."""
    briefing: Briefing = field(default_factory=Briefing)

    def preconditioner(self, F: MeteredCoefficients, columns: int, dtype: np.dtype) -> Preconditioner | None:
        """None if the eigenproblem is better solved densely."""
        if is_dense_problem(F.size, columns):
            return None
        return Preconditioner(
            F, columns, self.memory_limit - stage_memory(F.coefficients, columns, dtype), self.has_time_for
        )


def is_out_of_steps(F: MeteredCoefficients, step: int) -> bool:
    return step >= (MOST_STEPS if F.work < CONSTANT_SECONDS else LEAST_STEPS)


def least_constant(
    F: MeteredCoefficients,
    start: Array | int,
    preconditioner: Preconditioner | None,
    tol: float,
    rng: np.random.Generator,
    record: Record,
    project: Callable[[Array], Candidate],
) -> Stage[bool]:
    """Offer the lowest eigenvectors of A, and return whether they converged.

    `start` is a block of vectors, or just their number.
    """
    if preconditioner is None:
        columns = start if isinstance(start, int) else start.shape[1]
        record.offer(project(dense_least_polynomials(F, 0, columns)[0]))
        return True
    if isinstance(start, int):  # real if F is, since then so is A
        start = preconditioner(random_block(rng, (F.size, start), F.coefficients.dtype))
    converged = True
    steps = least_constants(F, start, preconditioner, rng, lambda history, _: has_settled(history, tol))
    for step, pairs in enumerate(steps):
        record.preconditioner = preconditioner.name
        if is_out_of_steps(F, step):
            converged = False
            break
        if record.is_report_due:
            record.offer(project(pairs.vectors))
            yield record.report()
    record.offer(project(pairs.vectors))
    return converged


def constant_stage(
    question: Question,
    subspaces: Mapping[Side | None, Subspace | None],
    tol: float,
    resources: Resources,
    record: Record,
    start: Array | None = None,
) -> Stage[bool]:
    """Offer the best constant kernel of each side, and return whether all converged.

    `subspaces` names the sides, None being that of a skew K, and where each side's kernel must lie. The work
    is done on the coefficients wₖKₖ, which have the same constant kernels as the Kₖ.
    """
    K, columns, dtype = weighted(question.K, question.free_weights), kernel_columns(question), question.dtype
    meters, converged = [MeteredCoefficients(K, side) for side in subspaces], True

    def projector(F: MeteredCoefficients) -> Callable[[Array], Candidate]:
        def project(vectors: Array) -> Candidate:
            if (subspace := subspaces[F.side]) is not None:
                vectors = subspace.project(vectors)
            vectors = vectors.astype(dtype, order="C")
            return OneSidedProjection(F, vectors) if F.side else Projection(F, vectors, columns)

        return project

    started_side = None
    if start is not None and not any(subspaces.values()):
        for F in meters:  # a kernel does not say which side it is for
            record.turn_to(F)
            record.offer(projector(F)(start))
        assert isinstance(record.best, OneSidedProjection)
        started_side = record.best.side
        yield record.report()
    if len(meters) > 1 and not any(subspaces.values()) and is_mirrored(K, resources.rng):
        meters, started_side = meters[:1], started_side and "right"
    for F in meters:
        if record.best is not None and record.best.misfit <= KERNEL_FLOOR:
            break
        project, subspace = projector(F), subspaces[F.side]
        if subspace is not None and subspace.basis is not None:
            record.turn_to(F)
            record.offer(project(subspace.least_vectors(F, columns)))
            continue
        searched = F if subspace is None else subspace.confined(F)
        record.turn_to(searched)
        first = start if start is not None and F.side and F.side == started_side else columns
        # The preconditioner is not named here, so that it is freed before that of the next side is built.
        converged &= yield from least_constant(
            searched,
            first,
            resources.preconditioner(searched, columns, dtype),
            tol,
            resources.rng,
            record,
            project,
        )
        if F is not meters[-1]:
            yield record.report()
    return converged


def kernel_columns(question: Question) -> int:
    """A skew S needs one fewer than m − rank, since its rank cannot be odd."""
    return question.size - question.rank - (question.structure == "skew")


def is_mirrored(E: Coefficients, rng: np.random.Generator) -> bool:
    """Whether each Pₖ is symmetric or skew, so that both sides have the same kernel."""
    probe = random_block(rng, (E.input_size, 1), E.dtype)
    direct, transposed = np.vsplit(E.multiply(np.vstack([probe, probe])), 2)
    return all(
        min(frobenius_norm(one - other), frobenius_norm(one + other))
        <= PRODUCT_ROUNDING * frobenius_norm(one)
        for one, other in zip(direct.T, transposed.T, strict=True)
    )


def conclusion(record: Record, converged: bool) -> str:
    """Why the route stops, if it does so after `constant_stage`."""
    assert record.best is not None
    if not converged:
        return UNSETTLED
    if record.best.misfit <= KERNEL_FLOOR:
        return AT_ROUNDING
    return "the best constant kernel was found, and no other degree is tried for this question"
