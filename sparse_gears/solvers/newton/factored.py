"""An answer near rank m, written as U∧V if that costs it next to nothing.

The factors lose digits where S has multiple eigenvalues, as it does on an edge of the set, and by how much
depends on a random choice. A few steps of ALS win them back. The factors have their rank exactly, whatever
they lost, and their distance is computed anew.
"""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from itertools import chain

import numpy as np

from ...arithmetic.tall import frobenius_norm
from ...coefficients.dense import DenseCoefficients
from ...operators.polynomial import WedgePolynomial
from ...runtime.rounding import PRODUCT_ROUNDING, SOLVE_ROUNDING
from ...runtime.types import Array
from ..als.balance import balanced
from ..als.factors import factors_from
from ..als.route import AlsRoute
from ..misfit import rounded
from ..monitor import CutOff, Monitor
from ..options import Options, Start
from ..question import Question
from ..route import Briefing, Cost, Outcome, Pause, Route
from .effort import lapack_threads, node_seconds
from .factors import wedge_factors
from .finishing import off_the_edge
from .problem import Problem, scaled_problem
from .surface import Surface

# Losses, relative to the distance:
_NO_LOSS = 1e-8  # under the default tolerance
_WORTH_SAYING = 1e-6  # shows in the printed digits
_LARGEST_LOSS = 3e-4  # less than local minima differ by

_EIGENPROBLEMS = 2  # what one attempt costs
_LONGEST = 1e5  # ‖U‖‖V‖ over ‖K‖. Beside a pole they grow without bound, and U∧V loses as many digits
_STEPS, _SWEEP_TOL = 60, 1e-3  # the first sweep wins back about five digits, and the steps after it two more
_PARTINGS = 1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 3e-2  # of ‖D‖, one for each further try; each costs half its square


class FactorsRoute(Route):
    """Its outcome is the rival's S as factors, or None if that would cost too much of the distance."""

    name, title, gives_factors = "factors", "the search for factors", True

    def __init__(self, question: Question, options: Options) -> None:
        super().__init__(question, options)
        self._outcome: Outcome | None = None
        self._is_lossy = False

    def cost(self) -> Cost:
        """It follows Newton's method, and needs less."""
        question = self.question
        seconds = _EIGENPROBLEMS * node_seconds(question.size, question.degree, question.dtype)
        return Cost(seconds, 0, seconds)

    def setting(self) -> AbstractContextManager[None]:
        return lapack_threads(self.question.size * self.question.degree)

    def first_start(self, monitor: Monitor, briefing: Briefing) -> Iterator[Pause]:
        question, rival, seconds = self.question, briefing.rival, self.cost().seconds
        assert rival is not None
        distance = math.sqrt(rival.misfit.value)
        problem = scaled_problem(question, distance)
        least = distance * (1 + _LARGEST_LOSS) + SOLVE_ROUNDING
        for S in chain(
            _attempts(question, self.options, problem, rival, monitor), self._last_sweeps(monitor)
        ):
            is_sound = frobenius_norm(S.U) * frobenius_norm(S.V) <= _LONGEST * question.norm
            if is_sound and (found := float(np.linalg.norm(problem.change_to(S.toarray(np.inf))))) < least:
                least, remark = found, rival.remark
                self._is_lossy = found > distance * (1 + _WORTH_SAYING) + SOLVE_ROUNDING
                if self._is_lossy:
                    remark += f"; the factors add {found / distance - 1:.0e} of the distance"
                self._outcome = replace(rival, polynomial=S, misfit=rounded(found**2), remark=remark)
                if found <= distance * (1 + _NO_LOSS) + 3 * PRODUCT_ROUNDING:
                    return
            monitor.check(seconds)
            yield Pause(seconds)

    def _last_sweeps(self, monitor: Monitor) -> Iterator[WedgePolynomial]:
        """The best attempt gets as many steps again as all of them had."""
        if self._is_lossy and (best := self._outcome) and best.kernel is None:
            assert isinstance(best.polynomial, WedgePolynomial)
            yield _swept(self.question, self.options, best.polynomial, monitor, _STEPS * (1 + len(_PARTINGS)))

    def outcome(self, closing: Monitor) -> Outcome | None:
        return self._outcome


def _attempts(
    question: Question, options: Options, problem: Problem, outcome: Outcome, monitor: Monitor
) -> Iterator[WedgePolynomial]:
    rng, D = np.random.default_rng(0), problem.change_to(outcome.polynomial.toarray(np.inf))
    seconds = node_seconds(question.size, question.degree, question.dtype)
    surface = Surface(problem, rng, lambda: monitor.check(seconds))
    for attempt in range(1 + len(_PARTINGS)):
        try:
            moved = _parted(surface, outcome, D, _PARTINGS[attempt - 1]) if attempt else D
            with np.errstate(all="ignore"):
                S = wedge_factors(problem, problem.polynomial(moved), rng, equilibrate=attempt % 2 == 0)
                S = _in_the_inputs_scale(question, problem, S)
        except np.linalg.LinAlgError:
            continue
        if not (np.isfinite(S.U).all() and np.isfinite(S.V).all()):
            continue
        yield S
        if outcome.kernel is None:
            yield _swept(question, options, S, monitor)
        else:  # sweeps towards K would not keep the kernel that the result names
            target = problem.unscaled(moved)[:, : question.size, : question.size]
            towards = replace(question, K=DenseCoefficients(list(target), question.dtype))
            yield _swept(towards, options, S, monitor)


def _parted(surface: Surface, outcome: Outcome, D: Array, length: float) -> Array:
    """D after a random change, which parts multiple eigenvalues and leads off a pole. S stays singular."""
    problem, distance = surface.problem, math.sqrt(outcome.misfit.value)
    if outcome.kernel is None:
        return moved if distance and (moved := off_the_edge(surface, D, length)) is not None else D
    change = problem.random_change(surface.rng, length * distance)
    kernel = np.pad(outcome.kernel, [(0, problem.size - len(outcome.kernel)), (0, 0)])
    outside = np.eye(problem.size) - kernel @ kernel.conj().T
    return D + outside.T @ change @ outside


def _swept(
    question: Question, options: Options, S: WedgePolynomial, monitor: Monitor, steps: int = _STEPS
) -> WedgePolynomial:
    polish = replace(options, method="gears", inner_tol=_SWEEP_TOL, tol=0.0, client=None)
    route = AlsRoute(question, replace(polish, start=Start(S.U, S.V), max_iter=steps))
    with route.setting():
        with suppress(np.linalg.LinAlgError, CutOff):
            deque(route.first_start(monitor, Briefing()), maxlen=0)
        swept = route.outcome(monitor)
    return swept.polynomial if swept and isinstance(swept.polynomial, WedgePolynomial) else S


def _in_the_inputs_scale(question: Question, problem: Problem, S: WedgePolynomial) -> WedgePolynomial:
    """Undo the scaling of λ and the padding, and balance the factors as ALS does."""
    size, growth = question.size, (problem.scales[0] / problem.scales)[:, None, None]
    U, V = (factor[:, :size] * growth[: len(factor)] for factor in (S.U, S.V))
    V /= problem.scales[0] * question.norm
    split = (len(U) - 1,) * U.shape[2]
    return balanced(factors_from(U, V, split, S.degree)).polynomial(question.norm)
