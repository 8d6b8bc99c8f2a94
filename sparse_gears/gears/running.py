"""What GEARS and the general factorization share of a solve: its starts, its record and its limits."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

from ..core.budget import Budget
from ..core.method import Start
from ..core.options import Guess, Options
from ..core.starts import ONE_START, StartCounts, StartLimits, start_numbers
from ..runtime.rounding import SOLVED
from .cost import half_step_seconds
from .factors import Factors, Iterate
from .race import Race, Run
from .recording import Recorder, saved_counts
from .settings import Settings
from .stopping import gain_scale
from .target import Target, go_on
from .variant import Variant

_SHORT_HALF_STEP = 0.25  # modelled seconds; a first sweep of two such is made even past the time limit
_SAME_MINIMUM = 1e-4  # of `gain_scale`; the race drops a run before it is much nearer to the leader than this
_REPORTED_ERROR = 1e-10  # of the final misfit; with a larger one, the residual is evaluated


class Search(Protocol):
    """Which starts are tried. Each races against the leader, and counts as one with all its splits."""

    race: Race
    count: int
    """The number of columns in each factor."""

    def first_start(self, start: Factors | str) -> None:
        """From "spectral", "random", or factors of a lower rank. A resumed race has its runs already."""

    def further_start(self, number: int) -> float:
        """Returns the misfit that it has reached."""

    def start_limits(self) -> StartLimits: ...


class Running:
    def __init__(self, variant: Variant, options: Options, budget: Budget, start: Start) -> None:
        self._variant, self._options, self._budget, self._start = variant, options, budget, start
        saved = start.saved
        self._counts = saved_counts(saved) if saved else StartCounts(seed=int(options.rng.integers(2**53)))
        self.rng = self._counts.rng(self._counts.starts)
        self.settings = _within(budget.allowance, variant)

    @property
    def starts(self) -> int:
        return max(self._counts.starts, 1)

    def best_run(
        self, search: Search, target: Target, first: Factors | str, quick_answer: Callable[[], Iterate]
    ) -> Run | None:
        """`first` has the input's rows. `quick_answer` serves if the solve ends before its first step."""
        budget, start, race = self._budget, self._start, search.race
        recorder = Recorder(race, target, self._variant, self._counts, budget)
        race.observer = recorder.record
        if start.saved:
            recorder.resume(start.saved)

        half_step = half_step_seconds(target.K, search.count, target.dtype)
        if start.incumbent or recorder.has_answer or half_step > _SHORT_HALF_STEP:
            target.check = budget.check
        with budget.until_stopped():
            target.check(2 * half_step)
            self._try_starts(search, self._variant.restricted(first) if isinstance(first, Factors) else first)

        if not recorder.has_answer and not start.incumbent:
            with budget.closing().until_stopped():
                target.check = go_on
                recorder.record(race.enter(quick_answer()), "als")
        race.observer = None  # It refers back to the race, which would keep the factors and K alive.
        return race.leader if recorder.has_answer else None

    def _try_starts(self, search: Search, first: Factors | str) -> None:
        race, counts, options = search.race, self._counts, self._options
        # The paper's iteration is a single run, and so is one from the user's own start.
        is_single = not options.accelerate or options.stopping == "paper" or isinstance(options.start, Guess)

        def limits() -> StartLimits:
            if is_single or not race.leader.converged or race.leader.misfit <= SOLVED:
                return ONE_START
            return search.start_limits()

        counts.starts = self.starts
        if isinstance(first, Factors) and len(first.split) == search.count:
            race.run([] if race.runs else [first])  # A resumed race has its runs already.
        else:
            search.first_start(first)
        for number in start_numbers(counts, options.n_starts, limits):
            best = race.leader
            race.runs = [best]
            misfit = search.further_start(number)
            counts.record(misfit, best.misfit, _SAME_MINIMUM * gain_scale(best.misfit))


def finished(best: Run, target: Target, balanced: Callable[[Factors], Factors], budget: Budget) -> Iterate:
    """The run's factors, balanced if there is time, and their misfit to the digits that are reported."""
    factors, misfit = best.iterate()
    closing = budget.closing()
    with closing.until_stopped():  # The answer is usable without this.
        seconds = half_step_seconds(target.K, len(factors.split), target.dtype)  # about that of balancing
        if seconds < _SHORT_HALF_STEP or closing.has_time_for(seconds):
            factors = balanced(factors)
        misfit = target.evaluated(factors, misfit, _REPORTED_ERROR).misfit
    return Iterate(factors, misfit)


def _within(allowance: float, variant: Variant) -> Settings:
    """The variant's settings, with no more steps in a run than fit that many modelled seconds."""
    steps = allowance / variant.step_seconds
    if steps >= variant.settings.max_iter:
        return variant.settings
    reason = "GEARS used up its budget, which time_limit would replace"
    return replace(variant.settings, max_iter=math.ceil(steps), reason_at_max_iter=reason)
