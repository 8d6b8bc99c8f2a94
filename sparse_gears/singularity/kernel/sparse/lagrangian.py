"""Minimizing ‖δ‖ under the `constraint.py`, over unit vectors x.

For a given x the least δ solves M(x)δ = −Tx. But M loses rank at the minima, so the constraint is relaxed
to an augmented Lagrangian with multiplier y:

    r = Tx + εy,    G = MMᵀ + εI,    z = G⁻¹r,    δ = −Mᵀz,    f(x) = rᵀz,    ½∇f = Sᵀz.

Damped Newton steps on the sphere lower f. Then y becomes z, and ε shrinks. What is left is Sx = ε(z − y).
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ....runtime.rounding import FACTOR_ROUNDING
from ....runtime.types import Array, Matrix
from .constraint import Constraint

_SHRINKAGE = 0.1  # of ε; with a bolder one Newton's method needs more steps than it saves rounds
_MOST_STEPS = 30  # for one ε; a descent that needs more is in a long valley, and the next ε carries it on
_LOOSEST = 1e-3  # tolerance of a descent, while ε is larger
_DAMPING_FACTOR = 5  # by which μ falls after a step that gains, and rises after one that does not
_MOST_FAILURES = 20  # in a row, by which μ has grown 10¹⁴-fold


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


def minimize(
    constraint: Constraint, x: Array, epsilon: float, tol: float, to_beat: float, most_steps: float
) -> tuple[Relaxed | None, int, bool]:
    """A point near a local minimum, or None if ‖δ‖² stays above `to_beat`; its steps; and convergence."""
    y, at, steps = np.zeros(constraint.height), None, 0
    x = x / np.linalg.norm(x)
    with suppress(np.linalg.LinAlgError):  # ε has fallen to the rounding of G.
        while epsilon >= FACTOR_ROUNDING:
            at, mu = relaxed(constraint, x, y, epsilon), None
            for _ in range(_MOST_STEPS):
                if steps >= most_steps:
                    return at, steps, False
                constraint.budget.check()
                steps += 1
                moved = _newton_step(constraint, at, y, epsilon, mu, max(tol, min(epsilon, _LOOSEST)))
                if moved is None:
                    break
                at, mu = moved

            if at.value - epsilon * (y @ y) > to_beat:  # That is a lower bound on the minimum nearby.
                return None, steps, True
            residual = epsilon * (at.z - y)
            if abs(at.z) @ abs(residual) <= tol * (at.delta @ at.delta) and epsilon <= tol:
                break
            x, y, epsilon = at.x, at.z, _SHRINKAGE * epsilon
    return at, steps, True


def _newton_step(
    constraint: Constraint, at: Relaxed, y: Array, epsilon: float, mu: float | None, tol: float
) -> tuple[Relaxed, float] | None:
    """A lower point and the next damping μ; or None if no step promises to lower f by the share `tol`."""
    x, S = at.x, constraint.S(at.delta)
    gradient = S.T @ at.z
    radial = x @ gradient
    gradient -= radial * x
    if not gradient.any() or constraint.width == 1:
        return None
    mu = mu or float(np.linalg.norm(gradient))
    solvers = constraint.hessian_solvers(at.M, constraint.N(at.z), S, epsilon, x)
    for _ in range(_MOST_FAILURES):
        with suppress(np.linalg.LinAlgError):  # H + μI is indefinite.
            step = -solvers(mu - radial)(gradient)
            length = float(np.linalg.norm(step))
            predicted_gain = mu * length**2 - gradient @ step
            if length == 0 or 0 <= predicted_gain <= tol * at.value:
                return None
            moved = x + step / max(length, 1)  # at most 45° on the sphere
            trial = relaxed(constraint, moved / np.linalg.norm(moved), y, epsilon)
            if trial.value < at.value:
                return trial, mu / _DAMPING_FACTOR
        mu *= _DAMPING_FACTOR
    return None
