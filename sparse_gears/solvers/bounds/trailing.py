"""Estimates of the tails at ranks near m, from the least singular values of K(φ) by LOBPCG.

Ritz values lie above the values that they approach, so a tail counts only if its iteration has converged.
Otherwise it counts as zero, which weakens the bound and keeps it valid.
"""

import math
from functools import cached_property
from itertools import islice

import numpy as np

from ...arithmetic.tall import frobenius_norm, householder_qr
from ...coefficients.views import weighted
from ...runtime.types import Array
from ..kernel.effort import MeteredCoefficients, Side, product_seconds
from ..kernel.least_vectors import ROUNDING, least_constants, random_block
from ..kernel.lobpcg import RitzPairs, has_settled, lobpcg
from ..kernel.preconditioner import Preconditioner
from ..kernel.workspace import stage_memory
from ..question import Question
from ..separable import dominant_combination
from .bound import POINTS, MisfitBound
from .budget import Budget
from .combinations import Combination
from .sphere import Sphere

MARGIN = 1e-3
"""By which the squares are lowered: 10⁵ times what they still moved."""

_MARGIN_PER_SECOND = 5e-4  # a cluster is left with a wider margin where steps are dear
_SEED_STEPS = 10  # enough for multigrid to show which coefficients act on the least vector
_SETTLED = 1e-8
_QUICK_FACTORS = 0.2  # seconds; K(φ) is often indefinite, so such factors are not worth doing without
_CIRCLE_SECONDS = 60  # for the d + 1 points of a circle
_LEAST_STEPS = 80  # allowed whatever they cost: multigrid that suits needs fewer
_EXACT_STEPS = 250  # the same with an exact inverse: `_unseen` is then under `MARGIN` at any size
_MOST_STEPS = 5000
_RESOLVED = 0.25  # the residual over the values, under which an eigenvalue is sure to lie near them
_RESIDUAL_ROUNDING = 1e-15  # what rounding leaves of any residual, for ‖K(φ)‖ ≤ 1
_BLOCK_ENTRIES = 2_000_000  # keeps a step under a second
_WIDEST_BLOCK = 32  # past that, the last value stands for the rest with little loss
_SETUP_PRODUCTS = 10  # what forming K(φ) and its preconditioner costs, counted in products


def estimated(value: float) -> MisfitBound:
    return MisfitBound((1 - MARGIN) * value, False, f"{POINTS}, the least estimated by iteration")


