"""Where the runs begin, and how many are worth making.

The singular polynomials fall into components, by how the degree is shared among the kernel vectors, and each
has local minima of its own. They mostly lie within a percent of each other for a skew S, and within ten for a
general one. In the other structures they are up to 70% apart.
"""

import numpy as np

from ...core.options import Guess
from ...core.starts import StartLimits
from ...runtime.errors import InputError
from ...runtime.types import Array
from .scaled import ScaledProblem

# The length of the noise, over the distance. Most of it lies along the set and is soon undone, and the best
# minimum of a constrained model may be found only from afar.
_SHORTEST, _LONGEST = 0.3, 8

_SKEW = StartLimits(seconds=0.1, starts=16, unconfirmed_seconds=1.2, unconfirmed_starts=16, repeats=2)
# The best general minimum may draw only one start in ten. On small random inputs, 120 starts gain up to 1%.
_GENERAL = StartLimits(seconds=0.9, starts=24, unconfirmed_seconds=5.0, unconfirmed_starts=6, repeats=2)
# For the other structures, and while every start has failed, as most can with fixed coefficients.
_DIFFICULT = StartLimits(seconds=2.5, starts=160, unconfirmed_seconds=10.0, unconfirmed_starts=30, repeats=2)


def start_limits(scaled: ScaledProblem, has_answer: bool) -> StartLimits:
    if scaled.structure.is_skew:
        return _SKEW
    if scaled.W is not None:  # The kernel route follows, and is better at the difficult minima.
        return _GENERAL
    return _GENERAL if has_answer and not scaled.structure.mirror else _DIFFICULT


def callers_start(scaled: ScaledProblem, start: Guess | str) -> Array | None:
    """The D of an earlier result. An S of a lower rank lies where the set is least smooth, and is no help."""
    rank = scaled.size - scaled.structure.nullity
    if isinstance(start, str) or start.polynomial is None or start.rank < rank:
        return None
    if not np.can_cast(start.polynomial.dtype, scaled.X.dtype):
        raise InputError("the start is complex and the problem real; pass field='complex'")
    return scaled.structure.project(scaled.change_to(start.polynomial.toarray(np.inf)))


def random_start(scaled: ScaledProblem, number: int, best: Array | None, rng: np.random.Generator) -> Array:
    """Noise on the input, to find other components. Every third time on the `best` D, for its neighbours."""
    length = _SHORTEST * (_LONGEST / _SHORTEST) ** rng.random()
    noise = scaled.random_change(rng, length * scaled.typical_distance)
    return best + noise if best is not None and number % 3 == 2 else noise
