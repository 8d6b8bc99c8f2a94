"""Is S = P + Δ singular, in any units? Its entries are known only to the rounding of |P| + |S|.

A kernel shows it at once if each coefficient of S(λ)x(λ) is rounding error against that of (|P| + |S|)|x|.
Otherwise it takes the `verdict.py`, with errors of that size in the entries.
"""

from dataclasses import replace

import numpy as np

from ..core.budget import Budget
from ..polynomials.polynomial import PatchedPolynomial
from ..runtime.rounding import FACTOR_ROUNDING
from ..runtime.types import Array
from .limits import UndecidedError
from .terms import known_against, listed
from .verdict import verdict_on


def is_singular(S: PatchedPolynomial, kernel: Array | None, side: str | None, budget: Budget) -> bool | None:
    """None if the budget leaves it undecided."""
    if kernel is not None and _is_shown_by(S, kernel, side):
        return True
    try:
        sizes, budget = listed(
            [abs(P_k) + abs(S_k) for P_k, S_k in zip(S.base, S.matrices, strict=True)], budget
        )
        terms = replace(known_against(sizes, S.matrices), rounding=FACTOR_ROUNDING)
        return verdict_on(terms, np.random.default_rng(0), budget).singular
    except (UndecidedError, MemoryError):
        return None


def _is_shown_by(S: PatchedPolynomial, kernel: Array, side: str | None) -> bool:
    support, grades = np.flatnonzero(kernel.any(axis=1)), kernel.shape[1]
    x = kernel[support]
    image, sizes = (np.zeros((S.size, S.degree + grades), dtype) for dtype in (S.dtype, float))
    for power, pair in enumerate(zip(S.base, S.matrices, strict=True)):
        base, matrix = (part[support].T if side == "left" else part[:, support] for part in pair)
        image = image.astype(np.result_type(image, x), copy=False)
        image[:, power : power + grades] += matrix @ x
        sizes[:, power : power + grades] += (abs(base) + abs(matrix)) @ abs(x)
    return bool(len(support) and np.all(abs(image) <= FACTOR_ROUNDING * sizes))
