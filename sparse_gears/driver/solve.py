"""Carrying a plan out. The driver alone decides which stage and which start comes next, and why it stops.

A stage runs unless the solve is over, or a lower bound leaves it too little to gain. It is left when its
budget ends, or when it trails the best answer and cannot catch up. `standing.py` keeps that answer.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import NamedTuple

from numpy.linalg import LinAlgError

from ..api.summary import percent
from ..core.monitor import CutOff, Monitor, Stop
from ..core.options import Options
from ..core.problem import Problem
from ..core.route import Briefing, Pause, Route, Solution
from ..linalg.stagnation import Window
from ..polynomials.polynomial import WedgePolynomial
from ..runtime.errors import InputError
from .exact import without_iterating
from .incumbent import GLOBAL_GAP, Standing
from .observers import Supervisor
from .planning import SIDE_SHARE, Plan, Role, Stage, plan

_CONFIRMED = 3e-3  # of the misfit: a descent that ends so near the best answer has found that minimum
# Work of over so many modelled seconds is not done for that share of the distance.
_NOT_WORTH = (30, 0.05), (1, 0.02), (0.25, 0.002)
# Where a kernel has stopped gaining at a low degree, a descent creeps towards it from above. The bound only
# has to show that no answer is many times nearer. A short descent is still made: on a beam it gains a tenth.
_SATURATED_SECONDS, _SATURATED_GAP = 4.0, 0.6
# Of that kernel's distance. A bound under it shows tiny singular values at every λ, and Newton's steps fail.
_FAINT_BOUND = 0.01
_BOUND_SHARE = 0.1  # of a descent's cost, for the lower bound that may save it
_BOUND_POINTS = 3  # on a mesh, a bound costs so many times what the constant kernel did
_LEAST_BOUND_SECONDS = 0.05  # unless S is skew: any other search takes a second at any size
# A run that trails goes on while so many times its recent gain would put it ahead by this share of the
# misfit. That overestimates what is to come even if the excess falls only like 1/√steps.
_TREND, _TRENDS_TO_COME, _WORTHWHILE_LEAD = Window(least=2, one_in=2), 3, 0.04
_DEAR = 10.0  # modelled seconds; a cheaper route is never dropped
_QUICK_SIZE = 32  # up to here factors are worth a solve even if P has a constant kernel


class Conclusion(NamedTuple):
    solution: Solution
    stop: Stop
    reason: str
    """The same in words."""
    is_global: bool
    margin: float | None = None


def solve(problem: Problem, options: Options, supervisor: Supervisor) -> Conclusion:
    if solution := without_iterating(problem):
        return Conclusion(solution, Stop.PROOF, solution.note, is_global=True)
    chosen = plan(problem, options, supervisor.time_limit, supervisor.resumed_route())
    return _Driver(Standing(problem, options.memory_limit), options, chosen, supervisor).drive()


class _Driver:
    def __init__(self, standing: Standing, options: Options, chosen: Plan, supervisor: Supervisor) -> None:
        self._standing, self._options, self._plan, self._supervisor = standing, options, chosen, supervisor
        self._cut_off: Stop | None = None
        """What ended the solve from outside."""
        self._failure: BaseException | None = None
        """What to raise if that left no answer."""
        self._is_settled = self._has_left_out = False
        self._leader: Role | None = None
        """Of the stage that gave the best answer."""
        self._seconds = self._bound_seconds = 0.0
        """Modelled: of all routes so far, and the last allowance for a bound."""
        self._asides: list[str] = []
        """For the reason: what became of the stages after the best one."""

    def drive(self) -> Conclusion:
        standing, stages = self._standing, self._plan.stages
        if self._plan.asks_verdict:
            with self._noting_the_end():
                standing.ask_verdict(self._supervisor.monitor())
        if standing.is_answered_by_input:
            if stages[0].role is not Role.DESCENT:  # a kernel shows where P is singular
                with self._noting_the_end():
                    self._run(stages.pop(0))
            standing.take_the_input()
        while stages:
            stage = stages.pop(0)  # so that its memory is freed before the next needs it
            with self._noting_the_end():
                if self._is_wanted(stage):
                    self._run(stage)
        if standing.best is None:
            raise self._failure or InputError(self._why_nothing(stage.route))
        if standing.floor and not (self._cut_off or standing.is_global):
            with self._noting_the_end():  # the bound was aimed at an earlier answer, and may have given up
                standing.raise_floor(standing.misfit, self._bound_seconds, self._supervisor.monitor())
        conclusion = self._conclusion(standing.best)
        if not self._cut_off:
            with suppress(KeyboardInterrupt):  # the answer is complete without it
                return conclusion._replace(margin=standing.margin(self._supervisor.monitor()))
        return conclusion

    # Which stage.

    def _is_wanted(self, stage: Stage) -> bool:
        standing = self._standing
        self._is_settled |= standing.is_global or standing.is_nothing(standing.misfit)
        if stage.role is Role.FACTORS:  # after a cut-off, only for an answer that took its time anyway
            return self._lacks_factors and (not self._cut_off or self._leader is Role.DESCENT)
        if self._cut_off or standing.best is None:
            return not self._cut_off
        is_owed = self._lacks_factors and stage.route.gives_factors
        if self._is_settled and not is_owed:
            return False
        if stage.role is not Role.DESCENT:
            return True
        seconds = min(stage.route.cost().seconds, stage.seconds)
        if is_owed or self._plan.is_named:
            return True
        is_saturated = standing.best.is_saturated and self._leader is Role.KERNEL
        if is_saturated and seconds > _SATURATED_SECONDS and not stage.route.gives_factors:
            is_long = seconds > _NOT_WORTH[0][0]  # and then a bound in a tenth of that time is often weak
            may_gain = not is_long and self._is_worth(standing.misfit, seconds, _SATURATED_GAP)
            self._has_left_out = not may_gain or standing.estimate < _FAINT_BOUND**2 * standing.misfit
            return not self._has_left_out
        return self._is_worth(standing.misfit, seconds)

    def _is_worth(self, misfit: float, seconds: float, gap: float = 0.0) -> bool:
        """Whether a lower bound leaves enough of the misfit to gain, for work of that many seconds."""
        standing, supervisor = self._standing, self._supervisor
        gap = gap or next((gap for least_seconds, gap in _NOT_WORTH if seconds > least_seconds), 0.0)
        goal, least = (1 - gap) ** 2 * misfit, _LEAST_BOUND_SECONDS * (standing.problem.structure != "skew")
        like_so_far = max(self._seconds, min(_BOUND_POINTS * self._seconds, seconds / 2))
        affordable = min(max(_BOUND_SHARE * seconds, like_so_far), SIDE_SHARE * supervisor.time_limit)
        self._bound_seconds = max(affordable, least)
        standing.raise_floor(goal, self._bound_seconds, supervisor.monitor())
        return standing.estimate < (1 - GLOBAL_GAP) * goal

    @property
    def _lacks_factors(self) -> bool:
        standing, best = self._standing, self._standing.best
        if not (self._plan.owes_factors and best) or isinstance(best.polynomial, WedgePolynomial):
            return False
        has_exact_kernel = best.kernel is not None and standing.is_nothing(standing.misfit)
        return standing.problem.size <= _QUICK_SIZE or not has_exact_kernel

    # One stage.

    def _run(self, stage: Stage) -> None:
        route, monitor, is_dropped = stage.route, self._supervisor.monitor(), False
        if stage.role is Role.FACTORS:
            monitor = monitor.closing()
            monitor.check(route.cost().first_seconds)
        end = self._seconds + stage.seconds
        with route.setting():
            with self._noting_the_end(), self._surroundings(stage, monitor):
                for pause in self._starts(route, monitor):
                    self._seconds += pause.seconds
                    if stage.seeks_saturation and not pause.may_saturate:
                        break
                    if (is_dropped := self._cannot_catch_up(route, pause.misfits)) or self._seconds > end:
                        break
            found = None if is_dropped else route.solution(monitor.closing())
            if found and self._seconds > end and not found.converged:
                found = replace(
                    found, note=f"{route.title} used up its budget, which time_limit would replace"
                )
            self._weigh(stage, found)

    def _surroundings(self, stage: Stage, monitor: Monitor) -> AbstractContextManager[None]:
        if stage.role is Role.SCOUT:
            return suppress(MemoryError, LinAlgError)
        if stage.role is Role.FACTORS:
            return nullcontext()
        to_beat = math.inf if self._leader in (None, Role.SCOUT) else self._standing.misfit
        return self._supervisor.watching(stage.route, monitor, to_beat)

    def _starts(self, route: Route, monitor: Monitor) -> Iterator[Pause]:
        standing, asked = self._standing, self._options.n_starts
        briefing = Briefing(standing.best, standing.is_regular, self._is_worth, standing.accepts)
        yield from route.first_start(monitor, briefing)
        while (tally := route.tally) and not standing.meets_floor(route.least_misfit):
            count = asked - tally.starts if asked else route.width * tally.affords_another(route.effort())
            if count <= 0:
                return
            yield from route.further_starts(min(count, route.width))

    def _cannot_catch_up(self, route: Route, misfits: Sequence[float]) -> bool:
        to_beat = self._standing.misfit
        if not misfits or misfits[-1] <= to_beat or (route.gives_factors and self._lacks_factors):
            return False
        limit = _TREND.extrapolated(misfits, _TRENDS_TO_COME)
        return limit > (1 - _WORTHWHILE_LEAD) * to_beat and route.cost().seconds > _DEAR

    def _weigh(self, stage: Stage, found: Solution | None) -> None:
        standing, is_descent = self._standing, stage.role is Role.DESCENT
        # A callback expects the step that it stopped at, and a named route its own answer, unless it failed.
        has_ended_well = found is not None and (found.converged or bool(self._options.max_iter))
        is_own = self._plan.is_named and not self._cut_off and has_ended_well
        is_expected = self._cut_off is Stop.CALLBACK or is_own
        insist = stage.role is Role.FACTORS or (is_expected and self._leader is Role.SCOUT)
        if found and standing.offer(found, insist):
            if stage.role is not Role.FACTORS:
                self._leader, self._asides = stage.role, []
        elif is_descent and not self._cut_off:
            self._asides.append(f"{stage.route.title} found nothing nearer")
        if found and is_descent:
            is_near = math.isclose(found.misfit.value, standing.misfit, rel_tol=_CONFIRMED)
            self._is_settled |= found.converged and is_near
            if self._options.max_iter and not (found.converged or self._cut_off):
                self._cut_off, self._asides = Stop.EFFORT, [found.note]

    @contextmanager
    def _noting_the_end(self) -> Iterator[None]:
        try:
            yield
        except CutOff as cut_off:
            self._cut_off = self._cut_off or cut_off.stop
        except KeyboardInterrupt as interrupt:
            self._cut_off, self._failure = Stop.INTERRUPT, interrupt
        except (MemoryError, ConnectionError, LinAlgError) as error:
            self._cut_off, self._failure = Stop.FAILURE, error

    # The reason, put into words last.

    def _conclusion(self, best: Solution) -> Conclusion:
        standing = self._standing
        if self._cut_off and not (standing.is_global and self._cut_off is Stop.TIME_LIMIT):
            stop, reason = self._cut_off, self._cut_off_words()
        elif standing.is_global and standing.is_answered_by_input:
            stop, reason = Stop.PROOF, f"P is singular already: {standing.verdict.reason}"
        elif standing.is_global:
            stop, reason = Stop.PROOF, "a lower bound meets the distance, so the minimum is global"
        else:
            stop, clauses = Stop.TOLERANCE if best.converged else Stop.EFFORT, [best.note, *self._asides]
            gap = 1 - math.sqrt(standing.estimate / (standing.misfit or math.inf))
            if gap <= _NOT_WORTH[0][1] and self._leader is not Role.DESCENT:
                clauses.append(f"a lower bound is within {percent(max(gap, 0.0), 2)}")
            elif self._has_left_out:
                clauses.append("so Newton's method was left out, and method='newton' would try it")
            reason = "; ".join(clauses)
        return Conclusion(best, stop, reason + best.remark, standing.is_global)

    def _cut_off_words(self) -> str:
        assert self._cut_off is not None
        return {
            Stop.EFFORT: "; ".join(self._asides),
            Stop.TIME_LIMIT: f"reached the time limit of {self._supervisor.time_limit:g} s",
            Stop.CALLBACK: "stopped by the callback",
            Stop.INTERRUPT: "interrupted by Ctrl-C or a signal",
            Stop.FAILURE: f"ended by {type(self._failure).__name__}: {self._failure}",
        }[self._cut_off]

    def _why_nothing(self, last: Route) -> str:
        if self._cut_off:
            return f"no singular polynomial had been found when the solve ended: {self._cut_off_words()}"
        if objection := last.objection():
            return f"{last.title} cannot answer this: {objection}"
        return "no singular polynomial was found from any start" + (
            "; with these fixed coefficients there may be none" if last.problem.has_fixed else ""
        )
