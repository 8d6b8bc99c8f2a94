"""Bounds for a large p×q K, with p ≥ q, at a rank near q, where a tail holds only a few singular values.

Each point takes an iteration, so few can be afforded, and a reduced model chooses them. Let V be an
orthonormal basis of the singular vectors found so far. The singular values of K(φ)V are at least the least
ones of K(φ), and equal to them at the points visited. They are those of the small matrix Σ φₖRₖ, where
[K₀V … K_dV] = Q[R₀ … R_d]. So the search for points runs on the Rₖ. Its bound limits what the true tails can
give, and the next point is the one at which the model rises highest above their cover.
"""

import math
from dataclasses import replace

import numpy as np

from ..core.budget import Budget
from ..core.problem import Problem
from ..linalg.lobpcg import lobpcg_blocks
from ..linalg.tall import householder_qr
from ..runtime.rounding import KERNEL_ROUNDING
from ..runtime.types import Array
from ..spectrum.preconditioning import Preconditioner
from ..spectrum.side import OneSide, product_seconds
from .bound import NO_GOAL, POINTS, BestBound, MisfitBound
from .combination import Combination
from .dense import singular_values_at, svd_seconds
from .least_values import MARGIN, least_values
from .packing import cover
from .point_search import search_points
from .points import Points
from .sphere import POLE, Sphere

_WIDEST_BLOCK = 32  # past that, the last value stands for the rest with little loss
_BLOCK_ENTRIES = 2_000_000  # keeps a step under a second
_LEAST_PRODUCTS = 50  # what a point costs at least: K(φ), its preconditioner, and a few steps
_QUICK_FACTORS = 0.2  # modelled seconds; K(φ) is often indefinite, so such factors are used at once
# The model chooses points for so many modelled seconds, but chooses at least so many: a mechanism needs them.
_GUIDED_SECONDS, _GUIDED_POINTS = 3, 3
_MODEL_SECONDS = 0.1  # for one search on the model: a full lattice and a few rounds
_MOST_COLUMNS = 48  # of V; past that, such a search has too few points
_NEARLY_ALL = 0.8  # of what the model allows; a circle seldom comes nearer


