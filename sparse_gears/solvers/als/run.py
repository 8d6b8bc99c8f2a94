"""One descent from one start: ALS opens and closes it, and acceleration carries it in between."""

from dataclasses import replace

import numpy as np

from ..misfit import EPSILON, Misfit
from ..monitor import Monitor, Step
from .core import CoreSolver
from .descent import Descent
from .factors import Factors
from .problem import Problem
from .settings import Settings
from .stopping import EXACT, SOLVED, stake
from .subspace import is_worth_refining, refined_in_span
from .sweeps import Sweeper

_SWEEP_WINDOW, _QUASI_NEWTON_WINDOW = 3, 8
_FIRST_REFINEMENT = 6  # sweeps
_FAST = 0.1  # a sweep that leaves less of the misfit than this needs no help


class Run:
    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        start: Factors,
        rng: np.random.Generator,
        number: int,
        history: list[Step],
    ) -> None:
        """`history` is that of `start`, if the run is resumed."""
        self.problem, self.settings, self.number = problem.with_own_count(), settings, number
        self.split = start.split
        self.history = history
        self.misfits = list(dict.fromkeys((step.skew_distance / problem.K.norm) ** 2 for step in history))
        """One for each step, but for those of a trial."""
        self.stop_reason = ""
        self.converged = False
        self.goal = 0
        """The length of history at which `advance` returns."""
        self.inspected_at = 0
        self.lowered_to: list[list[int]] = []
        self.last_step = len(history) + settings.max_iter
        self._sweeper = Sweeper(self.problem, settings.core_solver, settings.method != "gears", rng)
        self._descent: Descent | None = None
        self._pause = _FIRST_REFINEMENT
        self._next_refinement = len(history) + self._pause
        # One attribute for both, so that Ctrl-C cannot part a misfit from its factors.
        self._iterate = start, Misfit(self.misfit, 64 * EPSILON)

    @property
    def is_on_trial(self) -> bool:
        """Whether the misfit stands still only because a jump is being tried."""
        return self._descent is not None and self._descent.is_on_trial

    @property
    def is_cut_off(self) -> bool:
        return bool(self.stop_reason) and not self.converged

    @property
    def misfit(self) -> float:
        return self.misfits[-1] if self.misfits else np.inf

    def iterate(self) -> tuple[Factors, Misfit]:
        if (descent := self._descent) is None:
            return self._iterate
        return descent.best.factors, Misfit(descent.best.misfit, EPSILON)

    def advance(self, monitor: Monitor) -> None:
        while not self.stop_reason and len(self.history) < self.goal:
            passes = self.problem.passes
            if (descent := self._descent) is None:
                self._accelerate_or_sweep(monitor)
            elif descent.step():
                self._record(monitor, descent.best.misfit, 0, passes, "quasi-newton", _QUASI_NEWTON_WINDOW)
            else:
                self._settle()

    def close(self, monitor: Monitor) -> None:
        """End a converged quasi-Newton run on a sweep, so that it is a fixed point of ALS too."""
        if self.history[-1].kind == "quasi-newton" and self.converged and len(self.history) < self.last_step:
            self._sweep(monitor)

    def release(self) -> None:
        """Keep the iterate, and free what only further steps would need."""
        self._iterate, self._descent = self.iterate(), None
        self._sweeper.restart()

    def _accelerate_or_sweep(self, monitor: Monitor) -> None:
        needs_help = self.settings.accelerate and self._is_slow()
        if needs_help and self.problem.is_square:
            self._descent = Descent(self.problem, self._iterate[0])
        elif (
            needs_help and len(self.history) >= self._next_refinement and is_worth_refining(self._iterate[0])
        ):
            self._refine(monitor)
        else:
            self._sweep(monitor)

    def _refine(self, monitor: Monitor) -> None:
        """The step ends the momentum, so it must gain more than the last two sweeps did."""
        passes, refined = self.problem.passes, refined_in_span(self.problem, self._iterate[0])
        pays = refined is not None and self.misfit - refined[1].value > self.misfits[-3] - self.misfit
        self._pause = _FIRST_REFINEMENT if pays else 3 * self._pause
        self._next_refinement = len(self.history) + self._pause
        if refined and pays:
            self._iterate = refined
            self._sweeper.restart()
            self._record(monitor, refined[1].value, 0, passes, "quasi-newton", _SWEEP_WINDOW)

    def _sweep(self, monitor: Monitor) -> None:
        passes, accelerate = self.problem.passes, self.settings.accelerate
        sweep = self._sweeper.sweep(
            self._iterate[0], momentum=accelerate, exactly=accelerate and self._is_opening()
        )
        wasted = 0
        if not sweep.misfit.value < self.misfit and self._sweeper.streak:
            wasted = sweep.inner_iterations
            del sweep
            self._sweeper.restart()
            sweep = self._sweeper.sweep(self._iterate[0], momentum=accelerate)
        if not sweep.misfit.value < self.misfit:
            self._settle()
            return
        self._iterate = sweep.factors, sweep.misfit
        kind = "momentum" if self._sweeper.streak else "als"
        self._record(
            monitor, sweep.misfit.value, wasted + sweep.inner_iterations, passes, kind, _SWEEP_WINDOW
        )

    def _has_solver_stalled(self) -> bool:
        if isinstance(self.settings.core_solver.solver, str) or self._descent:
            return False
        sweep = replace(self._sweeper, solver=CoreSolver()).sweep(self._iterate[0], momentum=False)
        return self.misfit - sweep.misfit.value > max(
            100 * self.settings.rule.tol * stake(self.misfit), SOLVED
        )

    def _is_opening(self) -> bool:
        """An inexact first half-step would spoil a start that is exact."""
        return self.number == 0 and not self.history

    def _is_slow(self) -> bool:
        return bool(self.misfits) and self.misfits[-1] > _FAST * [1.0, *self.misfits[-2:-1]][-1]

    def _settle(self, reason: str = "no step lowers the distance beyond rounding error") -> None:
        if not self.stop_reason:
            self.converged = not self._has_solver_stalled()
            self.stop_reason = reason if self.converged else "the given solver stalled where LSMR would go on"

    def _record(
        self, monitor: Monitor, misfit: float, inner: int, passes: int, kind: str, window: int
    ) -> None:
        count = len(self.history) + 1
        step = monitor.step(count, misfit, inner, self.problem.passes - passes, kind, self.number)
        self.history.append(step)
        verdict = ""
        if not self.is_on_trial:
            self.misfits.append(misfit)
            verdict = self.settings.rule.verdict(self.misfits, window)
        if misfit <= EXACT:
            verdict = "S equals K to rounding error"
        elif verdict and self._descent and self._descent.jumps_before_ending():
            verdict = ""
        if verdict:
            self._settle(verdict)
        elif count >= self.last_step and not self.stop_reason:
            self.stop_reason = f"reached max_iter = {self.settings.max_iter}"
        monitor.report(step)
