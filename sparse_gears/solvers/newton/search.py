"""Which starts are tried, and how many.

The singular polynomials fall into components, by how the degree is shared among the kernel vectors, and each
has local minima of its own. For a skew S they mostly lie within a percent of each other, and for a general
one within ten. Every start lands on the set and descends roughly. Only one that may be the best so far goes
on to full accuracy, and is then made singular to rounding error.
"""

import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ...runtime.types import Array
from ..monitor import Monitor, Step
from ..route import GLOBAL_GAP
from .descent import Descent
from .finishing import finished, gap_elsewhere
from .landing import Point, landed
from .problem import Problem
from .surface import Surface

_LANDING = 0.03  # of ‖D‖: the descent's own corrections do the rest
_ROUGH_TOL = 1e-4  # leaves the misfit within a few thousandths of its limit
_CONTENDER = 3e-3  # so a rough minimum that is further above the best cannot overtake it
_CONFIRMING = 2e-6  # of the misfit: a converged run replaces one that is not, unless that shows in six digits
_SAME_PLACE = 0.1  # of ‖D‖; distinct minima differ by about their own length
_NEAR_RIVAL = 0.1  # noise that takes a start off the edge on which a constant kernel lies
_FINISHING_LINEARIZATIONS = 10  # what an answer still costs after a cut-off, with its factors
# A run may spend this many usual runs, or else modelled seconds, on work that gave no step. Where the least
# singular values are clustered at all nodes, as in circuits, it would wander for many times as long. The
# least patience lets small runs reach an edge of the set, for which ALS would take minutes.
_PATIENCE, _LEAST_PATIENCE = 1.5, 20.0
# A general run that leads by then is still finished, in half of the least patience, if other points ask for
# no more than this share of ‖D‖. Beside an edge they ask for 10⁻⁵, and of a wandering run for 10⁻².
_LAST_CHANCE, _ALL_BUT_SINGULAR = 10.0, 1e-4
# A run that gains much on the constant kernel leads it after a few steps. One that costs more than this many
# modelled seconds, and does not, is heading for the same minimum.
_DEAR_RUN, _STEPS_TO_LEAD = 10.0, 3
# A general rival has a kernel of higher degree, and is harder to pass. So the run goes on while so many times
# its last gain, which is about twice what is still to come, would lead it by this share of the misfit.
_GAINS_TO_COME, _WORTH_A_DEAR_RUN = 3, 0.04


class _Abandoned(Exception):
    """Ends a run that has used up its patience."""


class _StartKind(NamedTuple):
    """Noise, of a length between these multiples of the best ‖D‖, on the input or on the best answer."""

    shortest: float
    longest: float
    is_from_best: bool = False


# In turn. The input itself, at other nodes each time, is the best start on random problems. On structured
# ones each kind finds minima that the others miss.
_START_KINDS = (
    _StartKind(0, 0),
    _StartKind(0.25, 1),
    _StartKind(0.7, 2, True),
    _StartKind(0, 0),
    _StartKind(1, 8),
)


class _Effort(NamedTuple):
    """Further starts follow while any of these holds. Seconds are modelled, and count the next start too."""

    seconds: float
    """In any case."""
    unconfirmed_seconds: float
    """While fewer than `repeats` other starts have come to the best minimum, up to `few_starts`."""
    repeats: int
    few_starts: int
    most_starts: int


def _effort(problem: Problem) -> _Effort:
    if not problem.structure.is_skew:  # the most minima, of which the best may draw only one start in ten
        return _Effort(seconds=0.9, unconfirmed_seconds=10.0, repeats=2, few_starts=6, most_starts=120)
    if problem.is_real:  # a real path cannot go around what divides two minima
        return _Effort(seconds=0.15, unconfirmed_seconds=1.2, repeats=2, few_starts=16, most_starts=16)
    return _Effort(seconds=0.05, unconfirmed_seconds=1.2, repeats=1, few_starts=12, most_starts=12)


@dataclass
class Tally:
    """The counts of a whole search. With the runs, they are what a checkpoint holds."""

    seed: int
    starts: int = 0
    repeats: int = 0
    seconds: float = 0.0
    """Modelled."""


@dataclass
class Run:
    D: Array
    history: list[Step] = field(default_factory=list)
    converged: bool = False
    stop_reason: str = ""

    @property
    def misfit(self) -> float:
        return float(np.vdot(self.D, self.D).real)


