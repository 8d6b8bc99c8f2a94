"""Is P singular, to the rounding of its entries?

It is not if its first or last coefficient has a dominant diagonal, as the I in A − λI does. It is if its
pattern has no perfect matching. Otherwise it is regular if each diagonal block of its block triangular form
is nonsingular at some point, so a sound model costs one factorization. A block counts as singular if it is so
at every point tried, in both the given and the fitted units.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..linalg.cost import streaming_seconds
from ..runtime.rounding import SOLVE_ROUNDING
from ..runtime.types import Array, Matrix
from .effort import Effort, Factorizer, UndecidedError
from .refinement import has_steady_determinant, trial
from .terms import BlockForm, Terms, block_form
from .units import Point, fitted_units, given_units, real_points


class Verdict(NamedTuple):
    singular: bool | None
    """None if undecided."""
    reason: str


_REGULAR = Verdict(False, "det P(λ) is not zero, and rounding errors in the entries cannot make it so")


def verdict(
    matrices: Sequence[Matrix],
    rng: np.random.Generator,
    memory_limit: int,
    may_spend: Callable[[float], bool],
) -> Verdict:
    """For P₀, …, P_d, all CSR or all dense, which are not modified.

    `may_spend` is asked once before each piece of work, with its modelled seconds, and ends it with False.
    """
    effort = Effort(memory_limit, may_spend)
    try:
        if found := by_dominance(matrices, effort):
            return found
        form = block_form(matrices, effort)
        return by_pattern(form) or by_values(faulty_places(form, rng, effort))
    except (UndecidedError, MemoryError) as reason:
        return Verdict(None, str(reason) or "out of memory")


def by_dominance(matrices: Sequence[Matrix], effort: Effort) -> Verdict | None:
    for end in matrices[-1], matrices[0]:
        if (diagonal := abs(end.diagonal())).all():
            effort.spend(streaming_seconds(end.size, end.dtype), "summing the rows")
            effort.require(2 * end.size * end.dtype.itemsize, "summing the rows")
            if np.all(abs(end).sum(axis=1) < (2 - SOLVE_ROUNDING) * diagonal):
                return _REGULAR
    return None


def by_pattern(form: BlockForm) -> Verdict | None:
    if count := np.count_nonzero(form.is_unmatched):
        return Verdict(
            True, f"whatever its nonzero entries, no equation is left for {count:,} of its variables"
        )
    return None


def by_values(is_faulty: Array) -> Verdict:
    if is_faulty.any():
        return Verdict(True, "P(λ) is singular to rounding error at every point tried")
    return _REGULAR


def faulty_places(form: BlockForm, rng: np.random.Generator, effort: Effort) -> Array:
    """For each row and column, whether its diagonal block is singular."""
    is_unmatched = np.bincount(form.blocks, form.is_unmatched)[form.blocks] > 0
    is_open, terms = ~is_unmatched, form.diagonal_blocks()
    if not is_open.any():
        return is_unmatched
    open_terms, factorize = terms.among(is_open), Factorizer(effort)
    for point, by_determinant in _attempts(terms, rng, effort):
        blocks = form.blocks[is_open]
        point = point._replace(units=point.units._replace(columns=point.units.columns[is_open]))
        if by_determinant:
            is_regular = has_steady_determinant(open_terms, blocks, point, rng, effort)
        else:
            is_regular = trial(open_terms, blocks, point, factorize, rng, effort).is_regular
        if is_regular.any():
            is_open[is_open] = ~is_regular[blocks]
            if not is_open.any():
                break
            open_terms, factorize = terms.among(is_open), Factorizer(effort)
    return is_open | is_unmatched


def _attempts(terms: Terms, rng: np.random.Generator, effort: Effort) -> Iterator[tuple[Point, bool]]:
    """Points, and whether to go by the determinant there. Units are fitted only if the first fails."""
    first, *given = real_points(given_units(terms), rng)
    yield first, False
    fitted = list(real_points(fitted_units(terms, effort), rng))
    yield from ((point, False) for point in fitted + given)
    yield fitted[0], True
