"""A start that the user gives: a factor U, a pair (U, V), or an earlier result."""

from typing import Any

import numpy as np

from ..arithmetic.tall import frobenius_norm
from ..coefficients.protocol import Coefficients
from ..runtime.errors import InputError
from ..runtime.types import Array
from ..solvers.als.factors import Factors, factors_from
from .checks import factor_array
from .result import Result


def als_start(start: Any, K: Coefficients, count: int, dtype: np.dtype) -> Factors | str:
    """Factors of K/‖K‖ with at most `count` columns, or the name of a start."""
    if isinstance(start, str):
        return start
    if isinstance(start, Result):
        _check_fit(start, K)
        if start.U is None or start.V is None or not start.U.size:
            return "spectral"
        heaviest = np.argsort(-np.linalg.norm(start.U, axis=(0, 1)))[:count]
        start = start.U[:, :, heaviest], start.V[:, :, heaviest]
    is_pair = isinstance(start, tuple) and len(start) == 2
    U = factor_array("the start's U", start[0] if is_pair else start)
    V = factor_array("the start's V", start[1]) if is_pair else np.zeros((1, *U.shape[1:]))
    if U.shape[1] != K.size or U.shape[2] > count or V.shape[1:] != U.shape[1:]:
        shapes = f"{U.shape} and {V.shape}" if is_pair else U.shape
        raise InputError(f"a start must have shape (n, {K.size}, r) with r at most {count}, not {shapes}")
    if not np.can_cast(np.result_type(U, V), dtype):
        raise InputError("the start is complex and the problem real; pass field='complex'")
    split = np.full(U.shape[2], len(U) - 1) if len(U) + len(V) - 2 <= K.degree else _column_degrees(U)
    if np.any(split + _column_degrees(V) > K.degree):
        raise InputError(f"the degrees of the start's U and V add up to more than P's degree, {K.degree}")
    length = frobenius_norm(U) or 1.0
    V = np.pad(V * (length / K.norm), [(0, max(0, K.degree + 1 - split.min() - len(V))), (0, 0), (0, 0)])
    return factors_from((U / length).astype(dtype), V.astype(dtype), tuple(split.tolist()), K.degree)


def kernel_start(start: Any, K: Coefficients, rank: int, dtype: np.dtype) -> Array | None:
    if isinstance(start, str):
        return None
    if not isinstance(start, Result):
        raise InputError("the kernel route starts from an earlier result, not from factors")
    _check_fit(start, K)
    is_usable = start.kernel is not None and start.rank == rank and np.can_cast(start.kernel.dtype, dtype)
    return start.kernel if is_usable else None


def _check_fit(earlier: Result, K: Coefficients) -> None:
    if earlier.size != K.size or earlier.degree > K.degree:
        raise InputError(
            f"the start is a result of size {earlier.size} and degree {earlier.degree}, "
            f"and P has size {K.size} and degree {K.degree}"
        )


def _column_degrees(stack: Array) -> Array:
    return (stack.any(axis=1) * np.arange(len(stack))[:, None]).max(axis=0)
