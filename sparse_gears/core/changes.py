"""Sparse changes: Δ(λ) = Σ δₚEₚ(λ), at the distance ‖δ‖.

A pattern has an Eₚ for each entry that may move, or for each mirrored pair of them. Its value there is the
entry's *inverse weight* W, so that ‖δ‖ = ‖Δ ⊘ W‖. W is 1/wₖ, or for entrywise weights the entry's modulus.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..runtime.types import Array, Matrix
from .mirror import Mirror


class Entries(NamedTuple):
    """Terms value·λᵏ at (row, column)."""

    powers: Array
    rows: Array
    columns: Array
    values: Array

    def at(self, index: Array) -> "Entries":
        return Entries(*(array[index] for array in self))

    def transposed(self) -> "Entries":
        return self._replace(rows=self.columns, columns=self.rows)

    def mirrored(self, mirror: Mirror, grades: int) -> "Entries":
        """Each at the place of its mirror image, without the sign."""
        return self.transposed()._replace(powers=np.arange(grades)[:: mirror.step][self.powers])

    def places(self, size: int) -> Array:
        """A number for each, in the order of powers, rows and columns."""
        return (self.powers.astype(np.int64) * size + self.rows) * size + self.columns

    def matrices(self, grades: int, size: int) -> list[Matrix]:
        """Terms in one place are summed."""
        parts = (self.at((self.powers == power) & (self.values != 0)) for power in range(grades))
        return [sp.csr_array((part.values, (part.rows, part.columns)), (size, size)) for part in parts]


def entries_of(matrices: Sequence[Matrix]) -> Entries:
    """Those that are not zero, in the order of their places."""
    parts = [sp.coo_array(_canonical(matrix)) for matrix in matrices]
    powers = np.repeat(np.arange(len(parts), dtype=np.int32), [part.nnz for part in parts])
    rows, columns = (np.concatenate([part.coords[axis] for part in parts]) for axis in (0, 1))
    found = Entries(powers, rows, columns, np.concatenate([part.data for part in parts]))
    return found if found.values.all() else found.at(found.values != 0)


def _canonical(matrix: Matrix) -> Matrix:
    rows = sp.csr_array(matrix)
    if not rows.has_canonical_format:
        (rows := rows.copy()).sum_duplicates()
    return rows


@dataclass(frozen=True)
class Changes:
    kind: str
    """One of "pattern", "entrywise" and "basis"."""
    entries: Entries
    """Of all the Eₚ."""
    parameters: Array
    """The p of each entry."""
    count: int
    is_full: bool = False
    """Whether it is a pattern that leaves every entry free, and so poses the same problem as no pattern."""

    def combined(self, delta: Array) -> Entries:
        """Δ."""
        return self.entries._replace(values=self.entries.values * delta[self.parameters])

    def inverse_weights(self, grades: int, size: int) -> list[Matrix]:
        """A W with ‖Δ ⊘ W‖ ≤ ‖δ‖: by Cauchy and Schwarz, W² = Σ nₚ|Eₚ|² if Eₚ has nₚ entries."""
        largest = abs(self.entries.values).max(initial=0) or 1.0  # so that no square overflows
        squares = np.bincount(self.parameters)[self.parameters] * abs(self.entries.values / largest) ** 2
        return [W.sqrt() * largest for W in self.entries._replace(values=squares).matrices(grades, size)]


def pattern_changes(kind: str, W: Entries, mirror: Mirror | None, grades: int, size: int) -> Changes:
    """Each entry that is listed may move. Its mirror image, if that is listed too, has the same weight."""
    if mirror is None:
        count = len(W.rows)
        is_full = kind == "pattern" and count == grades * size**2
        return Changes(kind, W, np.arange(count, dtype=np.int32), count, is_full)
    images = W.mirrored(mirror, grades)
    own, other, signs = W.places(size), images.places(size), mirror.signs(grades)[W.powers]
    shares = np.where(own == other, (1 + signs) / 2, np.where(own < other, 1, signs) / np.sqrt(2))
    is_free = shares != 0  # a skew diagonal is not
    distinct, parameters = np.unique(np.minimum(own, other)[is_free], return_inverse=True)
    entries = W._replace(values=W.values * shares).at(is_free)
    skew_diagonals = int(np.count_nonzero(mirror.signs(grades) < 0))
    is_full = kind == "pattern" and len(parameters) == grades * size**2 - skew_diagonals * size
    return Changes(kind, entries, parameters.astype(np.int32), len(distinct), is_full)
