"""The search for a large K at low rank: the splits race on a projection of K, and the winner is refined.

With orthonormal bases A and B, factors L = Al and R = Br, and C = AᴴK conj(B),

    ‖K − LRᵀ‖² = ‖K‖² − ‖C‖² + ‖C − lrᵀ‖².

The last term is a small dense problem of the same kind. Let X and Y be the best constant L and R. Then A
spans X and the Kₖ conj(Y), and B spans Y and the Kₖᵀ conj(X). So the projection holds the minima of the
lowest and the highest split, and nearly those between them if some directions of K stand out.
"""

from dataclasses import replace

import numpy as np

from ...linalg.tall import combine, row_chunks
from ...polynomials.dense import DenseCoefficients
from ...polynomials.views import transposed
from ...runtime.rounding import SOLVED
from ...runtime.types import Array
from ..balance import equalized
from ..factors import Factor, Factors
from ..heavy_rows import NOISE
from ..projection import NOTABLE_GAIN, basis_of, small_settings
from ..race import LONGEST_CHASE
from ..search import columns_that_stand_out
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


class Projection:
    """K between the spans of two lists of blocks. The lists are emptied, to free their memory."""

    def __init__(self, target: ProductTarget, left: list[Array], right: list[Array]) -> None:
        self._target = target
        self._A = A = basis_of(left)
        left.clear()
        self._B = B = basis_of(right)
        right.clear()
        projected = A.mixing.conj().T @ target.projected(A.tall, B.tall) @ B.mixing.conj()
        C = DenseCoefficients(list(projected), target.dtype, "general")
        self._norm = C.norm
        self._small = replace(target, K=C).densified()

    def best_start(
        self, settings: Settings, count: int, known: Factors | None, rng: np.random.Generator
    ) -> tuple[Factors, float]:
        """The winner of a race of the splits, and its misfit. The `known` factors must lie in the spans."""
        if min(self._small.K.shape) <= count:  # K has no more directions than that.
            return random_start(self._target, (0,) * count, rng), 0.0
        search = SplitSearch(self._small, small_settings(settings), count, rng)
        search.race.longest_chase = LONGEST_CHASE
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

    def _from_leading_vectors(self, known: Factors | None) -> float:
        """Run the winner on the first projection. Returns the misfit that it had there."""
        target = self._target
        mirrored = Target(transposed(target.K), target.dtype, target.check)
        X, Y = self._leading(target), self._leading(mirrored)
        target.passes += mirrored.passes
        rows = None if Y.rows is None else X.rows
        left, right = self._with_images(X.vectors, Y.vectors, known)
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
            left, right = self._with_images(self._mixed(factors.U), self._mixed(factors.V), factors)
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

    def _with_images(self, X: Array, Y: Array, known: Factors | None) -> tuple[list[Array], list[Array]]:
        """The blocks that span A, and those that span B."""
        left, right = [X, self._target.multiply(Y.conj())], [Y, self._target.multiply_transposed(X.conj())]
        return ([*left, known.U.block], [*right, known.V.block]) if known else (left, right)

    def _mixed(self, factor: Factor) -> Array:
        """For each column, a random combination of its coefficients."""
        is_own = np.equal.outer(factor.layout.column, np.arange(self.count))
        return combine([(factor.block, is_own * self._target.random(self._rng, factor.layout.width, 1))])


def _add_noise(block: Array, spared_rows: Array, rng: np.random.Generator) -> None:
    spared = block[spared_rows]
    for rows in row_chunks(*block.shape):
        block[rows] += NOISE * rng.standard_normal(block[rows].shape)
    block[spared_rows] = spared
