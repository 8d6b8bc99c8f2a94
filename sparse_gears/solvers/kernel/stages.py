"""The order of the stages for a skew K, their budgets, and when to stop raising the degree.

First comes the constant kernel. Then the degree e of x(λ) is raised, each degree with a rough descent. The
best is polished last. Budgets are in modelled seconds.
"""

from collections.abc import Iterator

import numpy as np

from ...coefficients.protocol import Coefficients
from ...runtime.rounding import KERNEL_FLOOR
from ...runtime.types import Array
from ..route import AT_ROUNDING
from .constant import UNSETTLED, Resources
from .iterate import KernelIterate, Stage
from .search import KernelSearch

RAISING_SECONDS = 15
"""Modelled, for all degrees together, unless the caller names the highest."""
STEPS_PER_DEGREE = 400
"""Of a descent that may yet be outdone by a higher degree. The last one is polished afterwards."""

_PATIENCE = 1  # seconds for degrees that do not pay, or half the time of those that did
_STAGE_SECONDS = 8  # for one descent, so that at least two fit in the whole
_CHEAP_SECONDS = 0.5  # a degree that costs less is tried from a second start
_PAYS = 1e-3  # of the misfit
_ROUGH = 1e-4  # the tolerance for comparing degrees: a tenth of what pays
_POLISH_STEPS = 30  # allowed whatever they cost
_STRIDE = 4  # the degree grows by itself over this, so that the work is a geometric series
_SADDLE_NOISE = 1e-2  # enough to leave a saddle point, and little enough to stay near a minimum
_LIFTING_NOISE = 0.3  # a lifted kernel has a common factor, which makes it a degenerate point
_TRIAL_STEPS = 8  # allowed whatever they cost, since a start says little of its end


def kernel_iterates(
    K: Coefficients,
    rank: int,
    *,
    dtype: np.dtype,
    tol: float,
    resources: Resources,
    max_degree: int | None = None,
    start: Array | None = None,
) -> Iterator[KernelIterate]:
    """Skew polynomials of at most the even `rank`, 2 ≤ rank ≤ m − 2, ever nearer to K ≠ 0.

    Every iterate is a valid answer, so the caller may stop at any. `tol` is relative to the squared
    distance. The degree of the kernel is raised while that pays, within a budget; with `max_degree`, up
    to that degree whether it pays or not. `start` is the `kernel` of an earlier iterate.
    """
    # One column fewer than m − rank is enough, as the rank of a skew-symmetric polynomial is even.
    search = KernelSearch(K, K.size - rank - 1, dtype, resources)
    if start is not None:
        search.offer(start)
        yield search.record.report()
    settled = True
    if start is None or search.best.degree == 0:
        settled = yield from _constant_stage(search, tol)
    if not settled:
        yield search.record.report(UNSETTLED)
        return
    note, finished = yield from _raise_degree(search, generic_degree(K, rank), max_degree, max(tol, _ROUGH))
    if search.best.degree and not (yield from _polish(search, search.best.vectors, tol)):
        note, finished = f"{note}; the kernel was still improving when its budget ran out", False
    yield search.record.report(note, finished)


def generic_degree(K: Coefficients, rank: int) -> int:
    """The highest degree needed: the m − rank minimal indices add up to at most d·rank/2."""
    degree, higher = divmod(K.degree * rank // 2, K.size - rank)
    return degree + (higher > 1)  # all but one of them must be covered


def _constant_stage(search: KernelSearch, tol: float) -> Stage[bool]:
    settled = yield from search.least_constant(tol)
    if search.columns == 1:
        return settled
    # The eigenvectors ignore the term −‖XᵀKX‖², and can be a saddle point of the whole.
    yield search.record.report()
    return (yield from _polish(search, search.perturbed(search.best.basis, _SADDLE_NOISE), tol))


def _polish(search: KernelSearch, start: Array, tol: float) -> Stage[bool]:
    if search.best.misfit <= KERNEL_FLOOR:
        return True
    deadline = search.K.work + _STAGE_SECONDS

    def give_up(history: list[float]) -> bool:
        return len(history) > _POLISH_STEPS and search.K.work > deadline

    _, _, settled = yield from search.minimize(start, tol, give_up)
    return settled


def _raise_degree(
    search: KernelSearch, generic: int, requested: int | None, tol: float
) -> Stage[tuple[str, bool]]:
    """Why the degree went no higher, and whether that was not for want of budget."""
    K, degree, vectors = search.K, search.best.degree, search.best.vectors
    began = paid = K.work
    may_skip = True
    while search.best.misfit > KERNEL_FLOOR:
        if degree >= generic:
            return "a kernel of higher degree cannot be nearer", True
        if requested is not None and degree >= requested:
            return f"the kernel's degree was limited to {requested}", True
        if requested is None and K.work - paid > max(_PATIENCE, (paid - began) / 2):
            return f"raising the kernel's degree to {degree} did not pay", True
        if requested is None and K.work - began > RAISING_SECONDS:
            return f"the budget ran out at degree {degree}, and a higher one may still pay", False
        higher = min(next_degree(degree) if may_skip else degree + 1, generic, requested or generic)
        if not search.fits(higher):
            return f"a kernel of degree {higher} would not fit in memory", True
        yield search.record.report()
        before, stage_began = search.best.misfit, K.work
        raised = search.perturbed(lifted(vectors, search.columns, higher - degree), _LIFTING_NOISE)
        linear, value = yield from search.least_polynomial(raised, _STAGE_SECONDS / 2)
        if value <= KERNEL_FLOOR and higher > degree + 1:
            may_skip = False  # K is singular, and only a kernel of the least degree is found accurately
            continue
        degree = higher
        vectors, misfit = yield from _try_start(search, linear, tol)
        if K.work - stage_began < _CHEAP_SECONDS and misfit > KERNEL_FLOOR:
            other, other_misfit = yield from _try_start(search, raised, tol)
            vectors = other if other_misfit < misfit else vectors
        if search.best.misfit < (1 - _PAYS) * before:
            paid = K.work
    return AT_ROUNDING, True


def _try_start(search: KernelSearch, start: Array, tol: float) -> Stage[tuple[Array, float]]:
    deadline = search.K.work + _STAGE_SECONDS

    def give_up(history: list[float]) -> bool:
        return len(history) > (_TRIAL_STEPS if search.K.work > deadline else STEPS_PER_DEGREE)

    vectors, misfit, _ = yield from search.minimize(start, tol, give_up)
    return vectors, misfit


def next_degree(degree: int) -> int:
    return degree + max(1, degree // _STRIDE)


def lifted(vectors: Array, columns: int, by: int) -> Array:
    """(1 + λ^`by`) x(λ), which has the same kernel in a higher degree."""
    padding = np.zeros((len(vectors), by * columns))
    return (np.hstack([vectors, padding]) + np.hstack([padding, vectors])) / np.linalg.norm(vectors)
