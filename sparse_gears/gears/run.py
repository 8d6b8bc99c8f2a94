"""One descent from one start. Each step lowers the misfit, or leaves it as it is while a jump is on trial.

A run passes through up to four phases:

    GLIDING       A step is one of L-BFGS on the span of U (`glide.py`). A large dense pencil begins here.
    SWEEPING      A step is a sweep. Other runs begin here, and leave when sweeps are slow, if K is
                  held as a dense array (`Target.is_square`).
    DESCENDING    A step is one of L-BFGS on both factors (`descent.py`, which also explains jumps).
    RESTING       The race has taken it out. It keeps its iterate and its history.

Tall factors never descend. When their sweeps are slow, one step may instead be a *leap* (`leap.py`) if U is
constant, or a *refinement* in the factors' span (`span.py`) if it is not. A run *stops*,
and has a `stop_reason`, once it has converged or reached `max_iter`.
"""

import math
from dataclasses import replace
from enum import Enum

import numpy as np

from ..core.misfit import Misfit
from ..core.monitor import Monitor
from ..core.step import Step
from ..runtime.rounding import EPSILON, FACTORS_FLOOR, SOLVED
from .core import CoreSolver, InnerWork
from .deadline import Deadline
from .descent import Descent
from .effort import half_step_seconds, step_seconds
from .factors import Factors, factors_from
from .glide import Glide
from .leap import Leaper
from .progress import Progress
from .settings import Settings
from .span import is_worth_refining, refined_in_span
from .stopping import DESCENT_WINDOW, SWEEP_WINDOW, stake
from .sweeps import Sweep, Sweeper
from .target import Target

_FAST = 0.1  # a sweep that leaves less of the misfit than this needs no help
_MISFIT_OF_ZERO = 1.0  # that of S = 0, against which the first sweep is judged
_REFINEMENT_PAUSE, _PAUSE_GROWTH = 6, 3  # sweeps before one, which grow after one that did not pay
_STALLED = 100  # times what `tol` allows: if LSMR gains more, the user's solver has stalled, not converged
_HISTORY_ERROR = 64 * EPSILON  # of a misfit that is recovered from a distance in the history


class Phase(Enum):
    GLIDING = "gliding"
    SWEEPING = "sweeping"
    DESCENDING = "descending"
    RESTING = "resting"


