"""Carrying a plan out: the rival, then each route that may still gain, and the best of their answers."""

import math
from dataclasses import dataclass, replace

from ..operators.polynomial import WedgePolynomial
from ..runtime.errors import InputError
from ..solvers.als.stopping import SOLVED
from ..solvers.bounds import MisfitBound
from ..solvers.bounds.bound import NO_BOUND
from ..solvers.monitor import CALLBACK_STOP
from ..solvers.newton.factored import factored
from ..solvers.newton.route import NewtonRoute
from ..solvers.options import Options
from ..solvers.question import Question
from ..solvers.route import GLOBAL_GAP, Outcome
from .exact import without_iterating
from .planning import Plan, cheap_bound, plan
from .summary import percent
from .supervision import Supervisor

_RIVAL_MARGIN = 1e-6  # of the misfit, by which the rival must win: a route's own answer has the history
_FACTORS_MARGIN = 6e-4  # the same for an answer without factors, against one with them
_CONFIRMED = 3e-3  # of the misfit: Newton's method has found the rival's minimum, so no other route is needed
_QUICK_SIZE = 32  # up to here the factors are worth a solve even if a constant kernel is exact
_BOUND_SHARE = 0.1  # of a Newton run's cost, for the lower bound that may save that run
_LEAST_BOUND_SECONDS = {"skew": 0.0, "general": 0.05}  # a general search takes a second at any size
_MAY_CLOSE = 0.8  # of the misfit: a bound that gave up this near may yet meet a better answer
# Past so many modelled seconds, Newton's method is skipped if the bracket leaves it only that much to gain.
_NOT_WORTH = (30, 0.05), (1, 0.02)


def solve(question: Question, options: Options, supervisor: Supervisor) -> Outcome:
    if outcome := without_iterating(question):
        return outcome
    chosen = plan(question, options, supervisor.time_limit, supervisor.resumed_route())
    best = _Solve(question, options, chosen, supervisor).carry_out()
    if best is None:
        raise supervisor.failure or InputError(_why_nothing(question, chosen, supervisor.cut_off))
    if supervisor.cut_off and not best.stop_reason.startswith(supervisor.cut_off):
        return replace(best, converged=False, stop_reason=supervisor.cut_off)
    return best


def _why_nothing(question: Question, chosen: Plan, cut_off: str) -> str:
    if cut_off:
        return f"no singular polynomial had been found when the solve ended: {cut_off}"
    first = chosen.routes[0]
    if objection := first.objection():
        return f"the {first.name} route cannot answer this: {objection}"
    return "no singular polynomial was found from any start" + (
        "; with these fixed coefficients there may be none" if question.has_fixed else ""
    )


