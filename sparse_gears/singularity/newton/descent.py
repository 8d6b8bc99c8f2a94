"""L-BFGS along the set of singular polynomials, towards the nearest one.

A move follows the quasi-Newton direction, projected on the set's tangent space and cut to a trust radius.
One Newton step then brings it back towards the set, so a move costs one linearization. The misfit is ‖D‖²,
whose Hessian along the set is the identity plus a term for the set's curvature. That is why some twenty
moves converge at any size, where the factors U and V need thousands.

The line search of `LBFGS` needs exact values of a function, and here there are none: the points lie only near
the set, and the misfit of each is too low by up to its penalty. So a move is accepted if it lowers the merit
function misfit + penalty. And since one Newton step brings back only a short move, a trust radius carries the
length that works from each move to the next.
"""

import math

import numpy as np

from ...linalg.lbfgs import Memory
from ...runtime.types import Array
from .restoration import CONTRACTION, FAILURES_FOR_NEW_NODES, NewtonPoint, newton_point, restored, squared
from .singular_set import SingularSet

_PAIRS = 10  # in the L-BFGS memory; more save no steps
_FIRST_RADIUS = 0.3  # of ‖D‖
_GROWTH = 1.5  # of the radius, after a move that it has cut. Doubling would undo a rejection at once.


class TangentDescent:
    def __init__(self, singular_set: SingularSet, start: NewtonPoint) -> None:
        self.point = start
        self.has_converged = False
        self.is_lost = False
        """Whether a restoration at new nodes has failed."""
        self._set = singular_set
        self._memory = Memory(_PAIRS)
        self._radius = _FIRST_RADIUS * math.sqrt(start.misfit)
        self._rejections = 0

    def step(self, tol: float) -> bool:
        """Try one move, unless it would gain less than `tol` of the misfit. Returns whether it was made."""
        direction, predicted_gain = self._direction()
        length = math.sqrt(squared(direction))
        is_cut = length > self._radius
        if is_cut:
            direction = direction * (self._radius / length)
            predicted_gain *= self._radius / length
            length = self._radius
        if predicted_gain <= tol * self.point.misfit:
            self.has_converged = True
            return False

        trial = self._accepted_trial(direction, length)
        if trial:
            self.point, self._rejections = trial, 0
            if is_cut:
                self._radius *= _GROWTH
            needs_nodes = self._set.is_ill_conditioned(trial.linearization)
        else:
            self._radius = length / 2
            self._rejections += 1
            needs_nodes = self._rejections % FAILURES_FOR_NEW_NODES == 0
        if needs_nodes:
            self._restore_at_new_nodes()
        return trial is not None

    def _direction(self) -> tuple[Array, float]:
        """Also the fall in misfit that the model predicts, or that the gradient does if that is more."""
        gradient = self.point.gradient
        if len(self._memory):
            direction = self.point.linearization.tangent_part(self._memory.direction(gradient))
            predicted_gain = -float(np.vdot(direction, gradient).real)
            if predicted_gain > 0:
                return direction, max(predicted_gain, squared(gradient))
            self._memory.clear()
        return -gradient, squared(gradient)

    def _accepted_trial(self, move: Array, length: float) -> NewtonPoint | None:
        """The point after that move, if it is near the set and lowers the merit function."""
        point = self.point
        merit = point.misfit + point.penalty

        def is_acceptable(trial: NewtonPoint) -> bool:
            return trial.misfit + trial.penalty < merit and trial.is_near(self._set)

        trial, previous = self._corrected(point.D + move, point), length
        # If only its distance from the set stands against the trial, further Newton steps may save it.
        while trial.misfit < merit and not is_acceptable(trial):
            if trial.infeasibility >= CONTRACTION * previous:
                break
            previous = trial.infeasibility
            trial = self._corrected(trial.D, trial)
        if trial.infeasibility < length:  # A move that is rejected tells of the curvature too.
            self._memory.remember(trial.D - point.D, trial.gradient - point.gradient)
        return trial if is_acceptable(trial) else None

    def _restore_at_new_nodes(self) -> None:
        point = restored(self._set, self.point.D)
        if point is None:
            self.is_lost = True
            return
        # If the new nodes lead far, the radius was cut for a place that has now been left.
        self._radius = max(self._radius, math.sqrt(squared(point.D - self.point.D)))
        self.point = point

    def _corrected(self, D: Array, nearby: NewtonPoint) -> NewtonPoint:
        return newton_point(D, self._set.at_same_nodes(D, nearby.linearization))
