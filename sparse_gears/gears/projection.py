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
from .basis import orthonormal_basis
from .dense import SHORTEST_ROUND, DenseIteration, graded_starts
from .factors import Factors, Iterate
from .race import LONGEST_CHASE, Race
from .settings import Settings
from .starts import spectral_starts
from .stopping import LBFGS_WINDOW, WindowRule, gain_scale
from .target import Target

_WIDEST = 150  # columns of U and V; beyond it the small problem costs more than the sweeps that it saves
_MOST_STEPS = 400  # The subspace is not final, so neither need the minimum in it be.
_NOTABLE_GAIN = (
    3e-6  # of `gain_scale`; a better split costs tens of sweeps, which a smaller gain is not worth
)
_POWER_STEPS = 2  # A part of K that is as strong as those in S stands out after these.


class Projection:
    """K on the span of some factors and of further blocks."""

    def __init__(self, target: Target, factors: Factors, blocks: Sequence[Array]) -> None:
        columns = np.hstack([factors.U.block, factors.V.block, *blocks])
        self._B = orthonormal_basis(columns, gram(columns, columns))
        del columns
        mixing = self._B.mixing
        C = DenseCoefficients(
            list(mixing.conj().T @ target.projected(self._B.tall) @ mixing.conj()), target.dtype
        )
        self.norm = C.norm
        """‖C‖/‖K‖."""
        self.target = Target(C, target.dtype, target.check).densified()
        self.start = factors.mapped(lambda block: self._B.project(block) / np.sqrt(self.norm))
        """The factors, for C/‖C‖."""

    def race(self, settings: Settings, rng: np.random.Generator) -> Race:
        small = Settings(settings.method, WindowRule(settings.rule.tol / 100, LBFGS_WINDOW), _MOST_STEPS)
        begin = partial(DenseIteration, self.target, small, rng=rng)
        return Race(small, begin, SHORTEST_ROUND, longest_chase=LONGEST_CHASE)

    def lifted(self, factors: Factors) -> Factors:
        mixing = np.sqrt(self.norm) * self._B.mixing
        return balanced(factors).mapped(lambda block: combine([(self._B.tall, mixing @ block)]))


def has_small_span(factors: Factors) -> bool:
    return factors.U.layout.width + factors.V.layout.width <= _WIDEST


def best_in_span(
    target: Target, settings: Settings, factors: Factors, blocks: Sequence[Array], rng: np.random.Generator
) -> Factors:
    """Descend from the factors within their own span and that of `blocks`."""
    projection = Projection(target, factors, blocks)
    race = projection.race(settings, rng)
    race.run([projection.start])
    return projection.lifted(race.leader.iterate().factors)


def better_split(
    target: Target, settings: Settings, best: Iterate, rng: np.random.Generator
) -> list[Factors]:
    """The winner of a race of the splits on a projection, if it is notably nearer than `best`."""
    projection = Projection(target, best.factors, _missed_directions(target, best.factors, rng))
    count = len(best.factors.split)
    if projection.target.K.size <= 2 * count:
        return []
    race = projection.race(settings, rng)
    race.run([projection.start])

    # A split is a limit of those above it, so the misfit falls with the degree of U until that is the right
    # one. It can skip a degree, if only every other power occurs in K.
    degrees = settings.U_degrees(target.K.degree)[::-1]
    leaders = []
    for start in spectral_starts(projection.target, count, degrees, rng):
        race.run([start])
        leaders.append(race.leader)
        if len(leaders) >= 3 and leaders[-3] is race.leader:
            break
    race.run(graded_starts(projection.target, race, rng))

    winner = race.leader.iterate()
    misfit = 1 - projection.norm**2 * (1 - winner.misfit.value)
    if best.misfit.value - misfit < _NOTABLE_GAIN * gain_scale(best.misfit.value):
        return []
    return [projection.lifted(winner.factors)]


def _missed_directions(target: Target, factors: Factors, rng: np.random.Generator) -> list[Array]:
    """Roughly the r leading left singular vectors of [K₀ … K_d] outside the factors' span, and their images.

    A constant U may spend several columns on a part of K that one column of higher degree fits. These are
    the directions that the freed columns would take.
    """
    columns = np.hstack([factors.U.block, factors.V.block])
    Q = orthonormal_basis(columns, gram(columns, columns))
    count, grades = len(factors.split), target.K.degree + 1
    spans = [slice(power * count, (power + 1) * count) for power in range(grades)]

    def outside(block: Array) -> Array:
        block -= combine([(Q.tall, Q.mixing @ Q.project(block))])
        return block

    X = target.random(rng, target.K.size, count)
    for _ in range(_POWER_STEPS):
        images = target.multiply(outside(X).conj())
        X = target.multiply(images.conj(), spans).reshape(-1, grades, count).sum(axis=1)
    return [outside(X), target.multiply(X.conj())]
