"""The iteration for a large K at low rank: sweeps, and restarts from small problems where those are slow.

Sweeps find U as the power method finds eigenvectors of A = Σ KₖᴴKₖ. So they crawl where A's eigenvalues are
clustered at the rank, as on chains, circuits and meshes. A constant U then lies almost wholly in a few more
than 2r of A's leading eigenvectors, which `spectrum/` finds much sooner. The run restarts once, from the
best U among those (`grassmann.py`).

If U is not constant, sweeps also crawl within the span of U and V. Such a run restarts now and then from the
best factors in that span (`projection.py`).

Sweeps take up what lies outside these subspaces, and decide convergence.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..linalg.tall import combine, gram
from ..spectrum.subspace import LeadingSubspace, block_width, subspace_fits, typical_seconds
from .cost import sweep_seconds
from .factors import Factors, Iterate, constant_start
from .grassmann import best_span
from .projection import best_in_span, has_small_span
from .settings import Settings
from .stopping import SWEEP_WINDOW
from .sweeps import Sweeps
from .target import Target

_FORESIGHT = 4  # A rate is trusted for so many times the sweeps that showed it, since saddles pass.
_FIRST_PAUSE, _PAUSE_GROWTH = 6, 3  # sweeps before a restart in the span; they grow if it gains little


class LeadingVectors:
    """A's leading Ritz pairs. They are computed when a run first needs them, and then serve all runs."""

    def __init__(self, target: Target, count: int, spare_bytes: int, rng: np.random.Generator) -> None:
        self._target, self._count, self._spare_bytes, self._rng = target, count, spare_bytes, rng
        self.subspace: LeadingSubspace | None = None

    def are_worthwhile(self, sweeps: float) -> bool:
        """Whether they fit in memory, and should take less time than that many sweeps."""
        K, width = self._target.K, block_width(2 * self._count)
        if sweeps <= 0 or not subspace_fits(K, width, self._spare_bytes):
            return False
        seconds = sweeps * sweep_seconds(K, self._count, self._target.dtype)
        return self.subspace is not None or seconds > typical_seconds(K, width)

    def computed(self, tolerance: float) -> LeadingSubspace:
        """The first 2r values are within `tolerance` in all."""
        if self.subspace is None:
            rank = 2 * self._count
            subspace = LeadingSubspace(self._target.K, block_width(rank), self._rng, self._spare_bytes)
            subspace.converge(rank, tolerance, self._target.check)
            self._target.passes += subspace.passes
            self.subspace = subspace
        return self.subspace


class TallIteration:
    def __init__(
        self,
        target: Target,
        settings: Settings,
        start: Iterate,
        rng: np.random.Generator,
        leading: LeadingVectors,
        projects: bool,
    ) -> None:
        self._target, self._settings, self._rng, self._leading = target, settings, rng, leading
        self._sweeps = Sweeps(target, settings, start, rng)
        self._misfits: list[float] = []
        self._has_used_subspace = False
        self._pause = _FIRST_PAUSE
        self._next_restart = _FIRST_PAUSE if projects else math.inf

    @property
    def misfit(self) -> float:
        return self._sweeps.misfit

    def iterate(self) -> Iterate:
        return self._sweeps.iterate()

    def step(self) -> str | None:
        factors = self.iterate().factors
        if factors.has_constant_U:
            has_restarted = self._restart_in_subspace(factors)
        else:
            has_restarted = self._restart_in_span(factors)
        kind = "als" if has_restarted else self._sweeps.step()
        self._misfits.append(self.misfit)
        return kind

    def _restart_in_subspace(self, factors: Factors) -> bool:
        if self._has_used_subspace or not self._needs_subspace():
            return False
        self._has_used_subspace = True
        target, tolerance = self._target, self._settings.least_gain(self.misfit)
        subspace = self._leading.computed(tolerance)
        basis = subspace.vectors.conj()
        current = gram(basis, factors.U.block).conj()
        C = target.projected(basis, basis)
        X = best_span(subspace.values, C, len(factors.split), tolerance, target.check, current)
        U = combine([(basis, X.conj())])
        return self._sweeps.restart_from(constant_start(U, target.K.degree))

    def _restart_in_span(self, factors: Factors) -> bool:
        if len(self._misfits) < self._next_restart or not has_small_span(factors):
            return False
        if self._needs_subspace():
            self._leading.computed(self._settings.least_gain(self.misfit))
        subspace = self._leading.subspace
        more = [] if subspace is None else [subspace.vectors.conj()]
        start = best_in_span(self._target, self._settings, factors, more, self._rng)
        has_restarted = self._sweeps.restart_from(start)
        # A restart ends the momentum, so it has to gain more than the last two sweeps did.
        has_gained = self._misfits[-1] - self.misfit > self._misfits[-3] - self._misfits[-1]
        self._pause = _FIRST_PAUSE if has_gained else _PAUSE_GROWTH * self._pause
        self._next_restart = len(self._misfits) + self._pause
        return has_restarted

    def _needs_subspace(self) -> bool:
        left = sweeps_left(self._misfits, self._settings.least_gain(self.misfit))
        return self._leading.are_worthwhile(left - SWEEP_WINDOW.least - 1)  # Those follow a restart too.


def sweeps_left(misfits: Sequence[float], tolerance: float) -> float:
    """Until a sweep gains less than `tolerance`, at the rate at which the gains fell in the second half."""
    if len(misfits) < 3:  # It takes two gains to give a rate.
        return 0
    halfway = len(misfits) // 2
    earlier, latest = misfits[halfway - 1] - misfits[halfway], misfits[-2] - misfits[-1]
    most = _FORESIGHT * len(misfits)
    if latest <= tolerance:
        return 0
    if latest >= earlier or tolerance <= 0:
        return most
    rate = math.log(earlier / latest) / (len(misfits) - 1 - halfway)
    return min(math.log(latest / tolerance) / rate, most)