@dataclass
class Search:
    problem: Problem
    monitor: Monitor
    tally: Tally
    tol: float
    max_iter: int
    n_starts: int | None
    floor: float
    rival: Array | None
    """The D of an S that is known to be singular."""
    best: Run | None = None
    """Its S is singular to rounding error."""
    current: Run | None = None
    """The run under way. Once it has a history, its D is on the set as far as its last step could tell."""
    _descent: Descent | None = None
    _surface: Surface | None = None
    _began: float = 0.0
    _last_gain: float = 0.0
    _patience: float = 0.0

    def solve(self) -> None:
        """Go on with `current` if there is one, and then try further starts."""
        if self.current is not None:
            self._descend(self.current)
        while self._wants_another_start():
            self.tally.starts += 1
            self.current = Run(self._next_start())
            self._descend(self.current)

    def finish_current(self, reason: str) -> None:
        """After a cut-off: make the run under way an answer, if it is the best."""
        if self.current and self.current.history and self._descent and self._surface:
            self._surface.before_work = lambda: None
            self.current.stop_reason = reason
            self._offer(self.current, self._surface, self._descent.point)

    def _descend(self, run: Run) -> None:
        rng = np.random.default_rng([self.tally.seed, self.tally.starts, len(run.history)])
        self._surface = surface = Surface(
            replace(self.problem, reach=self._reach), rng, self._check_the_limits
        )
        self._descent, self._began = None, time.perf_counter()
        self._patience = max(_LEAST_PATIENCE, _PATIENCE * surface.usual_seconds)
        with suppress(_Abandoned, np.linalg.LinAlgError):  # this start is lost, and others may follow
            try:
                self._land_and_descend(run, surface)
            except _Abandoned:
                self._finish_if_leading(run, surface)
        self.tally.seconds += surface.seconds
        self.current = self._descent = self._surface = None

    def _land_and_descend(self, run: Run, surface: Surface) -> None:
        if point := landed(surface, run.D, _LANDING):
            self._descent = descent = Descent(surface, point)
            self._record(run, surface, point)
            self._take_steps(run, surface, descent, max(self.tol, _ROUGH_TOL))
            if self._is_contender(descent.point):
                self._take_steps(run, surface, descent, self.tol)
                self._offer(run, surface, descent.point)

    def _finish_if_leading(self, run: Run, surface: Surface) -> None:
        """Save an abandoned run that is the nearest so far. A skew problem has other routes instead."""
        if self._descent is None or self.problem.structure.is_skew:
            return
        point, others = self._descent.point, (self.rival, self.best.D if self.best else None)
        length = point.misfit**0.5
        if any(D is not None and length > (1 - _CONTENDER) * np.linalg.norm(D) for D in others):
            return
        if gap_elsewhere(surface.problem, point.D, surface.rng) <= _ALL_BUT_SINGULAR * length:
            self._patience = surface.wasted_seconds + _LAST_CHANCE
            self._offer(run, surface, point)

    def _take_steps(self, run: Run, surface: Surface, descent: Descent, tol: float) -> None:
        run.converged, run.stop_reason = False, "the budget ran out while Newton's method was still gaining"
        steps = descent.steps(tol)
        while surface.steps < self.max_iter:
            if (point := next(steps, None)) is None:
                run.converged, run.stop_reason = descent.converged, descent.stop_reason
                return
            self._record(run, surface, point)
        run.converged, run.stop_reason = False, f"reached max_iter = {self.max_iter}"

    def _record(self, run: Run, surface: Surface, point: Point) -> None:
        work, number = surface.count_step(), len(run.history) + 1
        self._last_gain, run.D = run.misfit - point.misfit, point.D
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
        to_beat = self.best.misfit if self.best else np.inf
        is_repeat = abs(point.misfit - to_beat) < _ROUGH_TOL * point.misfit
        if run.converged and self.best and not self.best.converged:
            to_beat *= 1 + _CONFIRMING
        if point.misfit < (1 - self.tol) * to_beat and (D := finished(surface, point)) is not None:
            candidate = Run(D, run.history, run.converged, run.stop_reason)
            if candidate.misfit < to_beat:
                self.best, self.tally.repeats = candidate, self.tally.repeats if is_repeat else 0
        self.tally.repeats += is_repeat

    def _check_the_limits(self) -> None:
        """They wait until there is something to return."""
        surface, has_answer = self._surface, self.best is not None or self.rival is not None
        assert surface is not None
        if has_answer and surface.wasted_seconds > self._patience:
            raise _Abandoned
        if surface.usual_seconds > _DEAR_RUN and self._trails_rival(surface):
            raise _Abandoned
        if has_answer or self._descent:
            each = (time.perf_counter() - self._began) / max(1, surface.linearizations)
            self.monitor.check(reserve=_FINISHING_LINEARIZATIONS * each if self._descent else 0.0)

    def _trails_rival(self, surface: Surface) -> bool:
        if self.rival is None or self._descent is None or surface.steps < _STEPS_TO_LEAD:
            return False
        misfit, to_beat = self._descent.point.misfit, float(np.linalg.norm(self.rival)) ** 2
        if self.problem.structure.is_skew:
            return misfit > to_beat
        return (
            misfit - _GAINS_TO_COME * self._last_gain > (1 - _WORTH_A_DEAR_RUN) * to_beat and misfit > to_beat
        )

    def _wants_another_start(self) -> bool:
        tally, best, effort = self.tally, self.best, _effort(self.problem)
        if best and (1 - GLOBAL_GAP) * best.misfit <= self.floor:
            return False
        if self.n_starts is not None or not tally.starts:
            return tally.starts < (self.n_starts or 1)
        if tally.starts == 1 and self._is_behind_rival() and (best or tally.seconds < _LEAST_PATIENCE):
            return True
        seconds = tally.seconds * (1 + 1 / tally.starts)
        is_unconfirmed = tally.repeats < effort.repeats and (tally.starts < effort.few_starts or not best)
        budget = effort.unconfirmed_seconds if is_unconfirmed else effort.seconds
        return tally.starts < effort.most_starts and seconds < budget

    def _is_behind_rival(self) -> bool:
        if self.rival is None:
            return False
        return not self.best or self.best.misfit > (1 + _CONTENDER) * np.linalg.norm(self.rival) ** 2

    def _next_start(self) -> Array:
        problem, number = self.problem, self.tally.starts
        rng = np.random.default_rng([self.tally.seed, number])
        if number == 2 and self.rival is not None and self._is_behind_rival():
            return self.rival + problem.random_change(rng, _NEAR_RIVAL * float(np.linalg.norm(self.rival)))
        kind = _START_KINDS[(number - 1) % len(_START_KINDS)]
        length = kind.shortest * (kind.longest / kind.shortest) ** rng.random() if kind.shortest else 0.0
        noise = problem.random_change(rng, length * self._reach)
        return self.best.D + noise if self.best and kind.is_from_best else noise

    @property
    def _reach(self) -> float:
        return self.best.misfit**0.5 if self.best else self.problem.reach
