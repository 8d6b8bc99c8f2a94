"""Quasi-Newton descent that tries jumps across the poles of the factorization, which `poles.py` explains.

Now and then it looks for poles within its *reach*. A jump raises the misfit at first, so it starts a *trial*:
a second descent, which takes all the steps until it has won that back and replaces the first, or has failed
and is dropped. After a failure only nearer poles are tried: the minimum may well lie beside one.
"""

import math

from .factors import Factor, Factors
from .poles import across_poles, has_poles
from .progress import Progress, shaped_like
from .quasi_newton import QuasiNewton
from .stopping import is_hopeless
from .target import Target

_LEAST_INTERVAL = 48  # steps between looks, or m if that is more: about what a jump takes to pay off
_PAUSE_GROWTH = 4 / 3  # after a look that found nothing; a look costs as much as some tens of steps
_FIRST_REACH = 0.15  # as `across_poles` measures it; descent is not yet slow at a pole that is farther
_REACH_SHRINK = 0.55  # after a failed trial, so that the same pole is not tried for ever
_LONGEST_TRIAL = 4  # intervals
_MOVED = 1 - 1e-3  # of the misfit at the last look; above it, another look would find the same


class Descent:
    def __init__(self, target: Target, factors: Factors) -> None:
        self._target = target
        self.best = QuasiNewton(target, factors)
        self._trial: QuasiNewton | None = None
        self._trial_misfits: list[float] = []
        self._reach = _FIRST_REACH if has_poles(factors) else 0.0
        self._interval = max(_LEAST_INTERVAL, target.K.size)
        self._pause = self._countdown = self._interval
        """The countdown runs to the next look, or to the time when a trial may be judged."""
        self._misfit_at_last_look = math.inf

    @property
    def is_on_trial(self) -> bool:
        return self._trial is not None

    @property
    def is_about_to_look(self) -> bool:
        return bool(self._reach) and self._trial is None and self._countdown <= 1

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
            self._trial, self._reach, self._countdown = None, _REACH_SHRINK * self._reach, self._pause
        return True

    def jumps_before_ending(self) -> bool:
        """Start a trial, unless there is no pole near or this point was looked at already."""
        if self.best.misfit < _MOVED * self._misfit_at_last_look:
            self._look_for_poles()
        return self.is_on_trial

    def progress(self) -> Progress:
        saved = {
            "best": self.best.progress(),
            "schedule": [self._reach, self._pause, self._countdown, self._misfit_at_last_look],
        }
        if self._trial is not None:
            factors = self._trial.factors
            trial = {"U": factors.U.block, "V": factors.V.block, "misfits": list(self._trial_misfits)}
            saved["trial"] = trial | self._trial.progress()
        return saved

    def resume(self, saved: Progress) -> None:
        self.best.resume(saved["best"])
        self._reach, self._pause, self._countdown, self._misfit_at_last_look = saved["schedule"]
        if trial := saved.get("trial"):
            best = self.best.factors
            U, V = (
                Factor(shaped_like(trial[name], like.block.shape, like.block.dtype), like.degrees)
                for name, like in (("U", best.U), ("V", best.V))
            )
            self._trial, self._trial_misfits = QuasiNewton(self._target, Factors(U, V)), trial["misfits"]
            self._trial.resume(trial)

    def _look_for_poles(self) -> None:
        K, self._misfit_at_last_look = self._target.dense, self.best.misfit
        if self._reach and K is not None and (jumped := across_poles(K, self.best.factors, self._reach)):
            self._trial, self._trial_misfits = QuasiNewton(self._target, jumped), []
            self._countdown = self._interval
        else:
            self._countdown = self._pause = int(_PAUSE_GROWTH * self._pause)

    def _has_failed(self) -> bool:
        misfits = self._trial_misfits
        is_too_long = len(misfits) > _LONGEST_TRIAL * self._interval
        return is_too_long or is_hopeless(misfits, self.best.misfit, optimism=1)
