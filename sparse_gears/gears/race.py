"""Runs of one rank race each other in legs.

In a leg each run takes a quarter more steps. After it, those that have stopped or cannot win are put to rest,
and a slow one may send a new run into the lower split that it heads for (`resplit.py`).
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field

from ..core import starts
from ..core.monitor import Monitor
from ..core.route import Pause
from ..core.step import Step
from ..runtime.rounding import SOLVED
from .dispatch import InTurn
from .effort import step_seconds
from .factors import Factors
from .leap import Findings, Leaper
from .progress import Progress
from .resplit import lowered
from .run import Phase, Run
from .settings import Settings
from .stopping import is_hopeless, stake
from .target import Target

_LEAST_LEG = {True: 24, False: 4}  # steps, by `Target.is_square`: enough to show a rate
_DEAR_LEG = 30.0  # modelled seconds; a first leg is cut short rather than keep the driver waiting longer
_LEG_ONE_IN = 4  # so a lost run wastes at most a quarter of its steps
_LEGS_BEFORE_LOWERING = 3  # most runs have ended by then; later looks come each time the steps have doubled
# Of what is at stake. A restart that ends a leg this near the best minimum has found it again: one that is
# passing on to a lower minimum would hardly stop in so narrow a band.
_FOUND_AGAIN = 3e-5
_KEPT_CUT_OFF = 2  # losers that `max_iter` cut off: resumed with more steps, they may yet win
_SWEEPS_AGAINST_LEAP = 8  # a leader that has leapt is at its limit; the others get their turn at its subspace


@dataclass
class Tally(starts.StartCounts):
    """The first number of an `rng`'s purpose is 0 for starts, 1 for a run's own draws, and 2 for the leap."""

    runs: int = 0
    is_separable: bool = False
    """Whether K = p(λ)K₀ was found."""


@dataclass
class _Notes:
    """Where the race has looked for a lower split of one run."""

    inspected_at: int = 0
    """The step at which a lower split was last looked for."""
    lowered_to: list[list[int]] = field(default_factory=list)


@dataclass
class Race:
    target: Target
    settings: Settings
    monitor: Monitor
    tally: Tally
    dispatch: InTurn
    leaper: Leaper | None = None
    least_entrant: float = math.inf
    """The least misfit among the runs that came to rest in this heat."""
    _racing: list[Run] = field(default_factory=list)
    _resting: list[Run] = field(default_factory=list)
    """The best run at rest, and after it the next best that `max_iter` cut off."""
    _notes: dict[int, _Notes] = field(default_factory=dict)
    """By the run's number."""
    _steps_before_leg: int | None = None
    """Of all racing runs; None between legs."""

    @property
    def contenders(self) -> list[Run]:
        return self._resting + self._racing

    @property
    def best(self) -> Run | None:
        return min((run for run in self.contenders if run.history), key=lambda run: run.misfit, default=None)

    @property
    def leader(self) -> Run:
        """`best`, once a step has been taken."""
        best = self.best
        assert best is not None
        return best

    def enter(self, start: Factors, history: list[Step] | None = None, number: int | None = None) -> Run:
        """A new run, or with a history or a number an earlier one that goes on."""
        if history:
            number = history[0].run
        elif number is None:
            number, self.tally.runs = self.tally.runs, self.tally.runs + 1
        rng = self.tally.rng(1, number)
        run = Run(self.target, self.settings, self.leaper, start, rng, number, history or [])
        self._notes[number] = _Notes()
        self._racing.append(run)
        return run

    def legs(self) -> Iterator[Pause]:
        """Race the runs that were entered and those that follow from them, until all are at rest."""
        while self._racing:
            seconds = self._run_leg()
            yield Pause(seconds, self.leader.misfits)

    def _run_leg(self) -> float:
        target, count = self.target, len(self._racing[0].split)
        each = step_seconds(target.K, count, target.dtype, target.is_square)
        if self._steps_before_leg is None:
            least_leg = max(_LEAST_LEG[False], min(_LEAST_LEG[target.is_square], int(_DEAR_LEG / each)))
            for run in self._racing:
                run.goal = len(run.history) + max(least_leg, len(run.history) // _LEG_ONE_IN)
            self._steps_before_leg = sum(len(run.history) for run in self._racing)
        self.dispatch.advance(self._racing, self.monitor)
        seconds = each * (sum(len(run.history) for run in self._racing) - self._steps_before_leg)
        self._steps_before_leg = None
        self.tally.seconds += seconds
        for run in list(self._racing):
            if run.stop_reason or self._is_beaten(run) or self._is_succeeded(run):
                self._put_to_rest(run)
        return seconds

    def _is_beaten(self, run: Run) -> bool:
        best = self.best
        if best is None or run is best:
            return False
        if best.misfit <= SOLVED:
            return True
        if run.is_on_trial:
            return False
        if best.has_leapt and len(run.misfits) < _SWEEPS_AGAINST_LEAP:
            return False
        is_restart = self.tally.starts > 1 and self.target.is_square
        if is_restart and best.converged and run.misfit - best.misfit < _FOUND_AGAIN * stake(best.misfit):
            return True
        return is_hopeless(run.misfits, best.misfit)

    def _is_succeeded(self, run: Run) -> bool:
        """Enter the lower split that a slow run heads for. Whether a run in that split is already ahead."""
        notes, first_look = (
            self._notes[run.number],
            _LEGS_BEFORE_LOWERING * _LEAST_LEG[self.target.is_square],
        )
        if self.settings.method != "auto" or len(run.history) < max(first_look, 2 * notes.inspected_at):
            return False
        notes.inspected_at = len(run.history)
        if (start := lowered(run.iterate()[0])) is None:
            return False
        target = sorted(start.split)
        if target in notes.lowered_to:
            return any(
                sorted(other.split) == target and other.misfit < run.misfit for other in self.contenders
            )
        notes.lowered_to.append(target)
        self.enter(start)
        return False

    def _put_to_rest(self, run: Run) -> None:
        run.rest()
        self._resting.append(run)
        self._racing.remove(run)
        self.least_entrant = min(self.least_entrant, run.misfit)
        winner, *others = sorted(self._resting, key=lambda other: other.misfit)
        self._resting = [winner, *[other for other in others if other.is_cut_off][:_KEPT_CUT_OFF]]

    def progress(self) -> Progress:
        runs = {
            str(index): {"number": run.number, "notes": asdict(self._notes[run.number]), **run.progress()}
            for index, run in enumerate(self.contenders)
        }
        heat = [self.least_entrant, self._steps_before_leg]
        return {"runs": runs, "heat": heat, "findings": self.leaper and asdict(self.leaper.findings)}

    def resume(self, contenders: list[tuple[Factors, list[Step]]], saved: Progress | None) -> bool:
        """Enter the runs again. Whether `saved` was of use: if it is damaged they go on without it."""
        if saved is not None:
            with suppress(LookupError, TypeError, ValueError):
                self._resume_exactly(contenders, saved)
                return True
        self._racing, self._resting = [], []
        for factors, history in contenders:
            self.enter(factors, history)
        return False

    def _resume_exactly(self, contenders: list[tuple[Factors, list[Step]]], saved: Progress) -> None:
        for index, (factors, history) in enumerate(contenders):
            entry = saved["runs"][str(index)]
            run = self.enter(factors, history, entry["number"])
            run.resume(entry)
            self._notes[run.number] = _Notes(**entry["notes"])
        self._resting = [run for run in self._racing if run.phase is Phase.RESTING]
        self._racing = [run for run in self._racing if run.phase is not Phase.RESTING]
        if self.leaper:
            self.leaper.findings = Findings(**saved["findings"])
        self.least_entrant, self._steps_before_leg = saved["heat"]
