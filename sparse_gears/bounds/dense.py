"""Rigorous bounds from dense singular value decompositions. The symbols are those of `bound.py`."""

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..core.problem import Problem
from ..linalg.cost import CALL_SECONDS, flop_seconds
from ..runtime.rounding import EPSILON
from ..runtime.types import Array
from ..spectrum.metered import MeteredCoefficients
from .bound import POINTS, UNFOLDING, MisfitBound, unfolding_count
from .budget import Budget
from .direct_search import direct_search
from .points import Points
from .sphere import Sphere

_SVD_FLOPS = 3.75  # per n³, at the speed of products: half of the reduction waits on memory
_SVD_ENTRY_SECONDS = 1e-7  # per n²: the iteration on the bidiagonal form, and small matrices' overhead
_BATCH_ENTRIES = 1 << 16  # decomposed in one call; small matrices would otherwise wait for Python
_TURNS = 0, 0.5, 0.25, 0.75, 0.125, 0.375, 0.625, 0.875
_TURNING_SECONDS = 1.5  # for further turns of the circle
_SEARCH_SECONDS = 2.0  # for points off the circle
# Of a solver's goal. A skew input whose bracket closes has more than this from two circles; general models
# are too often scaled so unevenly that they have not.
_HOPELESS = 0.01
_COMPLEX = np.dtype(complex)


class DenseBounds:
    """K, or P for the general structure, without the rows and columns that hold only zeros."""

    def __init__(self, problem: Problem, sphere: Sphere, memory_limit: int, budget: Budget) -> None:
        self._problem, self._sphere, self._budget = problem, sphere, budget
        self._memory_limit = memory_limit
        self._F = MeteredCoefficients(problem.K, "right" if problem.K.structure == "general" else None)
        is_occupied = np.ones(problem.K.size, bool)
        if (matrices := problem.K.matrices()) is not None and sp.issparse(matrices[0]):
            is_occupied = np.any([np.diff(matrix.indptr) for matrix in matrices], axis=0)
        self._rows = np.flatnonzero(is_occupied[self._F.outputs])
        self._columns = np.flatnonzero(is_occupied[self._F.inputs])
        self.highest_rank, self._size = sorted([len(self._rows), len(self._columns)])
        self.point_seconds = flop_seconds(_SVD_FLOPS * self._size**3, _COMPLEX)
        self.point_seconds += _SVD_ENTRY_SECONDS * (self._size + 5) ** 2

    @property
    def circle_seconds(self) -> float:
        """For the first bound. For a real K, half of the points stand for the rest."""
        return (self._sphere.degree + 1) * self.point_seconds / (2 if self._sphere.is_real else 1)

    @property
    def memory(self) -> int:
        """The coefficients and a weighted copy, and three complex matrices for a decomposition."""
        K = self._problem.K
        return self._size**2 * (2 * (K.degree + 1) * K.dtype.itemsize + 3 * _COMPLEX.itemsize)

    def search(self, scouted: Array | None = None) -> None:
        """Offer ever higher bounds. `scouted` are points that an estimate has found to be the best."""
        sphere, budget = self._sphere, self._budget
        points = Points(
            sphere,
            self._root_tails,
            lambda value: MisfitBound(value, True, POINTS),
            self._memory_limit - self.memory,
            budget,
        )
        if len(poles := sphere.fixed_poles()):
            points.add(poles)
        points.add(*sphere.circle(0))
        if self._problem.degree and 2 * self._unfolding_count < self._problem.K.size:
            self._offer_unfolding()
        if not sphere.degree:
            return
        if scouted is not None:
            points.add(scouted)
            if points.value:
                points.weigh()
        turns = [turn for turn in _TURNS[1:] if turn <= 0.5 or not sphere.is_real]
        for turn in turns[: int(_TURNING_SECONDS / self.circle_seconds)]:
            points.add(*sphere.circle(turn))
            if self._problem.structure == "skew" and budget.best.misfit < _HOPELESS * (budget.goal or 0):
                return
        if scouted is None:
            direct_search(points, self.point_seconds, _SEARCH_SECONDS, budget)

    def _root_tails(self, phi: Array) -> Array:
        """√τ for each row φ, less a margin for the rounding in forming K(φ) and in decomposing it."""
        roots, batch = [], max(1, _BATCH_ENTRIES // self._size**2)
        for first in range(0, len(phi), batch):
            factors = phi[first : first + batch]
            is_real = self._sphere.is_real and not factors.imag.any()
            self._budget.spend(CALL_SECONDS + len(factors) * self.point_seconds / (2 if is_real else 1))
            values = np.linalg.svdvals(self._values(factors.real if is_real else factors))
            roots.append(np.hypot.reduce(values[:, self._problem.rank :], axis=1))
        # Each singular value errs by a small multiple of ε times the norm, and each power of ω by about dε.
        rounding = (4 * math.sqrt(self._size) + 2 * self._problem.degree) * EPSILON
        return np.maximum(np.concatenate(roots) - rounding * self._sphere.magnitudes(phi), 0)

    def _values(self, phi: Array) -> Array:
        flat = self._stack.reshape(len(self._stack), -1)
        if flat.dtype.kind == phi.dtype.kind:
            values = phi @ flat
        else:  # a mixed product would copy all coefficients
            values = np.empty((len(phi), flat.shape[1]), complex)
            values.real, values.imag = phi.real @ flat, phi.imag @ flat
        return values.reshape(-1, *self._stack.shape[1:])

    @property
    def _unfolding_count(self) -> int:
        problem = self._problem
        return unfolding_count(problem.degree, problem.rank * problem.K.copies)

    def _offer_unfolding(self) -> None:
        problem = self._problem
        flops = 2 * (problem.degree + 2) * self._size**3 * problem.K.copies
        self._budget.spend(CALL_SECONDS + flop_seconds(flops, problem.K.dtype))
        stack = self._stack * (problem.free_weights * (problem.K.norm / problem.norm))[:, None, None]
        # The singular values of the embedding's unfolding are those of P's and of Pᵀ's.
        sides = [stack, stack.mT] if problem.K.structure == "general" else [stack]
        squares = [np.linalg.eigvalsh(sum(matrix.conj().T @ matrix for matrix in side)) for side in sides]
        ordered = np.sort(np.concatenate(squares))
        value = (ordered.sum() - 2 * ordered[-self._unfolding_count :].sum()) / len(sides)
        self._budget.offer(MisfitBound(float(value) - 4 * self._size * EPSILON, True, UNFOLDING))

    @cached_property
    def _stack(self) -> Array:
        """The coefficients, divided by ‖K‖."""
        F = self._F
        if (matrices := F.matrices()) is None:
            return np.stack(np.hsplit(F.multiply(np.eye(F.size)), F.degree + 1))
        if sp.issparse(matrices[0]):
            matrices = [matrix[self._rows][:, self._columns].toarray() for matrix in matrices]
        stack = np.array(matrices)
        stack *= F.coefficients.scale
        return stack
