"""Minimizing ‖δ‖ under the `constraint.py`, over unit vectors x.

For a given x the least δ solves M(x)δ = −Tx. But M loses rank at the minima, so the constraint is relaxed
to an augmented Lagrangian with multiplier y:

    r = Tx + εy,    G = MMᵀ + εI,    z = G⁻¹r,    δ = −Mᵀz,    f(x) = rᵀz,    ½∇f = Sᵀz.

Damped Newton steps on the sphere lower f. Then y becomes z, and ε shrinks. What is left is Sx = ε(z − y).
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ....runtime.rounding import FACTOR_ROUNDING
from ....runtime.types import Array, Matrix
from .constraint import Constraint

_SHRINKAGE = 0.1  # of ε; with a bolder one Newton's method needs more steps than it saves rounds
_MOST_STEPS = 30  # for one ε; a descent that needs more creeps along a valley, and the next ε carries it on
_LOOSEST = 1e-3  # tolerance of a descent, while ε is larger
_DAMPING_FACTOR = 5  # by which μ falls after a step that gains, and rises after one that does not
_MOST_FAILURES = 20  # in a row, by which μ has grown 10¹⁴-fold
_LONGEST_STEP = 1.0  # 45° on the sphere


class Relaxed(NamedTuple):
    x: Array
    z: Array
    delta: Array
    value: float
    """f."""
    M: Matrix


def relaxed(constraint: Constraint, x: Array, y: Array | float, epsilon: float) -> Relaxed:
    M, r = constraint.M(x), constraint.T @ x + epsilon * y
    z = constraint.gram_solver(M, epsilon)(r)
    return Relaxed(x, z, -(M.T @ z), float(r @ z), M)


def minimized(
    constraint: Constraint, x: Array, epsilon: float, tol: float, to_beat: float, has_time: Callable[[], bool]
) -> tuple[Relaxed | None, bool]:
    """A point near a local minimum, or None if ‖δ‖² stays above `to_beat`; and whether it had settled."""
    y, at = np.zeros(constraint.height), None
    x = x / np.linalg.norm(x)
    with suppress(np.linalg.LinAlgError):  # ε has fallen to the rounding of G
        while epsilon >= FACTOR_ROUNDING:
            at = relaxed(constraint, x, y, epsilon)
            at = _descended(constraint, at, y, epsilon, max(tol, min(epsilon, _LOOSEST)), has_time)
            if at.value - epsilon * (y @ y) > to_beat:  # which is under the minimum nearby
                return None, True
            residual = epsilon * (at.z - y)
            if abs(at.z) @ abs(residual) <= tol * (at.delta @ at.delta) and epsilon <= tol:
                break
            if not has_time():
                return at, False
            x, y, epsilon = at.x, at.z, _SHRINKAGE * epsilon
    return at, True


def _descended(
    constraint: Constraint, at: Relaxed, y: Array, epsilon: float, tol: float, has_time: Callable[[], bool]
) -> Relaxed:
    mu = None
    for _ in range(_MOST_STEPS):
        x, S = at.x, constraint.S(at.delta)
        gradient = S.T @ at.z
        radial = x @ gradient
        gradient -= radial * x
        if not (gradient.any() and constraint.width > 1 and has_time()):
            break
        mu = mu or float(np.linalg.norm(gradient))
        solvers = constraint.hessian_solvers(at.M, constraint.N(at.z), S, epsilon, x)
        for _ in range(_MOST_FAILURES):
            with suppress(np.linalg.LinAlgError):
                step = -solvers(mu - radial)(gradient)
                length = float(np.linalg.norm(step))
                promise = mu * length**2 - gradient @ step
                if not length or 0 <= promise <= tol * at.value:
                    return at
                moved = x + step * min(1, _LONGEST_STEP / length)
                trial = relaxed(constraint, moved / np.linalg.norm(moved), y, epsilon)
                if trial.value < at.value:
                    break
            mu *= _DAMPING_FACTOR
        else:
            break
        at, mu = trial, mu / _DAMPING_FACTOR
    return at
