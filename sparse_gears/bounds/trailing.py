"""Estimates of the tails τ of K(φ)/‖K‖ at ranks near m, where a tail holds only the few least values."""

import math
from functools import cached_property
from itertools import islice

import numpy as np

from ..core.problem import Problem
from ..core.separable import dominant_combination
from ..linalg.gaussian import random_block
from ..linalg.lobpcg import has_settled, lobpcg
from ..linalg.tall import householder_qr
from ..polynomials.views import weighted
from ..runtime.rounding import KERNEL_FLOOR
from ..runtime.types import Array
from ..spectrum.metered import MeteredCoefficients, Side, product_seconds
from ..spectrum.preconditioner import LONGEST_FOR_SPEED, Preconditioner
from ..spectrum.workspace import stage_memory
from .bound import POINTS, MisfitBound
from .budget import Budget
from .combinations import Combination
from .least_values import MARGIN, least_values
from .sphere import Sphere

_CIRCLE_SECONDS = 60  # for all points of a circle; a million rows with a factorization need half of it
_QUICK_FACTORS = 0.2  # seconds; K(φ) is often indefinite, so such factors are not worth doing without
_SEED_STEPS = 10  # enough for multigrid to show which coefficients act on the least vector
_HOPEFUL = 1.0  # a value that still halves in the last of them will need factors, at the points too
_BLOCK_ENTRIES = 2_000_000  # keeps a step under a second
_WIDEST_BLOCK = 32  # past that, the last value stands for the rest with little loss
_SETUP_PRODUCTS = 10  # what forming K(φ) and its preconditioner costs, counted in products


def estimated(value: float) -> MisfitBound:
    return MisfitBound((1 - MARGIN) * value, False, f"{POINTS}, the least estimated by iteration")


class TrailingTails:
    """Called with rows φ, it gives √τ for each. It keeps the singular vectors for `guided_search`."""

    def __init__(
        self, problem: Problem, sphere: Sphere, rng: np.random.Generator, memory_limit: int, budget: Budget
    ) -> None:
        self.problem, self._sphere, self._rng, self._budget = problem, sphere, rng, budget
        self._side: Side | None = "right" if problem.K.structure == "general" else None
        self._count = problem.size - problem.rank
        self.kernel_columns = self._count if self._side else self._count - 1
        """For a skew matrix the last two values are a pair, so one vector fewer gives them all."""
        self._width = min(self.kernel_columns, max(2, min(_BLOCK_ENTRIES // problem.size, _WIDEST_BLOCK)))
        self._memory_limit = memory_limit
        self._vectors = np.zeros((problem.size, 0))
        self._at_once = _QUICK_FACTORS
        self.patience = _CIRCLE_SECONDS / len(sphere.circle(0.5)[0])
        """Modelled seconds for one point."""
        self.point_seconds = 0.0
        """What the last point took."""
        self.is_sharp = self._width == self.kernel_columns
        """Whether all tails so far are as high as exact singular values would make them."""

    def __call__(self, phi: Array) -> Array:
        if self._common is not None:
            direction, root = self._common
            return root * np.abs(phi @ direction.conj())
        roots = np.zeros(len(phi))
        for index, (factors, magnitude) in enumerate(zip(phi, self._sphere.magnitudes(phi), strict=True)):
            if magnitude > np.finfo(float).tiny:  # scaled, so that rounding has a known level
                roots[index] = magnitude * self._root_tail(factors / magnitude)
        return roots

    @cached_property
    def _common(self) -> tuple[Array, float] | None:
        """If Kₖ = conj(cₖ)·C for all k, one iteration serves every point. This is c, and √τ for C/‖K‖."""
        K = self.problem.K
        if self.problem.weights is not None:  # they could magnify what the test takes for rounding
            return None
        self._budget.spend(product_seconds(K, 2, K.dtype))
        direction, is_separable = dominant_combination(K, self._rng, K.dtype)
        return (direction, self._root_tail(direction)) if is_separable else None

    def seed(self) -> None:
        """Keep a rough constant kernel, so that the reduced model can choose the first point."""
        F = MeteredCoefficients(weighted(self.problem.K, self.problem.free_weights), self._side)
        if (preconditioner := self._preconditioner(F, 0.0)) is None:
            return
        steps = lobpcg(F.forward, F.adjoint, preconditioner, self._start(F, preconditioner))
        history = []
        for pairs in islice(steps, _SEED_STEPS):
            history.append(float(pairs.values.sum()))
            self._budget.spend(F.work)
            F.work, vectors = 0.0, pairs.vectors
        self._keep(vectors)
        if not has_settled(history, _HOPEFUL):
            self._at_once = LONGEST_FOR_SPEED

    def from_least(self, squares: Array) -> Array:
        """τ from rows of ascending squared singular values. The last in the block stands for the rest."""
        block = squares[..., : self._width]
        return block.sum(axis=-1) + (self._count - block.shape[-1]) * block[..., -1]

    @property
    def column_count(self) -> int:
        return self._vectors.shape[1]

    def images_of_basis(self) -> Array:
        """[K₀V … K_dV]/‖K‖, for an orthonormal basis V of the vectors found."""
        K = self.problem.K
        self._budget.spend(product_seconds(K, self.column_count, K.dtype))
        return MeteredCoefficients(K, self._side).multiply(householder_qr(self._vectors)[0])

    def _root_tail(self, phi: Array) -> float:
        value = Combination(self.problem.K, phi if phi.imag.any() else phi.real)
        F, began = MeteredCoefficients(value, self._side), self._budget.spent
        if (preconditioner := self._preconditioner(F, self._at_once)) is None:
            self.is_sharp = False
            return 0.0
        value.forget_entries()
        start = self._start(F, preconditioner)
        least = least_values(F, start, preconditioner, self._rng, self.patience, self._budget)
        self.point_seconds = self._budget.spent - began
        self.is_sharp &= least.converged
        if preconditioner.is_factorized:  # the next point is likely to need factors too, perhaps dearer ones
            self._at_once = max(self._at_once, 2 * F.work)
        self._keep(least.vectors)
        return max(0.0, math.sqrt(self.from_least(least.squares)) - math.sqrt(KERNEL_FLOOR))

    def _preconditioner(self, F: MeteredCoefficients, at_once: float) -> Preconditioner | None:
        """None if the iteration would not fit in memory."""
        K = F.coefficients
        entries = 2 * K.entry_count * (K.dtype.itemsize + 4) * K.has_entries  # those of F, and of a term
        vectors = self._vectors.nbytes * (self.problem.degree + 3)  # with their basis and its images
        spare = self._memory_limit - stage_memory(K, self._width, K.dtype) - entries - vectors
        if spare < 0:
            return None
        self._budget.spend(_SETUP_PRODUCTS * product_seconds(K, 1, K.dtype))
        return Preconditioner(F, self._width, spare, self._budget.allows, at_once)

    def _start(self, F: MeteredCoefficients, preconditioner: Preconditioner) -> Array:
        """Always random: the last point's vectors could lead past a lower one."""
        return preconditioner(random_block(self._rng, (F.size, self._width), F.coefficients.dtype))

    def _keep(self, vectors: Array) -> None:
        if self._sphere.is_real and vectors.dtype.kind == "c":  # the conjugate point has the conjugate vector
            vectors = np.hstack([vectors.real, vectors.imag])
        self._vectors = np.hstack([self._vectors, vectors])
