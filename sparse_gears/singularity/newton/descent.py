"""L-BFGS along the set of singular polynomials, towards the nearest one.

A step follows the quasi-Newton direction, projected on the set's tangent space and cut to a trust radius.
One Newton step then brings it back towards the set, so a step costs one linearization. The misfit is ‖D‖²,
whose Hessian along the set is the identity plus a term for the set's curvature. That is why some twenty
steps converge at any size, where the factors U and V need thousands.

The points need not be on the set. Beside an edge Newton's steps stay long, but are nearly orthogonal to D and
hardly change the misfit. So a step is accepted if it lowers the misfit plus the `doubt` in it.
"""

from collections.abc import Iterator

import numpy as np

from ...linalg.lbfgs import Memory
from ...runtime.types import Array
from .landing import CONTRACTION, Point, landed, newton_point, squared
from .surface import Surface

REMEMBERED = 10  # pairs; more save no steps
_FIRST_RADIUS = 0.3  # of ‖D‖
_LEAST_RADIUS = 1e-6  # of ‖D‖. Shorter steps fail only where the set has an edge, or in rounding error
_STRAIGHT = 0.2  # of a move: after a Newton step this short, twice the move would still come back
_SLOW_GROWTH = 1.3  # of the radius, after any other full step
_LONGEST_JUMP = 8  # times the last step. Beside a saddle point the model proposes far longer ones, which fail
_REJECTIONS = 4  # in a row, after which the nodes are blamed


class Descent:
    def __init__(self, surface: Surface, start: Point) -> None:
        self._surface, self.point = surface, start
        self._memory = Memory(REMEMBERED)
        self._radius = _FIRST_RADIUS * start.misfit**0.5
        self.stop_reason = ""
        self.converged = False

    def steps(self, tol: float) -> Iterator[Point]:
        """Go on until the next step promises less than `tol` of the misfit. It may be called again."""
        rejections = 0
        while True:
            point = self.point
            direction, promise = self._direction()
            if max(promise, point.offset**2) <= tol * point.misfit:
                return self._end(f"the next step would gain less than tol = {tol:g}", converged=True)
            if self._radius < _LEAST_RADIUS * point.misfit**0.5:
                return self._end("no step along the singular polynomials lowers the distance", converged=True)
            if self._try(direction):
                rejections, needs_nodes = 0, self._surface.has_worn(self.point.linearization)
            else:
                rejections += 1
                needs_nodes = rejections % _REJECTIONS == 0 or not self._settle()
            if needs_nodes and not self._land_again():
                return self._end("Newton's method lost the singular polynomials", converged=False)
            if not rejections:
                yield self.point

    def _settle(self) -> bool:
        """Take a Newton step if the doubt would hide what the next move gains. False if it leads away."""
        point = self.point
        if point.doubt > self._radius * squared(point.gradient) ** 0.5 / 2:
            if not (settled := self._corrected(point.D)).is_near(self._surface):
                return False
            self.point = settled
        return True

    def _land_again(self) -> bool:
        if (again := landed(self._surface, self.point.D)) is None:
            return False
        if (jump := squared(again.D - self.point.D) ** 0.5) > again.offset / CONTRACTION:
            self._radius = max(self._radius, jump)  # it was cut for a place that has now been left
        self.point = again
        return True

    def _direction(self) -> tuple[Array, float]:
        """And the fall in misfit that it promises, or that the gradient does if that is more."""
        gradient = self.point.gradient
        if len(self._memory):
            direction = self.point.linearization.tangent_part(self._memory.direction(gradient))
            if (promise := -float(np.vdot(direction, gradient).real)) > 0:
                return direction, max(promise, squared(gradient))
            self._memory.clear()
        return -gradient, squared(gradient)

    def _try(self, direction: Array) -> bool:
        point, length = self.point, squared(direction) ** 0.5
        move, to_beat = min(length, self._radius), point.misfit + point.doubt
        trial, last = self._corrected(point.D + direction * (move / length if length else 0)), move
        is_straight = trial.offset < _STRAIGHT * move

        def is_surely_lower(trial: Point) -> bool:
            return trial.misfit + trial.doubt < to_beat and trial.is_near(self._surface)

        while trial.misfit < to_beat and not is_surely_lower(trial) and trial.offset < CONTRACTION * last:
            last, trial = trial.offset, self._corrected(trial.D, trial)
        if trial.offset < move:  # also a step that rose tells of the curvature
            self._memory.remember(trial.D - point.D, trial.gradient - point.gradient)
        if not is_surely_lower(trial):
            self._radius = move / 2
            return False
        if length > move:
            self._radius *= 2 if is_straight else _SLOW_GROWTH
        else:
            self._radius = min(self._radius, _LONGEST_JUMP * max(length, trial.offset))
        self.point = trial
        return True

    def _corrected(self, D: Array, near: Point | None = None) -> Point:
        return newton_point(D, self._surface.at_same_nodes(D, (near or self.point).linearization))

    def _end(self, reason: str, converged: bool) -> None:
        self.stop_reason, self.converged = reason, converged
