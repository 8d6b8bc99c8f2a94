"""The caller's own preconditioner for A = Σ FₖᴴFₖ, from `kernel_preconditioner=`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..linalg.lobpcg import BlockMap
from ..linalg.normal_matrix import whole_normal_matrix
from ..runtime.errors import InputError, InputTypeError
from ..runtime.types import Array, Matrix
from .side import OneSide


def users_inverse(make: Callable[[Any], Any], F: OneSide, memory_limit: int) -> BlockMap:
    """`make` gets A, and returns what SciPy's `lobpcg` takes as M."""
    apply = _as_function(make(_normal_matrix(F, memory_limit)), F.size)

    def solve(block: Array) -> Array:
        solution = np.asarray(apply(block.copy()))
        if solution.shape != block.shape and (solution.shape, block.shape[1]) != ((F.size,), 1):
            raise _refusal(f"turns a block of shape {block.shape} into one of shape {solution.shape}")
        if not np.can_cast(solution.dtype, block.dtype, "same_kind"):
            raise _refusal(f"gives the type {solution.dtype} for an A of type {F.dtype}")
        if not np.isfinite(solution).all():
            raise _refusal("gives NaN or infinity")
        if block.any() and not solution.any():  # The iteration would take that for convergence.
            raise _refusal("gives zero; it must be positive definite")
        return solution.astype(block.dtype).reshape(block.shape)

    return solve


def _normal_matrix(F: OneSide, memory_limit: int) -> Matrix:
    if (matrices := F.matrices()) is not None:
        return whole_normal_matrix(matrices, F.K.scale, memory_limit)

    def product(block: Array) -> Array:
        return F.adjoint(F.forward(block.reshape(F.size, -1)))

    return LinearOperator((F.size, F.size), product, product, product, F.dtype, product)


def _as_function(M: Any, size: int) -> BlockMap:
    if M is None:
        return lambda block: block
    if isinstance(M, LinearOperator | np.ndarray) or sp.issparse(M):
        if M.shape != (size, size):
            raise _refusal(f"has the shape {M.shape}, where A has {(size, size)}")
        return lambda block: M @ block
    if not callable(M):
        raise InputTypeError(
            "kernel_preconditioner(A) must return a matrix, a LinearOperator, a function or None, "
            f"not {type(M).__name__}"
        )
    return M


def _refusal(fault: str) -> InputError:
    return InputError(f"kernel_preconditioner(A) returned an M that {fault}")
