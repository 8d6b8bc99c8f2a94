"""Quasi-Newton descent on the span of tall factors.

Sweeps find that span quickly. What makes them crawl, such as a nearby pole, lies inside it, where the
problem is small and dense.
"""

import numpy as np

from ...arithmetic.tall import combine, gram, householder_qr
from ...coefficients.dense import DenseCoefficients
from ..misfit import EPSILON, Misfit
from ..windows import Window
from .balance import balanced
from .descent import Descent
from .factors import Factor, Factors
from .problem import Problem, pose

_WIDEST = 150
_STEPS, _FLAT = 380, 1e-9
_WINDOW = Window(19, most=19)


def is_worth_refining(factors: Factors) -> bool:
    """With a constant U the half-steps leave nothing slow inside the span."""
    return any(factors.split) and factors.U.layout.width + factors.V.layout.width <= _WIDEST


def refined_in_span(problem: Problem, factors: Factors) -> tuple[Factors, Misfit] | None:
    basis, coordinates = householder_qr(np.hstack([factors.U.block, factors.V.block]))
    grades, conjugate = problem.K.degree + 1, basis.conj()
    # One coefficient at a time, to hold one tall product; together they are one pass.
    projections = [gram(basis, problem.K.multiply_one(power, conjugate)) for power in range(grades)]
    core = DenseCoefficients(projections, problem.dtype)
    problem.passes += 1
    if not core.norm:
        return None
    U, V = np.split(coordinates / core.norm**0.5, [factors.U.layout.width], axis=1)
    small = Factors(Factor(U, factors.U.degrees), Factor(V, factors.V.degrees))
    descent = Descent(pose(core, problem.dtype, is_square=True), small)
    misfits: list[float] = []
    while len(misfits) < _STEPS and descent.step():
        misfits.append(descent.best.misfit)
        if _WINDOW.gain(misfits) < _FLAT * misfits[-1] and not descent.is_on_trial:
            break
    small = balanced(descent.best.factors)
    tall = [
        Factor(combine([(basis, part.block * core.norm**0.5)]), part.degrees) for part in (small.U, small.V)
    ]
    refined, estimate = Factors(*tall), Misfit(1 - core.norm**2 * (1 - descent.best.misfit), 16 * EPSILON)
    return refined, problem.refined(refined, estimate)
