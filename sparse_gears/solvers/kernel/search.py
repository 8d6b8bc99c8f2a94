"""The search among kernels of one degree, and the best answer so far."""

from collections.abc import Callable, Generator, Iterator
from functools import cached_property
from typing import TypeAlias, TypeVar

import numpy as np

from ...coefficients.protocol import Coefficients
from ...runtime.types import Array
from .descent import descend
from .effort import MeteredCoefficients
from .iterate import KernelIterate
from .least_vectors import ROUNDING, dense_least_polynomials, least_constants, least_polynomials, random_block
from .lobpcg import BlockMap, has_settled
from .preconditioner import Preconditioner, dense_inverse
from .projection import Projection, has_independent_columns
from .workspace import affordable_history, is_dense_polynomial_problem, is_dense_problem, stage_memory

Outcome = TypeVar("Outcome")
Stage: TypeAlias = Generator[KernelIterate, None, Outcome]
"""Yields the best answer from time to time, and returns its outcome."""

_REPORT_WORK = 1.5
_CONSTANT_WORK = 40
_LEAST_STEPS = 200  # allowed whatever they cost
_MOST_STEPS = 20_000
_ROUGH = 1e-3  # for eigenvectors that only start a descent
_ROUGH_POLYNOMIAL = 0.05
_NEARLY_NULL = 1e-3
_NOISE = 0.3


class KernelSearch:
    def __init__(
        self, K: Coefficients, columns: int, dtype: np.dtype, rng: np.random.Generator, memory_limit: int
    ) -> None:
        self.K, self.columns, self.dtype = MeteredCoefficients(K), columns, dtype
        self._rng, self._memory_limit = rng, memory_limit
        self._best: Projection | None = None
        self._reported_work = 0.0
        spare_memory = memory_limit - stage_memory(K, columns, dtype)
        self._preconditioner = None if is_dense_problem(K, columns) else Preconditioner(self.K, spare_memory)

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
        is_valid = not candidate.degree or has_independent_columns(candidate.coordinates, self.columns)
        if self._best is None or (is_valid and candidate.misfit < self._best.misfit):
            self._best = candidate

    def report(self, note: str = "the search was still going on", converged: bool = False) -> KernelIterate:
        best, K = self.best, self.K
        iterate = KernelIterate(
            misfit=best.misfit,
            kernel=best.vectors if best.degree else best.basis,
            kernel_degree=best.degree,
            inner_iterations=K.iterations,
            passes=K.passes,
            preconditioner=self._preconditioner.name
            if self._preconditioner
            else "none, since a dense decomposition is cheap",
            converged=converged,
            note=note,
            _projection=best,
        )
        K.iterations, K.passes, self._reported_work = 0, 0, K.work
        return iterate

    def least_constant(self, tol: float) -> Stage[bool]:
        """Offer the lowest eigenvectors of A, and return whether they converged."""
        if self._preconditioner is None:
            self.offer(dense_least_polynomials(self.K, 0, self.columns)[0])
            return True
        if self._best is None:  # A is real if K is
            shape = self.K.size, self.columns
            start = self._preconditioner(random_block(self._rng, shape, self.K.coefficients.dtype))
        else:
            start = self._best.basis
        tol, converged = tol if self.columns == 1 else max(tol, _ROUGH), True
        steps = least_constants(
            self.K, start, self._preconditioner, self._rng, lambda history, _: has_settled(history, tol)
        )
        for step, pairs in enumerate(steps):
            if step >= (_MOST_STEPS if self.K.work < _CONSTANT_WORK else _LEAST_STEPS):
                converged = False
                break
            yield from self._report_if_due(pairs.vectors)
        self.offer(pairs.vectors)
        return converged

    def least_polynomial(self, start: Array, work: float) -> Stage[tuple[Array, float]]:
        """Roughly the x(λ) with least ‖Kx‖², and that value. It is the kernel if K has one of this degree."""
        degree = start.shape[1] // self.columns - 1
        if is_dense_polynomial_problem(self.K.coefficients, degree, self._memory_limit):
            return dense_least_polynomials(self.K, degree, self.columns)
        deadline = self.K.work + work
        steps = least_polynomials(
            self.K,
            start.reshape(-1, self.columns),
            self._precondition,
            self._rng,
            lambda history, _: has_settled(history, _ROUGH_POLYNOMIAL),
        )
        for step, pairs in enumerate(steps):
            if pairs.values.sum() < _NEARLY_NULL * self.best.misfit:  # worth following down to rounding
                if step >= _MOST_STEPS or self.K.work > deadline + _CONSTANT_WORK:
                    break
            elif step >= _LEAST_STEPS or self.K.work > deadline:
                break
            yield from self._report_if_due()
        return pairs.vectors.reshape(self.K.size, -1).copy(), float(pairs.values.sum())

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

    @cached_property
    def _precondition(self) -> BlockMap:
        if self._preconditioner:
            return self._preconditioner
        rows = self.K.multiply(np.eye(self.K.size)).reshape(-1, self.K.size)
        return dense_inverse([rows], self.best.misfit / (8 * self.columns))

    def _report_if_due(self, vectors: Array | None = None) -> Iterator[KernelIterate]:
        if self._best is None or self.K.work > self._reported_work + _REPORT_WORK:
            if vectors is not None:
                self.offer(vectors)
            yield self.report()
