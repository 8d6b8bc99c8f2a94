"""Where Newton's runs begin, and how many are worth making."""

from typing import NamedTuple

import numpy as np

from ...core.starts import StartLimits
from ...runtime.types import Array
from .effort import DEAR_RUN, run_seconds
from .scaled import ScaledProblem


class _StartKind(NamedTuple):
    """Noise, of a length between these multiples of the best ‖D‖, on the input or on the best answer."""

    shortest: float
    longest: float
    is_from_best: bool = False


# In turn. The input itself, at other nodes each time, is the best start on random problems. On structured
# ones each kind finds minima that the others miss.
_START_KINDS = (
    _StartKind(0, 0),
    _StartKind(0.25, 1),
    _StartKind(0.7, 2, True),
    _StartKind(0.7, 2),
    _StartKind(1, 8),
)
# With a mirror other than skew, the input itself leads to the same few minima, and seldom to the best.
_MIRRORED_KINDS = (*3 * [_StartKind(0.5, 1.5)], _StartKind(0.7, 2, True))


# A general S has the most minima, of which the best may draw only one start in ten. On random quadratics of
# 2 to 10 rows, 120 starts gain up to 1% on these. A real path cannot go around what divides two minima.
_GENERAL = StartLimits(seconds=0.9, starts=24, unconfirmed_seconds=5.0, unconfirmed_starts=6, repeats=2)
# In the other structures each start takes several times as long, and they end up to 70% apart.
_MIRRORED = StartLimits(seconds=4.0, starts=160, unconfirmed_seconds=10.0, unconfirmed_starts=30, repeats=2)
_REAL_SKEW = StartLimits(seconds=0.15, starts=16, unconfirmed_seconds=1.2, unconfirmed_starts=16, repeats=2)
# A confirmed complex skew minimum is nearly always the best; 0.05 s gained on none of 600 random inputs.
_COMPLEX_SKEW = StartLimits(
    seconds=0.04, starts=12, unconfirmed_seconds=1.2, unconfirmed_starts=12, repeats=1
)

_STARTS_FOR_ANY = 120  # while none has given an answer, as fixed coefficients can make most of them fail
# Once so many dear runs have ended within this share of the least misfit, more would gain some 0.1%.
_ALIKE_RUNS, _ALIKE = 3, 0.025


def effort_after(scaled: ScaledProblem, ends: list[float] | None) -> StartLimits:
    """`ends` are the misfits of the runs so far, or None if none of them gave an answer."""
    structure, skew = scaled.structure, _REAL_SKEW if scaled.is_real else _COMPLEX_SKEW
    effort = skew if structure.is_skew else _MIRRORED if structure.mirror else _GENERAL
    if ends is None:
        starts = _STARTS_FOR_ANY if effort is _GENERAL else effort.starts
        return effort._replace(starts=starts, unconfirmed_starts=starts)
    if structure.mirror:
        return effort
    is_dear = run_seconds(scaled.size, scaled.degree, structure, scaled.X.dtype) >= DEAR_RUN
    are_alike = sum(end <= (1 + _ALIKE) * min(ends) for end in ends) >= _ALIKE_RUNS
    return effort._replace(repeats=0) if is_dear and are_alike else effort


def start_number(
    number: int, scaled: ScaledProblem, best: Array | None, reach: float, rng: np.random.Generator
) -> Array:
    """The D of that start, counted from 1. `reach` is the length of the `best` D, or a guess at it."""
    kinds = _MIRRORED_KINDS if scaled.structure.mirror and not scaled.structure.is_skew else _START_KINDS
    kind = kinds[(number - 1) % len(kinds)]
    length = kind.shortest * (kind.longest / kind.shortest) ** rng.random() if kind.shortest else 0.0
    noise = scaled.random_change(rng, length * reach)
    return best + noise if best is not None and kind.is_from_best else noise