class EstimatedBounds:
    def __init__(self, problem: Problem, rng: np.random.Generator, budget: Budget) -> None:
        self._problem, self._K, self._rng, self._budget = problem, problem.K, rng, budget
        self._sphere = Sphere(problem)
        self._tail_length = problem.K.shape[1] - problem.rank
        # The last two values in the tail of a skew matrix are a pair, so one vector fewer gives them all.
        needed = self._tail_length - 1 if problem.structure == "skew" else self._tail_length
        self._width = min(needed, _WIDEST_BLOCK, max(2, _BLOCK_ENTRIES // problem.size))
        self._vectors = np.zeros((problem.K.shape[1], 0))
        self._at_once = _QUICK_FACTORS
        self._point_seconds = _LEAST_PRODUCTS * product_seconds(self._K, self._width, self._K.dtype)
        """Modelled, for the last point."""
        self.is_accurate = self._width == needed
        """Whether all tails so far are about as high as exact singular values would make them."""

    def offer_to(self, best: BestBound) -> Points:
        """Offer ever higher bounds, and return the points that were visited."""
        sphere, budget = self._sphere, self._budget
        method = f"{POINTS}, the least estimated by iteration"
        points = Points(sphere, self._root_tails, lambda value: best.offer(MisfitBound(value, False, method)))
        # The circle keeps off the real axis, where a real K often has eigenvalues whatever its distance.
        circle, weights = sphere.circle(0.5)
        if len(circle) * self._point_seconds > budget.allowance:
            self.is_accurate = False
            return points
        self._budget = budget.share(budget.allowance / len(circle))  # for each point
        is_guided = sphere.degree > 0 and points.can_weigh(_MODEL_SECONDS, budget.memory_limit)

        points.add(sphere.fixed_poles())
        # Where one coefficient dwarfs the others, as a stiffness matrix does, its pole gives nearly the whole
        # bound. For a real K that point is real, and so several times cheaper than a point of the circle.
        begins_at_pole = is_guided and self._problem.structure != "skew" and not len(points.z)
        if begins_at_pole:
            points.add(sphere.heavier_pole())
        if best.is_enough:
            return points
        if not begins_at_pole or points.value <= _NEARLY_ALL * self._searched_model().value:
            points.add(circle, weights)
        if is_guided:
            self._add_guided_points(points, best, budget.allowance / 2)
        return points

    # The reduced model.

    def _add_guided_points(self, points: Points, best: BestBound, allowance: float) -> None:
        seconds = self._point_seconds + _MODEL_SECONDS
        count = max(_GUIDED_SECONDS / seconds, _GUIDED_POINTS if self.is_accurate else 0)
        # A further point must promise a fifth of the bound for each second that it takes, or else 5%.
        least_gain = 2 * MARGIN + min(self._point_seconds / 5, 0.05)
        points.weigh()
        for _ in range(int(min(count, allowance / seconds))):
            if best.is_enough or self._vectors.shape[1] > _MOST_COLUMNS:
                return
            model = self._searched_model()
            is_promising = (1 + least_gain) * points.value < model.value < math.inf
            if not is_promising or best.goal.is_beyond(model.value):
                return
            points.add(_highest_point(model, points.Y))
            points.weigh()

    def _searched_model(self) -> Points:
        """The points that the search finds with the model's tails."""
        if not self._vectors.size:
            return Points(self._sphere, self._root_tails)
        images = self._K.multiply(householder_qr(self._vectors)[0])
        R = np.stack(np.hsplit(householder_qr(images)[1], self._K.degree + 1))

        def root_tails(phi: Array) -> Array:
            squares = singular_values_at(R, phi, self._budget)[:, ::-1] ** 2
            return self._root_tail_from(squares, self._sphere.magnitudes(phi))

        model = Points(self._sphere, root_tails)
        point_seconds = len(R) * svd_seconds(R.shape[2])  # The matrices are that many times as high as wide.
        search_points(model, point_seconds, _MODEL_SECONDS, MARGIN, NO_GOAL)
        return model

    # The true tails.

    def _root_tails(self, phi: Array) -> Array:
        """At most √τ for each row φ."""
        roots = np.zeros(len(phi))
        for index, magnitude in enumerate(self._sphere.magnitudes(phi)):
            if magnitude > np.finfo(float).tiny:  # K(φ) is scaled, so that its rounding has a known level.
                squares = self._least_squares(phi[index] / magnitude)
                roots[index] = magnitude * self._root_tail_from(squares, 1.0)
        return roots

    def _root_tail_from(self, squares: Array, magnitudes: Array | float) -> Array:
        """√τ less rounding, from rows of ascending squared singular values.

        The last value of the block stands for those beyond it.
        """
        block = squares[..., : self._width]
        tails = block.sum(axis=-1) + (self._tail_length - block.shape[-1]) * block[..., -1]
        return np.maximum(np.sqrt(tails) - math.sqrt(KERNEL_ROUNDING) * magnitudes, 0)

    def _least_squares(self, phi: Array) -> Array:
        """Lower estimates of the least squared singular values of K(φ)/‖K‖. It keeps their vectors."""
        matrix = Combination(self._K, phi if phi.imag.any() else phi.real)
        budget = replace(self._budget, memory_limit=self._spare_memory(matrix))
        if budget.memory_limit < 0:
            self.is_accurate = False
            return np.zeros(1)
        budget.check(_LEAST_PRODUCTS * product_seconds(matrix, 1, matrix.dtype))
        M = Preconditioner(OneSide(matrix), self._width, budget, self._at_once)
        matrix.forget_entries()
        least = least_values(M, self._width, self._rng, budget)
        self.is_accurate &= least.is_accurate
        self._point_seconds = least.seconds
        if M.is_factorized:  # The next point is likely to need factors too, and perhaps complex ones.
            self._at_once = max(self._at_once, 4 * M.factor_seconds)

        vectors = least.vectors
        if self._sphere.is_real and vectors.dtype.kind == "c":
            # The conjugate point has the conjugate vector, and these two real ones span both.
            vectors = np.hstack([vectors.real, vectors.imag])
        self._vectors = np.hstack([self._vectors, vectors])
        return least.squares

    def _spare_memory(self, matrix: Combination) -> int:
        """Bytes that the iteration leaves for its preconditioner."""
        K, itemsize = self._K, matrix.dtype.itemsize
        iteration = (lobpcg_blocks(1) + matrix.product_blocks) * K.size * self._width * itemsize
        entries = 2 * K.entry_count * (itemsize + 4) if matrix.has_entries else 0  # of K(φ), and of a term
        model = self._vectors.nbytes * (K.degree + 3)  # the vectors, their basis and its images
        return self._budget.memory_limit - iteration - entries - model


def _highest_point(model: Points, Y: Array) -> Array:
    """Where the model rises highest above that cover, as an array of one point.

    A pole or a real point is several times cheaper, and is preferred if it rises within 2% as high.
    """
    z = model.z[np.argmax(model.tails - cover(Y, model.psi))]
    candidates = np.array([math.copysign(POLE, z.real), z.real, z.real + 1j * math.pi, z])
    psi, tails = model.tails_at(candidates)
    rises = np.where(tails < math.inf, tails - cover(Y, psi), -math.inf)  # A fixed pole has been visited.
    return candidates[rises >= rises[-1] - 0.02 * abs(rises[-1])][:1]