class Run:
    def __init__(
        self,
        target: Target,
        settings: Settings,
        leaper: Leaper | None,
        start: Factors,
        rng: np.random.Generator,
        number: int,
        history: list[Step],
    ) -> None:
        """`history` is that of `start`, if the run is resumed."""
        self.target, self.settings, self.number = target.with_own_count(), settings, number
        self.split, self.history = start.split, history
        # The steps of a trial repeat the distance before them, so dropping repeats drops those steps.
        self.misfits = list(dict.fromkeys((step.skew_distance / target.K.norm) ** 2 for step in history))
        """One for each step, but for those of a trial."""
        self.phase = Phase.GLIDING if settings.glides and target.is_square else Phase.SWEEPING
        self.stop_reason, self.converged = "", False
        self.goal = 0
        """The length of history at which `advance` returns."""
        self._last_step = len(history) + settings.max_iter
        # One attribute for both, so that Ctrl-C cannot part a misfit from its factors.
        self._iterate = start, Misfit(self.misfit, _HISTORY_ERROR)
        self._sweeper = Sweeper(self.target, settings.core_solver, settings.method != "gears", rng)
        self._descent: Descent | None = None
        self._glide: Glide | None = None
        """Each holds the iterate during its phase."""
        self._leaper, self.has_leapt = leaper, False
        shape = target.K, len(self.split), target.dtype
        self._half_step_seconds, self._step_seconds = half_step_seconds(*shape), step_seconds(*shape, True)
        self._pause = _REFINEMENT_PAUSE
        self._next_refinement = len(history) + self._pause

    @property
    def misfit(self) -> float:
        return self.misfits[-1] if self.misfits else math.inf

    @property
    def is_on_trial(self) -> bool:
        """Whether the misfit stands still only because a jump is being tried."""
        return self._descent is not None and self._descent.is_on_trial

    @property
    def is_cut_off(self) -> bool:
        return bool(self.stop_reason) and not self.converged

    @property
    def least_gain(self) -> float:
        """The gain in misfit that `tol` counts as none."""
        return self.settings.rule.tol * stake(self.misfit)

    def iterate(self) -> tuple[Factors, Misfit]:
        if self._glide is not None:
            return self._glide.iterate()
        if (descent := self._descent) is None:
            return self._iterate
        return descent.best.factors, Misfit(descent.best.misfit, EPSILON)

    def advance(self, monitor: Monitor) -> None:
        """Step until the run stops or reaches its goal."""
        while not self.stop_reason and len(self.history) < self.goal:
            if self.history or self.number:  # there is an answer to fall back on
                monitor.require(self._next_seconds)
            if self._descent is not None:
                self._descend(self._descent, monitor)
            elif self.phase is Phase.GLIDING:
                self._glide_on(monitor)
            else:
                deadline = Deadline(monitor, self._half_step_seconds)
                self._sweep_or_better(monitor, deadline)
                deadline.release()

    @property
    def _next_seconds(self) -> float:
        """Modelled: the longest that the next step may go on without a look at the clock."""
        if self._glide is None and (self._descent is None or self._descent.is_about_to_look):
            return self._half_step_seconds
        return self._step_seconds

    def rest(self) -> None:
        """Keep the iterate, and free what only further steps would need."""
        self._iterate, self._descent, self._glide, self.phase = self.iterate(), None, None, Phase.RESTING
        self._sweeper.end_streak()

    # The steps.

    def _sweep_or_better(self, monitor: Monitor, deadline: Deadline) -> None:
        if not (self.settings.accelerate and self._is_slow()):
            self._sweep(monitor, deadline)
        elif self.target.is_square:
            self._descent, self.phase = Descent(self.target, self._iterate[0]), Phase.DESCENDING
        elif not (any(self.split) or self.has_leapt) and (leaper := self._paying_leaper()):
            self._leap(leaper, monitor, deadline)
        elif len(self.history) >= self._next_refinement and is_worth_refining(self._iterate[0]):
            self._refine(monitor, deadline)
        else:
            self._sweep(monitor, deadline)

    def _is_slow(self) -> bool:
        if not self.misfits:
            return False
        before = self.misfits[-2] if len(self.misfits) > 1 else _MISFIT_OF_ZERO
        return self.misfit > _FAST * before

    def _paying_leaper(self) -> Leaper | None:
        return self._leaper if self._leaper and self._leaper.pays(self.misfits, self.least_gain) else None

    def _sweep(self, monitor: Monitor, deadline: Deadline) -> None:
        passes, momentum = self.target.passes, self.settings.accelerate
        sweep = self._sweeper.sweep(self._iterate[0], momentum, deadline)
        if not sweep.misfit.value < self.misfit and self._sweeper.streak and not deadline.was_met:
            # Momentum overshot. Only a plain sweep that fails shows convergence.
            wasted = sweep.inner
            del sweep  # before the next takes as much memory
            self._sweeper.end_streak()
            sweep = self._sweeper.sweep(self._iterate[0], momentum, deadline)
            sweep = sweep._replace(inner=wasted + sweep.inner)
        if not self._accept(monitor, sweep, "momentum" if self._sweeper.streak else "als", passes, deadline):
            self._stop_converged()

    def _leap(self, leaper: Leaper, monitor: Monitor, deadline: Deadline) -> None:
        """The step is a sweep from the new U. If that is no better, the run goes on as it was."""
        passes, degree = self.target.passes, self.target.K.degree
        self._sweeper.end_streak()
        U = leaper.best_constant(self.target, self._iterate[0].U.block, self.least_gain, deadline)
        self.has_leapt = not deadline.was_met
        sweep = self._sweeper.sweep(factors_from(U[None], None, self.split, degree), False, deadline)
        self._accept(monitor, sweep, "als", passes, deadline)

    def _refine(self, monitor: Monitor, deadline: Deadline) -> None:
        """The step ends the momentum, so it must gain more than the last two sweeps did."""
        passes, leaper = self.target.passes, self._paying_leaper()
        # The leading vectors of A = Σ KₖᴴKₖ widen the span. The factors lie near their conjugates.
        more = leaper.leading(self.target, self.least_gain, deadline)[0].conj() if leaper else None
        refined = refined_in_span(self.target, self._iterate[0], more, deadline)
        pays = refined is not None and self.misfit - refined.misfit.value > self.misfits[-3] - self.misfit
        self._pause = _REFINEMENT_PAUSE if pays else _PAUSE_GROWTH * self._pause
        self._next_refinement = len(self.history) + self._pause
        if refined and (pays or deadline.was_met):
            self._sweeper.end_streak()
            self._accept(monitor, refined, "quasi-newton", passes, deadline)

    def _glide_on(self, monitor: Monitor) -> None:
        passes = self.target.passes
        self._glide = glide = self._glide or Glide(self.target, self._iterate[0].U.block)
        if has_moved := glide.step():
            misfit = glide.misfit
        else:
            self._iterate, self._glide, self.phase = glide.iterate(), None, Phase.SWEEPING
            misfit = self._iterate[1].value
        if misfit < self.misfit:
            self.misfits.append(misfit)
            verdict = self.settings.rule.verdict(self.misfits, DESCENT_WINDOW) if has_moved else ""
            self._record(monitor, "quasi-newton", InnerWork(), passes, verdict)

    def _descend(self, descent: Descent, monitor: Monitor) -> None:
        passes = self.target.passes
        if not descent.step():
            self._stop_converged()
            return
        verdict = ""
        if not descent.is_on_trial:
            self.misfits.append(descent.best.misfit)
            verdict = self.settings.rule.verdict(self.misfits, DESCENT_WINDOW)
        if verdict and self.misfit > FACTORS_FLOOR and descent.jumps_before_ending():
            verdict = ""
        self._record(monitor, "quasi-newton", InnerWork(), passes, verdict)

    # Their bookkeeping.

    def _accept(self, monitor: Monitor, result: Sweep, kind: str, passes: int, deadline: Deadline) -> bool:
        """Move to the result if it is better, and say whether that made a step.

        One that the deadline cut short is always recorded, so that the monitor can end the solve.
        """
        if result.misfit.value < self.misfit:
            self._iterate = result.factors, result.misfit
            self.misfits.append(result.misfit.value)
        elif not deadline.was_met:
            return False
        verdict = "" if deadline.was_met else self.settings.rule.verdict(self.misfits, SWEEP_WINDOW)
        self._record(monitor, kind, result.inner, passes, verdict)
        return True

    def _record(
        self, monitor: Monitor, kind: str, inner: InnerWork, earlier_passes: int, verdict: str
    ) -> None:
        """Add the step to the history, and stop the run if it is time. Only then do observers see it."""
        count, misfit = len(self.history) + 1, self.misfit
        passes = self.target.passes - earlier_passes
        step = monitor.step(count, misfit, inner.iterations, passes, kind, self.number)
        if inner.residuals:
            step = step._replace(inner_residuals=inner.residuals)
        self.history.append(step)
        if misfit <= FACTORS_FLOOR:
            self._stop_converged("S equals K to rounding error")
        elif verdict:
            self._stop_converged(verdict)
        elif count >= self._last_step:
            self.stop_reason = f"reached max_iter = {self.settings.max_iter}"
        monitor.report(step)

    def _stop_converged(self, reason: str = "no step lowers the distance beyond rounding error") -> None:
        self.converged = not self._has_solver_stalled()
        self.stop_reason = reason if self.converged else "the given solver stalled where LSMR would go on"

    def _has_solver_stalled(self) -> bool:
        """A user's solver or preconditioner that gives nothing useful would look like convergence."""
        given = self.settings.core_solver
        if not (callable(given.solver) or callable(given.precondition)) or self._descent:
            return False
        sweep = replace(self._sweeper, solver=CoreSolver()).sweep(self._iterate[0], False, Deadline())
        return self.misfit - sweep.misfit.value > max(_STALLED * self.least_gain, SOLVED)

    # For checkpoints.

    def progress(self) -> Progress:
        return {
            "phase": self.phase.value,
            "stop": [self.stop_reason, self.converged, self.goal],
            "misfits": np.array(self.misfits),
            "error": self._iterate[1].error,
            "has_leapt": self.has_leapt,
            "refinement": [self._pause, self._next_refinement],
            "sweeper": self._sweeper.progress(),
            "descent": self._descent and self._descent.progress(),
            "glide": self._glide and self._glide.progress(),
        }

    def resume(self, saved: Progress) -> None:
        factors, self.phase, self.misfits = self._iterate[0], Phase(saved["phase"]), saved["misfits"].tolist()
        self._iterate = factors, Misfit(self.misfit, saved["error"])
        self.stop_reason, self.converged, self.goal = saved["stop"]
        self.has_leapt = saved["has_leapt"]
        self._pause, self._next_refinement = saved["refinement"]
        self._sweeper.resume(saved["sweeper"], factors.U)
        if saved["descent"]:
            self._descent = Descent(self.target, factors)
            self._descent.resume(saved["descent"])
        if saved.get("glide"):
            self._glide = Glide(self.target, factors.U.block)
            self._glide.resume(saved["glide"])
