"""Choosing an approximate inverse of A = Σ FₖᴴFₖ, and changing to a stronger one when it falls short.

It starts as multigrid if F is a mesh in memory, else as the diagonal if F has entries, else as the identity.
The factorizations of `factorizations.py` then form a ladder, from the cheapest up. A rung is climbed only
once the steps so far have cost as much as it will, so a needless one at most doubles the work.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..linalg.lobpcg import BlockMap, RitzPairs
from ..linalg.sparse_lu import SOLVE_SECONDS, ordering_seconds
from ..runtime.types import Array
from .factorizations import (
    Plan,
    TransposedLU,
    augmented_plan,
    dense_qr_plan,
    is_ruled_by_stiffness,
    largest_coefficient_plan,
    normal_plan,
)
from .metered import MeteredCoefficients
from .normal_matrix import SHIFT, SparseNormalMatrix, UnsuitableError, normal_diagonal

_CYCLE_SECONDS = 8e-9  # for each entry of the multigrid levels, and one real column
_CYCLE_CALLS = 2e-4  # seconds of Python in one cycle
# Modelled seconds for one factorization, in which not even Ctrl-C is noticed. The first figure also keeps the
# factors near a gigabyte. It holds where they only save time, and the second where accuracy needs them.
LONGEST_FOR_SPEED = 20.0
_LONGEST_FOR_ACCURACY = 60.0
_FACTOR_SHARE = 0.5  # of the memory; SuperLU copies its arrays as they grow
_ORDERING_SHARE = 0.25  # of what is affordable, since the factors cost several times their ordering
BLURRED = 10  # a Ritz value under so many shifts of A may have others near it that the shift hides

_LARGEST = "LU factors of the largest coefficient"
_NORMAL = "LU factors of the normal matrix"
_AUGMENTED = "LU factors of the augmented system"
_QR = "QR factors of the coefficients"


class _Rung(NamedTuple):
    name: str
    plan: Callable[[], Plan]
    entry_count: Callable[[], float] = lambda: 0
    """Of the sparse matrix that must be ordered to plan it."""


class Preconditioner:
    """For a block of that many `columns`. `name` says what is in use, and why.

    A factorization that takes at most `at_once` modelled seconds is used from the start. It cannot be
    interrupted, so `has_time_for` is asked first. Factors that are `given` come from the other side. One
    that `is_lasting` must serve until convergence, so it skips multigrid where that is known to be slow.
    """

    def __init__(
        self,
        F: MeteredCoefficients,
        columns: int,
        memory_limit: int,
        has_time_for: Callable[[float], bool],
        at_once: float = 0.0,
        given: TransposedLU | None = None,
        is_lasting: bool = False,
    ) -> None:
        self.F, self._memory_limit, self._has_time_for = F, memory_limit, has_time_for
        self.name, self.is_exact, self.is_factorized = "", False, False
        self._is_from_normal_matrix, self._factor_seconds = False, 0.0
        self._columns = columns
        self._solve: BlockMap = np.copy
        self._diagonal = normal_diagonal(F) if F.coefficients.has_entries else None
        self._normal: SparseNormalMatrix | None = None
        self._most_entries = _FACTOR_SHARE * memory_limit / (F.coefficients.dtype.itemsize + 4)
        self.for_other_side: TransposedLU | None = None
        self._is_stiff = False
        self._ladder = self._rungs(given)
        self._next_plan: Plan | None = None
        if is_lasting and self._is_stiff:
            at_once = LONGEST_FOR_SPEED
        if not ((at_once or given) and self.strengthen(at_once)):
            self._use_first_choice()

    def __call__(self, block: Array) -> Array:
        self.F.work += self._column_seconds * block.shape[1] * block.itemsize / 8
        if block.dtype != self.F.coefficients.dtype:  # real F: real and imaginary parts are columns
            parts = self._solve(np.ascontiguousarray(block).view(np.float64))
            return np.ascontiguousarray(parts).view(block.dtype)
        return self._solve(block)

    def blurs(self, pairs: RitzPairs) -> bool:
        """Whether the highest Ritz value is so small that an inverse built from A cannot resolve it."""
        if self._diagonal is None or not self._is_from_normal_matrix:
            return False
        return bool(pairs.values[-1] < BLURRED * SHIFT * (self._diagonal @ abs(pairs.vectors[:, -1]) ** 2))

    def strengthen(self, affordable: float, is_blurred: bool = False) -> bool:
        """Climb a rung if that costs at most `affordable` modelled seconds. Return whether it did."""
        affordable = min(affordable, _LONGEST_FOR_ACCURACY if is_blurred else LONGEST_FOR_SPEED)
        if is_blurred and self._ladder and self._ladder[0].name == _NORMAL:
            self._drop_rung()
        elif self.is_normal_inverse and not is_blurred:
            return False
        while self._ladder:
            rung = self._ladder[0]
            try:
                if self._next_plan is None:
                    ordering = ordering_seconds(rung.entry_count())
                    if ordering > _ORDERING_SHARE * affordable or not self._has_time_for(ordering):
                        return False
                    self.F.work += ordering
                    self._next_plan = rung.plan()
                plan = self._next_plan
                if plan.entry_count > self._most_entries or plan.seconds > _LONGEST_FOR_ACCURACY:
                    self._ladder, self._next_plan = [], None  # the higher rungs are dearer still
                elif plan.seconds > affordable or not self._has_time_for(plan.seconds):
                    return False
                else:
                    self._climb(rung, plan)
                    return True
            except (UnsuitableError, np.linalg.LinAlgError):
                self._drop_rung()
        return False

    def shift(self, level: float, affordable: float) -> bool:
        """Change from the factors of A to those of A − `level`·I. Return whether anything changed.

        `level` should lie just under the lowest eigenvalue. If it does not, LOBPCG still lowers its values.
        """
        normal, seconds = self._normal, self._factor_seconds
        if not (normal and self.is_normal_inverse and seconds <= affordable and self._has_time_for(seconds)):
            return False
        self._solve, level = np.copy, max(level, 0)  # the new factors need the memory of the old
        try:
            plan = normal_plan(normal, level, self._most_entries)
            self.F.work += plan.seconds
            self._solve = plan.carry_out().solve
        except np.linalg.LinAlgError:
            self.is_factorized = False
            self._use_first_choice()
        return True

    @property
    def is_normal_inverse(self) -> bool:
        """Whether it inverts all of A, so that only a cluster or a blur can slow LOBPCG down."""
        return self.name.startswith(_NORMAL) and self._normal is not None and not self._normal.hub_count

    def _rungs(self, given: TransposedLU | None) -> list[_Rung]:
        if self._diagonal is None or (matrices := self.F.matrices()) is None:
            return []
        scale, columns, most = self.F.coefficients.scale, self._columns, self._most_entries
        F = [matrix for matrix in matrices if (matrix.data if sp.issparse(matrix) else matrix).any()]
        if not F:
            return []
        largest = partial(largest_coefficient_plan, F, scale, columns, most, given)
        if not sp.issparse(F[0]):
            return [_Rung(_LARGEST, partial(largest, False)), _Rung(_QR, partial(dense_qr_plan, F, scale))]
        normal = self._normal = SparseNormalMatrix(matrices, scale, self._diagonal, self._memory_limit)
        counts, self._is_stiff = [matrix.nnz for matrix in F], given is None and is_ruled_by_stiffness(F)
        return [
            _Rung(_LARGEST, lambda: largest(normal.is_mesh), lambda: 0 if given else max(counts)),
            _Rung(_NORMAL, partial(normal_plan, normal, 0, most), lambda: normal.entry_count),
            _Rung(_AUGMENTED, partial(augmented_plan, F, scale, most), lambda: 2 * sum(counts)),
        ]

    def _use(self, solve: BlockMap, column_seconds: float, name: str, is_from_normal_matrix: bool) -> None:
        self._solve, self._column_seconds, self.name = solve, column_seconds, name
        self._is_from_normal_matrix = is_from_normal_matrix

    def _use_first_choice(self) -> None:
        if (diagonal := self._diagonal) is None:
            self._use(np.copy, 0, "none, since an operator has no entries to build one from", False)
            return
        try:
            self._use_multigrid()
        except UnsuitableError as reason:
            self._use(lambda block: block / diagonal[:, None], 0, f"diagonal, since {reason}", True)

    def _use_multigrid(self) -> None:
        if self._normal is None:
            in_memory = self.F.coefficients.matrices() is not None
            raise UnsuitableError(
                "the coefficients are dense" if in_memory else "multigrid needs the entries in memory"
            )
        self._normal.require_mesh()
        from ..linalg.multigrid import Multigrid  # importing PyAMG takes longer than a small problem

        multigrid = Multigrid(self._normal.matrix(), self._memory_limit)
        seconds = _CYCLE_CALLS + _CYCLE_SECONDS * multigrid.entry_count
        name = f"multigrid on {multigrid.level_count} levels"
        self._use(self._normal.with_hubs(multigrid.solve), seconds, name, True)

    def _climb(self, rung: _Rung, plan: Plan) -> None:
        self.F.work += plan.seconds
        earlier = self.name.partition(", after")[0]
        self.for_other_side = None
        self._solve = np.copy  # the factors need its memory; if they fail, the first choice is soon rebuilt
        try:
            inverse = plan.carry_out()
        except (UnsuitableError, np.linalg.LinAlgError):
            if earlier:
                self._use_first_choice()
            raise
        name = rung.name + (f", after slow progress with: {earlier}" if earlier else "")
        self._use(inverse.solve, SOLVE_SECONDS * plan.entry_count, name, rung.name == _NORMAL)
        self.is_factorized, self.is_exact, self._factor_seconds = True, inverse.is_exact, plan.seconds
        self.for_other_side = inverse.for_other_side
        self._drop_rung()
        if inverse.is_exact:
            self._ladder = []

    def _drop_rung(self) -> None:
        self._ladder, self._next_plan = self._ladder[1:], None
