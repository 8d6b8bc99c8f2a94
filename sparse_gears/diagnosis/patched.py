"""Is S = P + Δ singular, in any units? Its entries are known only to the rounding of |P| + |S|.

A kernel shows it at once if each coefficient of S(λ)x(λ) is rounding error against that of (|P| + |S|)|x|.
Otherwise it takes the `verdict.py`, with errors of that size in the entries.
"""

from collections.abc import Callable

import numpy as np

from ..polynomials.polynomial import PatchedPolynomial
from ..runtime.rounding import FACTOR_ROUNDING
from ..runtime.types import Array
from .effort import Effort, UndecidedError
from .terms import form_of, sized_terms
from .verdict import faulty_places


def is_singular(
    S: PatchedPolynomial,
    kernel: Array | None,
    side: str | None,
    memory_limit: int,
    may_spend: Callable[[float], bool] = lambda _: True,
) -> bool | None:
    """None if the limits leave it undecided."""
    if kernel is not None and _is_shown_by(S, kernel, side):
        return True
    effort = Effort(memory_limit, may_spend)
    try:
        sizes = [abs(base) + abs(matrix) for base, matrix in zip(S.base, S.matrices, strict=True)]
        form = form_of(sized_terms(sizes, S.matrices, None, effort, FACTOR_ROUNDING), effort)
        return bool(form.is_unmatched.any() or faulty_places(form, np.random.default_rng(0), effort).any())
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
