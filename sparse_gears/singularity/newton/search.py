"""The runs from all starts: how far each is followed, and which is kept."""

import math
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from ...core.budget import Budget
from ...core.options import Options
from ...core.solution import AT_ROUNDING, Solution
from ...core.starts import ONE_START, StartCounts, StartLimits, start_numbers
from ...core.state import State
from ...core.step import Step, history_from, history_table
from ...linalg.stagnation import Window
from ...runtime.types import Array
from .descent import TangentDescent
from .linearization import Linearization
from .polishing import largest_gap, polished
from .restoration import NewtonPoint, restored, squared
from .scaled import ScaledProblem
from .singular_set import SingularSet
from .starts import callers_start, random_start, start_limits

_DEFAULT_MAX_ITER = 1000  # Some twenty steps are usual, and a few hundred beside an edge of the set.
_SAME_MINIMUM = 1e-2  # of the misfit. After runs that end this close, further starts gain about 0.1%.
_TIE = 1e-6  # of the misfit; between runs that end this close, one that has converged is preferred
_ROUGH_TOL = 1e-4  # for a run that is behind the best one, and may only be repeating it

# Stagnation is judged by three times the change over a run's last half. That is more than is still to come,
# even if the excess over the minimum falls only like 1/√steps.
_LAST_HALF, _HALVES_TO_COME = Window(least=4, one_in=2), 3
_WORTHWHILE_GAIN = 3e-3  # of the misfit: less than local minima mostly differ by
_SHORT_RUN = 0.25  # modelled seconds, which nobody waits for

# A run keeps within the first share of ‖D‖ of the set; after a Newton step of twice that, the set can still
# be 0.6‖D‖ away. But light damping makes some regular polynomials singular to eight digits. Once a run has
# strayed to one, later runs keep within the second share, the least that rounding errors allow on beams.
_LOOSE, _STRICT = 0.05, 1e-4


@dataclass
class NewtonRun:
    D: Array
    history: list[Step] = field(default_factory=list)
    converged: bool = False
    note: str = ""

    @property
    def misfit(self) -> float:
        return squared(self.D)