class TrailingTails:
    """Called with rows φ, it gives √τ for each. It keeps the singular vectors for `guided_search`."""

    def __init__(
        self, question: Question, sphere: Sphere, rng: np.random.Generator, memory_limit: int, budget: Budget
    ) -> None:
        self.question, self._sphere, self._rng, self._budget = question, sphere, rng, budget
        self._side: Side | None = "right" if question.structure == "general" else None
        self._count = question.size - question.rank
        self.kernel_columns = self._count if self._side else self._count - 1
        """For a skew matrix the last two values are a pair, so one vector fewer gives them all."""
        self._width = min(self.kernel_columns, max(2, min(_BLOCK_ENTRIES // question.size, _WIDEST_BLOCK)))
        self._memory_limit = memory_limit
        self._vectors = np.zeros((question.size, 0))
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
        K = self.question.K
        if self.question.weights is not None:  # they could magnify what the test takes for rounding
            return None
        self._budget.spend(product_seconds(K, 2, K.dtype))
        direction, is_separable = dominant_combination(K, self._rng, K.dtype)
        return (direction, self._root_tail(direction)) if is_separable else None

    def seed(self) -> None:
        """Keep a rough constant kernel, so that the reduced model can choose the first point."""
        K = weighted(self.question.K, self.question.free_weights)
        F, spare = (
            MeteredCoefficients(K, self._side),
            self._memory_limit - stage_memory(K, self._width, K.dtype),
        )
        if (
            spare < K.entry_count * (K.dtype.itemsize + 4) * K.has_entries
        ):  # the side's copy, and the weights'
            return
        self._budget.spend(_SETUP_PRODUCTS * product_seconds(K, 1, K.dtype))
        preconditioner = Preconditioner(F, self._width, spare, self._budget.allows)
        start = preconditioner(random_block(self._rng, (F.size, self._width), K.dtype))
        for pairs in islice(lobpcg(F.forward, F.adjoint, preconditioner, start), _SEED_STEPS):
            self._budget.spend(F.work)
            F.work, vectors = 0.0, pairs.vectors
        self._keep(vectors)

    def from_least(self, squares: Array) -> Array:
        """τ from rows of ascending squared singular values. The last in the block stands for the rest."""
        block = squares[..., : self._width]
        return block.sum(axis=-1) + (self._count - block.shape[-1]) * block[..., -1]

    @property
    def column_count(self) -> int:
        return self._vectors.shape[1]

    def images_of_basis(self) -> Array:
        """[K₀V … K_dV]/‖K‖, for an orthonormal basis V of the vectors found."""
        K = self.question.K
        self._budget.spend(product_seconds(K, self.column_count, K.dtype))
        return MeteredCoefficients(K, self._side).multiply(householder_qr(self._vectors)[0])

    def _root_tail(self, phi: Array) -> float:
        value = Combination(self.question.K, phi if phi.imag.any() else phi.real)
        F, booked = MeteredCoefficients(value, self._side), 0.0
        entries = 2 * value.entry_count * (value.dtype.itemsize + 4) * value.has_entries  # K(φ), and a term
        spare = self._memory_limit - stage_memory(value, self._width, value.dtype) - entries
        spare -= self._vectors.nbytes * (self.question.degree + 3)  # with their basis and its images
        if spare < 0:
            self.is_sharp = False
            return 0.0
        self._budget.spend(setup := _SETUP_PRODUCTS * product_seconds(value, 1, value.dtype))
        preconditioner = Preconditioner(F, self._width, spare, self._budget.allows, self._at_once)
        value.forget_entries()
        start = preconditioner(random_block(self._rng, (F.size, self._width), value.dtype))
        margin = MARGIN

        def has_converged(history: list[float], pairs: RitzPairs) -> bool:
            nonlocal margin
            if not _is_resolved(pairs, preconditioner.is_exact):
                return has_settled(history, 0)  # stalled
            if has_settled(history, _SETTLED):
                return True
            unseen = _unseen(F.size, len(history)) if preconditioner.is_exact else math.inf
            if unseen > max(MARGIN, _MARGIN_PER_SECOND * F.work):
                return False
            margin = max(MARGIN, unseen)
            return True

        converged = True
        for step, pairs in enumerate(least_constants(F, start, preconditioner, self._rng, has_converged)):
            self._budget.spend(F.work - booked)
            booked = F.work
            if pairs.values.sum() < ROUNDING:
                break
            least_steps = _EXACT_STEPS if preconditioner.is_exact else _LEAST_STEPS
            if step >= (_MOST_STEPS if F.work < self.patience else least_steps):
                converged = False
                break
        self.point_seconds = setup + F.work
        if preconditioner.is_factorized:  # the next point is likely to need factors too
            self._at_once = max(self._at_once, 2 * F.work)
        self._keep(pairs.vectors)
        if pairs.values.sum() < ROUNDING:
            return 0.0
        if not (converged and _is_resolved(pairs, preconditioner.is_exact)):
            self.is_sharp = False
            return 0.0
        return max(
            0.0, math.sqrt(self.from_least(pairs.values) * (1 - margin) / (1 - MARGIN)) - math.sqrt(ROUNDING)
        )

    def _keep(self, vectors: Array) -> None:
        if self._sphere.is_real and vectors.dtype.kind == "c":  # the conjugate point has the conjugate vector
            vectors = np.hstack([vectors.real, vectors.imag])
        self._vectors = np.hstack([self._vectors, vectors])


def _unseen(size: int, steps: int) -> float:
    """With an exact inverse, the share by which a Ritz value may still be too high, however clustered.

    A random start has about 1/√m of each eigenvector. A Chebyshev polynomial of the degree reached would
    have lifted one that lies lower than this into view, with a factor of 100 to spare.
    """
    return math.tanh(math.log(200 * math.sqrt(size)) / (2 * steps)) ** 2


def _is_resolved(pairs: RitzPairs, is_exact: bool) -> bool:
    """Whether the residuals are well below the values. If not, the iteration may only have stalled.

    Values under the rounding of a residual are trusted only if they come from an exact inverse.
    """
    return bool(
        frobenius_norm(pairs.residuals) <= _RESOLVED * pairs.values.sum() + _RESIDUAL_ROUNDING * is_exact
    )
