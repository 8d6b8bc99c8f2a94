"""The caller's own start, as factors of K/‖K‖."""

import numpy as np

from ..core.options import Guess
from ..linalg.tall import frobenius_norm
from ..polynomials.polynomial import column_degrees
from ..polynomials.protocol import Coefficients
from ..runtime.errors import InputError
from .factors import Factors, factors_from


def starting_factors(start: Guess | str, K: Coefficients, count: int, dtype: np.dtype) -> Factors | str:
    """Factors with at most `count` columns, or the name of a start."""
    if isinstance(start, str):
        return start
    if start.U is None:
        return "spectral"
    U, V = start.U, np.zeros((1, K.shape[1], start.U.shape[2])) if start.V is None else start.V
    if start.polynomial is not None:  # a result may be of a higher rank
        heaviest = np.argsort(-np.linalg.norm(U, axis=(0, 1)))[:count]
        U, V = U[:, :, heaviest], V[:, :, heaviest]
    if U.shape[1] != K.size or U.shape[2] > count or V.shape[1:] != (K.shape[1], U.shape[2]):
        shapes = U.shape if start.V is None else f"{U.shape} and {V.shape}"
        wanted = " and ".join(dict.fromkeys(f"(n, {rows}, r)" for rows in K.shape))
        raise InputError(f"a start must have shape {wanted} with r at most {count}, not {shapes}")
    if not np.can_cast(np.result_type(U, V), dtype):
        raise InputError("the start is complex and the problem real; pass field='complex'")
    split = np.full(U.shape[2], len(U) - 1) if len(U) + len(V) - 2 <= K.degree else column_degrees(U)
    if np.any(split + column_degrees(V) > K.degree):
        raise InputError(f"the degrees of the start's U and V add up to more than P's degree, {K.degree}")
    length = frobenius_norm(U) or 1.0
    V = np.pad(V * (length / K.norm), [(0, max(0, K.degree + 1 - split.min() - len(V))), (0, 0), (0, 0)])
    return factors_from((U / length).astype(dtype), V.astype(dtype), tuple(split.tolist()), K.degree)
