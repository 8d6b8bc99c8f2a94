"""LSQR and LSMR for min ‖b − Ax‖, which stop when the gradient Aᴴ(b − Ax) is small.

SciPy's solvers cannot be told to do that. They hold the gradient against a running estimate of ‖A‖‖r‖, and
on consistent problems a second rule ends them, at 0.04 to 1.7 times the gradient that was meant. Nor do they
report the norms along the way.

Both methods work in the Krylov spaces of the Golub–Kahan process

    β₁u₁ = b,    αₖvₖ = Aᴴuₖ − βₖvₖ₋₁,    βₖ₊₁uₖ₊₁ = Avₖ − αₖuₖ.

There LSQR (Paige and Saunders, 1982) has the least residual r, and LSMR (Fong and Saunders, 2011) the least
gradient. Both start at zero, so both tend to the solution of least norm.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..runtime.rounding import STEP_ROUNDING
from ..runtime.types import Array


class _KrylovIterate(NamedTuple):
    x: Array
    residual: float
    gradient: float
    """‖r‖ and ‖Aᴴr‖, from recurrences. They go on falling once the true norms have reached rounding level."""
    matrix_norm: float
    """The Frobenius norm of A within the Krylov space."""


def least_squares(
    solver: str, A: LinearOperator, b: Array, gradient_norm: float, max_iter: int
) -> tuple[Array, Array]:
    """The first x of "lsqr" or "lsmr" with ‖Aᴴr‖ ≤ `gradient_norm`, or that is exact to rounding error.

    Also returns a row (‖rₖ‖, ‖Aᴴrₖ‖) for each iterate, from x₀ = 0 on.
    """
    iterates = _lsqr(A, b) if solver == "lsqr" else _lsmr(A, b)
    norms = []
    for x, residual, gradient, matrix_norm in iterates:
        norms.append((residual, gradient))
        is_stationary = gradient <= max(gradient_norm, STEP_ROUNDING * matrix_norm * residual)
        is_solved = residual <= STEP_ROUNDING * (norms[0][0] + matrix_norm * _length(x))
        if is_stationary or is_solved or len(norms) > max_iter:
            break
    return x, np.array(norms)


def _lsqr(A: LinearOperator, b: Array) -> Iterator[_KrylovIterate]:
    """Rotations (c, s) make the bidiagonal matrix of α and β triangular, with the diagonal ρ."""
    u, residual = _normalized(b)
    v, alpha = _normalized(A.rmatvec(u))
    x, direction = np.zeros_like(v), v
    cosine, matrix_norm = 1.0, 0.0
    while True:
        yield _KrylovIterate(x, residual, alpha * abs(cosine) * residual, matrix_norm)
        u, beta = _normalized(A.matvec(v) - alpha * u)
        matrix_norm = math.hypot(matrix_norm, alpha, beta)
        rho = math.hypot(cosine * alpha, beta)
        # A rotation changes the sign of the next diagonal entry, which the cosine carries along.
        cosine, sine = cosine * alpha / rho, beta / rho
        x = x + (cosine * residual / rho) * direction
        v, alpha = _normalized(A.rmatvec(u) - beta * v)
        direction = v - (sine * alpha / rho) * direction
        cosine, residual = -cosine, sine * residual


def _lsmr(A: LinearOperator, b: Array) -> Iterator[_KrylovIterate]:
    """LSQR's gradients Aᴴrⱼ are orthogonal, so the mean of its iterates with weights ‖Aᴴrⱼ‖⁻² has the least.

    LSQR's residual is orthogonal to A times the difference between the two iterates, which gives ‖r‖.
    """
    of_lsqr = _lsqr(A, b)
    mean = next(of_lsqr)
    yield mean
    for new in of_lsqr:
        ratio = new.gradient / math.hypot(new.gradient, mean.gradient)
        share = ratio**2  # of the mean so far
        x = new.x + share * (mean.x - new.x)
        squared_residual = new.residual**2 + share**2 * (mean.residual**2 - new.residual**2)
        mean = _KrylovIterate(x, math.sqrt(squared_residual), ratio * mean.gradient, new.matrix_norm)
        yield mean


def _length(vector: Array) -> float:
    return math.sqrt(np.vdot(vector, vector).real)


def _normalized(vector: Array) -> tuple[Array, float]:
    length = _length(vector)
    return vector * (1 / (length or 1)), length
