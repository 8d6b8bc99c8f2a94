"""An answer near rank m, written as U∧V if that costs it next to nothing.

The factors lose digits where S has multiple eigenvalues, as it does on an edge of the set, and by how much
depends on a random choice. A few steps of ALS win them back. The factors have their rank exactly, whatever
they lost, and their distance is computed anew.
"""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from itertools import chain

import numpy as np

from ...core.method import Cost, Start
from ...core.misfit import rounded
from ...core.monitor import Monitor
from ...core.options import Guess, Options
from ...core.problem import Problem
from ...core.route import Briefing, Pause, Route
from ...core.solution import Solution
from ...gears import method as gears
from ...gears.balance import balanced
from ...gears.factors import factors_from
from ...linalg.tall import frobenius_norm
from ...polynomials.dense import DenseCoefficients
from ...polynomials.polynomial import WedgePolynomial
from ...runtime.rounding import PRODUCT_ROUNDING, SOLVE_ROUNDING
from ...runtime.types import Array
from .effort import lapack_threads, node_seconds
from .factors import wedge_factors
from .finishing import off_the_edge
from .scaled import ScaledProblem, scaled_problem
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
    """Its solution is the rival's S as factors, or None if that would cost too much of the distance."""

    name, title, gives_factors = "factors", "the search for factors", True

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        self._solution: Solution | None = None
        self._is_lossy = False

    def cost(self) -> Cost:
        """It follows Newton's method, and needs less."""
        problem = self.problem
        seconds = _EIGENPROBLEMS * node_seconds(problem.size, problem.degree, problem.dtype)
        return Cost(seconds, 0, seconds)

    def setting(self) -> AbstractContextManager[None]:
        return lapack_threads(self.problem.size * self.problem.degree)

    def first_start(self, monitor: Monitor, briefing: Briefing) -> Iterator[Pause]:
        problem, rival, seconds = self.problem, briefing.rival, self.cost().seconds
        assert rival is not None
        distance = math.sqrt(rival.misfit.value)
        scaled = scaled_problem(problem, distance)
        least = distance * (1 + _LARGEST_LOSS) + SOLVE_ROUNDING
        for S in chain(_attempts(problem, self.options, scaled, rival, monitor), self._last_sweeps(monitor)):
            is_sound = frobenius_norm(S.U) * frobenius_norm(S.V) <= _LONGEST * problem.norm
            if is_sound and (found := float(np.linalg.norm(scaled.change_to(S.toarray(np.inf))))) < least:
                least, remark = found, rival.remark
                self._is_lossy = found > distance * (1 + _WORTH_SAYING) + SOLVE_ROUNDING
                if self._is_lossy:
                    remark += f"; the factors add {found / distance - 1:.0e} of the distance"
                self._solution = replace(rival, polynomial=S, misfit=rounded(found**2), remark=remark)
                if found <= distance * (1 + _NO_LOSS) + 3 * PRODUCT_ROUNDING:
                    return
            monitor.check(seconds)
            yield Pause(seconds)

    def _last_sweeps(self, monitor: Monitor) -> Iterator[WedgePolynomial]:
        """The best attempt gets as many steps again as all of them had."""
        if self._is_lossy and (best := self._solution) and best.kernel is None:
            assert isinstance(best.polynomial, WedgePolynomial)
            yield _swept(self.problem, self.options, best.polynomial, monitor, _STEPS * (1 + len(_PARTINGS)))

    def solution(self, closing: Monitor) -> Solution | None:
        return self._solution


def _attempts(
    problem: Problem, options: Options, scaled: ScaledProblem, solution: Solution, monitor: Monitor
) -> Iterator[WedgePolynomial]:
    rng, D = np.random.default_rng(0), scaled.change_to(solution.polynomial.toarray(np.inf))
    seconds = node_seconds(problem.size, problem.degree, problem.dtype)
    surface = Surface(scaled, rng, lambda: monitor.check(seconds))
    for attempt in range(1 + len(_PARTINGS)):
        try:
            moved = _parted(surface, solution, D, _PARTINGS[attempt - 1]) if attempt else D
            with np.errstate(all="ignore"):
                S = wedge_factors(scaled, scaled.polynomial(moved), rng, equilibrate=attempt % 2 == 0)
                S = _in_the_inputs_scale(problem, scaled, S)
        except np.linalg.LinAlgError:
            continue
        if not (np.isfinite(S.U).all() and np.isfinite(S.V).all()):
            continue
        yield S
        if solution.kernel is None:
            yield _swept(problem, options, S, monitor)
        else:  # sweeps towards K would not keep the kernel that the result names
            target = scaled.unscaled(moved)[:, : problem.size, : problem.size]
            towards = replace(problem, K=DenseCoefficients(list(target), problem.dtype))
            yield _swept(towards, options, S, monitor)


def _parted(surface: Surface, solution: Solution, D: Array, length: float) -> Array:
    """D after a random change, which parts multiple eigenvalues and leads off a pole. S stays singular."""
    scaled, distance = surface.scaled, math.sqrt(solution.misfit.value)
    if solution.kernel is None:
        return moved if distance and (moved := off_the_edge(surface, D, length)) is not None else D
    change = scaled.random_change(surface.rng, length * distance)
    kernel = np.pad(solution.kernel, [(0, scaled.size - len(solution.kernel)), (0, 0)])
    outside = np.eye(scaled.size) - kernel @ kernel.conj().T
    return D + outside.T @ change @ outside


def _swept(
    problem: Problem, options: Options, S: WedgePolynomial, monitor: Monitor, steps: int = _STEPS
) -> WedgePolynomial:
    polish = replace(options, method="gears", inner_tol=_SWEEP_TOL, tol=0.0, client=None)
    polish = replace(polish, start=Guess(S.U, S.V), max_iter=steps, n_starts=1)
    swept = gears.solve(problem, polish, monitor.budget.closing(), Start())
    return swept.polynomial if swept and isinstance(swept.polynomial, WedgePolynomial) else S


def _in_the_inputs_scale(problem: Problem, scaled: ScaledProblem, S: WedgePolynomial) -> WedgePolynomial:
    """Undo the scaling of λ and the padding, and balance the factors as ALS does."""
    size, growth = problem.size, (scaled.scales[0] / scaled.scales)[:, None, None]
    U, V = (factor[:, :size] * growth[: len(factor)] for factor in (S.U, S.V))
    V /= scaled.scales[0] * problem.norm
    split = (len(U) - 1,) * U.shape[2]
    return balanced(factors_from(U, V, split, S.degree)).polynomial(problem.norm)
