"""The search for a large K at low rank: the splits race on a projection of K, and the winner is refined.

With orthonormal bases A and B, factors L = Al and R = Br, and C = AᴴK conj(B),

    ‖K − LRᵀ‖² = ‖K‖² − ‖C‖² + ‖C − lrᵀ‖².

The last term is a small dense problem of the same kind. Let X and Y be the best constant L and R. Then A
spans X and the Kₖ conj(Y), and B spans Y and the Kₖᵀ conj(X). So the projection holds the minima of the
lowest and the highest split, and nearly those between them if some directions of K stand out.
"""

import math
from dataclasses import replace

import numpy as np

from ...core.starts import ONE_START, StartLimits
from ...linalg.tall import combine, gram, row_chunks
from ...polynomials.dense import DenseCoefficients
from ...polynomials.views import transposed
from ...runtime.rounding import SOLVED
from ...runtime.types import Array
from ..balance import equalized
from ..basis import Basis, orthonormal_basis
from ..factors import Factor, Factors
from ..heavy_rows import NOISE
from ..projection import NOTABLE_GAIN, small_settings
from ..search import START_LIMITS, columns_that_stand_out
from ..settings import Settings
from ..stopping import gain_scale
from ..target import Target
from .leading import Leading, leading_vectors
from .splits import SplitSearch
from .starts import generic_degrees, random_start, start_with
from .target import ProductTarget

SPARE_VECTORS = 2
"""In X and in Y beyond the rank, since sweeps are slow to settle a near tie at the last column."""

# Of `gain_scale`. On graphs with hubs sweeps add about 1% to any split, since X lacks the light rows. If they
# add much more, the projection has missed a part of K.
_FAITHFUL = 0.03
_ONE_MORE = StartLimits(seconds=1.0, starts=2, unconfirmed_seconds=0, unconfirmed_starts=0, repeats=0)


class Projection:
    """K between the spans of two lists of blocks. The lists are emptied, to free their memory."""

    def __init__(self, target: ProductTarget, left: list[Array], right: list[Array]) -> None:
        self._target = target
        self._A, self._B = A, B = _consumed_basis(left), _consumed_basis(right)
        projected = A.mixing.conj().T @ target.projected(A.tall, B.tall) @ B.mixing.conj()
        C = DenseCoefficients(list(projected), target.dtype, "general")
        self._norm = C.norm
        self._small = replace(target, K=C).densified()

    def best_start(
        self, settings: Settings, count: int, known: Factors | None, rng: np.random.Generator
    ) -> tuple[Factors, float]:
        """The winner of a race of the splits, and its misfit. A `known` L must lie in the left span."""
        if min(self._small.K.shape) <= count:  # K has no more directions than that.
            return random_start(self._target, (0,) * count, rng), 0.0
        search = SplitSearch(self._small, small_settings(settings), count, rng)
        if known:
            start = start_with(self._small, Factor(self._A.project(known.U.block), known.split))
            if len(known.split) == count:
                search.race.run([start])
            else:
                search.first_start(start)
        search.first_start("spectral")

        factors, misfit = search.race.leader.iterate()
        small_L, _ = equalized(factors.U, factors.V)
        unit_columns = small_L.mixed(np.diag(1 / np.maximum(small_L.column_norms, np.finfo(float).tiny)))
        L = Factor(combine([(self._A.tall, self._A.mixing @ unit_columns.block)]), factors.split)
        return start_with(self._target, L), 1 - self._norm**2 * (1 - misfit.value)