@dataclass
class _Solve:
    question: Question
    options: Options
    plan: Plan
    supervisor: Supervisor
    best: Outcome | None = None

    def carry_out(self) -> Outcome | None:
        question = self.question
        if self.plan.rival:
            self.best = self.supervisor.run_unseen(self.plan.rival)
        is_worth_factors = (
            question.size <= _QUICK_SIZE and question.structure == "skew" and question.weights is None
        )
        if self.best and self._is_exact(self.best) and not is_worth_factors:
            return replace(self.best, is_global=True)
        for route in self.plan.routes:
            if self.supervisor.cut_off:
                break
            route.rival = self.best
            if isinstance(route, NewtonRoute):
                if self._settle_by_newton(route):
                    break
            else:  # it must not overwrite the checkpoint of a better answer
                found = self.supervisor.run(route, may_checkpoint=not self._is_newtons(self.best))
                self.best = self._better(found, self.best)
        return self.best

    def _settle_by_newton(self, newton: NewtonRoute) -> bool:
        """Run Newton's method if it can gain, and update `best`. Return whether no other route is needed."""
        rival, is_auto = self.best, self.options.method == "auto"
        if (
            rival
            and is_auto
            and not self._is_exact(rival)
            and (unbeatable := self._if_near_bound(newton, rival))
        ):
            self.best = self._with_factors(unbeatable)
            if self.question.structure == "general":
                return not self._is_unpolished(self.best)
            # Without factors to give, the standby is the kernel route. It is cheap, and may gain that little.
            return not self._lacks_factors(self.best) and (self.plan.owes_factors or self.best.is_global)
        if self.supervisor.cut_off:
            return True
        found = self.supervisor.run(newton)
        best = self._after_newton(
            found, rival if is_auto or found is None or self.supervisor.cut_off else None
        )
        if best is None:
            return False
        misfit = best.misfit.value
        if _MAY_CLOSE * misfit < newton.floor < (1 - GLOBAL_GAP) * misfit and not self.supervisor.cut_off:
            self._cheap_bound(newton, misfit)  # the first was aimed at the rival, and may have given up
        self.best = self._with_factors(self._with_verdict(best, newton.floor))
        if self._lacks_factors(self.best):  # they may need other degrees than the paper's, which ALS finds
            return False
        if self.question.structure == "general":
            # Higher degrees may yet pass a run that stopped short, unless the caller stopped it.
            is_in_doubt = not self.best.converged and self.options.max_iter is None
            return not self._is_unpolished(rival if rival and is_in_doubt else self.best)
        return self.best.is_global or (found is not None and found.misfit.value <= (1 + _CONFIRMED) * misfit)

    def _if_near_bound(self, newton: NewtonRoute, rival: Outcome) -> Outcome | None:
        """The rival, with a note of why, if a cheap lower bound leaves Newton's method too little to gain."""
        seconds = newton.cost().seconds
        gap = next((gap for least_seconds, gap in _NOT_WORTH if seconds > least_seconds), 0.0)
        goal = (1 - gap) ** 2 * rival.misfit.value
        bound = self._cheap_bound(newton, goal)
        if bound.misfit < (1 - GLOBAL_GAP) * goal:
            return None
        if (judged := self._with_verdict(rival, newton.floor)).is_global:
            return judged
        left = percent(max(0.0, 1 - math.sqrt(bound.misfit / rival.misfit.value)), 2)
        return replace(rival, stop_reason=f"{rival.stop_reason}; a lower bound is within {left}")

    def _cheap_bound(self, newton: NewtonRoute, goal: float) -> MisfitBound:
        """If it is rigorous, it raises the route's `floor`."""
        bound, question, supervisor = NO_BOUND, self.question, self.supervisor
        seconds = max(_BOUND_SHARE * newton.cost().seconds, _LEAST_BOUND_SECONDS[question.structure])
        with supervisor.noting_the_end():
            bound = cheap_bound(
                question, self.options.memory_limit, goal, seconds, lambda: supervisor.seconds_left <= 0
            )
        newton.floor = max(newton.floor, bound.misfit if bound.rigorous else 0.0)
        return bound

    def _after_newton(self, found: Outcome | None, rival: Outcome | None) -> Outcome | None:
        if rival is None or self.supervisor.cut_off or self.options.max_iter is not None:
            return self._better(found, rival)
        if found is None:
            return replace(rival, stop_reason=f"{rival.stop_reason}; Newton's method found nothing nearer")
        if not found.converged and (1 - _RIVAL_MARGIN) * rival.misfit.value <= found.misfit.value:
            return rival  # which lies on an edge of the set, where Newton's method cannot converge
        return self._better(found, rival)

    def _better(self, found: Outcome | None, earlier: Outcome | None) -> Outcome | None:
        """Of a route's answer and the best before it. A tie goes to the route, whose steps were seen."""
        if found is None or earlier is None:
            return found or earlier
        if self._is_newtons(earlier):  # the route ran for factors or convergence, and may be a bit further
            return (
                found
                if earlier.misfit.value + SOLVED >= (1 - _FACTORS_MARGIN) * found.misfit.value
                else earlier
            )
        is_tie = max(earlier.misfit.value, SOLVED) >= (1 - _RIVAL_MARGIN) * found.misfit.value
        if is_tie or self.supervisor.cut_off == CALLBACK_STOP:  # a callback expects the step it stopped at
            return found
        if found.converged or earlier.is_global:
            return earlier
        return replace(earlier, converged=False, stop_reason=found.stop_reason)

    def _with_verdict(self, outcome: Outcome, floor: float) -> Outcome:
        """The outcome, marked as the global minimum if it is exact or meets the rigorous bound `floor`."""
        if self._is_exact(outcome):
            return replace(outcome, is_global=True)
        if (1 - GLOBAL_GAP) * outcome.misfit.value > floor:
            return outcome
        reason = "a lower bound meets the distance, so the minimum is global"
        if outcome.kernel is not None:  # its own reason says on which side the kernel is
            reason += f"; {outcome.stop_reason}"
        return replace(outcome, is_global=True, converged=True, stop_reason=reason)

    def _with_factors(self, outcome: Outcome) -> Outcome:
        """But for a rival that stands in for a solve that was cut off, which is returned at once."""
        if self.plan.owes_factors and (self._is_newtons(outcome) or not self.supervisor.cut_off):
            with self.supervisor.noting_the_end():
                return factored(self.question, self.options, outcome)
        return outcome

    def _lacks_factors(self, outcome: Outcome) -> bool:
        return self.plan.owes_factors and not isinstance(outcome.polynomial, WedgePolynomial)

    def _is_exact(self, outcome: Outcome) -> bool:
        return outcome.misfit.value <= self.question.negligible_misfit

    @staticmethod
    def _is_unpolished(outcome: Outcome) -> bool:
        """A general rival has tried the low degrees, so the kernel route can add only if one paid."""
        return bool(outcome.kernel_degree) and not outcome.is_global

    @staticmethod
    def _is_newtons(outcome: Outcome | None) -> bool:
        return outcome is not None and outcome.method == "newton"
