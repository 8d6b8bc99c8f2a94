"""Carrying a plan out: the rival, then each route that may still gain, and the best of their answers."""

import math
from dataclasses import replace

import numpy as np

from ..coefficients.views import skew_part
from ..operators.polynomial import CorrectedPolynomial, WedgePolynomial
from ..runtime.errors import InputError
from ..solvers.als.stopping import SOLVED
from ..solvers.bounds import MisfitBound, best_bound
from ..solvers.bounds.bound import NO_BOUND
from ..solvers.bounds.budget import CLOSED
from ..solvers.misfit import Misfit
from ..solvers.monitor import CALLBACK_STOP
from ..solvers.newton.factored import factored
from ..solvers.newton.route import NewtonRoute
from ..solvers.options import Options
from ..solvers.question import Question
from ..solvers.route import Outcome, Route
from .planning import Plan, plan
from .supervision import INTERRUPTED, Supervisor

_RIVAL_MARGIN = 1e-6  # of the misfit, by which the rival must win: a route's own answer has the history
_CONFIRMED = 3e-3  # of the misfit: Newton's method has found the rival's minimum, so no other route is needed
_QUICK_SIZE = 32  # up to here the factors are worth a solve even if a constant kernel is exact
_BOUND_SHARE, _LEAST_BOUND_SECONDS = 0.1, {"skew": 0.0, "general": 0.05}  # of a Newton run, for a lower bound
# Past so many modelled seconds, Newton's method is skipped if the bracket leaves it only that much to gain.
_NOT_WORTH = (30, 0.05), (1, 0.02)


def solve(question: Question, options: Options, supervisor: Supervisor) -> Outcome:
    if outcome := _without_iterating(question):
        return outcome
    resumed = supervisor.resumed_route()
    chosen = plan(question, options, supervisor.time_limit, resumed)
    best = supervisor.run_unseen(chosen.rival) if chosen.rival else None
    if best and best.misfit.value <= SOLVED and (question.size > _QUICK_SIZE or not _has_factors(question)):
        return replace(best, is_global=True)
    if options.method != "auto" and not supervisor.cut_off:
        (route,) = chosen.routes
        route.rival = best
        best = supervisor.run(route) or (best if supervisor.cut_off else None)
        best = _with_factors(chosen, best, supervisor) if isinstance(route, NewtonRoute) else best
    elif not supervisor.cut_off:
        best = _in_turn(chosen, best, supervisor)
    if best is None:
        raise supervisor.failure or InputError(
            "no singular polynomial was found from any start"
            + ("; with these fixed coefficients there may be none" if question.has_fixed else "")
        )
    if supervisor.cut_off and not best.stop_reason.startswith(supervisor.cut_off):
        return replace(best, converged=False, stop_reason=supervisor.cut_off)
    return best


def _in_turn(chosen: Plan, best: Outcome | None, supervisor: Supervisor) -> Outcome | None:
    resumes = True
    for route in chosen.routes:
        route.rival = best
        if isinstance(route, NewtonRoute):
            best, has_run, is_settled = _by_newton(route, chosen, supervisor)
            resumes = not has_run
            if is_settled or supervisor.cut_off:
                break
        else:
            best = _better(supervisor.run(route, resumes), best, supervisor)
    return best


def _by_newton(route: NewtonRoute, chosen: Plan, supervisor: Supervisor) -> tuple[Outcome | None, bool, bool]:
    """The best answer, whether Newton's method ran, and whether the standby route has nothing to add."""
    rival, seconds = route.rival, route.cost().seconds
    best: Outcome | None
    gap = next((gap for least_seconds, gap in _NOT_WORTH if seconds > least_seconds), 0.0)
    bound = _cheap_bound(route, (1 - gap) ** 2, supervisor)
    route.floor = bound.misfit if bound.rigorous else 0.0
    if rival and (1 - CLOSED) * (1 - gap) ** 2 * rival.misfit.value <= bound.misfit:
        best = _with_verdict(rival, route.floor)
        if not best.is_global:
            left = 100 * (1 - math.sqrt(bound.misfit / rival.misfit.value))
            best = replace(best, stop_reason=f"{best.stop_reason}; a lower bound is within {left:.2g}%")
        if chosen.owes_factors or best.is_global:
            return _with_factors(chosen, best, supervisor), False, True
        return best, False, False
    found = supervisor.run(route)
    best = _better(found, rival, supervisor)
    if rival and not supervisor.cut_off and route.options.max_iter is None:
        if found is None:
            best = replace(rival, stop_reason=f"{rival.stop_reason}; Newton's method did not settle")
        elif not found.converged and (1 - _RIVAL_MARGIN) * rival.misfit.value <= found.misfit.value:
            best = rival  # which lies on an edge of the set, where Newton's method cannot converge
    if best is not None:
        best = _with_factors(chosen, _with_verdict(best, route.floor), supervisor)
    if found is None or best is None:
        return best, True, False
    # An input that is singular already has factors of any degrees, which ALS finds.
    lacks_factors = chosen.owes_factors and not isinstance(best.polynomial, WedgePolynomial)
    is_exact = best.misfit.value <= SOLVED and _has_factors(route.question)
    is_confirmed = found.misfit.value <= (1 + _CONFIRMED) * best.misfit.value + SOLVED
    return best, True, is_confirmed and not (lacks_factors and is_exact)


