"""The iteration for a small K or a high rank, where K is held as a dense array.

Sweeps converge fast near an exact fit, and slowly elsewhere. After the first slow one, L-BFGS takes over: on
the span of U if that is constant (`grassmann.py`), and otherwise on both factors (`both_factors.py`). There
it can stall at a pole of the factorization, so now and then it tries to jump across (`poles.py`).
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from ..linalg.lbfgs import LBFGS
from ..linalg.products import times
from ..runtime.rounding import SOLVED
from ..runtime.types import Array
from .both_factors import BothFactors
from .cost import LBFGS_PAIRS
from .factors import Factors, Iterate
from .grassmann import LONGEST_MOVE, Grassmann
from .poles import across_poles
from .race import Race
from .settings import Settings
from .starts import spectral_starts
from .sweeps import Sweeps
from .target import Target

SHORTEST_ROUND = 24
"""Of a race: so many steps of L-BFGS show how fast a run converges."""

FAST_SWEEP = 0.1  # It leaves less than this share of the misfit.
_LEAST_SPAN_MISFIT = 1e-5  # On the span the misfit is 1 − f, so a smaller one has too few digits for `tol`.
_LONGEST_REFRESH = 60  # steps; making a preconditioner costs as much as several of them
_POLE_RADIUS = 0.15  # as `across_poles` measures it; descent is not yet slow at a pole that is farther
_GRADED = 0.02  # times the misfit of a random input
_GROWTH_STAGES = 8  # at most, since each is a whole race


class DenseIteration:
    def __init__(self, target: Target, settings: Settings, start: Iterate, rng: np.random.Generator) -> None:
        assert target.dense is not None
        self._target, self._K = target, target.dense
        self._stage: Sweeps | Descent = Sweeps(target, settings, start, rng)
        self._misfit_before_sweep = 1.0  # that of S = 0
        self._pole_radius = _POLE_RADIUS
        self._jump_steps = max(2 * SHORTEST_ROUND, target.K.size)
        """About what descent takes to win back the misfit that a jump adds."""
        self._next_jump = self._jump_steps

    @property
    def misfit(self) -> float:
        return self._stage.misfit

    def iterate(self) -> Iterate:
        return self._stage.iterate()

    def step(self) -> str | None:
        stage = self._stage
        if isinstance(stage, Sweeps):
            self._leave_slow_sweeps()
        elif isinstance(stage.f, Grassmann):
            if self.misfit < _LEAST_SPAN_MISFIT:
                self._stage = self._on_both_factors(self.iterate().factors)
        elif stage.steps >= self._next_jump:
            self._next_jump = stage.steps + max(self._jump_steps, stage.steps // 4)
            if self._jump():
                return "quasi-newton"
        return self._stage.step()

    def _leave_slow_sweeps(self) -> None:
        if self.misfit == math.inf:  # There has been no sweep yet.
            return
        factors = self.iterate().factors
        if self.misfit < FAST_SWEEP * self._misfit_before_sweep:
            self._misfit_before_sweep = self.misfit
        elif factors.has_constant_U and self.misfit > _LEAST_SPAN_MISFIT:
            self._stage = self._on_span(factors)
        else:
            self._stage = self._on_both_factors(factors)

    def _jump(self) -> bool:
        """Descend from the other side of any near poles, and stay there if that leads below the iterate."""
        jumped = across_poles(self._K, self.iterate().factors, self._pole_radius)
        if jumped is None:
            return False
        trial = self._on_both_factors(jumped)
        while trial.steps < 2 * self._jump_steps and trial.step():
            if trial.misfit < self.misfit:
                self._stage = trial
                self._next_jump = trial.steps + self._jump_steps // 2
                return True
        self._pole_radius /= 2  # The minimum may well lie beside a pole, which must not be tried for ever.
        return False

    def _on_span(self, factors: Factors) -> "Descent":
        stacked = self._K.reshape(-1, self._target.K.size)
        f = Grassmann(times(stacked.conj().T, stacked), self._K)
        return Descent(self._target, f, f.at(np.linalg.qr(factors.U.block.conj())[0]))

    def _on_both_factors(self, factors: Factors) -> "Descent":
        f = BothFactors(self._K, factors.split)
        return Descent(self._target, f, f.at(np.concatenate([factors.U.padded(), factors.V.padded()])))


class Objective(Protocol):
    """The misfit as a function for L-BFGS. Its points are those of `lbfgs.Evaluation`."""

    def moved(self, point: Any, move: Array) -> Any: ...

    def preconditioner(self, point: Any) -> Callable[[Array], Array]: ...

    def iterate(self, point: Any) -> Iterate: ...


class Descent:
    """L-BFGS on f, from one of its points. The preconditioner is renewed ever more seldom as that settles."""

    def __init__(self, target: Target, f: Objective, start: Any) -> None:
        self.f = f
        # L-BFGS must not refer back to this object, or a run that has lost would wait for the collector.
        self._model = model = _Model(target, f)
        self._lbfgs = LBFGS(start, model.moved, model.preconditioned, pairs=LBFGS_PAIRS, longest=LONGEST_MOVE)
        self.steps = self._next_refresh = 0

    @property
    def misfit(self) -> float:
        return self._lbfgs.point.value

    def iterate(self) -> Iterate:
        return self.f.iterate(self._lbfgs.point)

    def step(self) -> str | None:
        if self.steps == self._next_refresh:
            self._model.preconditioner = self.f.preconditioner(self._lbfgs.point)
            self._next_refresh += min(2 + self.steps // 3, _LONGEST_REFRESH)
        self.steps += 1
        return "quasi-newton" if self._lbfgs.step() else None


class _Model:
    """f with its passes counted, and its latest preconditioner."""

    preconditioner: Callable[[Array], Array]

    def __init__(self, target: Target, f: Objective) -> None:
        self._target, self._f = target, f

    def moved(self, point: Any, move: Array) -> Any:
        self._target.check()
        self._target.passes += 1
        return self._f.moved(point, move)

    def preconditioned(self, _: Any, gradient: Array) -> Array:
        return self.preconditioner(gradient)


def graded_starts(target: Target, race: Race, rng: np.random.Generator) -> list[Factors]:
    """Starts that are built a few columns at a time, so that light columns find their own split.

    There are none unless the leader of the race fits K far better than it would a random input. Only then
    can its columns differ much in weight.
    """
    count = len(race.leader.iterate().factors.split)
    random_misfit = (1 - 2 * count / target.K.size) ** 2  # roughly
    if count == 1 or not SOLVED < race.leader.misfit < _GRADED * random_misfit:
        return []
    degrees = race.settings.U_degrees(target.K.degree)
    stride = math.ceil(count / _GROWTH_STAGES)
    known = None
    for columns in range(stride, count, stride):
        stage = replace(race, runs=[], observer=None)
        stage.run(spectral_starts(target, columns, degrees, rng, known))
        known = stage.leader.iterate().factors
    return spectral_starts(target, count, degrees, rng, known)
