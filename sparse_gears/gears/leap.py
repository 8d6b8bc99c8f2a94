"""The leap: from slow sweeps straight to the best constant U in the leading subspace of A = Σ KₖᴴKₖ.

Sweeps find U as the power method finds eigenvectors of A, so they crawl where A's eigenvalues are clustered
at the rank, as on chains, circuits and meshes. U then lies almost wholly in a few more than 2r of A's leading
eigenvectors, which `spectrum/` finds much sooner, and `in_subspace.py` finds U among them. Sweeps take up
what lies outside, and decide convergence.
"""

import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..linalg.tall import combine, gram
from ..runtime.types import Array
from ..spectrum.subspace import LeadingSubspace, block_width, subspace_fits, typical_seconds
from .deadline import Deadline
from .effort import step_seconds
from .in_subspace import SmallProblem
from .target import Target

_LEAST_SWEEPS = 3  # two gains give a rate
_FORESIGHT = 4  # a rate is trusted for so many times the sweeps that showed it: saddles slow a run briefly
_SWEEPS_AFTER = 4  # that a leap still needs: its own, and a window to show convergence
_CLUSTERED = 0.5  # θₙ against θᵣ: above it the subspace's values count as one cluster
_CURVE_AHEAD = 4  # a curve's subspace serves ranks up to this multiple of the one that it is found for


@dataclass
class Findings:
    """What a checkpoint holds in the place of the subspace, which can be found again."""

    has_subspace: bool = False
    is_clustered: bool = False


@dataclass
class _Kept:
    """A subspace, and the highest rank that will be asked of it."""

    highest_rank: int = 0
    subspace: LeadingSubspace | None = None


_kept_for_curve: ContextVar[_Kept | None] = ContextVar("kept subspace", default=None)


@contextmanager
def sharing_subspace(highest_rank: int) -> Iterator[None]:
    """The solves within, which must all be of one K, hand their subspace on to each other."""
    token = _kept_for_curve.set(_Kept(highest_rank))
    try:
        yield
    finally:
        _kept_for_curve.reset(token)


def sweeps_left(misfits: Sequence[float], tolerance: float) -> float:
    """Until a sweep gains less than `tolerance`, at the rate at which gains fell in the second half."""
    if len(misfits) < _LEAST_SWEEPS:
        return 0
    halfway, most = len(misfits) // 2, _FORESIGHT * len(misfits)
    earlier, latest = misfits[halfway - 1] - misfits[halfway], misfits[-2] - misfits[-1]
    if latest <= tolerance:
        return 0
    if latest >= earlier or not tolerance:
        return most
    rate = math.log(earlier / latest) / (len(misfits) - 1 - halfway)
    return min(math.log(latest / tolerance) / rate, most)


class Leaper:
    """Holds the subspace for all runs of a solve, which may be on several threads."""

    def __init__(self, target: Target, rank: int, spare_bytes: int, rng: np.random.Generator) -> None:
        self._K, self._rank, self._spare_bytes, self._rng = target.K, rank, spare_bytes, rng
        self._kept, self._lock = _kept_for_curve.get() or _Kept(), threading.Lock()
        if self._kept.subspace and not self._fits(len(self._kept.subspace.values)):
            self._kept.subspace = None
        self._sweep_seconds = step_seconds(target.K, rank // 2, target.dtype, is_square=False)
        self.findings = Findings()

    def pays(self, misfits: Sequence[float], tolerance: float) -> bool:
        """Whether the sweeps that a run with these misfits has left would cost more than a leap."""
        left, width = sweeps_left(misfits, tolerance), block_width(self._rank)
        if left < _SWEEPS_AFTER or not self._fits(width):
            return False
        if self.findings.has_subspace or self._is_kept:
            return True
        return (left - _SWEEPS_AFTER) * self._sweep_seconds > self._subspace_seconds

    @cached_property
    def _subspace_seconds(self) -> float:
        return typical_seconds(self._K, block_width(self._rank))

    def leading(self, target: Target, tolerance: float, deadline: Deadline) -> tuple[Array, Array]:
        """A's leading Ritz vectors X and values θ. Those up to the rank are within `tolerance` in all."""
        with self._lock:
            subspace, width = self._converged(target, tolerance, deadline), block_width(self._rank)
            X, theta = np.ascontiguousarray(subspace.vectors[:, :width]), subspace.values[:width]
            self.findings.has_subspace = not deadline.was_met
            self.findings.is_clustered = bool(theta[-1] > _CLUSTERED * theta[self._rank // 2 - 1])
        return X, theta

    def best_constant(self, target: Target, U: Array, tolerance: float, deadline: Deadline) -> Array:
        """An orthonormal U whose misfit is within about `tolerance` of the least in the subspace."""
        X, theta = self.leading(target, tolerance, deadline)
        C = target.projections(X).astype(target.dtype)
        small = SmallProblem(theta, C[C.any(axis=(1, 2))])
        return combine([(X, small.solved(gram(X, U.conj()), tolerance, deadline.has_passed))]).conj()

    def _converged(self, target: Target, tolerance: float, deadline: Deadline) -> LeadingSubspace:
        kept, count = self._kept, self._rank
        if kept.subspace is not None and self._is_kept:
            subspace, earlier_passes = kept.subspace, kept.subspace.passes
        else:
            ahead = min(kept.highest_rank, _CURVE_AHEAD * count)
            if ahead > count and self._fits(block_width(ahead)):
                count, tolerance = ahead, tolerance * ahead / count
            start, kept.subspace = kept.subspace.vectors if kept.subspace else None, None
            subspace = LeadingSubspace(self._K, block_width(count), self._rng, self._spare_bytes, start)
            del start
            kept.subspace, earlier_passes = subspace, 0
        subspace.converge(count, tolerance, deadline.has_passed)
        target.passes += subspace.passes - earlier_passes
        return subspace

    @property
    def _is_kept(self) -> bool:
        subspace = self._kept.subspace
        return subspace is not None and len(subspace.values) >= block_width(self._rank)

    def _fits(self, width: int) -> bool:
        return subspace_fits(self._K, width, self._spare_bytes)
