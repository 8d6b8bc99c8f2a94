"""The search among kernels x(λ) on one side, for sparse changes.

With a pattern the problem is partly combinatorial: a minimum may clear a column, tie a few together, or be
spread over all of P. So windows are grown from the cheapest columns and from the peak of the least vector,
and all of P is a window too where its factorizations are affordable.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from ....core.budget import Budget
from ....core.changes import entries_of
from ....core.options import Options
from ....core.starts import StartCounts, StartLimits, start_numbers
from ....diagnosis.patched import is_singular
from ....linalg.sparse_lu import ordering_seconds
from ....runtime.rounding import PRODUCT_ROUNDING
from ....runtime.types import Array
from ....spectrum.side import Side
from ..best import BestKernel
from ..columns import Columns
from ..constant import ROUGH_EIGENVECTORS, LeastEigenvectors
from ..search import DescentEnd
from ..windows import search_windows, support_of, widen
from .candidate import SparseChange
from .constraint import Constraint, TooExpensiveError
from .feasibility import Feasible, feasible_points, least_for
from .lagrangian import minimize
from .window import ChangesByColumn, PosedWindow, SparseWindow

_WIDTHS = 1, 2, 4, 8, 16  # of the first windows; the best is widened further
_MOST_STARTS, _STARTS_SECONDS = 10, 0.4  # in all of P, at one degree; each costs as much as all windows
_LEAST_STEPS = 20  # that a descent takes. Posing its window and restoring feasibility cost as many again.
_EXPLORING, _STAYING = 0.1, 1e-3  # ε at the start of a descent that may go far, and of one that should not
_STRETCH = 2.0  # the standard deviation of log γ among random starts, since minima lie at several scales of λ
_ROUGH = 1e-6  # the tolerance for comparing starts
_SAME_MINIMUM = 1e-4  # of the misfit; a start that gains less has found the best minimum again
_INVERSE_STEPS = 8  # for the least vector, which is only a start
_NOISE = 0.01  # takes a start off saddle points, and off common factors
_BYTES_PER_ENTRY = 400  # of the Toeplitz matrices, for the constraint of all of P and the matrices of a step


class SparseKernelSearch:
    """A `KernelSearch`."""

    IDLE_SECONDS = 1.0  # A sparse change can gain nothing for several degrees, and then much.

    def __init__(self, best: BestKernel, side: Side | None, options: Options) -> None:
        assert best.problem.changes is not None
        self.side, self._best, self._options = side, best, options
        self._problem, self._changes = best.problem, best.problem.changes
        self._columns = Columns(best.problem, side)
        self._seed = int(options.rng.integers(2**63))
        self.too_expensive_degree = math.inf
        """The lowest at which no descent in all of P was affordable."""

    def allows(self, degree: int) -> bool:
        return True

    def take(self, kernel: Array) -> None:
        support = support_of(kernel)
        self._offer_unchanged(self._window(support), kernel[support])

    def try_degree(self, degree: int, seconds: float) -> float:
        solve_in = partial(self._solve_in_window, seconds=seconds)
        taken = search_windows(self._first_windows(), degree, solve_in, self._best)
        if self._best.is_first_answer and self._best.candidate:  # The whole search follows later.
            return taken
        # A singular matrix has a kernel on both sides.
        is_repetition = self.side == "left" and self._problem.degree == 0
        if degree < self.too_expensive_degree and not is_repetition:
            try:
                return taken + self._try_all_of_P(degree, seconds)
            except TooExpensiveError:
                self.too_expensive_degree = degree
                if degree == 0:
                    self._try_constant_of_dense_changes(seconds)
        return taken

    def refine(self, tol: float, seconds: float) -> bool:
        solve_in = partial(self._solve_in_window, seconds=seconds, tol=tol)
        return widen(self._columns, solve_in, self._best, max(tol, _ROUGH), seconds)

    # The windows.

    def _first_windows(self) -> Iterator[Array]:
        yield np.array([self._columns.cheapest])  # It gives an answer before the angles are formed.
        for seed in self._columns.seeds:
            window = np.array([seed])
            for width in _WIDTHS:
                window = self._columns.grown(window, width)
                yield window

    def _try_peaks(self, x: Array, degree: int, seconds: float) -> float:
        """The windows of the largest entries of x."""
        peaks = np.argsort(-np.linalg.norm(x.reshape(self._problem.size, -1), axis=1))
        windows = [peaks[:width] for width in _WIDTHS[1:] if width < len(peaks)]
        return search_windows(windows, degree, partial(self._solve_in_window, seconds=seconds), self._best)

    def _solve_in_window(
        self, columns: Array, degree: int, start: Array | None, seconds: float, tol: float = _ROUGH
    ) -> DescentEnd:
        window, rng = self._window(columns), np.random.default_rng([self._seed, degree, *columns[:2]])
        if len(columns) == 1 or len(window.parameters) == 0:  # There is nothing to descend on.
            self._offer_unchanged(window, np.ones((len(columns), 1)))
            return DescentEnd(0.0, True)
        try:
            posed = window.posed(degree, self._factorization_budget(seconds))
            if start is None:
                x = _perturbed(_least_vector(posed.constraint, rng), rng)
                return self._descend(posed, x, _EXPLORING, seconds, tol)
            return self._descend(
                posed, _perturbed(posed.unknowns(start), rng), _STAYING, seconds, tol, gain=0
            )
        except TooExpensiveError:
            return DescentEnd(0.0, True)

    def _window(self, columns: Array, fits_units: bool = True) -> SparseWindow:
        expected_misfit = min(self._best.misfit, self._columns.least_cost) or PRODUCT_ROUNDING**2
        P, changes = (
            entries_of(self._columns.slices(columns)).transposed(),
            self._by_column.changes_in(columns),
        )
        unit = self._problem.norm * expected_misfit**0.5
        return SparseWindow(columns, P, changes, unit, self._problem.dtype, fits_units)

    @cached_property
    def _by_column(self) -> ChangesByColumn:
        return ChangesByColumn(self._changes, self._problem.size, is_transposed=self.side == "left")

    # All of P.

    def _try_all_of_P(self, degree: int, seconds: float) -> float:
        """The first start is the least vector of x ↦ Px, and the second the best kernel of lower degree.

        Further ones have a random unit of λ, and are in turn least vectors and random ones.
        """
        best, counts, budget = self._best, StartCounts(self._seed), self._factorization_budget(seconds)
        self._require_room_for_all_of_P(degree, budget)
        whole = self._window(np.arange(self._problem.size))
        lower = best.candidate
        if lower and not (lower.side == self.side and lower.degree < degree):
            lower = None
        limits = StartLimits(_STARTS_SECONDS, _MOST_STARTS, 0, 0, repeats=0, least_starts=2 if lower else 1)
        peak_seconds = 0.0

        for number in start_numbers(counts, self._options.n_starts, lambda: limits):
            rng = counts.rng(degree, number)
            is_random = number >= limits.least_starts
            posed = whole.posed(degree, budget, _STRETCH * rng.standard_normal() if is_random else 0.0)
            if number == 1 and lower:
                x, epsilon = posed.unknowns(_lifted(lower.kernel, degree - lower.degree)), _STAYING
            elif number % 2 == 1:
                x, epsilon = rng.standard_normal(posed.constraint.width), _EXPLORING
            else:
                x, epsilon = _least_vector(posed.constraint, rng), _EXPLORING if number % 4 == 0 else _STAYING
            counts.seconds += self._descend(posed, _perturbed(x, rng), epsilon, seconds, _ROUGH).seconds
            best.starts = max(best.starts, counts.starts)
            best.report_gain()
            if number == 0:
                peak_seconds = self._try_peaks(x, degree, seconds)
        return counts.seconds + peak_seconds

    def _try_constant_of_dense_changes(self, seconds: float) -> None:
        """Where no descent is affordable, the best constant kernel for dense changes is taken as it is."""
        best, problem = self._best, self._problem
        if problem.fixed_powers:  # It would move them.
            return
        # A dense change is never larger than one within a pattern. The other kinds have other norms.
        to_beat = best.misfit if self._changes.kind == "pattern" else math.inf
        rng = np.random.default_rng(self._seed)
        eigenvectors = LeastEigenvectors(best, lambda: to_beat, self._options)
        x, _ = eigenvectors.on_side(self.side, None, rng, ROUGH_EIGENVECTORS)
        self._try_peaks(x, 0, seconds)
        if self._columns.least_misfit_for(x[:, 0]) < best.misfit:
            with suppress(TooExpensiveError):
                self._require_room_for_all_of_P(0, best.budget)
                self._offer_unchanged(self._window(np.arange(problem.size), fits_units=False), x)

    def _require_room_for_all_of_P(self, degree: int, budget: Budget) -> None:
        entries = (degree + 1) * (len(self._changes.parameters) + self._problem.K.entry_count)
        seconds = ordering_seconds(entries)
        # Posing the window cannot be interrupted, and takes about four times as long as an ordering.
        has_time = budget.admits(seconds) and budget.has_time_for(4 * seconds)
        if _BYTES_PER_ENTRY * entries > budget.memory_limit or not has_time:
            raise TooExpensiveError

    # One descent.

    def _factorization_budget(self, seconds: float) -> Budget:
        """It admits only factorizations of which a descent can afford enough."""
        return self._best.budget.share(seconds / _LEAST_STEPS)

    def _descend(
        self,
        posed: PosedWindow,
        start: Array,
        epsilon: float,
        seconds: float,
        tol: float,
        gain: float = _SAME_MINIMUM,
    ) -> DescentEnd:
        """Offer the minimum that this start leads to, if it lowers the misfit by the share `gain`."""
        best, constraint = self._best, posed.constraint
        misfit_of_unit, to_beat = (posed.window.unit / self._problem.norm) ** 2, (1 - gain) * best.misfit
        step_seconds = constraint.step_seconds()
        most_steps = max(seconds / step_seconds, _LEAST_STEPS)
        end, steps, has_converged = minimize(
            constraint, start, epsilon, tol, to_beat / misfit_of_unit, most_steps
        )
        best.iterations += steps
        if end is not None:
            for point in feasible_points(constraint, end.x, end.delta):
                if self._offer(posed, point, to_beat):
                    to_beat = (1 - _SAME_MINIMUM) * best.misfit
                if to_beat < misfit_of_unit * (end.delta @ end.delta):  # No other cut of x can be nearer.
                    break
        return DescentEnd((steps + _LEAST_STEPS) * step_seconds, has_converged)

    def _offer_unchanged(self, window: SparseWindow, x: Array) -> None:
        """The least δ for this very x, whatever the one factorization costs."""
        with suppress(TooExpensiveError):
            posed = window.posed(x.shape[1] - 1, self._best.budget)
            if point := least_for(posed.constraint, posed.unknowns(x)):
                self._offer(posed, point, self._best.misfit)

    def _offer(self, posed: PosedWindow, point: Feasible, to_beat: float) -> bool:
        """Make it the best kernel if it is under `to_beat` and S is singular. Return whether it is."""
        window, x, delta = posed.window, posed.kernel(point.x), posed.delta(point.delta)
        found = SparseChange(self._problem, self.side, window.columns, x, window.parameters, delta)
        if not found.misfit < to_beat:
            return False
        if point.is_proven or is_singular(
            found.polynomial(), found.kernel, self.side, posed.constraint.budget
        ):
            self._best.candidate = found
        return self._best.candidate is found


def _least_vector(constraint: Constraint, rng: np.random.Generator) -> Array:
    """Roughly that of T, by inverse iteration."""
    x, solve = rng.standard_normal(constraint.width), constraint.normal_solver()
    for _ in range(_INVERSE_STEPS):
        x = solve(x)
        x /= np.linalg.norm(x)
    return x


def _lifted(kernel: Array, n: int) -> Array:
    """(1 + λⁿ)x(λ), which is the same kernel at a higher degree."""
    padding = np.zeros((len(kernel), n))
    return np.hstack([kernel, padding]) + np.hstack([padding, kernel])


def _perturbed(x: Array, rng: np.random.Generator) -> Array:
    return x + _NOISE * np.linalg.norm(x) / len(x) ** 0.5 * rng.standard_normal(len(x))
