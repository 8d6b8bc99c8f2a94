"""The problem within a small subspace, where steps are cheap.

With an orthonormal basis B, factors U = Bu and V = Bv, and C = BᴴK conj(B),

    ‖K − U∧V‖² = ‖K‖² − ‖C‖² + ‖C − u∧v‖².

The last term is a small dense problem of the same kind.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..linalg.tall import combine, gram
from ..polynomials.dense import DenseCoefficients
from ..runtime.types import Array
from .balance import balanced
from .basis import Basis, orthonormal_basis
from .dense import SHORTEST_ROUND, DenseIteration, graded_starts
from .factors import Factors, Iterate
from .race import LONGEST_CHASE, Race
from .settings import Settings
from .starts import random_start, spectral_starts
from .stopping import LBFGS_WINDOW, WindowRule, gain_scale
from .sweeps import Sweeps
from .target import Target

_WIDEST = 150  # columns of U and V; beyond it the small problem costs more than the sweeps that it saves
_MOST_STEPS = 150  # The subspace is not final, so neither need the minimum in it be.
# Of `gain_scale`. On small graphs with hubs, a higher split often crawls a little past a constant U.
# Following it there takes tens of times as long as the rest of the solve.
NOTABLE_GAIN = 1e-4
# With so many, a part of K stands out that would add a few percent to what S captures.
_PROBE_COLUMNS, _PROBE_SWEEPS = 2, 3


class Projection:
    """K on the span of the blocks' columns."""

    def __init__(self, target: Target, blocks: Sequence[Array]) -> None:
        self._B = B = _basis_of(blocks)
        projected = B.mixing.conj().T @ target.projected(B.tall, B.tall) @ B.mixing.conj()
        C = DenseCoefficients(list(projected), target.dtype)
        self.norm = C.norm
        """‖C‖/‖K‖."""
        self.target = Target(C, target.dtype, target.check).densified()

    def restricted(self, factors: Factors) -> Factors:
        """(u, v) for C/‖C‖, from factors of K/‖K‖ that lie in the span."""
        return factors.mapped(lambda block: self._B.project(block) / np.sqrt(self.norm))

    def race(self, settings: Settings, rng: np.random.Generator) -> Race:
        small = small_settings(settings)
        begin = partial(DenseIteration, self.target, small, rng=rng)
        return Race(small, begin, SHORTEST_ROUND, longest_chase=LONGEST_CHASE)

    def lifted(self, factors: Factors) -> Factors:
        """The inverse of `restricted`."""
        mixing = np.sqrt(self.norm) * self._B.mixing
        return balanced(factors).mapped(lambda block: combine([(self._B.tall, mixing @ block)]))


def small_settings(settings: Settings) -> Settings:
    """For a race on a projection. Its steps are cheap, and a sweep follows, so it solves well below `tol`."""
    return Settings(settings.method, WindowRule(settings.rule.tol / 100, LBFGS_WINDOW), _MOST_STEPS)


def _basis_of(blocks: Sequence[Array]) -> Basis:
    columns = np.hstack(blocks)
    return orthonormal_basis(columns, gram(columns, columns))


def has_small_span(factors: Factors) -> bool:
    return factors.U.layout.width + factors.V.layout.width <= _WIDEST


def best_in_span(
    target: Target, settings: Settings, factors: Factors, blocks: Sequence[Array], rng: np.random.Generator
) -> Factors:
    """Descend from the factors within their own span and that of `blocks`."""
    projection = Projection(target, [factors.U.block, factors.V.block, *blocks])
    race = projection.race(settings, rng)
    race.run([projection.restricted(factors)])
    return projection.lifted(race.leader.iterate().factors)


def better_split(
    target: Target, settings: Settings, best: Iterate, rng: np.random.Generator
) -> list[Factors]:
    """The winner of a race of the splits on a projection, if it is notably nearer than `best`."""
    count = len(best.factors.split)
    missed = _missed_part(target, settings, best.factors, rng)
    projection = Projection(
        target, [best.factors.U.block, best.factors.V.block, missed.U.block, missed.V.block]
    )
    if projection.target.K.size <= 2 * count:
        return []
    race = projection.race(settings, rng)
    known = balanced(projection.restricted(best.factors)).heaviest_first()
    missed = balanced(projection.restricted(missed)).heaviest_first()
    race.run([known])
    least_gain = NOTABLE_GAIN * gain_scale(best.misfit.value) / projection.norm**2
    known_misfit = race.leader.misfit

    # The missed columns may be better than the lightest known ones. A few sweeps show that.
    for new in range(1, min(count, _PROBE_COLUMNS) + 1):
        columns = missed.first_columns(new)
        start = columns if new == count else known.first_columns(count - new).joined(columns)
        sweeps = Sweeps(projection.target, race.settings, Iterate(start), rng)
        for _ in range(_PROBE_SWEEPS):
            sweeps.step()
        if sweeps.misfit < race.leader.misfit - least_gain:
            race.run([sweeps.iterate().factors])

    # A split is a limit of those above it, so the misfit falls with the degree of U until that is the right
    # one. It can skip a degree, if only every other power occurs in K.
    degrees = settings.U_degrees(target.K.degree)[::-1]
    misfits = []
    for start in spectral_starts(projection.target, count, degrees, rng):
        race.run([start])
        misfits.append(race.leader.misfit)
        if len(misfits) >= 3 and misfits[-3] - misfits[-1] < least_gain:
            break
    race.run(graded_starts(projection.target, race, rng))

    if race.leader.misfit > known_misfit - least_gain:
        return []
    return [projection.lifted(race.leader.iterate().factors)]


def _missed_part(target: Target, settings: Settings, factors: Factors, rng: np.random.Generator) -> Factors:
    """A few columns in the paper's split that roughly fit K outside the factors' span.

    A part of K that needs a higher split shows only a share of its strength to a constant U. So it can lie
    outside that span altogether, and need not be among the leading singular vectors there either.
    """
    Q = _basis_of([factors.U.block, factors.V.block])

    def outside(block: Array) -> Array:
        return block - combine([(Q.tall, Q.mixing @ Q.project(block))])

    plain = Settings(settings.method, settings.rule, _PROBE_SWEEPS, accelerate=False)
    probe = random_start(target, (target.K.degree // 2,) * _PROBE_COLUMNS, rng)
    for _ in range(_PROBE_SWEEPS):
        sweeps = Sweeps(target, plain, Iterate(probe.mapped(outside)), rng)
        sweeps.step()
        probe = sweeps.iterate().factors
    return probe
