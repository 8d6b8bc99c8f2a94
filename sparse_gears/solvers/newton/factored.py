"""An answer near rank m, written as U∧V if that costs it next to nothing.

The factors lose digits where S has multiple eigenvalues, as it does on an edge of the set, and by how much
depends on a random choice. So several are tried, and then polynomials a little way off the edge. The factors
have their rank exactly, whatever they lost, and their distance is computed anew.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...operators.polynomial import WedgePolynomial
from ...runtime.types import Array
from ..als.balance import balanced
from ..als.factors import factors_from
from ..misfit import rounded
from ..question import Question
from ..route import Outcome
from .effort import lapack_threads
from .factors import wedge_factors
from .finishing import SHAKES, shaken
from .problem import Problem, scaled_problem
from .surface import Surface

_NO_LOSS = 1e-8  # of the distance
_WORTH_SAYING = 1e-6
_LARGEST_LOSS = 6e-4  # just above what the longest shake costs
_ROUNDING = 1e-12  # of ‖K‖: what the factors of an exactly singular input may leave
_TRIES = 4  # at each polynomial


def factored(question: Question, outcome: Outcome, rng: np.random.Generator, insist: bool) -> Outcome:
    """The outcome with factors, or as it was. Only to `insist` is anything tried that costs distance."""
    distance = math.sqrt(outcome.misfit.value)
    best, least = None, distance * (1 + (_LARGEST_LOSS if insist else _NO_LOSS)) + _ROUNDING
    # After Ctrl-C the answer is usable without factors.
    with suppress(KeyboardInterrupt), lapack_threads(question.size * question.degree):
        problem = scaled_problem(question, distance)
        for D in _candidates(problem, outcome, rng, insist):
            if np.linalg.norm(D) >= least:
                break
            for _ in range(_TRIES if insist else 1):
                with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                    S = _in_the_inputs_scale(
                        question, problem, wedge_factors(problem, problem.polynomial(D), rng)
                    )
                    found = float(np.linalg.norm(problem.change_to(S.toarray(np.inf))))
                    if found < least:
                        best, least = S, found
                if least <= distance * (1 + _NO_LOSS) + _ROUNDING and best:
                    return replace(outcome, polynomial=best, misfit=rounded(least**2))
    if best is None:
        return outcome
    loss = least / distance - 1
    note = f"; the factors add {loss:.0e} of the distance" if loss > _WORTH_SAYING else ""
    return replace(
        outcome,
        polynomial=best,
        misfit=rounded(least**2),
        stop_reason=outcome.stop_reason + note,
        is_global=outcome.is_global and not note,
    )


def _candidates(
    problem: Problem, outcome: Outcome, rng: np.random.Generator, insist: bool
) -> Iterator[Array]:
    """The answer's D, then ever further ones."""
    D = problem.change_to(outcome.polynomial.toarray(np.inf))
    yield D
    if not insist or math.sqrt(outcome.misfit.value) <= _ROUNDING:
        return
    for length in SHAKES:
        if outcome.kernel is not None and not outcome.kernel_degree:
            # A change that keeps a constant kernel needs no landing, and the result's `kernel` stays true.
            kernel = np.pad(outcome.kernel, [(0, problem.size - len(outcome.kernel)), (0, 0)])
            outside = np.eye(problem.size) - kernel @ kernel.conj().T
            yield D + outside.T @ problem.random_change(rng, length * float(np.linalg.norm(D))) @ outside
        elif outcome.kernel is None:
            with suppress(np.linalg.LinAlgError):
                if point := shaken(Surface(problem, rng, lambda: None), D, length):
                    yield point.D


def _in_the_inputs_scale(question: Question, problem: Problem, S: WedgePolynomial) -> WedgePolynomial:
    """Undo the scaling of λ and the padding, and balance the factors as ALS does."""
    size, growth = question.size, (problem.scales[0] / problem.scales)[:, None, None]
    U, V = (factor[:, :size] * growth[: len(factor)] for factor in (S.U, S.V))
    V /= problem.scales[0] * question.norm
    split = (len(U) - 1,) * U.shape[2]
    return balanced(factors_from(U, V, split, S.degree)).polynomial(question.norm)
