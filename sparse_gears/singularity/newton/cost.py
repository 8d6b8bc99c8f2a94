"""Modelled time and memory of Newton's method, fitted to timings from 5 to 1,000 rows."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...linalg.cost import CALL_SECONDS, flop_seconds, streaming_seconds
from ...linalg.lanes import LANES
from ...runtime.threads import blas_threads, thread_count
from .structures import Structure

_LINEARIZATION_CALLS = 4.5  # Python's share of a linearization and its step, in `CALL_SECONDS`
_PRODUCTS = 14  # times (d + 1)m² for each constraint: G, and three applications each of J and Jᴴ
_GRAM_PASSES = 4  # over G, to form and scale it
_LU_FLOPS = 0.25, 25  # times m³ and m² for each node, as if at the speed of a matrix product
# For a companion matrix of order n: calls, seconds for each double in it, and operations over n³.
_HESSENBERG = 10, 1.3e-7, 10
_EIGENVALUES = 6, 4e-7, 8
_USUAL_RUN = 35, 3  # linearizations and sets of nodes, at any size
_HELD_COPIES = 26  # of the coefficients: ten in the L-BFGS memory, and X, D, S, gradients, steps and vectors
_COMPANION_COPIES = 9  # n×n arrays: C, H, Q and the solutions for all nodes
_JACOBIAN_COPIES = 5  # J, its mirror image, and the factors of one of them
# Below this order, LAPACK gains little from its threads, and loses much on a busy machine.
_LEAST_THREADED_ORDER = 1000


def lapack_threads(order: int) -> AbstractContextManager[None]:
    """Around LAPACK's reductions of a companion matrix. All else runs on the package's own threads."""
    return blas_threads(thread_count() if order >= _LEAST_THREADED_ORDER else 1)


@dataclass(frozen=True)
class CostModel:
    size: int
    degree: int
    structure: Structure
    dtype: np.dtype
    free_entries: int = 0
    """Of a sparse change, for which J is formed."""

    def seconds(self, linearizations: int, node_sets: int) -> float:
        return linearizations * self.linearization_seconds + node_sets * self._companion_seconds(_EIGENVALUES)

    @property
    def run_seconds(self) -> float:
        return self.seconds(*_USUAL_RUN)

    @property
    def stage_seconds(self) -> float:
        """For the restoration or the polishing, each of which can take a third of a run."""
        return self.run_seconds / 3

    @cached_property
    def linearization_seconds(self) -> float:
        structure, constraints = self.structure, self._constraints
        nodes = self._points if self.dtype.kind == "c" else self._points // 2 + 1
        if self.prefers_hessenberg(nodes):
            vectors = self._companion_seconds(_HESSENBERG) * structure.vector_count / 2
        else:
            vectors = self._lu_seconds(nodes)
        products = _PRODUCTS * (self.degree + 1) * self.size**2 * self._points * (structure.vector_count - 1)
        algebra = flop_seconds(products + constraints**3 / 2, self.dtype)
        gram = streaming_seconds(_GRAM_PASSES * constraints**2, self.dtype)
        jacobian = self._points * self.free_entries
        gram += streaming_seconds(jacobian, self.dtype) + flop_seconds(4 * constraints * jacobian, self.dtype)
        return _LINEARIZATION_CALLS * CALL_SECONDS + vectors + algebra + gram

    @property
    def memory(self) -> int:
        """Peak bytes beside the input."""
        coefficients = _HELD_COPIES * (self.degree + 1) * self.size**2
        companions = _COMPANION_COPIES * self.structure.vector_count // 2 * (self.degree * self.size) ** 2
        jacobians = _JACOBIAN_COPIES * self._points * self.free_entries
        return (coefficients + companions + jacobians + 5 * self._constraints**2) * self.dtype.itemsize

    def prefers_hessenberg(self, nodes: int) -> bool:
        """Whether one Hessenberg form is faster than an LU at each of so many nodes."""
        return self.degree > 0 and self._companion_seconds(_HESSENBERG) < self._lu_seconds(nodes)

    @property
    def _points(self) -> int:
        """The nodes, with their conjugates if the problem is real."""
        return self.degree * self.size // self.structure.multiplicity + 1

    @property
    def _constraints(self) -> int:
        return self._points * len(self.structure.pairs)

    def _lu_seconds(self, nodes: int) -> float:
        flops = _LU_FLOPS[0] * self.size**3 + _LU_FLOPS[1] * self.size**2
        return -(-nodes // LANES) * LANES * flop_seconds(flops, np.dtype(complex))

    def _companion_seconds(self, model: tuple[float, float, float]) -> float:
        """Below some hundred rows LAPACK's reductions are far slower than BLAS, hence the middle term."""
        calls, per_double, cubes = model
        order = self.degree * self.size
        doubles = order**2 * self.dtype.itemsize / 8
        return calls * CALL_SECONDS + per_double * doubles + flop_seconds(cubes * order**3, self.dtype)
