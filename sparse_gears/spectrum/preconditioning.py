"""An approximate inverse of A = Σ FₖᴴFₖ, which gives way to a stronger one when it falls short.

It starts as multigrid if F is a mesh in memory, else as the diagonal if F has entries, else as the identity.
The factorizations of `linalg/normal_factors.py` can follow, from the cheapest up.

The caller's own preconditioner replaces all of these.
"""

from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..core.budget import Budget
from ..linalg import normal_factors
from ..linalg.cost import CALL_SECONDS
from ..linalg.errors import UnsuitableError
from ..linalg.lobpcg import BlockMap
from ..linalg.normal_factors import LONGEST_FOR_SPEED, Inverse, Plan
from ..linalg.normal_matrix import SparseNormalMatrix
from ..linalg.sparse_lu import SOLVE_SECONDS, ordering_seconds
from ..runtime.rounding import EPSILON
from ..runtime.types import Array, Matrix
from .side import OneSide
from .user_preconditioner import users_inverse

_LONGEST_FOR_ACCURACY = 3 * LONGEST_FOR_SPEED  # where no number of steps can replace the factors
_ORDERING_SHARE = 0.25  # of the seconds allowed, since the factors cost several times their ordering
_ORDERING_COPIES = 4  # of a matrix while it is ordered: by rows, by columns, permuted, and its graph


class _Source(Enum):
    """What an inverse is built from."""

    NOTHING = auto()
    NORMAL_MATRIX = auto()
    """A, or a part of it. Singular values whose squares are lost in its rounding are not told apart."""
    COEFFICIENTS = auto()


class _Factorization(NamedTuple):
    name: str
    source: _Source
    plan: Callable[[], Plan]
    ordered_entries: float = 0
    """Of the sparse matrix that must be ordered to make the plan."""


