"""How far each start is followed.

The singular polynomials fall into components, by how the degree is shared among the kernel vectors, and each
has local minima of its own. For a skew S they mostly lie within a percent of each other, and for a general
one within ten. Every start lands on the set and descends roughly. Only one that may be the best so far goes
on to full accuracy, and is then made singular to rounding error.
"""

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ...core.budget import CutOff
from ...core.monitor import Monitor
from ...core.route import Pause
from ...core.starts import StartCounts, StartLimits
from ...core.step import Step
from ...linalg.stagnation import Window
from ...runtime.types import Array
from .descent import Descent
from .effort import DEAR_RUN
from .finishing import finished, gap_elsewhere
from .landing import Point, landed, squared
from .scaled import ScaledProblem
from .starts import effort_after, start_number
from .surface import Surface

_ROUGH_TOL = 1e-4  # leaves the misfit within a few thousandths of its limit
_LONG_RUN, _LONG_TOL = 30.0, 1e-5  # from so many modelled seconds, this default saves a sixth of them
_CONTENDER = 3e-3  # so a rough minimum that is further above the best cannot overtake it
_CONFIRMING = 2e-6  # of the misfit: a converged run replaces one that is not, unless that shows in six digits
_FAR_AHEAD = 0.05  # of the distance: a run that leads by this much gets longer to be finished
_SECONDS_FOR_LEAD = 100  # modelled, times its lead
_SAME_PLACE = 0.1  # of ‖D‖; distinct minima differ by about their own length
_NEAR_RIVAL = 0.1  # noise that takes a start off the edge on which a constant kernel lies
# In linearizations: what it takes to make the end of a descent singular, and then to check and factor it.
_FINISHING, _ACCEPTING = 8, 3
# A run may spend this many usual runs, or else modelled seconds, on work that gave no step. Where the least
# singular values are clustered at all nodes, as in circuits, it would wander for many times as long. The
# least patience lets small runs reach an edge of the set, for which ALS would take minutes.
_PATIENCE, _LEAST_PATIENCE = 1.5, 20.0
# A general run that leads by then is still finished, in half of the least patience, if other points ask for
# no more than this share of ‖D‖. Beside an edge they ask for 10⁻⁴, and of a wandering run for 10⁻².
_LAST_CHANCE, _ALL_BUT_SINGULAR = 10.0, 1e-3
# Beside an edge a run creeps for hundreds of steps. If runs are dear and S is not skew, it is left where it
# trails, and ended where its last half has gained under this share of ‖D‖².
_CREEP = 3e-3
_CREEPING = 32  # linearizations, from which a run is longer than most that converge
_CREPT = "the last half of the steps gained under 0.15%, and a tol would make Newton's method go on"
_TREND, _TRENDS_TO_COME = Window(least=4, one_in=2), 3  # too much even if the excess falls like 1/√steps


class _Abandoned(Exception):
    """Ends a run that has used up its patience, or cannot catch up."""


@dataclass
class Run:
    D: Array
    history: list[Step] = field(default_factory=list)
    converged: bool = False
    stop_reason: str = ""
    has_crept: bool = False
    """Whether it was ended early for that, and so is some 0.1% from its minimum."""

    @property
    def misfit(self) -> float:
        return squared(self.D)


def _creeps(history: list[Step]) -> bool:
    """Whether the later half of the linearizations, among them those of rejected steps, gained little."""
    work = np.cumsum([step.inner_iterations for step in history])
    halfway = history[max(int(np.searchsorted(work, work[-1] / 2, side="right")) - 1, 0)]
    return work[-1] > _CREEPING and halfway.skew_distance < (1 + _CREEP) ** 0.5 * history[-1].skew_distance


