"""Refinement: quasi-Newton descent within the span of tall factors.

Sweeps find that span quickly. What makes them crawl, such as a nearby pole, lies inside it. With an
orthonormal basis B of the span, U = Bu and V = Bv, and C = BᴴK conj(B),

    ‖K − U∧V‖² = ‖K‖² − ‖C‖² + ‖C − u∧v‖²,

where the last term is a small dense problem.
"""

import numpy as np

from ..core.misfit import Misfit
from ..linalg.stagnation import Window
from ..linalg.tall import combine, householder_qr
from ..polynomials.dense import DenseCoefficients
from ..runtime.rounding import EPSILON
from ..runtime.types import Array
from .balance import balanced
from .core import InnerWork
from .deadline import Deadline
from .descent import Descent
from .factors import Factor, Factors
from .sweeps import Sweep
from .target import Target, pose

_WIDEST = 150  # columns of B; beyond it the small problem costs more than the sweeps that it saves
_MOST_STEPS = 380  # the span is not final, so neither need this minimum be
_WINDOW, _FLAT = Window(least=19, most=19), 1e-9  # stop when the window gains less than this share
_ERROR = 16 * EPSILON  # of the sum above, whose terms are at most 1


def is_worth_refining(factors: Factors) -> bool:
    """With a constant U the half-steps leave nothing slow inside the span."""
    return any(factors.split) and factors.U.layout.width + factors.V.layout.width <= _WIDEST


def refined_in_span(target: Target, factors: Factors, more: Array | None, deadline: Deadline) -> Sweep | None:
    """In the span of the factors and of the columns of `more`. None if K has no part in that."""
    B, coordinates = householder_qr(
        np.hstack([factors.U.block, factors.V.block, *([] if more is None else [more])])
    )
    C = DenseCoefficients(list(target.projections(B.conj())), target.dtype)
    if not C.norm:
        return None
    edges = np.cumsum([factors.U.layout.width, factors.V.layout.width])
    u, v, _ = np.split(coordinates / C.norm**0.5, edges, axis=1)  # for C/‖C‖
    small = Factors(Factor(u, factors.U.degrees), Factor(v, factors.V.degrees))
    descent = Descent(pose(C, target.dtype, is_square=True), small)
    misfits: list[float] = []
    while len(misfits) < _MOST_STEPS and not deadline.has_passed() and descent.step():
        misfits.append(descent.best.misfit)
        if _WINDOW.gain(misfits) < _FLAT * misfits[-1] and not descent.is_on_trial:
            break
    small = balanced(descent.best.factors)
    refined = Factors(*(Factor(combine([(B, w.block * C.norm**0.5)]), w.degrees) for w in (small.U, small.V)))
    estimate = Misfit(1 - C.norm**2 * (1 - descent.best.misfit), _ERROR)
    return Sweep(refined, target.refined(refined, estimate), InnerWork())
