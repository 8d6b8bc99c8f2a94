"""The best constant U within a subspace: a small problem, whose size is free of m.

With the best V, a constant orthonormal U captures 2 tr(ŪᴴAŪ) − Σ‖ŪᵀKₖŪ‖² of ‖K‖², where Ū = conj(U) and
A = Σ KₖᴴKₖ. Let X hold Ritz vectors of A with the values Θ, and let Ū = XY. Then that is

    f(Y) = 2 tr(YᴴΘY) − Σ‖YᵀCₖY‖²,    with Cₖ = XᵀKₖX and YᴴY = I.

The second term keeps U from holding both vectors of a singular pair. f depends only on the span of Y, and
its gradient there is 4(I − YYᴴ)H(Y)Y, where H(Y) = Θ − Σ CₖᴴȲYᵀCₖ.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..linalg.lbfgs import Memory
from ..linalg.stagnation import Window
from ..runtime.types import Array
from .stopping import is_hopeless

_MEMORY = 12  # pairs; they cost little beside Python's share of a step
_WINDOW = Window(least=20, most=100)
_AIM = 0.02  # of the tolerance, for the window's gain: f has long, flat, curved valleys
_PATIENCE = 50  # steps before a start may be given up
_MOST_STEPS = 4000  # triangular meshes at rank 40, the slowest inputs seen, take up to 3,000
_LONGEST_STEP = 0.5  # against columns of length 1
_SUFFICIENT_GAIN, _BACKTRACK, _TRIES = 1e-4, 0.3, 12  # Armijo's rule


class SmallProblem(NamedTuple):
    theta: Array
    """The diagonal of Θ."""
    C: Array
    """An array `(d + 1, n, n)`; zero coefficients may be left out."""

    def captured_and_gradient(self, Y: Array) -> tuple[float, Array]:
        coupling, weighted = Y.T @ self.C @ Y, self.theta[:, None] * Y
        HY = weighted + np.sum(self.C @ (Y @ coupling.conj()), axis=0).conj()  # Cᴴ = −conj(C)
        captured = 2 * np.vdot(Y, weighted).real - np.vdot(coupling, coupling).real
        return float(captured), 4 * (HY - Y @ (Y.conj().T @ HY))

    def greedy(self, count: int) -> Array:
        """Y built column by column. The best next column is the leading eigenvector of H(Y) outside Y.

        That is the maximum if the Cₖ commute with Θ, as for K = p(λ)K₀, and near it on most meshes.
        """
        H, outside = np.diag(self.theta).astype(self.C.dtype), np.eye(len(self.theta), dtype=self.C.dtype)
        columns = []
        for _ in range(count):
            directions = outside @ np.linalg.eigh(outside.conj().T @ H @ outside)[1]
            y, outside = directions[:, -1], directions[:, :-1]
            partners = self.C @ y
            H -= partners.conj().T @ partners
            columns.append(y)
        return np.stack(columns, axis=1)

    def solved(self, start: Array, tolerance: float, is_overdue: Callable[[], bool]) -> Array:
        """The better of the maxima from the greedy Y and from `start`, each to about `tolerance`.

        The greedy Y is often the answer, which L-BFGS would take a thousand steps to reach. But on meshes
        that are not bipartite it can be a lesser maximum, some 10⁻⁵ short.
        """
        aim = _AIM * tolerance
        first, to_beat = self._maximized(self.greedy(start.shape[1]), aim, -math.inf, is_overdue)
        second, captured = self._maximized(start, aim, to_beat + tolerance, is_overdue)
        return second if captured > to_beat else first

    def _maximized(
        self, Y: Array, least_gain: float, to_beat: float, is_overdue: Callable[[], bool]
    ) -> tuple[Array, float]:
        """L-BFGS from the span of Y, until its window gains too little or it will not pass `to_beat`."""
        Y, memory = np.linalg.qr(Y)[0], Memory(_MEMORY)
        captured, gradient = self.captured_and_gradient(Y)
        losses = [-captured]
        while _WINDOW.gain(losses) > least_gain and len(losses) < _MOST_STEPS and not is_overdue():
            if len(losses) > _PATIENCE and is_hopeless(losses, -to_beat):
                break
            direction = memory.direction(-gradient) if len(memory) else gradient / self.theta[0]
            direction -= Y @ (Y.conj().T @ direction)
            if (found := self._line_search(Y, captured, gradient, direction)) is None:
                break
            memory.remember(found[0] - Y, gradient - found[2])
            Y, captured, gradient = found
            losses.append(-captured)
        return Y, captured

    def _line_search(
        self, Y: Array, captured: float, gradient: Array, direction: Array
    ) -> tuple[Array, float, Array] | None:
        """A better Y with its f and gradient, or None if rounding hides any gain."""
        if not (slope := np.vdot(gradient, direction).real) > 0:
            return None
        length = min(1.0, _LONGEST_STEP / float(np.linalg.norm(direction)))
        for _ in range(_TRIES):
            trial = _nearest_orthonormal(Y + length * direction)
            value, trial_gradient = self.captured_and_gradient(trial)
            if value > captured + _SUFFICIENT_GAIN * length * slope:
                return trial, value, trial_gradient
            length *= _BACKTRACK
        return None


def _nearest_orthonormal(Y: Array) -> Array:
    """The polar factor. Unlike QR it does not turn the columns, so that L-BFGS's pairs stay comparable."""
    values, vectors = np.linalg.eigh(Y.conj().T @ Y)
    return Y @ ((vectors / np.sqrt(values)) @ vectors.conj().T)
