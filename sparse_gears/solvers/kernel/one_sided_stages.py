"""The order of the stages for a general P, their budgets, and when to stop raising the degree.

First come the constant kernels of both sides. Then the degree of the null vector x(λ) is raised, with rough
descents on both sides at each degree. The best is polished last. Budgets are in modelled seconds.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from ...runtime.types import Array
from ..question import Question
from ..route import AT_ROUNDING, Briefing
from ..windows import Window
from .constant import Resources, conclusion, constant_stage, is_mirrored
from .effort import SIDES, Side, product_seconds
from .iterate import KernelIterate, Record, Stage
from .null_spaces import NullSpaces
from .one_sided_polynomial import PolynomialProjection, scaling_for
from .one_sided_search import OneSidedSearch
from .stages import STEPS_PER_DEGREE, lifted, next_degree

_NONE = "no kernel was found"

_SURE_DEGREE = 2  # tried whether degree 1 pays or not: a mechanism, of index 3, first gains here
_PATIENCE = 1.0  # seconds in all, within which one degree that does not pay is not the end
_ROUGH = 1e-4  # the tolerance for comparing degrees; at ten times this, a descent can end on a plateau
_POLISH_SHARE = 1 / 3  # of the budget
_FIRST_PASSES = 600  # for degree 1 on both sides: the whole budget, from a few 10⁵ sparse rows
_FACTORS_SHARE = 0.2  # of what is left for this side, for a factorization that finds another start
_CHEAP_SECONDS = 0.05  # a descent that costs less is repeated from every start
_LEAST_STEPS = 25  # of a descent, allowed whatever they cost: it has made most of its gain by then
_TREND, _TRENDS_TO_GO = Window(least=10), 5  # a descent is dropped if so many such gains would not do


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


def one_sided_iterates(
    question: Question,
    null_spaces: NullSpaces,
    raising: Raising,
    tol: float,
    resources: Resources,
    start: Array | None = None,
) -> Iterator[KernelIterate]:
    """Singular polynomials ever nearer to P; none if the fixed coefficients allow no kernel that is tried.

    Every iterate is a valid answer, so the caller may stop at any. `start` is the `kernel` of an earlier one.
    """
    record, scaling = Record(), scaling_for(question)
    searches = {
        side: OneSidedSearch(scaling, side, null_spaces, question.dtype, resources, record) for side in SIDES
    }
    if start is not None and start.shape[1] > 1:
        for search in searches.values():  # a kernel does not say which side it is for
            search.offer_given(scaling.rescaled(start, 1))
        start = None
        if record.best:
            yield record.report()
    subspaces = null_spaces.for_constant_kernels()
    finished = yield from constant_stage(question, subspaces, tol, resources, record, start)
    climb = _Climb(question, raising, record, searches, resources.briefing)
    if not (note := climb.why_not_begun(finished)):
        sides = SIDES[:1] if is_mirrored(question.K, resources.rng) else SIDES
        note, finished = (yield from climb.raise_degree(sides)), True
    if raising.polishes and not (yield from climb.polish(tol)):
        note, finished = f"{note}; the kernel was still improving when its budget ran out", False
    if record.best:
        yield record.report(note, finished)


@dataclass
class _Climb:
    question: Question
    raising: Raising
    record: Record
    searches: dict[Side, OneSidedSearch]
    briefing: Briefing
    _ends: dict[Side | None, Array] = field(default_factory=dict)
    """For each side, where its best descent at the last degree ended."""

    def why_not_begun(self, is_constant_settled: bool) -> str:
        """Empty if the degree is to be raised."""
        question, raising, K = self.question, self.raising, self.question.K
        if self._is_exact:
            return AT_ROUNDING
        if raising.highest == 0 or not (is_constant_settled and self._generic_degree):
            return conclusion(self.record, is_constant_settled) if self.record.best else _NONE
        first_seconds = _FIRST_PASSES * (product_seconds(K, 2, question.dtype) + K.latency)
        # With a fixed coefficient a constant kernel can be thousands of times too far, so size is no excuse.
        is_too_dear = (
            raising.highest is None and first_seconds > raising.seconds and not question.fixed_powers
        )
        if (best := self.record.best) is None or best.degree:
            return ""
        if is_too_dear or raising.prefers_constant:
            return "the best constant kernel was found, and max_kernel_degree would try higher degrees"
        if raising.highest is None and not self.briefing.is_worth(best.misfit, raising.seconds):
            return "the best constant kernel was found"
        return ""

    def raise_degree(self, sides: tuple[Side, ...]) -> Stage[str]:
        """Why the degree went no higher. Like the number of starts, that has no bearing on convergence."""
        searches, requested = [self.searches[side] for side in sides], self.raising.highest
        seconds = (1 - _POLISH_SHARE) * self.raising.seconds
        degree = unpaid = 0
        while not self._is_exact:
            if degree >= self._generic_degree:
                return "a kernel of higher degree cannot be nearer"
            if requested is not None and degree >= requested:
                if self.record.best and not self.record.best.degree:
                    return f"no kernel up to degree {requested} came nearer than a constant one"
                return f"the kernel's degree was limited to {requested}"
            if requested is None and self.record.best:
                if self._work > seconds:
                    return f"the budget ended at degree {degree}, and max_kernel_degree would try further"
                if unpaid and not (degree < _SURE_DEGREE or (unpaid == 1 and self._work < _PATIENCE)):
                    return f"raising the kernel's degree to {degree} did not pay"
            degree = min(next_degree(degree), self._generic_degree, requested or self._generic_degree)
            if not searches[0].fits(degree):
                return f"a kernel of degree {degree} would not fit in memory"
            able = [search for search in searches if search.allows(degree)]
            if not able and degree > self.question.degree:  # higher ones are confined just as this one
                return "the fixed coefficients allow no kernel of higher degree"
            for search in able:
                # On the rest of a budget, a sure degree could not afford the start that finds its minimum.
                has_own_budget = requested is not None or degree <= _SURE_DEGREE
                left = seconds if has_own_budget else seconds - self._work
                yield from self._try_degree(search, degree, left / len(able))
            if able:
                unpaid = 0 if self.record.best and self.record.best.degree >= degree else unpaid + 1
            if not self.record.best and unpaid > _SURE_DEGREE:
                return _NONE
        return AT_ROUNDING

    def polish(self, tol: float) -> Stage[bool]:
        """Whether the best kernel settled."""
        best = self.record.best
        if not isinstance(best, PolynomialProjection) or best.side is None:
            return True
        search = self.searches[best.side]
        self.record.turn_to(search.F)
        deadline = search.F.work + _POLISH_SHARE * self.raising.seconds

        def give_up(history: list[float]) -> bool:
            return len(history) > _LEAST_STEPS and search.F.work > deadline

        _, _, settled = yield from search.minimize(best, tol, give_up)
        return settled or self._is_exact

    def _try_degree(self, search: OneSidedSearch, degree: int, seconds: float) -> Stage[None]:
        """Minima lie at several scales of λ, and each kind of start finds some that the others miss."""
        F, ends = search.F, []
        began = F.work

        def give_up(history: list[float]) -> bool:
            if len(history) <= _LEAST_STEPS:
                return False
            is_hopeless = history[-1] - _TRENDS_TO_GO * _TREND.gain(history) > search.misfit_to_beat(degree)
            return is_hopeless or len(history) > STEPS_PER_DEGREE or F.work > began + seconds

        def descend_from(guess: Array | None, by_toeplitz: bool = False) -> Stage[None]:
            if guess is not None and not self._is_exact and (start := search.start_near(guess)):
                ends.append((yield from search.minimize(start, _ROUGH, give_up, by_toeplitz)))

        if self._is_exact:
            return
        if self.record.best:
            yield self.record.report()
        self.record.turn_to(F)
        yield from descend_from(search.favoured_polynomial(degree))
        is_cheap = F.work < began + _CHEAP_SECONDS
        if is_cheap or degree <= _SURE_DEGREE:  # without this start a mechanism can end twice as far away
            affordable = _FACTORS_SHARE * (began + seconds - F.work)
            yield from descend_from(search.least_polynomial(degree, affordable), by_toeplitz=True)
        if is_cheap and (lower := self._ends.get(F.side)) is not None:
            yield from descend_from(lifted(lower, 1, degree + 1 - lower.shape[1]))
        if ends:
            self._ends[F.side] = min(ends, key=lambda end: end[1])[0]

    @property
    def _generic_degree(self) -> int:
        """The highest degree needed: the left and right minimal indices add up to at most d·rank."""
        question = self.question
        return question.degree * question.rank if question.asks_singularity else 0

    @property
    def _is_exact(self) -> bool:
        misfit = self.record.best.misfit if self.record.best else math.inf
        return misfit <= (0 if self.briefing.is_regular else self.question.negligible_misfit)

    @property
    def _work(self) -> float:
        return sum(search.F.work for search in self.searches.values())