@dataclass
class Search:
    scaled: ScaledProblem
    monitor: Monitor
    tally: StartCounts
    tol: float
    max_iter: int
    rival: Array | None
    """The D of an S that is known to be singular."""
    may_end_early: bool
    """Whether `tol` is only the default."""
    best: Run | None = None
    """Its S is singular to rounding error."""
    current: Run | None = None
    """The run under way. Once it has a history, its D is on the set as far as its last step could tell."""
    ends: list[float] = field(default_factory=list)
    """The misfit at which each run ended."""
    _descent: Descent | None = None
    _surface: Surface | None = None
    _is_wary: bool = False
    """From the first run that could not be finished."""
    _began: float = 0.0
    _patience: float = 0.0
    _reserve: int = 0
    """Linearizations that the time limit must leave for what follows the next one."""

    def effort(self) -> StartLimits:
        effort = effort_after(self.scaled, self.ends if self.best else None)
        if self._is_behind_rival() and (self.best or self.tally.seconds < _LEAST_PATIENCE):
            effort = effort._replace(least_starts=2)  # the second starts beside the rival
        return effort

    def enter_next(self) -> None:
        self.tally.starts += 1
        self.current = Run(self._next_start())

    def descend(self) -> Iterator[Pause]:
        """Take `current`, if there is one, to its end."""
        if (run := self.current) is None:
            return
        rng = self.tally.rng(self.tally.starts, len(run.history))
        scaled = replace(self.scaled, reach=self._reach)
        self._surface = surface = Surface(scaled, rng, self._check_the_limits, self._is_wary)
        self._descent, self._began, self._reserve = None, time.perf_counter(), 0
        self._patience = max(_LEAST_PATIENCE, _PATIENCE * surface.usual_seconds)
        with suppress(_Abandoned, np.linalg.LinAlgError):  # this start is lost, and others may follow
            try:
                yield from self._land_and_descend(run, surface)
            except _Abandoned:
                self._finish_if_leading(run, surface)
        self.tally.seconds += surface.seconds
        self.ends += [run.misfit] if run.history else []
        self.current = self._descent = self._surface = None

    def finish_current(self, closing: Monitor) -> None:
        """After a cut-off: make the run under way an answer, if it is the best and there is time."""
        if self.current and self.current.history and self._descent and self._surface:
            self.monitor, self._patience = closing, math.inf
            with suppress(CutOff):
                self._offer(self.current, self._surface, self._descent.point)

    def _land_and_descend(self, run: Run, surface: Surface) -> Iterator[Pause]:
        if point := landed(surface, run.D):
            self._descent, self._reserve = Descent(surface, point), _FINISHING + _ACCEPTING
            self._record(run, surface, point)
            yield from self._steps(run, surface, self._descent, max(self.tol, _ROUGH_TOL))
            if self._is_contender(self._descent.point):
                if not run.has_crept:
                    is_long = self.may_end_early and surface.usual_seconds > _LONG_RUN
                    yield from self._steps(run, surface, self._descent, _LONG_TOL if is_long else self.tol)
                self._offer(run, surface, self._descent.point)

    def _finish_if_leading(self, run: Run, surface: Surface) -> None:
        """Save an abandoned run that is the nearest so far. A skew problem has other routes instead."""
        if self._descent is None or self.scaled.structure.is_skew:
            return
        point = self._descent.point
        if self._lead(point) >= _CONTENDER and self._is_all_but_singular(surface, point):
            self._patience = surface.wasted_seconds + _LAST_CHANCE
            self._offer(run, surface, point)

    def _lead(self, point: Point) -> float:
        """The share of the best other distance that it gains."""
        return 1 - (point.misfit / self._to_beat) ** 0.5

    @property
    def _to_beat(self) -> float:
        rival = math.inf if self.rival is None else float(np.linalg.norm(self.rival)) ** 2
        return min(rival, self.best.misfit if self.best else math.inf) or math.ulp(0)

    @staticmethod
    def _is_all_but_singular(surface: Surface, point: Point) -> bool:
        return bool(
            gap_elsewhere(surface.scaled, point.D, surface.rng) <= _ALL_BUT_SINGULAR * point.misfit**0.5
        )

    def _steps(self, run: Run, surface: Surface, descent: Descent, tol: float) -> Iterator[Pause]:
        run.converged, run.stop_reason = False, "the budget ran out while Newton's method was still gaining"
        steps, misfits = descent.steps(tol), [descent.point.misfit]
        structure, is_dear = self.scaled.structure, surface.usual_seconds >= DEAR_RUN
        may_creep = not structure.is_skew and (is_dear or structure.mirror)  # a mirror makes JJᴴ singular
        may_end_early = may_creep and is_dear and self.may_end_early
        while surface.steps < self.max_iter:
            before = surface.seconds
            if (point := next(steps, None)) is None:
                run.converged, run.stop_reason = descent.converged, descent.stop_reason
                return
            self._record(run, surface, point)
            misfits.append(point.misfit)
            if may_creep and _TREND.extrapolated(misfits, _TRENDS_TO_COME) > self._to_beat:
                raise _Abandoned
            if may_end_early and _creeps(run.history):
                run.converged, run.stop_reason, run.has_crept = True, _CREPT, True
                return
            yield Pause(surface.seconds - before, () if self.best else misfits)
        run.converged, run.stop_reason = False, f"reached max_iter = {self.max_iter}"

    def _record(self, run: Run, surface: Surface, point: Point) -> None:
        work, number, run.D = surface.count_step(), len(run.history) + 1, point.D
        run.history.append(
            self.monitor.step(number, point.misfit, work, work, "newton", self.tally.starts - 1)
        )
        self.monitor.report(run.history[-1])

    def _is_contender(self, point: Point) -> bool:
        if (best := self.best) is None or point.misfit < best.misfit:
            return True
        if point.misfit > (1 + _CONTENDER) * best.misfit:
            return False
        if not best.converged:  # this run may confirm the minimum that the best one only came near
            return True
        # A symmetry of the input repeats a minimum elsewhere.
        is_repeat = point.misfit < (1 + _ROUGH_TOL) * best.misfit or np.linalg.norm(
            point.D - best.D
        ) < _SAME_PLACE * np.linalg.norm(best.D)
        self.tally.repeats += bool(is_repeat)
        return not is_repeat

    def _offer(self, run: Run, surface: Surface, point: Point) -> None:
        to_beat, self._reserve = self.best.misfit if self.best else np.inf, _ACCEPTING
        is_repeat = abs(point.misfit - to_beat) < _ROUGH_TOL * point.misfit
        if run.converged and self.best and not self.best.converged:
            to_beat *= 1 + _CONFIRMING
        if (lead := self._lead(point)) >= _FAR_AHEAD:
            self._patience = max(self._patience, surface.wasted_seconds + _SECONDS_FOR_LEAD * lead)
        if point.misfit < (1 - self.tol) * to_beat:
            if (D := finished(surface, point)) is None:
                self._is_wary = True
            elif (candidate := Run(D, run.history, run.converged, run.stop_reason)).misfit < to_beat:
                self.best, self.tally.repeats = candidate, self.tally.repeats if is_repeat else 0
        self.tally.repeats += is_repeat

    def _check_the_limits(self) -> None:
        """They wait until there is something to return."""
        surface, has_answer = self._surface, self.best is not None or self.rival is not None
        assert surface is not None
        if has_answer and surface.wasted_seconds > self._patience:
            raise _Abandoned
        # A descent is cut short in any case, but finishing only if there is another answer.
        if has_answer or self._reserve > _ACCEPTING:
            pace = (time.perf_counter() - self._began) / (surface.seconds or math.inf)  # against the model
            self.monitor.check((1 + self._reserve) * pace * surface.linearization_seconds)

    def _is_behind_rival(self) -> bool:
        if self.rival is None:
            return False
        return not self.best or self.best.misfit > (1 + _CONTENDER) * np.linalg.norm(self.rival) ** 2

    def _next_start(self) -> Array:
        scaled, number = self.scaled, self.tally.starts
        rng = self.tally.rng(number)
        if number == 2 and self.rival is not None and self._is_behind_rival():
            return self.rival + scaled.random_change(rng, _NEAR_RIVAL * float(np.linalg.norm(self.rival)))
        return start_number(number, scaled, self.best.D if self.best else None, self._reach, rng)

    @property
    def _reach(self) -> float:
        return self.best.misfit**0.5 if self.best else self.scaled.reach