def _cheap_bound(route: Route, share_of_rival: float, supervisor: Supervisor) -> MisfitBound:
    """A lower bound for a small share of the route's cost. It gives up once it cannot come near the rival."""
    if route.rival is None:
        return NO_BOUND
    question = route.question
    with supervisor.noting_the_end():
        return best_bound(
            question,
            np.random.default_rng(0),
            route.options.memory_limit,
            seconds=max(_BOUND_SHARE * route.cost().seconds, _LEAST_BOUND_SECONDS[question.structure]),
            goal=share_of_rival * route.rival.misfit.value,
            watch=lambda: supervisor.seconds_left <= 0,
        )
    return NO_BOUND


def _better(found: Outcome | None, rival: Outcome | None, supervisor: Supervisor) -> Outcome | None:
    if found is None or rival is None or supervisor.cut_off == CALLBACK_STOP:
        return found or rival
    if max(rival.misfit.value, SOLVED) >= (1 - _RIVAL_MARGIN) * found.misfit.value:
        return found
    return rival if found.converged else replace(rival, converged=False, stop_reason=found.stop_reason)


def _with_verdict(outcome: Outcome, floor: float) -> Outcome:
    if outcome.misfit.value <= SOLVED:
        return replace(outcome, is_global=True)
    if (1 - CLOSED) * outcome.misfit.value > floor:
        return outcome
    reason = "a lower bound meets the distance, so the minimum is global"
    return replace(outcome, is_global=True, converged=True, stop_reason=reason)


def _with_factors(chosen: Plan, outcome: Outcome | None, supervisor: Supervisor) -> Outcome | None:
    """Newton's answer gets factors if it can, and the rival's does where ALS would have given them."""
    route = chosen.routes[0]
    if outcome is None or not _has_factors(route.question):
        return outcome
    is_wanted = chosen.owes_factors and (outcome.method == "newton" or not supervisor.cut_off)
    if not is_wanted and (outcome.method != "newton" or supervisor.cut_off.startswith(INTERRUPTED)):
        return outcome
    return factored(route.question, route.options, outcome, insist=is_wanted)


def _has_factors(question: Question) -> bool:
    return question.structure == "skew" and question.weights is None


def _without_iterating(question: Question) -> Outcome | None:
    K, size, degree = question.K, question.size, question.degree
    nothing = np.zeros((1, size, 0), question.dtype)
    zero = WedgePolynomial(nothing, nothing, degree)
    if not K.norm:
        subject = "the skew part of P" if question.structure == "skew" else "P"
        return Outcome("exact", zero, Misfit(0, 0), True, f"{subject} is zero, so S = 0", is_global=True)
    if question.structure == "skew" and question.rank >= size - 1:
        reason = f"every skew-symmetric polynomial of size {size} has rank at most {question.rank}, so S = K"
        return Outcome(
            "exact", CorrectedPolynomial(skew_part(K), zero), Misfit(0, 0), True, reason, is_global=True
        )
    if not question.free_weights.any():
        raise InputError("every coefficient is fixed, so no other polynomial can be reached")
    if question.rank:
        return None
    if question.has_fixed and question.coefficient_norms[question.free_weights == 0].any():
        raise InputError("no singular polynomial can be reached: only 0 is one at this size, and P is fixed")
    return Outcome("exact", zero, Misfit(1, 0), True, "only S = 0 has rank 0", is_global=True)