class ProjectedSearch(SplitSearch):
    def __init__(
        self,
        target: ProductTarget,
        settings: Settings,
        count: int,
        rng: np.random.Generator,
        spare_bytes: int,
    ) -> None:
        """`spare_bytes` may go to a leading subspace."""
        super().__init__(target, settings, count, rng)
        self._spare_bytes = spare_bytes

    def first_start(self, start: Factors | str) -> None:
        promised = 1.0
        if self.race.runs:
            self.race.run([])
        elif start == "random":
            degrees = generic_degrees(self._highest_split // 2, self.count)
            self.race.run([random_start(self._target, degrees, self._rng)])
        else:
            promised = self._from_leading_vectors(start if isinstance(start, Factors) else None)
        self._keep_constant_if_separable()
        self._race_on_projections(promised)

        # Where no directions stand out, columns of a middle degree have their minima outside any projection.
        degree, leader = self._target.K.degree, self.race.leader
        if degree > 1 and self._can_improve() and not columns_that_stand_out(leader, self._target).all():
            self.race.run([random_start(self._target, (degree // 2,) * self.count, self._rng)])
            if self.race.leader is not leader:
                self._race_on_projections(1.0)

    def further_start(self, number: int) -> float:
        """The first is another projection, since the leader's factors hold more of K than X and Y did."""
        if number > 1:
            return super().further_start(number)
        self._race_on_projections(1.0)
        return math.inf  # It confirms no minimum.

    def start_limits(self) -> StartLimits:
        if self._highest_split == 0:
            return ONE_START
        # Random starts would find the same directions that stand out.
        return _ONE_MORE if columns_that_stand_out(self.race.leader, self._target).all() else START_LIMITS

    def _from_leading_vectors(self, known: Factors | None) -> float:
        """Run the winner on the first projection. Returns the misfit that it had there."""
        target = self._target
        mirrored = Target(transposed(target.K), target.dtype, target.check)
        X, Y = self._leading(target), self._leading(mirrored)
        target.passes += mirrored.passes
        rows = None if Y.rows is None else X.rows
        left = [X.vectors, target.multiply(Y.vectors.conj()), *([known.U.block] if known else [])]
        right = [Y.vectors, target.multiply_transposed(X.vectors.conj())]
        del X, Y
        *starts, promised = Projection(target, left, right).best_start(
            self._settings, self.count, known, self._rng
        )
        if rows is not None:  # A stronger part of K may be spread over light rows and light columns.
            _add_noise(starts[0].U.block, rows, self._rng)
        self.race.run(starts)
        return promised

    def _race_on_projections(self, promised: float) -> None:
        """While sweeps end far below what a projection has `promised`, project again where they have led."""
        while self._can_improve():
            leader = self.race.leader
            scale, factors = gain_scale(leader.misfit), leader.iterate().factors
            if promised - leader.misfit < _FAITHFUL * scale:
                return
            left = [factors.U.block, self._target.multiply(self._mixed(factors.V).conj())]
            right = [factors.V.block, self._target.multiply_transposed(self._mixed(factors.U).conj())]
            *starts, promised = Projection(self._target, left, right).best_start(
                self._settings, self.count, factors, self._rng
            )
            if promised > leader.misfit - NOTABLE_GAIN * scale:
                return
            self.race.run(starts)
            if self.race.leader is leader:
                return

    def _can_improve(self) -> bool:
        leader = self.race.leader
        return self._highest_split > 0 and leader.converged and leader.misfit > SOLVED

    def _leading(self, side: Target) -> Leading:
        width, tol = self.count + SPARE_VECTORS, self._settings.rule.tol
        return leading_vectors(side, self.count, width, tol, self._spare_bytes, self._rng)

    def _mixed(self, factor: Factor) -> Array:
        """For each column, a random combination of its coefficients."""
        is_own = np.equal.outer(factor.layout.column, np.arange(self.count))
        return combine([(factor.block, is_own * self._target.random(self._rng, factor.layout.width, 1))])


def _consumed_basis(blocks: list[Array]) -> Basis:
    columns = np.hstack(blocks)
    blocks.clear()
    return orthonormal_basis(columns, gram(columns, columns))


def _add_noise(block: Array, spared_rows: Array, rng: np.random.Generator) -> None:
    spared = block[spared_rows]
    for rows in row_chunks(*block.shape):
        block[rows] += NOISE * rng.standard_normal(block[rows].shape)
    block[spared_rows] = spared
