"""Rigorous bounds from dense singular value decompositions. The symbols are those of `bound.py`."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..core.budget import Budget
from ..core.problem import Problem
from ..linalg.cost import flop_seconds
from ..polynomials.protocol import Coefficients
from ..runtime.rounding import EPSILON
from ..runtime.types import Array
from ..spectrum.side import OneSide
from .bound import GOAL_TOLERANCE, NO_BOUND, POINTS, UNFOLDING, BestBound, MisfitBound, unfolding_count
from .point_search import search_points
from .points import Points
from .sphere import Sphere

_SECONDS = 3.5  # modelled, for all points after the first circle; up to a hundred rows the search needs less
_BATCH_ENTRIES = 1 << 16  # decomposed in one call; small matrices would otherwise wait for Python
# Of a goal. A skew input whose bracket closes gets more than this from its circles; general models are too
# often scaled so unevenly that they do not.
_HOPELESS = 0.01


def svd_seconds(size: int) -> float:
    """Modelled, for the singular values of a complex square matrix.

    Half of the reduction waits on memory. The second term is the iteration on the bidiagonal form.
    """
    return flop_seconds(3.75 * size**3, np.dtype(complex)) + 1e-7 * (size + 5) ** 2


def singular_values_at(stack: Array, phi: Array, budget: Budget) -> Array:
    """Those of Σ φₖ·stack[k], descending, for each row φ."""
    batch, seconds = max(1, _BATCH_ENTRIES // stack[0].size), svd_seconds(min(stack[0].shape))
    flat, found = stack.reshape(len(stack), -1), []
    for first in range(0, len(phi), batch):
        factors = phi[first : first + batch]
        budget.check(len(factors) * seconds)
        if stack.dtype.kind == "c":
            sums = factors @ flat
        elif factors.imag.any():  # A mixed product would copy all coefficients.
            sums = np.empty((len(factors), flat.shape[1]), complex)
            sums.real, sums.imag = factors.real @ flat, factors.imag @ flat
        else:
            sums = factors.real @ flat
        found.append(np.linalg.svdvals(sums.reshape(-1, *stack.shape[1:])))
    return np.concatenate(found)


class DenseBounds:
    """They work on K without the rows and columns that hold only zeros.

    A very tall K is first reduced by [K₀ … K_d] = Q[R₀ … R_d]. The Rₖ have its singular values at each point.
    """

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self._problem, self._K, self._budget = problem, problem.K, budget
        self._sphere = Sphere(problem)
        self._rows, self._columns = _occupied(self._K)
        self.highest_rank, self._size = sorted([len(self._rows), len(self._columns)])
        side_by_side = (problem.degree + 1) * self.highest_rank
        self._height = min(self._size, side_by_side)
        """Of the matrices that are decomposed."""
        self.point_seconds = svd_seconds(self.highest_rank) * self._height / max(1, self.highest_rank)
        # For a real K, half of the points stand for the rest.
        self.circle_seconds = (
            (self._sphere.degree + 1) * self.point_seconds / (2 if self._sphere.is_real else 1)
        )
        is_reduced = self._height < self._size
        self._reduction_seconds = (
            flop_seconds(2 * self._size * side_by_side**2, self._K.dtype) if is_reduced else 0
        )
        # The coefficients and their copies, weighted or in a QR, and three complex matrices for a point.
        copies = 4 if is_reduced else 2
        self._memory = copies * self._size * side_by_side * self._K.dtype.itemsize
        self._memory += 3 * 16 * self._height * self.highest_rank

    def fits(self, seconds: float) -> bool:
        """Whether the first bound fits the memory, the allowance and so many modelled seconds."""
        budget, needed = self._budget, self._reduction_seconds + self.circle_seconds
        return self._memory <= budget.memory_limit and needed <= min(seconds, budget.allowance)

    def offer_to(self, best: BestBound, propose: Callable[[], Array] | None = None) -> None:
        """Offer ever higher bounds. The points that `propose` gives, if any, take the place of a search."""
        sphere, budget = self._sphere, self._budget
        budget.check(self._reduction_seconds + self.circle_seconds)
        points = Points(sphere, self._root_tails, lambda value: best.offer(MisfitBound(value, True, POINTS)))
        seconds = min(_SECONDS, budget.allowance - self.circle_seconds)

        points.add(sphere.fixed_poles())
        if best.is_enough:
            return
        first_turn, *further_turns = self._turns(int(seconds / 2 / self.circle_seconds))
        points.add(*sphere.circle(first_turn))
        if best.is_enough or not sphere.degree:
            return
        best.offer(self._unfolding_bound())
        proposed = propose() if propose else np.zeros(0)
        if len(proposed):
            points.add(proposed)
            points.weigh()
            return
        for turn in further_turns:
            points.add(*sphere.circle(turn))
            is_skew = self._problem.structure == "skew"
            if best.is_enough or (is_skew and best.goal.is_beyond(best.bound.misfit / _HOPELESS)):
                return
        seconds -= len(further_turns) * self.circle_seconds
        if points.can_weigh(seconds, budget.memory_limit - self._memory):
            search_points(points, self.point_seconds, seconds, GOAL_TOLERANCE, best.goal)
        elif 2 * self.point_seconds <= seconds:
            points.add(sphere.free_poles())

    def _turns(self, further: int) -> list[float]:
        """Of the circle, each between the earlier ones. For a real K, those over ½ would repeat the others.

        The first keeps off the real axis, where a real K often has eigenvalues whatever its distance.
        """
        eighths = [4, 0, 2, 1, 3] if self._sphere.is_real else [4, 0, 2, 6, 1, 3, 5, 7]
        return [eighth / 8 for eighth in eighths[: 1 + further]]

    def _root_tails(self, phi: Array) -> Array:
        """√τ for each row φ, less a margin for the rounding in forming K(φ) and in decomposing it."""
        values = singular_values_at(self._stack, phi, self._budget)
        roots = np.hypot.reduce(values[:, self._problem.rank :], axis=1)
        # Each singular value errs by a small multiple of ε times the norm, and each power of ω by about dε.
        rounding = (4 * math.sqrt(self._size) + 2 * self._problem.degree) * EPSILON
        return np.maximum(roots - rounding * self._sphere.magnitudes(phi), 0)

    def _unfolding_bound(self) -> MisfitBound:
        problem = self._problem
        count = unfolding_count(problem.degree, problem.rank)
        if count >= self.highest_rank:
            return NO_BOUND
        self._budget.check(self.circle_seconds)  # This takes no longer than a circle.
        stack = self._stack * (problem.free_weights * (self._K.norm / problem.norm))[:, None, None]
        right = _squared_singular_values(stack)
        left = right if problem.structure == "skew" else _squared_singular_values(stack.mT)
        captured = np.sort(np.concatenate([left, right]))[::-1][:count].sum()
        return MisfitBound(float(right.sum() - captured) - 4 * self._size * EPSILON, True, UNFOLDING)

    @cached_property
    def _stack(self) -> Array:
        """The coefficients divided by ‖K‖, or the Rₖ; no wider than high."""
        stack = self._entries()
        if len(self._rows) < len(self._columns):
            stack = stack.mT
        if self._height < self._size:
            R: Any = np.linalg.qr(np.hstack([*stack]), mode="r")
            return np.array(np.hsplit(R, len(stack)))
        return np.ascontiguousarray(stack)

    def _entries(self) -> Array:
        matrices = self._K.matrices()
        if matrices is None:
            return OneSide(self._K).to_dense()
        if sp.issparse(matrices[0]):
            matrices = [matrix[self._rows][:, self._columns].toarray() for matrix in matrices]
        stack = np.array(matrices)
        stack *= self._K.scale
        return stack


def _squared_singular_values(stack: Array) -> Array:
    """Of the matrices on top of each other."""
    return np.linalg.eigvalsh(sum(matrix.conj().T @ matrix for matrix in stack))


def _occupied(K: Coefficients) -> tuple[Array, Array]:
    """The rows and the columns in which a sparse K has entries; for any other K, all."""
    matrices = K.matrices()
    if matrices is None or not sp.issparse(matrices[0]):
        return np.arange(K.shape[0]), np.arange(K.shape[1])
    in_rows = sum(np.diff(matrix.indptr) for matrix in matrices)
    in_columns = sum(np.bincount(matrix.indices, minlength=K.shape[1]) for matrix in matrices)
    return np.flatnonzero(in_rows), np.flatnonzero(in_columns)
