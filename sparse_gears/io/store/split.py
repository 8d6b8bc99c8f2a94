"""The skew part of a range of positions in a matrix, from its entries and those of its transpose."""

from typing import NamedTuple

import numpy as np

from ...linalg.jit import jit, jit_helper
from ...linalg.tall import frobenius_norm
from ...runtime.types import Array
from .sort import Triplets

_PAST_THE_END = 1 << 62  # above every position


class SplitRange(NamedTuple):
    """The nonzero entries of P and of K in one range of positions, in row order."""

    given: Triplets
    skew: Triplets
    skew_norm: float
    symmetric_norm: float


def split(entries: Triplets, transposed: Triplets) -> SplitRange:
    """Both are in row order. Duplicates are summed."""
    count, dtype = len(entries.rows) + len(transposed.rows), entries.values.dtype
    given, skew = Triplets.empty(len(entries.rows) + 1, dtype), Triplets.empty(count, dtype)
    symmetric = np.empty(count, dtype)
    given_count, skew_count, symmetric_count = _merge(entries, transposed, given, skew, symmetric)
    norms = frobenius_norm(skew.values[:skew_count]), frobenius_norm(symmetric[:symmetric_count])
    return SplitRange(given.part(0, given_count), skew.part(0, skew_count), *norms)


def summed(entries: Triplets, transposed: Triplets) -> tuple[Triplets, Triplets]:
    """Each without its duplicates and zeros. This is all that a rectangular matrix needs."""
    nothing = entries.part(0, 0)
    return split(entries, nothing).given, split(transposed, nothing).given


@jit_helper
def _position(rows: Array, columns: Array, at: int) -> int:
    """The row and column of an entry as one number, in row order."""
    return int(rows[at]) << 31 | int(columns[at]) if at < len(rows) else _PAST_THE_END


@jit
def _merge(
    entries: Triplets, transposed: Triplets, given: Triplets, skew: Triplets, symmetric: Array
) -> tuple[int, int, int]:
    """Fill in the nonzero entries of P, K and P − K, and count them."""
    rows, columns, values = entries
    mirror_rows, mirror_columns, mirror_values = transposed
    here = there = given_count = skew_count = symmetric_count = 0
    next_here, next_there = _position(rows, columns, 0), _position(mirror_rows, mirror_columns, 0)
    zero = np.zeros(1, values.dtype)[0]
    while next_here < _PAST_THE_END or next_there < _PAST_THE_END:
        position = min(next_here, next_there)
        value = mirror = zero
        while next_here == position:
            value += values[here]
            here += 1
            next_here = _position(rows, columns, here)
        while next_there == position:
            mirror += mirror_values[there]
            there += 1
            next_there = _position(mirror_rows, mirror_columns, there)
        row, column = position >> 31, position & ((1 << 31) - 1)
        # Halve first, against overflow; but halving would round a subnormal entry of a skew P.
        half = value if value == -mirror else 0.5 * value - 0.5 * mirror
        # Each entry is written, and a zero is then overwritten, which the compiler does without a branch.
        given.rows[given_count], given.columns[given_count], given.values[given_count] = row, column, value
        if value != 0:
            given_count += 1
        skew.rows[skew_count], skew.columns[skew_count], skew.values[skew_count] = row, column, half
        if half != 0:
            skew_count += 1
        symmetric[symmetric_count] = value - half
        if value != half:
            symmetric_count += 1
    return given_count, skew_count, symmetric_count
