"""The search among kernels x(λ) of one degree, for a skew K.

The x with the least ‖K(λ)x(λ)‖ is cheap to find, and is the kernel itself if K has one of that degree.
Otherwise it starts a descent on ‖Δ‖², the squared distance for that kernel (see `projection.py`).
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from ...arithmetic.gaussian import random_block
from ...coefficients.protocol import Coefficients
from ...runtime.rounding import KERNEL_FLOOR
from ...runtime.types import Array
from . import constant
from .constant import Resources, least_constant
from .descent import descend, followed, model_inverse
from .effort import MeteredCoefficients
from .factorizations import dense_inverse
from .iterate import Record, Stage
from .least_vectors import dense_coefficients, dense_least_polynomials, least_polynomials
from .lobpcg import BlockMap, has_settled
from .projection import Projection, has_independent_columns
from .workspace import affordable_history, is_dense_polynomial_problem, stage_memory

# Tolerances for vectors that only start a descent. Those of higher degree are far from its end anyway.
_ROUGH_CONSTANT = 1e-3
_ROUGH_POLYNOMIAL = 0.05
_NEARLY_NULL = 1e-3  # of the best misfit; an x that K shrinks so much is likely an exact kernel
_CORE_TOLERANCE = 1e-6  # in a descent; it leaves the misfit right to about its square
_DAMPING = 1 / 8  # of the misfit for each column, added to A so that its least vectors do not swamp a step


class KernelSearch:
    def __init__(self, K: Coefficients, columns: int, dtype: np.dtype, resources: Resources) -> None:
        self.K, self.columns, self.dtype = MeteredCoefficients(K), columns, dtype
        self._rng, self._memory_limit = resources.rng, resources.memory_limit
        self._preconditioner = resources.preconditioner(self.K, columns, dtype)
        self.record = Record()
        self.record.turn_to(self.K)
        if self._preconditioner:
            self.record.preconditioner = self._preconditioner.name

    @property
    def best(self) -> Projection:
        assert isinstance(self.record.best, Projection)
        return self.record.best

    def fits(self, degree: int) -> bool:
        """Whether this degree leaves half of the memory to the preconditioner and to L-BFGS."""
        needed = stage_memory(self.K.coefficients, (degree + 1) * self.columns, self.dtype)
        return 2 * needed <= self._memory_limit

    def offer(self, vectors: Array) -> None:
        """Keep these kernel vectors if they are the best so far."""
        candidate = self._project(vectors)
        if not candidate.degree or has_independent_columns(candidate.coordinates, self.columns):
            self.record.offer(candidate)

    def least_constant(self, tol: float) -> Stage[bool]:
        """Offer the lowest eigenvectors of A, and return whether they converged."""
        start = self.columns if self.record.best is None else self.best.basis
        tol = tol if self.columns == 1 else max(tol, _ROUGH_CONSTANT)
        return least_constant(self.K, start, self._preconditioner, tol, self._rng, self.record, self._project)

    def least_polynomial(self, start: Array, seconds: float) -> Stage[tuple[Array, float]]:
        """Roughly the x(λ) with least ‖Kx‖², and that value."""
        degree = start.shape[1] // self.columns - 1
        if is_dense_polynomial_problem(self.K.coefficients, degree, self._memory_limit):
            return dense_least_polynomials(self.K, degree, self.columns)
        deadline = self.K.work + seconds
        steps = least_polynomials(
            self.K,
            start.reshape(-1, self.columns),
            self._precondition,
            self._rng,
            lambda history, _: has_settled(history, _ROUGH_POLYNOMIAL),
        )
        for step, pairs in enumerate(steps):
            if pairs.values.sum() < _NEARLY_NULL * self.best.misfit:  # worth following down to rounding
                if step >= constant.MOST_STEPS or self.K.work > deadline + constant.CONSTANT_SECONDS:
                    break
            elif step >= constant.LEAST_STEPS or self.K.work > deadline:
                break
            if self.record.is_report_due:
                yield self.record.report()
        return pairs.vectors.reshape(self.K.size, -1).copy(), float(pairs.values.sum())

    def minimize(
        self, start: Array, tol: float, give_up: Callable[[list[float]], bool]
    ) -> Stage[tuple[Array, float, bool]]:
        """Descend, and offer the end point. Return it, its misfit, and whether the misfit had settled."""
        pairs = affordable_history(self.K.coefficients, start.shape[1], self.dtype, self._memory_limit)
        inexact = partial(Projection, self.K, columns=self.columns, tolerance=_CORE_TOLERANCE)

        def offer(point: Projection) -> None:
            if point.misfit < self.best.misfit:
                self.offer(point.vectors)

        points = descend(self.K, start, inexact, partial(model_inverse, self._precondition), pairs)
        return followed(points, self.record, offer, tol, give_up)

    def perturbed(self, vectors: Array, share: float) -> Array:
        """`vectors` off any saddle point, by that share of noise in the directions that K shrinks."""
        noise = self._precondition(random_block(self._rng, vectors.shape, self.dtype))
        return vectors + share * np.linalg.norm(vectors) / np.linalg.norm(noise) * noise

    def _project(self, vectors: Array) -> Projection:
        return Projection(self.K, vectors.astype(self.dtype, order="C"), self.columns)

    @cached_property
    def _precondition(self) -> BlockMap:
        if self._preconditioner:
            return self._preconditioner
        shift = _DAMPING * max(self.best.misfit, KERNEL_FLOOR) / self.columns
        return dense_inverse(list(dense_coefficients(self.K)), 1.0, shift)
