"""Modelled time and memory of the Newton route. n = dm is the order of the companion matrix."""

from contextlib import AbstractContextManager
from functools import lru_cache

import numpy as np

from ...linalg.cost import CALL_SECONDS, flop_seconds, streaming_seconds
from ...linalg.lanes import LANES
from ...runtime.threads import blas_threads, thread_count
from .structures import Structure

DEAR_RUN = 0.25
"""Modelled seconds for a usual run, from which its last digits are no longer worth the wait."""

_COMPLEX = np.dtype(complex)
# Fitted to timings from 5 to 1,000 rows.
_LINEARIZATION_CALLS = 4.5  # Python's share of a linearization and its step, in `CALL_SECONDS`
_PRODUCTS = 14  # times (d + 1)m² for each constraint: G, and three applications each of J and Jᴴ
_GRAM_PASSES = 4  # forming and scaling G waits on memory
_LU_FLOPS = 0.25, 25  # times m³ and m² for each node, as if at the speed of a matrix product
# Calls, then seconds for each double of the companion matrix, then operations over n³:
_HESSENBERG = 10, 1.3e-7, 10
_EIGENVALUES = 6, 4e-7, 8
_LEAST_THREADED_ORDER = 600  # below it LAPACK gains less from its threads than they cost the others
_TYPICAL_LINEARIZATIONS, _TYPICAL_NODE_SETS = 35, 3  # in a run, at any size; the factors take one more set
_HELD_COPIES = 16  # of the coefficients, besides the L-BFGS memory: X, D, S, gradients, steps, vectors, best
_COMPANION_COPIES = 9  # n×n arrays: C, H, Q and the solutions for all nodes


@lru_cache
def prefers_hessenberg(size: int, degree: int, nodes: int, dtype: np.dtype) -> bool:
    return degree > 0 and _companion_seconds(_HESSENBERG, size * degree, dtype) < _lu_seconds(size, nodes)


def lapack_threads(order: int) -> AbstractContextManager[None]:
    """Around the whole route, for LAPACK's reductions. Products run on the package's own threads."""
    return blas_threads(thread_count() if order >= _LEAST_THREADED_ORDER else 1)


@lru_cache
def linearization_seconds(size: int, degree: int, structure: Structure, dtype: np.dtype) -> float:
    nodes, constraints = _counts(size, degree, structure, dtype)
    vectors = _lu_seconds(size, nodes)
    if prefers_hessenberg(size, degree, nodes, dtype):
        vectors = _companion_seconds(_HESSENBERG, size * degree, dtype) * structure.vector_count / 2
    sides = constraints / len(structure.pairs) * (structure.vector_count - 1)
    algebra = flop_seconds(_PRODUCTS * (degree + 1) * size**2 * sides + constraints**3 / 2, dtype)
    algebra += streaming_seconds(_GRAM_PASSES * constraints**2, dtype)
    return _LINEARIZATION_CALLS * CALL_SECONDS + vectors + algebra


def node_seconds(size: int, degree: int, dtype: np.dtype) -> float:
    return _companion_seconds(_EIGENVALUES, size * degree, dtype)


def run_seconds(size: int, degree: int, structure: Structure, dtype: np.dtype) -> float:
    linearizations = _TYPICAL_LINEARIZATIONS * linearization_seconds(size, degree, structure, dtype)
    return linearizations + _TYPICAL_NODE_SETS * node_seconds(size, degree, dtype)


def newton_memory(size: int, degree: int, structure: Structure, dtype: np.dtype, remembered: int) -> int:
    """Peak bytes beside the input, with that many L-BFGS pairs in single precision."""
    constraints = _counts(size, degree, structure, dtype)[1]
    companions = _COMPANION_COPIES * structure.vector_count // 2 * (degree * size) ** 2
    numbers = (_HELD_COPIES + remembered) * (degree + 1) * size**2 + companions + 5 * constraints**2
    return numbers * dtype.itemsize


def _counts(size: int, degree: int, structure: Structure, dtype: np.dtype) -> tuple[int, int]:
    """Of nodes, and of constraints over the problem's field."""
    points = degree * size // structure.multiplicity + 1
    return points if dtype.kind == "c" else points // 2 + 1, points * len(structure.pairs)


def _lu_seconds(size: int, nodes: int) -> float:
    flops = _LU_FLOPS[0] * size**3 + _LU_FLOPS[1] * size**2
    return -(-nodes // LANES) * LANES * flop_seconds(flops, _COMPLEX)


def _companion_seconds(model: tuple[float, float, float], order: int, dtype: np.dtype) -> float:
    """Below some hundred rows LAPACK's reductions are far from the speed of BLAS, hence the middle term."""
    calls, per_double, cubes = model
    return (
        calls * CALL_SECONDS
        + per_double * order**2 * dtype.itemsize / 8
        + flop_seconds(cubes * order**3, dtype)
    )
