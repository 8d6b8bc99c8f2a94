"""The order of the stages, their budgets, and when to stop raising the degree."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike

from ...coefficients.protocol import Coefficients
from ...runtime.errors import InputError
from ...runtime.types import Array
from .iterate import KernelIterate
from .least_vectors import ROUNDING
from .projection import has_independent_columns
from .search import KernelSearch, Stage
from .workspace import kernel_columns

# In the work units of `MeteredCoefficients`.
RAISING_WORK = 15  # for all degrees, unless the caller names the highest
_PATIENCE = 1  # for degrees that do not pay
_STAGE_WORK = 8
_CHEAP_WORK = 0.5  # a degree that costs less is tried from a second start
_PAYS = 1e-3  # of the misfit
_ROUGH = 1e-4
_STEPS_PER_DEGREE = 400
_POLISH_STEPS = 30  # allowed whatever they cost


def kernel_iterates(
    K: Coefficients,
    rank: int,
    *,
    dtype: DTypeLike,
    tol: float,
    rng: np.random.Generator,
    memory_limit: int,
    max_degree: int | None = None,
    start: Array | None = None,
) -> Iterator[KernelIterate]:
    """Skew polynomials of at most the even `rank`, 2 ≤ rank ≤ m − 2, ever nearer to K ≠ 0.

    Every iterate is a valid answer, so the caller may stop at any. `tol` is relative to the squared
    distance. The degree of the kernel is raised while that pays, within a budget; with `max_degree`, up
    to that degree whether it pays or not. `start` is the `kernel` of an earlier iterate.
    """
    columns, dtype = kernel_columns(K, rank), np.dtype(dtype)
    search = KernelSearch(K, columns, dtype, rng, memory_limit)
    if start is not None:
        search.offer(_checked_start(start, K.size, columns, dtype))
        yield search.report()
    settled = True
    if start is None or search.best.degree == 0:
        settled = yield from _constant_stage(search, tol)
    if not settled:
        yield search.report("the constant kernel had not converged when its budget of steps ran out")
        return
    note, finished = yield from _raise_degree(search, _generic_degree(K, rank), max_degree, max(tol, _ROUGH))
    if search.best.degree and not (yield from _polish(search, search.best.vectors, tol)):
        note, finished = f"{note}; the kernel was still improving when its budget ran out", False
    yield search.report(note, finished)


def _generic_degree(K: Coefficients, rank: int) -> int:
    """The highest degree needed: the m − rank minimal indices add up to at most d·rank/2."""
    degree, higher = divmod(K.degree * rank // 2, K.size - rank)
    return degree + (higher > 1)  # all but one of them must be covered


def _constant_stage(search: KernelSearch, tol: float) -> Stage[bool]:
    settled = yield from search.least_constant(tol)
    if search.columns == 1:
        return settled
    # The eigenvectors ignore the term −‖XᵀKX‖², and can be a saddle point of the whole.
    yield search.report()
    return (yield from _polish(search, search.perturbed(search.best.basis, 1e-2), tol))


def _polish(search: KernelSearch, start: Array, tol: float) -> Stage[bool]:
    if search.best.misfit <= ROUNDING:
        return True
    deadline = search.K.work + _STAGE_WORK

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
    while search.best.misfit > ROUNDING:
        if degree >= generic:
            return "a kernel of higher degree cannot be nearer", True
        if requested is not None and degree >= requested:
            return f"the kernel's degree was limited to {requested}", True
        if requested is None and K.work - paid > max(_PATIENCE, (paid - began) / 2):
            return f"raising the kernel's degree to {degree} did not pay", True
        if requested is None and K.work - began > RAISING_WORK:
            return f"the budget ran out at degree {degree}, and a higher one may still pay", False
        stride = max(1, degree // 4) if may_skip else 1
        higher = min(degree + stride, generic, requested or generic)
        if not search.fits(higher):
            return f"a kernel of degree {higher} would not fit in memory", True
        yield search.report()
        before, stage_began = search.best.misfit, K.work
        lifted = search.perturbed(_lifted(vectors, search.columns, higher - degree))
        linear, value = yield from search.least_polynomial(lifted, _STAGE_WORK / 2)
        if value <= ROUNDING and higher > degree + 1:
            may_skip = False  # K is singular, and only a kernel of the least degree is found accurately
            continue
        degree = higher
        vectors, misfit = yield from _try_start(search, linear, tol)
        if K.work - stage_began < _CHEAP_WORK and misfit > ROUNDING:
            other, other_misfit = yield from _try_start(search, lifted, tol)
            vectors = other if other_misfit < misfit else vectors
        if search.best.misfit < (1 - _PAYS) * before:
            paid = K.work
    return "K has this rank already, to rounding", True


def _try_start(search: KernelSearch, start: Array, tol: float) -> Stage[tuple[Array, float]]:
    began, to_beat = search.K.work, search.best.misfit

    def give_up(history: list[float]) -> bool:
        spent, steps = search.K.work - began, len(history)
        if steps <= 8:
            return False
        # Even twice the last quarter's pace, kept up as long again, would not beat the best.
        is_hopeless = history[-1] - 8 * (history[-1 - steps // 4] - history[-1]) > to_beat
        return steps > _STEPS_PER_DEGREE or spent > _STAGE_WORK or (is_hopeless and spent > _CHEAP_WORK)

    vectors, misfit, _ = yield from search.minimize(start, tol, give_up)
    return vectors, misfit


def _lifted(vectors: Array, columns: int, by: int) -> Array:
    """(1 + λ^`by`) x(λ), which has the same kernel in a higher degree."""
    padding = np.zeros((len(vectors), by * columns))
    return (np.hstack([vectors, padding]) + np.hstack([padding, vectors])) / np.linalg.norm(vectors)


def _checked_start(start: Array, size: int, columns: int, dtype: np.dtype) -> Array:
    if start.ndim != 2 or len(start) != size or not start.size or start.shape[1] % columns:
        raise InputError(
            f"start has shape {start.shape}, but a kernel for this rank has {size} rows"
            f" and a multiple of {columns} columns"
        )
    if not np.can_cast(start.dtype, dtype):
        raise InputError("start is complex, but the answer is to be real; pass field='complex'")
    if not (np.isfinite(start).all() and has_independent_columns(start, columns)):
        raise InputError("the columns of the kernel in start must be finite and linearly independent")
    return start
