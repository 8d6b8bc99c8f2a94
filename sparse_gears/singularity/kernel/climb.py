"""The order of the stages, their budgets, and when to stop raising the kernel's degree.

First come the constant kernels. Then the degree of x(λ) is raised: in windows if P is large and sparse, and
in all of P with rough descents on each side. The best is polished last. Budgets are in modelled seconds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.problem import Problem
from ...core.solution import AT_ROUNDING
from ...linalg.gaussian import random_block
from ...linalg.tall import frobenius_norm
from ...runtime.rounding import PRODUCT_ROUNDING
from ...runtime.types import Array
from ...spectrum.metered import Side, product_seconds
from .constant import ConstantStage, Resources, starts_a_descent
from .iterate import KernelIterate, Record, Stage
from .local import LocalKernel, local_kernel
from .null_spaces import NullSpaces
from .scaling import kernel_columns, scaling_for, sides_of
from .search import SURE_DEGREE, KernelSearch
from .sparse.search import SparseSearch

RAISING_SECONDS = 15
"""Modelled, for all degrees together, unless the caller names the highest."""

_NONE = "no kernel was found"
_CONSTANT = "the best constant kernel was found"

_PAYS = 1e-3  # of the misfit
_PATIENCE = 1.0  # seconds for degrees that do not pay, or half the time of those that did
_POLISH_SHARE = 1 / 3  # of the budget
_FIRST_PASSES = 600  # for degree 1 on both sides: the whole budget, from a few 10⁵ sparse rows
_USUAL_CLIMB = 20  # times that: small inputs stop paying long before the budget ends
_STRIDE = 4  # the degree grows by itself over this, so that the work is a geometric series


@dataclass(frozen=True)
class Raising:
    """How far the degree of the kernel is raised."""

    highest: int | None
    """Up to here whether it pays or not, with `seconds` for each degree. If None, while they last."""
    seconds: float
    polishes: bool = True
    """If not, a kernel of higher degree is only as good as comparing the degrees needs."""
    prefers_constant: bool = False
    """If so, the degree is raised only where the fixed coefficients allow no constant kernel."""


def generic_degree(problem: Problem) -> int:
    """The highest degree needed, from what the minimal indices add up to at most."""
    total = problem.degree * problem.rank
    if problem.structure == "skew":  # all but one of the m − rank indices must be covered
        degree, higher = divmod(total // 2, problem.size - problem.rank)
        return degree + (higher > 1)
    return (total // 2 if problem.mirror else total) * problem.asks_singularity


class Climb:
    def __init__(
        self, problem: Problem, null_spaces: NullSpaces, raising: Raising, tol: float, resources: Resources
    ) -> None:
        self._problem, self._null_spaces, self._raising = problem, null_spaces, raising
        self._tol, self._resources, self._record = tol, resources, Record()
        self._sides = sides_of(problem)
        if len(self._sides) > 1 and not problem.changes and _has_equal_sides(problem, resources.rng):
            self._sides = self._sides[:1]
        self._searches: dict[Side | None, KernelSearch | SparseSearch]
        if problem.changes:
            self._searches = {
                side: SparseSearch(problem, side, resources, self._record) for side in self._sides
            }
        else:
            given = scaling_for(problem), null_spaces, resources, self._record
            self._searches = {side: KernelSearch(side, *given) for side in self._sides}
        self._is_polished = False
        """Whether the best kernel has settled."""
        self._is_cut_short = False
        """Whether the budget ended a climb that was still gaining, towards a degree that is generic for S."""

    def iterates(self, start: Array | None) -> Iterator[KernelIterate]:
        """Singular polynomials ever nearer to P; none if no kernel that is tried is allowed.

        Each is a valid answer, so the caller may stop at any. `start` is the `kernel` of an earlier one.
        """
        problem, record = self._problem, self._record
        if start is not None and (problem.changes or start.shape[1] > kernel_columns(problem)):
            for search in self._searches.values():  # a kernel does not say which side it is for
                search.offer_given(start)
            start = None
            if record.best:
                yield record.report()
        if problem.changes:
            note, finished = (yield from self._climb_with_sparse_changes()), True
        elif finished := (yield from self._constant_stage(start)):
            yield from self._offer_windows()
            note = self._why_not_begun() or (yield from self._raise_degree(first=1))
        else:
            note = "the constant kernel had not converged when its budget of steps ran out"
            yield from self._offer_windows()
        if self._raising.polishes and finished and not (yield from self._polish()):
            note, finished = f"{note}; the kernel was still improving when its budget ran out", False
        if record.best:
            yield record.report(note, finished and not self._is_cut_short)

    def _climb_with_sparse_changes(self) -> Stage[str]:
        note, first = (yield from self._raise_degree(first=0)), self._searches[self._sides[0]]
        if isinstance(first, SparseSearch) and (degree := first.whole_degree) < SURE_DEGREE:
            where = f" past degree {degree}" if degree >= 0 else ""
            note += f"; no descent in all of P was affordable{where}"
        return note

    def _constant_stage(self, start: Array | None) -> Stage[bool]:
        problem, record, spaces = self._problem, self._record, self._null_spaces.for_constant_kernels()
        stage = ConstantStage(problem, self._resources, record, self._window_misfit)
        spaces = {side: spaces[side] for side in self._sides if side in spaces}
        is_settled = yield from stage.run(spaces, self._tol, start)
        first, *others = self._searches.values()
        if isinstance(first, KernelSearch) and not others and problem.weights is None:
            first.inverses.inherited = stage.preconditioner
        if record.best and not record.best.degree:
            self._is_polished = not starts_a_descent(problem)
            if not self._is_polished:
                yield record.report()
                return (yield from self._polish())
        return is_settled

    @cached_property
    def _window_kernel(self) -> LocalKernel | None:
        """For dense changes."""
        problem, raising = self._problem, self._raising
        if not self._may_rise or (raising.prefers_constant and not problem.fixed_powers):
            return None
        highest = min(generic_degree(problem), raising.highest or problem.size)
        return local_kernel(problem, self._sides, highest, self._tol, self._resources, self._record.misfit)

    def _window_misfit(self) -> float:
        return found.misfit if (found := self._window_kernel) else np.inf

    def _offer_windows(self) -> Stage[None]:
        record, before = self._record, self._record.best
        if (found := self._window_kernel) and found.misfit < record.misfit:
            self._searches[found.side].offer_given(found.kernel(self._problem.size))
            if record.best is not before:
                self._is_polished = True
                yield record.report()

    @property
    def _may_rise(self) -> bool:
        return not self._is_exact and self._raising.highest != 0 and generic_degree(self._problem) > 0

    def _why_not_begun(self) -> str:
        """Empty if the degree is to be raised in all of P."""
        problem, raising, best = self._problem, self._raising, self._record.best
        if self._is_exact:
            return AT_ROUNDING
        if not self._may_rise:
            return _CONSTANT if best else _NONE
        if best is None or raising.highest is not None:
            return ""
        first_seconds = _FIRST_PASSES * (product_seconds(problem.K, 2, problem.dtype) + problem.K.latency)
        is_too_dear = first_seconds > raising.seconds and problem.asks_singularity
        if best.degree:
            return "a local minimum was found, and max_kernel_degree would search all of P" * is_too_dear
        # With a fixed coefficient or a mirror, a constant kernel is often many times too far.
        if raising.prefers_constant or (is_too_dear and not (problem.fixed_powers or problem.mirror)):
            return f"{_CONSTANT}, and max_kernel_degree would try higher degrees"
        seconds = min(raising.seconds, _USUAL_CLIMB * first_seconds)
        return "" if self._resources.briefing.is_worth(best.misfit, seconds) else _CONSTANT

    def _raise_degree(self, first: int) -> Stage[str]:
        """Why the degree went no higher. Like the number of starts, that has no bearing on convergence."""
        record, requested, generic = self._record, self._raising.highest, generic_degree(self._problem)
        searches, seconds = list(self._searches.values()), (1 - _POLISH_SHARE) * self._raising.seconds
        degree, paid, unpaid = first - 1, self._work, 0
        while not self._is_exact:
            if degree >= generic:
                return "a kernel of higher degree cannot be nearer"
            if requested is not None and degree >= requested:
                if record.best and not record.best.degree and requested:
                    return f"no kernel up to degree {requested} came nearer than a constant one"
                return f"the kernel's degree was limited to {requested}"
            if requested is None and record.best and degree >= 0:
                if self._work > seconds:
                    self._is_cut_short = self._problem.structure == "skew" and paid == self._work
                    return f"the budget ended at degree {degree}, and max_kernel_degree would try further"
                # A sparse change can gain nothing for several degrees, and then much.
                is_level = unpaid > SURE_DEGREE and not self._problem.changes
                if is_level or (degree >= SURE_DEGREE and self._work - paid > max(_PATIENCE, paid / 2)):
                    return f"raising the kernel's degree to {degree} did not pay"
            degree = min(degree + max(1, degree // _STRIDE), generic, requested or generic)
            if not searches[0].fits(degree):
                return f"a kernel of degree {degree} would not fit in memory"
            able, before = [search for search in searches if search.allows(degree)], record.misfit
            if not able and degree > self._problem.degree:  # higher ones are confined just as this one
                return "the fixed coefficients allow no kernel of higher degree"
            yield from self._try_degree(able, degree, seconds)
            record.is_saturated = bool(record.best and 0 < record.best.degree < min(degree, SURE_DEGREE + 1))
            has_paid = record.misfit < (1 - _PAYS) * before
            paid, unpaid = (self._work, 0) if has_paid else (paid, unpaid + bool(able))
            if not record.best and unpaid > SURE_DEGREE + 1 - first:
                return _NONE
        return AT_ROUNDING

    def _try_degree(
        self, searches: Sequence[KernelSearch | SparseSearch], degree: int, seconds: float
    ) -> Stage[None]:
        record, before = self._record, self._record.best
        # On the rest of a budget, a sure degree could not afford the start that finds its minimum.
        has_own_budget = self._raising.highest is not None or degree <= SURE_DEGREE
        for search in searches:
            if self._is_exact:
                return
            if record.best:
                yield record.report()
            record.turn_to(search.F)
            left = seconds if has_own_budget else seconds - self._work
            yield from search.try_degree(degree, left / len(searches))
            self._is_polished &= record.best is before

    def _polish(self) -> Stage[bool]:
        """Whether the best kernel settled."""
        if not (self._is_polished or self._is_exact) and (best := self._record.best):
            self._record.turn_to((search := self._searches[best.side]).F)
            is_settled = yield from search.polish(self._tol, _POLISH_SHARE * self._raising.seconds)
            self._is_polished = True
            return is_settled or self._is_exact
        return True

    @property
    def _is_exact(self) -> bool:
        negligible = 0 if self._resources.briefing.is_regular else self._problem.negligible_misfit
        return self._record.misfit <= negligible

    @property
    def _work(self) -> float:
        return sum(search.F.work for search in self._searches.values())


def _has_equal_sides(problem: Problem, rng: np.random.Generator) -> bool:
    """Whether each Pₖ is symmetric or skew, so that both sides have the same kernel."""
    probe = random_block(rng, (problem.size, 1), problem.K.dtype)
    direct, transposed = np.vsplit(problem.K.multiply(np.vstack([probe, probe])), 2)
    return all(
        min(frobenius_norm(one - other), frobenius_norm(one + other))
        <= PRODUCT_ROUNDING * frobenius_norm(one)
        for one, other in zip(direct.T, transposed.T, strict=True)
    )
