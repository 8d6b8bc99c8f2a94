"""The search among kernels of one degree, and the best answer so far."""

from collections.abc import Callable, Generator, Iterator
from typing import TypeAlias, TypeVar

import numpy as np

from ...coefficients.protocol import Coefficients
from ...runtime.types import Array
from .descent import descend
from .effort import MeteredCoefficients
from .iterate import KernelIterate
from .least_vectors import dense_least_constants, least_constants, least_polynomials, random_block
from .lobpcg import BlockMap, has_settled
from .preconditioner import Preconditioner
from .projection import Projection
from .workspace import affordable_history, is_dense_problem, stage_memory

Outcome = TypeVar("Outcome")
Stage: TypeAlias = Generator[KernelIterate, None, Outcome]
"""Yields the best answer from time to time, and returns its outcome."""

ROUNDING = 1e-27  # a misfit that no further work can improve
_REPORT_WORK = 1.5
_CONSTANT_WORK = 40
_CONSTANT_STEPS = 200, 20_000  # taken whatever they cost, and at most
_ROUGH = 1e-3  # for eigenvectors that only start a descent
_ROUGH_POLYNOMIAL = 0.05
_NOISE = 0.3


class KernelSearch:
    def __init__(
        self, K: Coefficients, columns: int, dtype: np.dtype, rng: np.random.Generator, memory_limit: int
    ) -> None:
        self.K, self.columns, self.dtype = MeteredCoefficients(K), columns, dtype
        self._rng, self._memory_limit = rng, memory_limit
        self._best: Projection | None = None
        self._reported_work = 0.0
        self._precondition: BlockMap
        self._dense_vectors: Array | None = None
        if is_dense_problem(K, columns):
            self._dense_vectors, self._precondition = dense_least_constants(self.K, columns)
        else:
            self._precondition = Preconditioner(self.K, memory_limit - stage_memory(K, columns, dtype))

    @property
    def best(self) -> Projection:
        assert self._best is not None
        return self._best

    def fits(self, degree: int) -> bool:
        needed = stage_memory(self.K.coefficients, (degree + 1) * self.columns, self.dtype)
        return 2 * needed <= self._memory_limit

    def offer(self, vectors: Array) -> None:
        """Keep these kernel vectors if they are the best so far."""
        candidate = Projection(self.K, vectors.astype(self.dtype, order="C"), self.columns)
        if (
            self._best is None or candidate.misfit < self._best.misfit
        ) and candidate.has_independent_columns():
            self._best = candidate

    def report(self, note: str = "the search was still going on", converged: bool = False) -> KernelIterate:
        best, K = self.best, self.K
        iterate = KernelIterate(
            misfit=best.misfit,
            kernel=best.vectors if best.degree else best.basis,
            kernel_degree=best.degree,
            inner_iterations=K.iterations,
            passes=K.passes,
            preconditioner=getattr(self._precondition, "name", "none needed: a dense decomposition"),
            converged=converged,
            note=note,
            _projection=best,
        )
        K.iterations, K.passes, self._reported_work = 0, 0, K.work
        return iterate

    def least_constant(self, tol: float) -> Stage[bool]:
        """Offer the lowest eigenvectors of A, and return whether they converged."""
        if self._dense_vectors is not None:
            self.offer(self._dense_vectors)
            return True
        assert isinstance(self._precondition, Preconditioner)
        field = self.K.coefficients.dtype  # A is real if K is
        if self._best is None:
            start = self._precondition(random_block(self._rng, (self.K.size, self.columns), field))
        else:
            start = self._best.basis
        history, settled = [], True
        for pairs in least_constants(self.K, start, self._precondition):
            history.append(pairs.values.sum())
            if has_settled(history, tol if self.columns == 1 else max(tol, _ROUGH)):
                break
            if len(history) >= _CONSTANT_STEPS[self.K.work < _CONSTANT_WORK]:
                settled = False
                break
            yield from self._report_if_due(pairs.vectors)
        self.offer(pairs.vectors)
        return settled

    def least_polynomial(self, start: Array, work: float) -> Stage[tuple[Array, float]]:
        """Roughly the x(λ) with least ‖Kx‖², and that value. It is the kernel if K has one of this degree."""
        history, deadline = [], self.K.work + work
        for pairs in least_polynomials(self.K, start, self.columns, self._precondition):
            history.append(pairs.values.sum())
            if has_settled(history, _ROUGH_POLYNOMIAL) or self.K.work > deadline:
                break
            yield from self._report_if_due()
        return pairs.vectors.reshape(self.K.size, -1).copy(), history[-1]

    def minimize(
        self, start: Array, tol: float, give_up: Callable[[list[float]], bool]
    ) -> Stage[tuple[Array, float, bool]]:
        """Descend, and offer the end point. Return it, its misfit, and whether the misfit had settled."""
        pairs = affordable_history(self.K.coefficients, start.shape[1], self.dtype, self._memory_limit)
        history, settled = [], True
        for point in descend(self.K, start, self.columns, self._precondition, pairs):
            history.append(point.misfit)
            if point.misfit <= ROUNDING or has_settled(history, tol):
                break
            if give_up(history):
                settled = False
                break
            yield from self._report_if_due(point.vectors if point.misfit < self.best.misfit else None)
        if point.misfit < self.best.misfit:
            self.offer(point.vectors)
        return point.vectors, point.misfit, settled

    def perturbed(self, vectors: Array, size: float = _NOISE) -> Array:
        """`vectors` off any saddle point, by noise in the directions that K shrinks."""
        noise = self._precondition(random_block(self._rng, vectors.shape, self.dtype))
        return vectors + size * np.linalg.norm(vectors) / np.linalg.norm(noise) * noise

    def _report_if_due(self, vectors: Array | None = None) -> Iterator[KernelIterate]:
        if self._best is None or self.K.work > self._reported_work + _REPORT_WORK:
            if vectors is not None:
                self.offer(vectors)
            yield self.report()