class Preconditioner:
    """A⁻¹ up to a factor, for an iteration on a block of that many `columns`.

    A factorization that takes at most `at_once` modelled seconds is used from the start, and so is a longer
    one where multigrid is known to be slow. The budget must admit every factorization.

    `shared` is the `for_other_side` of the other side's preconditioner. On a large unsymmetric mesh, that
    saves a third of the time. `own` is the caller's `kernel_preconditioner`.
    """

    name: str
    """What is in use, and why; for the user to read."""
    column_seconds: float
    """Modelled, to apply it to one real column."""
    factor_seconds: float
    """Modelled, for the factorization in use; zero if there is none."""
    is_exact: bool
    """Whether it is A⁻¹ to rounding."""
    for_other_side: Plan | None
    """The LU factors in use, if they are those of one coefficient, which the other side has transposed."""
    _solve: BlockMap

    def __init__(
        self,
        F: OneSide,
        columns: int,
        budget: Budget,
        at_once: float = 0.0,
        shared: Plan | None = None,
        own: Callable[[Any], Any] | None = None,
    ) -> None:
        self.F, self._budget = F, budget
        # Half of the memory, since SuperLU copies its arrays as they grow. An index takes four bytes.
        self._most_entries = budget.memory_limit / 2 / (F.dtype.itemsize + 4)
        self._diagonal = _positive(F.squared_column_norms()) if F.K.has_entries else None
        self._normal: SparseNormalMatrix | None = None
        self._untried: list[_Factorization] = []
        self._next_plan = shared  # The largest coefficient is the first to be tried.
        self._use("", _Source.NOTHING, np.copy)
        if own:
            self._use("the caller's own", _Source.NORMAL_MATRIX, users_inverse(own, F, budget.memory_limit))
            return

        matrices = F.matrices() or []
        nonzero = [matrix for matrix in matrices if (matrix.data if sp.issparse(matrix) else matrix).any()]
        if nonzero and F.K.shape[0] == F.K.shape[1]:  # Multigrid and the factors pair rows with columns.
            self._untried = self._factorizations(nonzero, columns)
        if shared or (self._normal and normal_factors.is_ruled_by_stiffness(nonzero)):
            at_once = LONGEST_FOR_SPEED
        if not (at_once and self.strengthen(at_once)):
            self._use_first_choice()

    def __call__(self, block: Array) -> Array:
        if block.dtype == self.F.dtype:
            return self._solve(block)
        parts = self._solve(np.ascontiguousarray(block).view(np.float64))  # F is real, and the block complex
        return np.ascontiguousarray(parts).view(block.dtype)

    @property
    def is_factorized(self) -> bool:
        return self.factor_seconds > 0

    @property
    def may_hide_vectors(self) -> bool:
        """Whether it can lead an iteration past a lower vector. Neither the identity nor A⁻¹ can."""
        return self._source is not _Source.NOTHING and not self._inverts_all

    @property
    def _inverts_all(self) -> bool:
        """Whether it comes from factors of all of A."""
        if self.is_factorized and self._source is _Source.NORMAL_MATRIX:
            return self._normal is not None and not self._normal.hub_count
        return self.is_exact

    def resolves(self, value: float, vector: Array) -> bool:
        """Whether it can tell this Ritz pair from others with values as small."""
        if self._diagonal is None or self._source is not _Source.NORMAL_MATRIX:
            return True
        return not normal_factors.is_below_rounding(value, self._diagonal, vector)

    def strengthen(self, seconds: float) -> bool:
        """Change to factors that take at most so many modelled seconds, if any would speed it up."""
        return not self._inverts_all and self._factorize_next(min(seconds, LONGEST_FOR_SPEED))

    def sharpen(self) -> bool:
        """Change to factors that resolve the least singular values, if there are any."""
        if self._untried and self._untried[0].source is _Source.NORMAL_MATRIX:
            self._drop_next()
        return self._factorize_next(_LONGEST_FOR_ACCURACY)

    def shift(self, level: float, seconds: float) -> bool:
        """Change from the factors of A to those of A − `level`·I, if that takes at most so many seconds.

        `level` should lie just under the least eigenvalue. If it does not, LOBPCG still lowers its values.
        """
        if self._normal is None or self._source is not _Source.NORMAL_MATRIX or not self._inverts_all:
            return False
        if self.factor_seconds > seconds or not self._budget.admits(self.factor_seconds):
            return False
        self._solve = np.copy  # The new factors need the memory of the old.
        try:
            self._solve = normal_factors.normal_plan(self._normal, self._most_entries, level).factorize()
        except np.linalg.LinAlgError:
            self._use_first_choice()
        return True

    def _use(self, name: str, source: _Source, solve: BlockMap, column_seconds: float = 0.0) -> None:
        self.name, self._source, self._solve, self.column_seconds = name, source, solve, column_seconds
        self.factor_seconds, self.is_exact, self.for_other_side = 0.0, False, None

    # Without factors.

    def _use_first_choice(self) -> None:
        diagonal = self._diagonal
        if diagonal is None:
            self._use("none, since an operator has no entries to build one from", _Source.NOTHING, np.copy)
            return
        try:
            self._use_multigrid()
        except UnsuitableError as reason:
            self._use(f"diagonal, since {reason}", _Source.NORMAL_MATRIX, lambda x: x / diagonal[:, None])

    def _use_multigrid(self) -> None:
        if self._normal is None:
            raise UnsuitableError("multigrid needs sparse coefficients in memory")
        self._normal.require_mesh()
        from ..linalg.multigrid import Multigrid  # importing PyAMG takes longer than a small problem

        multigrid = Multigrid(self._normal.matrix(), self._budget.memory_limit)
        name, solve = f"multigrid on {multigrid.level_count} levels", self._normal.with_hubs(multigrid.solve)
        self._use(name, _Source.NORMAL_MATRIX, solve, multigrid.cycle_seconds)

    # With factors.

    def _factorizations(self, matrices: list[Matrix], columns: int) -> list[_Factorization]:
        """Those that suit these coefficients, the cheapest first."""
        scale, most = self.F.K.scale, self._most_entries
        largest_name = "LU factors of the largest coefficient"
        largest = partial(normal_factors.largest_matrix_plan, matrices, scale, columns, most)
        if not sp.issparse(matrices[0]):
            qr = partial(normal_factors.qr_plan, matrices, scale)
            return [
                _Factorization(largest_name, _Source.COEFFICIENTS, partial(largest, is_mesh=False)),
                _Factorization("QR factors of the coefficients", _Source.COEFFICIENTS, qr),
            ]
        assert self._diagonal is not None
        normal = self._normal = SparseNormalMatrix(matrices, scale, self._diagonal, self._budget.memory_limit)
        squared = partial(normal_factors.normal_plan, normal, most)
        augmented = partial(normal_factors.augmented_plan, matrices, scale, most)
        longest, total = max(matrix.nnz for matrix in matrices), sum(matrix.nnz for matrix in matrices)
        return [
            _Factorization(largest_name, _Source.COEFFICIENTS, lambda: largest(normal.is_mesh), longest),
            _Factorization(
                "LU factors of the normal matrix", _Source.NORMAL_MATRIX, squared, normal.entry_count
            ),
            _Factorization("LU factors of the augmented system", _Source.COEFFICIENTS, augmented, 2 * total),
        ]

    def _factorize_next(self, seconds: float) -> bool:
        """Go through the untried factorizations until one suits F, or one takes too long."""
        while self._untried:
            try:
                plan = self._plan_within(seconds)
                if plan is None:
                    return False
                self._factorize(plan)
                return True
            except (UnsuitableError, np.linalg.LinAlgError):
                self._drop_next()
        return False

    def _plan_within(self, seconds: float) -> Plan | None:
        """That of the next factorization, if it fits. One that is too slow is kept for a later call."""
        if self._next_plan is None:
            if _ORDERING_COPIES * self._untried[0].ordered_entries > self._most_entries:
                raise UnsuitableError("there is no room to order the matrix")
            ordering = ordering_seconds(self._untried[0].ordered_entries)
            if ordering > _ORDERING_SHARE * seconds or not self._budget.admits(ordering):
                return None
            self._next_plan = self._untried[0].plan()
        plan = self._next_plan
        if plan.entry_count > self._most_entries or plan.seconds > _LONGEST_FOR_ACCURACY:
            self._untried, self._next_plan = [], None  # the later ones are larger still
            return None
        return plan if plan.seconds <= seconds and self._budget.admits(plan.seconds) else None

    def _factorize(self, plan: Plan) -> None:
        was_in_use = self._source is not _Source.NOTHING
        self._solve, self.for_other_side = np.copy, None  # The factors need the memory of what was in use.
        try:
            inverse = plan.factorize()
        except (UnsuitableError, np.linalg.LinAlgError):
            if was_in_use:
                self._use_first_choice()
            raise
        chosen = self._untried[0]
        self._use(chosen.name, chosen.source, inverse, SOLVE_SECONDS * plan.entry_count)
        self.factor_seconds, self.is_exact = plan.seconds, inverse.is_exact
        if inverse.solve_transposed:
            transposed = Inverse(inverse.solve_transposed, inverse.is_exact)
            self.for_other_side = Plan(plan.entry_count, CALL_SECONDS, lambda: transposed)
        self._drop_next()

    def _drop_next(self) -> None:
        self._untried, self._next_plan = self._untried[1:], None


def _positive(diagonal: Array) -> Array:
    """With the square of rounding in place of the zero that an empty column gives."""
    return np.maximum(diagonal, EPSILON**2 * diagonal.max() or 1.0)