class NewtonSearch:
    def __init__(
        self, scaled: ScaledProblem, options: Options, budget: Budget, incumbent: Solution | None
    ) -> None:
        self.counts = StartCounts(seed=int(options.rng.integers(2**53)))
        self.best: NewtonRun | None = None
        """Its S is singular to rounding error."""
        self._current: NewtonRun | None = None
        """The run under way. Once it has a history, its D is near the set."""
        self._scaled, self._options, self._budget, self._incumbent = scaled, options, budget, incumbent
        self._saved_misfit = math.inf
        """Of a resumed run, until it ends."""
        self._tolerance, self._least_starts = _LOOSE, 1

    def run_starts(self, is_regular: bool) -> None:
        """`is_regular` says that the input is known to be regular."""
        scaled, options = self._scaled, self._options
        zero = np.zeros_like(scaled.X)
        self._check_time()
        gap, _ = largest_gap(scaled, zero, self.counts.rng())
        if gap == 0:
            if not is_regular:
                self.best = NewtonRun(zero, converged=True, note=AT_ROUNDING)
            return
        # The distance lies between the gap at one point and that of a known S, which is some four gaps away.
        known = math.sqrt(self._nearest_misfit) if self._nearest_misfit < math.inf else 4 * gap
        self._scaled = replace(scaled, typical_distance=math.sqrt(gap * max(gap, known)))

        if self._current:
            self._follow(self._current)
        own = callers_start(scaled, options.start)

        def limits() -> StartLimits:
            usual = start_limits(scaled, has_answer=self.best is not None) if own is None else ONE_START
            return usual._replace(least_starts=self._least_starts)

        for number in start_numbers(self.counts, options.n_starts, limits):
            if number == 0 and options.start != "random":
                D = zero if own is None else own
            else:
                D = random_start(self._scaled, number, self._nearest_change(), self.counts.rng(number))
            self._follow(NewtonRun(D))

    def polish_unfinished_run(self) -> None:
        """After a cut-off: make the run under way the answer, if it is the best and there is time."""
        run = self._current
        if run and run.history and self._may_be_best(run):
            singular_set = SingularSet(self._scaled, self.counts.rng(), self._check_closing_time, _LOOSE)
            self._polish(run, singular_set, singular_set.at_new_nodes(run.D))

    # One run.

    def _follow(self, run: NewtonRun) -> None:
        """Restore, descend, and polish if the run may be the best."""
        self._current, best_before = run, self._best_misfit
        rng = self.counts.rng(self.counts.starts, len(run.history))
        singular_set = SingularSet(self._scaled, rng, self._check_time, self._tolerance)
        with suppress(np.linalg.LinAlgError):  # This start is lost, and others may follow.
            point = restored(singular_set, run.D)
            if point:
                point = self._descend(run, singular_set, point)
                if self._may_be_best(run):
                    singular_set.before_work = self._check_closing_time
                    self._polish(run, singular_set, singular_set.at_same_nodes(run.D, point.linearization))
                self.counts.record(run.misfit, best_before, _SAME_MINIMUM * run.misfit)
        self.counts.seconds += self._scaled.cost.seconds(singular_set.linearizations, singular_set.node_sets)
        self._current, self._saved_misfit = None, math.inf
        if not run.converged:  # If it was for lack of time, the budget must say so.
            self._check_time()

    def _descend(self, run: NewtonRun, singular_set: SingularSet, start: NewtonPoint) -> NewtonPoint:
        """Step until the descent converges, stagnates or meets a limit, and note in the run which it was."""
        budget, cost = self._budget, self._scaled.cost
        max_iter = self._options.max_iter or _DEFAULT_MAX_ITER
        last_iteration = len(run.history) + max_iter
        most_linearizations = (budget.allowance - self.counts.seconds) / cost.linearization_seconds
        run.D, run.converged, run.note = start.D, False, ""
        self._report(run, singular_set.linearizations)
        reported = singular_set.linearizations

        descent = TangentDescent(singular_set, start)
        misfits = [start.misfit]  # One for each linearization, so that rejected moves count too.
        while not run.note:
            if descent.has_converged:
                run.converged, run.note = True, f"the next step would gain less than tol = {self._tol(run):g}"
            elif descent.is_lost:
                run.note = "Newton's method lost the singular polynomials"
            elif self._has_stagnated(misfits):
                gain = _LAST_HALF.gain(misfits) / run.misfit
                run.converged = gain > -_WORTHWHILE_GAIN
                run.note = f"the last half of the work changed the distance by {-gain / 2:.3%}"
            elif len(run.history) >= last_iteration:
                run.note = f"reached max_iter = {max_iter}"
            elif len(misfits) > most_linearizations or not budget.has_time_for(cost.stage_seconds):
                run.note = "Newton's method used up its budget, which time_limit would replace"
            else:
                before = singular_set.linearizations
                has_moved = descent.step(self._tol(run))
                run.D = descent.point.D
                misfits += [descent.point.misfit] * (singular_set.linearizations - before)
                if has_moved:
                    self._report(run, singular_set.linearizations - reported)
                    reported = singular_set.linearizations
        return descent.point

    def _tol(self, run: NewtonRun) -> float:
        is_behind = self.best and self.best.converged and run.misfit > self.best.misfit
        return max(self._options.tolerance, _ROUGH_TOL) if is_behind else self._options.tolerance

    def _has_stagnated(self, misfits: list[float]) -> bool:
        """Whether the run would miss its goal at its present pace.

        The goal is to overtake the best run. A long run must also gain enough to be worth the wait.
        """
        goal, cost = self._best_misfit, self._scaled.cost
        long_run = max(cost.run_seconds, _SHORT_RUN) / cost.linearization_seconds
        if len(misfits) > long_run:
            enough = _WORTHWHILE_GAIN if self._options.tol is None else self._options.tol
            goal = min(goal, (1 - enough) * misfits[-1])
        gain = _LAST_HALF.gain(misfits)
        if len(misfits) < 3 * long_run:  # New nodes can set a run back. It may recover, but not for ever.
            gain = abs(gain)
        return misfits[-1] - _HALVES_TO_COME * gain >= goal

    def _report(self, run: NewtonRun, linearizations: int) -> None:
        budget = self._budget if self._has_answer else replace(self._budget, time_limit=math.inf)
        number, start = len(run.history) + 1, self.counts.starts - 1
        run.history.append(budget.step(number, run.misfit, linearizations, linearizations, "newton", start))
        budget.report(run.history[-1], self._state)

    def _polish(self, run: NewtonRun, singular_set: SingularSet, at: Linearization) -> None:
        """Make the run's S singular, and keep it if it is still the best."""
        D = polished(singular_set, run.D, at)
        if D is None or squared(D) > (1 + _WORTHWHILE_GAIN) * run.misfit:
            if run.converged:
                run.converged, run.note = False, "Newton's method strayed from the singular polynomials"
            if self._tolerance == _LOOSE:
                self._tolerance, self._least_starts = _STRICT, self.counts.starts + 1
        if D is None:
            return
        run.D = D
        if self._may_be_best(run):
            self.best = run
            self._scaled = replace(self._scaled, typical_distance=math.sqrt(run.misfit))

    # The best answer.

    @property
    def _best_misfit(self) -> float:
        return self.best.misfit if self.best else math.inf

    @property
    def _nearest_misfit(self) -> float:
        """Of the nearest S that any method has found."""
        return min(self._best_misfit, self._incumbent.misfit.value if self._incumbent else math.inf)

    def _nearest_change(self) -> Array | None:
        if self._incumbent and self._incumbent.misfit.value < self._best_misfit:
            return self._scaled.change_to(self._incumbent.polynomial.toarray(np.inf))
        return self.best.D if self.best else None

    def _may_be_best(self, run: NewtonRun) -> bool:
        wins_a_tie = run.converged and self.best is not None and not self.best.converged
        return run.misfit < (1 + _TIE if wins_a_tie else 1 - _TIE) * self._best_misfit

    # The time limit.

    @property
    def _has_answer(self) -> bool:
        """Whether there is an S to return, and no resumed run is well ahead of it. The limit waits for it."""
        return self._nearest_misfit < (1 + _SAME_MINIMUM) * self._saved_misfit

    def _check_time(self) -> None:
        """End the search while there is still time to polish."""
        if self._has_answer:
            self._budget.check(self._scaled.cost.stage_seconds)

    def _check_closing_time(self) -> None:
        if self._has_answer:
            self._budget.closing().check(self._scaled.cost.linearization_seconds)

    # Checkpoints.

    def _state(self) -> State:
        fields: dict[str, Any] = {"tally": asdict(self.counts)}
        arrays: dict[str, Array] = {}
        for name, run in ("best", self.best), ("current", self._current):
            if run is not None:
                fields[name] = {"converged": run.converged, "stop_reason": run.note}
                arrays[f"{name}_change"] = run.D
                arrays[f"{name}_history"] = history_table(run.history)
        return State(fields, arrays)

    def restore(self, state: State) -> None:
        def saved_run(name: str) -> NewtonRun | None:
            if name not in state.fields:
                return None
            D, fields = state.arrays[f"{name}_change"], state.fields[name]
            if D.shape != self._scaled.X.shape:
                raise ValueError("its changes do not fit its size")
            history = history_from(state.arrays[f"{name}_history"])
            return NewtonRun(D, history, fields["converged"], fields["stop_reason"])

        self.counts = StartCounts(**state.fields["tally"])
        self.best, self._current = saved_run("best"), saved_run("current")
        if self.best and not self.best.converged and not self._current:  # as after max_iter
            self._current = replace(self.best, history=list(self.best.history))
        if self._current and self._current.history:
            self._saved_misfit = self._current.misfit
