"""L-BFGS along the set of singular polynomials, towards the nearest one.

A step follows the quasi-Newton direction, projected on the set's tangent space and cut to a trust radius.
Newton steps then bring it back to the set; one is usually enough, so a step costs one linearization. The
misfit is ‖D‖², whose Hessian along the set is the identity plus a term for the set's curvature. That is why
some twenty steps converge at any size, where the factors U and V need thousands.
"""

from collections.abc import Iterator

import numpy as np

from ...runtime.types import Array
from ..lbfgs import Memory
from .landing import Point, corrected, landed
from .surface import Surface

REMEMBERED = 10  # pairs; more save no steps
_FIRST_RADIUS = 0.2  # of ‖D‖
_LEAST_RADIUS = 1e-6  # of ‖D‖. Shorter steps fail only where the set has an edge, or in rounding error
_CORRECTION = 0.1  # of a step: what is left after that correction is of second order in it
_TIGHTENING, _TIGHTEST_CORRECTION = 0.03, 1e-6  # about one more Newton step each time, down to their noise
_MISLED = 1e-3  # of the misfit: by more than this a corrected point should not have been too low
_GROWTH = {1: 2.0, 2: 1.3}  # of the radius, by the linearizations that a full step took
_LONGEST_JUMP = 8  # times the last step. Beside a saddle point the model proposes far longer ones, which fail
_RELANDING = 1e-3  # of the rejected step


class Descent:
    def __init__(self, surface: Surface, start: Point) -> None:
        self._surface, self.point = surface, start
        self._memory = Memory(REMEMBERED, single_precision=True)
        self._radius = _FIRST_RADIUS * start.misfit**0.5
        self._correction = _CORRECTION
        self.stop_reason = ""
        self.converged = False

    def steps(self, tol: float) -> Iterator[Point]:
        """Go on until the next step promises less than `tol` of the misfit. It may be called again."""
        rejections = 0
        while True:
            point = self.point
            direction, promise = self._direction()
            if promise <= tol * point.misfit:
                return self._end(f"the next step would gain less than tol = {tol:g}", converged=True)
            if self._radius < _LEAST_RADIUS * point.misfit**0.5:
                return self._end("no step along the singular polynomials lowers the distance", converged=True)
            if self._try(direction):
                rejections = 0
                yield self.point
            elif (rejections := rejections + 1) % 2 == 0:
                # The nodes may be worn, or the point off the set, where its low misfit blocks every step.
                share = self._radius / point.misfit**0.5
                again = landed(self._surface, point.D, _RELANDING * share, stalled=_CORRECTION * share)
                if again is None:
                    return self._end("Newton's method lost the singular polynomials", converged=False)
                if again.misfit > (1 + _MISLED) * point.misfit:  # the corrections were too loose here
                    self._correction = max(_TIGHTENING * self._correction, _TIGHTEST_CORRECTION)
                self.point = again

    def _direction(self) -> tuple[Array, float]:
        """And the fall in misfit that it promises, or that the gradient does if that is more."""
        gradient = self.point.gradient
        steepest = float(np.vdot(gradient, gradient).real)
        if len(self._memory):
            direction = self.point.linearization.tangent_part(self._memory.direction(gradient))
            if (promise := -float(np.vdot(direction, gradient).real)) > 0:
                return direction, max(promise, steepest)
            self._memory.clear()
        return -gradient, steepest

    def _try(self, direction: Array) -> bool:
        surface, point, before = self._surface, self.point, self._surface.linearizations
        length = float(np.linalg.norm(direction))
        direction *= min(1.0, self._radius / length)
        trial = corrected(surface, point, direction, self._correction, stalled=_CORRECTION)
        if trial is not None:  # also a step that rose tells of the curvature
            self._memory.remember(trial.D - point.D, trial.gradient - point.gradient)
        if trial is None or not trial.misfit < point.misfit:
            self._radius = min(self._radius, length) / 2
            return False
        if length > self._radius:
            self._radius *= _GROWTH.get(surface.linearizations - before, 1.0)
        else:
            self._radius = min(self._radius, _LONGEST_JUMP * length)
        self.point = trial
        if surface.has_worn(trial.linearization):
            self.point = Point(trial.D, surface.at_new_nodes(trial.D))
        return True

    def _end(self, reason: str, converged: bool) -> None:
        self.stop_reason, self.converged = reason, converged
