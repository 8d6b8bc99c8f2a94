"""Quasi-Newton descent that tries jumps across the poles of the factorization."""

from .factors import Factors
from .poles import across_poles, has_poles
from .problem import Problem
from .quasi_newton import QuasiNewton
from .stopping import is_hopeless

_LEAST_INTERVAL = 48
_FIRST_REACH, _SHRINK = 0.15, 0.55
_LONGEST_TRIAL = 4  # intervals
_MOVED = 1 - 1e-3


class Descent:
    """A jump raises the misfit at first. It is on trial until it has won that back, and is undone if not.

    After a failure only poles that are nearer still are tried: the minimum may well lie beside one.
    """

    def __init__(self, problem: Problem, factors: Factors) -> None:
        self._problem = problem
        self.best = QuasiNewton(problem, factors)
        self._trial: QuasiNewton | None = None
        self._trial_misfits: list[float] = []
        self._reach = _FIRST_REACH if has_poles(factors) else 0.0
        self._interval = self._pause = self._countdown = max(_LEAST_INTERVAL, problem.K.size)
        self._misfit_at_last_look = float("inf")

    @property
    def is_on_trial(self) -> bool:
        return self._trial is not None

    def step(self) -> bool:
        """Whether there was a step to take."""
        self._countdown -= 1
        if self._trial is None and self._countdown <= 0:
            self._look_for_poles()
        if self._trial is None:
            return self.best.step()
        has_moved = self._trial.step()
        self._trial_misfits.append(self._trial.misfit)
        if self._trial.misfit < self.best.misfit:
            self.best, self._trial = self._trial, None
            self._pause, self._countdown = self._interval, max(self._countdown, self._interval // 2)
        elif not has_moved or (self._countdown <= 0 and self._has_failed()):
            self._trial, self._reach, self._countdown = None, _SHRINK * self._reach, self._pause
        return True

    def jumps_before_ending(self) -> bool:
        """Start a trial, unless there is no pole near or this point was looked at already."""
        if self.best.misfit < _MOVED * self._misfit_at_last_look:
            self._look_for_poles()
        return self.is_on_trial

    def _look_for_poles(self) -> None:
        K, self._misfit_at_last_look = self._problem.dense, self.best.misfit
        if self._reach and K is not None and (jumped := across_poles(K, self.best.factors, self._reach)):
            self._trial, self._trial_misfits = QuasiNewton(self._problem, jumped), []
            self._countdown = self._interval
        else:
            self._countdown = self._pause = self._pause * 4 // 3

    def _has_failed(self) -> bool:
        misfits = self._trial_misfits
        return len(misfits) > _LONGEST_TRIAL * self._interval or is_hopeless(
            misfits, self.best.misfit, optimism=1
        )
