"""Which windows and starts are tried at one degree, on one side.

With a pattern the problem is partly combinatorial: a minimum may clear a column, tie a few together, or be
spread over all of P. So windows are grown from the cheapest columns and from the peak of the least vector,
and all of P is a window too where its factorizations are affordable.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from ....core.changes import entries_of
from ....core.problem import Problem
from ....diagnosis.patched import is_singular
from ....linalg.cost import CALL_SECONDS, streaming_seconds
from ....linalg.sparse_lu import ordering_seconds
from ....runtime.rounding import PRODUCT_ROUNDING
from ....runtime.types import Array
from ....spectrum.metered import MeteredCoefficients, Side
from ..columns import Columns
from ..constant import ConstantStage, Resources
from ..iterate import Record, Stage
from ..search import SURE_DEGREE, lifted
from .candidate import SparseChange
from .constraint import Constraint, Limits, TooDearError
from .feasibility import Feasible, feasible_points, least_for
from .lagrangian import minimized
from .window import ChangesByColumn, Posed, Window

_WIDTHS = 1, 2, 4, 8, 16  # of the windows; the best goes on growing while that gains
# Modelled seconds for each degree and side: for the windows, and for further starts in all of P.
_WINDOWS_SECONDS, _STARTS_SECONDS = 0.3, 0.4
_GIVEN_SECONDS = 60  # for a kernel that the caller gives: at least what the search that found it had
_WINDOW_CALLS = 20  # to cut a window out and find its units
_START = 1e-3  # the tolerance for a vector that is not descended from; the sparse change is far larger anyway
_WHOLE_PASSES = 4  # to pose all of P and find δ for one x, in units of ordering its entries
_MOST_STARTS = 8  # further ones, for an input so small that their time is no limit
_FEWEST_FACTORIZATIONS = 20  # that a descent takes; one that cannot afford them is not begun
_EPSILONS = 0.1, 1e-3  # at the start of a descent: with the first it roams, with the second it stays near
_STRETCH = 2.0  # the standard deviation of log γ among the further starts
_ROUGH = 1e-6  # the tolerance for comparing starts
_GAIN = 1e-4  # of the misfit; a start that gains less has found the best minimum again
_INVERSE_STEPS = 8  # for the least vector, which is only a start
_NOISE = 0.01  # takes a start off saddle points, and off common factors
_WHOLE_BYTES_PER_ENTRY = 400  # of the Toeplitz matrices, for the constraint of all of P and a step's matrices


class SparseSearch:
    def __init__(self, problem: Problem, side: Side | None, resources: Resources, record: Record) -> None:
        assert problem.changes is not None
        self.F, self._changes = MeteredCoefficients(problem.K, side), problem.changes
        self._problem, self._resources, self._record = problem, resources, record
        self._deadline = self._longest = 0.0
        """In F's work: for what is under way, and for one factorization."""
        most_entries = resources.memory_limit / (4 * np.dtype(complex).itemsize)
        self._limits = Limits(self.F.spend, self._allows_factors, most_entries)
        self.whole_degree = np.inf
        """The highest at which all of P is a window."""

    def allows(self, degree: int) -> bool:
        return True

    def fits(self, degree: int) -> bool:
        return True

    def offer_given(self, kernel: Array) -> None:
        self._record.turn_to(self.F)
        self._allow(_GIVEN_SECONDS)
        columns = np.flatnonzero(kernel.any(axis=1))
        with suppress(TooDearError):
            self._offer_as_it_is(window := self._window(columns), kernel[columns])
            self._descend_from(window, kernel[columns], _ROUGH)

    def try_degree(self, degree: int, seconds: float) -> Stage[None]:
        problem, windows = self._problem, self._windows(self.columns.seeds, degree)
        until = self.F.work + min(seconds, _WINDOWS_SECONDS)
        self._allow(seconds * (1 if problem.degree else SURE_DEGREE + 1))  # a matrix has only this degree
        for columns in windows:
            self._try_window(columns, degree)
            yield from self._report()
            if self.F.work > until and self._record.best:
                break
        # A matrix that is singular is so on both sides.
        if degree <= self.whole_degree and (problem.degree or self.F.side != "left"):
            try:
                yield from self._try_whole(degree)
            except TooDearError:
                self.whole_degree = degree - 1
                if not degree:
                    yield from self._try_least_constant()

    def polish(self, tol: float, seconds: float) -> Stage[bool]:
        """Descend from the best kernel in ever wider windows, while that gains."""
        record, is_settled = self._record, True
        self._allow(seconds)
        columns = cast(SparseChange, record.best).columns
        with suppress(TooDearError):
            while self._has_time() and (tol < _ROUGH or len(columns) < self._problem.size):
                best, wider = cast(SparseChange, record.best), self.columns.grown(columns, 2 * len(columns))
                is_settled = self._descend_from(self._window(wider), best.kernel[wider], tol, gain=0)
                if len(wider) == len(columns) or record.misfit >= (1 - max(tol, _ROUGH)) * best.misfit:
                    break
                columns = wider
                yield from self._report()
        return is_settled

    @cached_property
    def columns(self) -> Columns:
        self.F.spend(streaming_seconds(self._problem.K.entry_count, self._problem.K.dtype))
        return Columns(self._problem, self.F)

    @cached_property
    def _by_column(self) -> ChangesByColumn:
        return ChangesByColumn(self._changes, self.F.size, is_transposed=self.F.side == "left")

    def _windows(self, seeds: Array, degree: int) -> Iterator[Array]:
        """Those that can have a kernel of this degree."""
        seen = set()
        for seed in seeds:
            columns = np.array([seed])
            for width in _WIDTHS:
                columns = self.columns.grown(columns, width)
                key = frozenset(columns.tolist())
                if key not in seen and degree <= self._problem.degree * (len(columns) - 1):
                    seen.add(key)
                    yield columns

    def _window(self, columns: Array, fits_units: bool = True) -> Window:
        guess = min(self._record.misfit, self.columns.least_cost) or PRODUCT_ROUNDING**2
        P, reach = entries_of(self.columns.slices(columns)).transposed(), self._problem.norm * guess**0.5
        window = Window(
            columns, P, self._by_column.changes_in(columns), reach, self._problem.dtype, fits_units
        )
        self.F.spend(_WINDOW_CALLS * CALL_SECONDS + ordering_seconds(window.entry_count))
        return window

    def _try_window(self, columns: Array, degree: int) -> None:
        with suppress(TooDearError):
            if not len((window := self._window(columns)).parameters):
                return
            if len(columns) == 1:  # there is nothing to descend on
                self._offer_as_it_is(window, np.ones((1, 1)))
            else:
                self._descend_from_least(window.posed(degree, self._limits))

    def _offer_as_it_is(self, window: Window, x: Array) -> None:
        posed = window.posed(x.shape[1] - 1, self._limits)
        self._offer(posed, least_for(posed.constraint, posed.unknowns(x)), self._record.misfit)

    def _try_peaks(self, x: Array, degree: int) -> None:
        peaks = np.argsort(-np.linalg.norm(x.reshape(self.F.size, -1), axis=1))
        for width in _WIDTHS[1:]:
            if width < self.F.size:
                self._try_window(peaks[:width], degree)

    def _try_whole(self, degree: int) -> Stage[None]:
        size, rng, until = self.F.size, self._resources.rng, self.F.work + _STARTS_SECONDS
        if not (self._fits_whole(degree) and self._allows_factors(ordering_seconds(self._entries(degree)))):
            raise TooDearError
        whole = self._window(np.arange(size))
        self._try_peaks(self._descend_from_least(whole.posed(degree, self._limits)), degree)
        if (best := self._record.best) and best.side == self.F.side and best.degree < degree:
            yield from self._report()
            self._descend_from(whole, lifted(best.kernel, degree - best.degree), _ROUGH)
        for start in range(_MOST_STARTS):
            yield from self._report()
            if self.F.work > until:
                break
            posed = whole.posed(degree, self._limits, _STRETCH * rng.standard_normal())
            if start % 2:
                self._descend(posed, rng.standard_normal(posed.constraint.width), _EPSILONS[0], _ROUGH)
            else:
                self._descend_from_least(posed, _EPSILONS[start // 2 % 2])

    def _try_least_constant(self) -> Stage[None]:
        """Where no descent is affordable, the best constant kernel for dense changes is taken as it is."""
        problem, own = self._problem, Record()
        dense = replace(problem, changes=None)
        is_comparable = self._changes.kind == "pattern"
        to_beat = self._record.misfit if is_comparable else np.inf
        if problem.fixed_powers:  # which it would move
            return
        for _ in ConstantStage(dense, self._resources, own, lambda: to_beat).run({self.F.side: None}, _START):
            yield from self._report()
        assert own.best is not None
        self._try_peaks(x := own.best.kernel, 0)
        is_in_reach = self._fits_whole(0) and self._resources.has_time_for(
            _WHOLE_PASSES * ordering_seconds(self._entries(0))
        )
        if is_in_reach and self.columns.cost_of(x[:, 0]) < self._record.misfit:
            self._allow(np.inf)
            with suppress(TooDearError):
                self._offer_as_it_is(self._window(np.arange(problem.size), fits_units=False), x)

    def _descend_from_least(self, posed: Posed, epsilon: float = _EPSILONS[0]) -> Array:
        """Return that vector."""
        least = _least_vector(posed.constraint, self._resources.rng)
        self._descend(posed, self._with_noise(least), epsilon, _ROUGH)
        return least

    def _descend_from(self, window: Window, x: Array, tol: float, gain: float = _GAIN) -> bool:
        posed = window.posed(x.shape[1] - 1, self._limits)
        return self._descend(posed, self._with_noise(posed.unknowns(x)), _EPSILONS[1], tol, gain)

    def _with_noise(self, x: Array) -> Array:
        return x + _NOISE * np.linalg.norm(x) / len(x) ** 0.5 * self._resources.rng.standard_normal(len(x))

    def _descend(self, posed: Posed, start: Array, epsilon: float, tol: float, gain: float = _GAIN) -> bool:
        """Offer the minimum that this start leads to, and return whether it settled."""
        constraint, to_beat = posed.constraint, (1 - gain) * self._record.misfit
        unit = (posed.window.reach / self._problem.norm) ** 2
        end, is_settled = minimized(constraint, start, epsilon, tol, to_beat / unit, self._has_time)
        if end is None:
            return is_settled
        for point in feasible_points(constraint, end.x, end.delta):
            if self._offer(posed, point, to_beat):
                to_beat = (1 - _GAIN) * self._record.misfit
            if to_beat < unit * (end.delta @ end.delta):
                break
        return is_settled

    def _offer(self, posed: Posed, point: Feasible | None, to_beat: float) -> bool:
        if point is None:
            return False
        window, x, delta = posed.window, posed.kernel(point.x), posed.delta(point.delta)
        found = SparseChange(self._problem, self.F.side, window.columns, x, window.parameters, delta)
        if is_best := found.misfit < to_beat and (point.is_proven or self._is_singular(found)):
            self._record.best = found
        return is_best

    def _is_singular(self, found: SparseChange) -> bool:
        def may_spend(seconds: float) -> bool:
            self.F.spend(seconds * (is_allowed := self._allows_factors(seconds)))
            return is_allowed

        memory = self._resources.memory_limit
        return bool(is_singular(found.polynomial(), found.kernel, found.side, memory, may_spend))

    def _report(self) -> Stage[None]:
        if self._record.best and (self._record.is_report_due or not self._record.has_reported):
            yield self._record.report()

    def _entries(self, degree: int) -> int:
        K = self._problem.K
        return (degree + 1) * (len(self._changes.parameters) + K.entry_count // K.copies)

    def _fits_whole(self, degree: int) -> bool:
        return _WHOLE_BYTES_PER_ENTRY * self._entries(degree) <= self._resources.memory_limit

    def _allow(self, seconds: float) -> None:
        self._deadline, self._longest = self.F.work + seconds, seconds / _FEWEST_FACTORIZATIONS

    def _has_time(self) -> bool:
        return self.F.work < self._deadline

    def _allows_factors(self, seconds: float) -> bool:
        return seconds <= self._longest and self._resources.has_time_for(seconds)


def _least_vector(constraint: Constraint, rng: np.random.Generator) -> Array:
    """Roughly that of T, by inverse iteration."""
    x, solve = rng.standard_normal(constraint.width), constraint.normal_solver()
    for _ in range(_INVERSE_STEPS):
        x = solve(x)
        x /= np.linalg.norm(x)
    return x
