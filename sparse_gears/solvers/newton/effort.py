"""Modelled time and memory of the Newton route. n = dm is the order of the companion matrix."""

from contextlib import AbstractContextManager, nullcontext

import numpy as np

from ...runtime.threads import blas_threads, thread_count
from ..cost import CALL_SECONDS, flop_seconds
from .structures import Structure

_COMPLEX = np.dtype(complex)
_LINEARIZATION_CALLS = 3  # Python's share of a linearization and its step, in `CALL_SECONDS`
_LU_SLOWDOWN = 3  # of the unblocked LU, against a matrix product
_HESSENBERG_FLOPS = 16  # times n³: the reduction, half of which waits on memory, and the solves
_HESSENBERG_CALLS = 12
_EIGENVALUE_FLOPS = 16  # times n³, for large n
_EIGENVALUE_SMALL_SECONDS = (
    3e-7  # times n²: below some hundred rows the QR algorithm is far from BLAS's speed
)
_LEAST_THREADED_ORDER = 600  # below it LAPACK gains less from its threads than they cost the others
_TYPICAL_LINEARIZATIONS, _TYPICAL_NODE_SETS = 40, 3  # in a run, at any size; the factors take one more set
_HELD_COPIES = 16  # of the coefficients, besides the L-BFGS memory: X, D, S, gradients, steps, vectors, best
_COMPANION_COPIES = 9  # n×n arrays: C, H, Q and the solutions for all nodes


def prefers_hessenberg(size: int, degree: int, nodes: int, dtype: np.dtype) -> bool:
    return degree > 0 and _hessenberg_seconds(size * degree, dtype) < _lu_seconds(size, nodes)


def lapack_threads(order: int) -> AbstractContextManager[None]:
    """Around one large LAPACK call. All else runs on the package's own threads, with BLAS on one."""
    return blas_threads(thread_count()) if order >= _LEAST_THREADED_ORDER else nullcontext()


def linearization_seconds(size: int, degree: int, structure: Structure, dtype: np.dtype) -> float:
    nodes, constraints = _counts(size, degree, structure, dtype)
    vectors = min(_lu_seconds(size, nodes), _hessenberg_seconds(size * degree, dtype) * structure.nullity / 2)
    products = 12 * (degree + 1) * size**2 * constraints / len(structure.pairs) * (structure.vector_count - 1)
    return _LINEARIZATION_CALLS * CALL_SECONDS + vectors + flop_seconds(products + constraints**3 / 2, dtype)


def node_seconds(size: int, degree: int, dtype: np.dtype) -> float:
    order = size * degree
    small = _EIGENVALUE_SMALL_SECONDS * order**2 * dtype.itemsize / 8
    return 5 * CALL_SECONDS + small + flop_seconds(_EIGENVALUE_FLOPS * order**3, dtype)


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
    return nodes * flop_seconds(_LU_SLOWDOWN * (2 / 3 * size**3 + 16 * size**2), _COMPLEX)


def _hessenberg_seconds(order: int, dtype: np.dtype) -> float:
    return _HESSENBERG_CALLS * CALL_SECONDS + flop_seconds(_HESSENBERG_FLOPS * order**3, dtype)
