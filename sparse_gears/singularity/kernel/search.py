"""The search among kernels x(λ) on one side, at one degree at a time.

An x with a small ‖F(λ)x(λ)‖ is cheap to find, and is the kernel itself if F has one of that degree. Otherwise
it starts a descent on the misfit, which `least_change.py` gives for each x.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...linalg.gaussian import random_block
from ...linalg.lobpcg import BlockMap, has_settled, lobpcg
from ...linalg.stagnation import Window
from ...linalg.tall import combine, frobenius_norm, gram
from ...runtime.rounding import KERNEL_FLOOR, PRODUCT_ROUNDING
from ...runtime.types import Array
from ...spectrum.metered import MeteredCoefficients, Side
from ...spectrum.workspace import affordable_history, stage_memory
from .constant import Resources
from .descent import descend, followed, model_inverse
from .gauss_newton import GaussNewton, ToeplitzInverses
from .inverses import NormalInverses
from .iterate import Record, Stage
from .least_change import LeastChange, OneSidedChange, has_independent_columns
from .mirrored_change import MirroredChange, least_change
from .null_spaces import NullSpaces
from .scaling import Scaling

STEPS_PER_DEGREE = 400
"""Of a descent that may yet be outdone by a higher degree. The best one is polished afterwards."""
SURE_DEGREE = 2
"""Tried whether degree 1 pays or not: a mechanism, of index 3, first gains here."""

_ROUGH = 1e-4  # the tolerance for comparing degrees; at ten times this, a descent can end on a plateau
_INNER_TOLERANCE = 1e-6  # of a least change in a descent; it leaves the misfit right to about its square
# LOBPCG only has to find the right region of the model, and the descent moves on from there.
_START_STEPS, _ROUGH_START = 30, 0.01
_NEARLY_NULL = 1e-3  # of the value at which LOBPCG began; one that falls so far may be an exact kernel
_NEARLY_EXACT = 1e-6  # of the best misfit; a start that leaves so little is a kernel of P, and gets no noise
_NOISES = 0.01, 0.1, 1.0  # on a start, in turn, until it is far enough from having a common factor
_FACTORS_SHARE = 0.2  # of what is left for this side, for a factorization that finds another start
_CHEAP_SECONDS = 0.05  # a descent that costs less is repeated from every start
_LEAST_STEPS = 25  # of a descent, allowed whatever they cost: it has made most of its gain by then
_TREND, _TRENDS_TO_GO = Window(least=10), 5  # a descent is dropped if so many such gains would not do


def lifted(vectors: Array, by: int) -> Array:
    """(1 + λⁿ)x(λ), which is the same kernel with `by` more columns."""
    padding = np.zeros((len(vectors), by))
    return np.hstack([vectors, padding]) + np.hstack([padding, vectors])


class KernelSearch:
    def __init__(
        self,
        side: Side | None,
        scaling: Scaling,
        null_spaces: NullSpaces,
        resources: Resources,
        record: Record,
    ) -> None:
        self.F, self._record = MeteredCoefficients(scaling.K, side), record
        self._scaling, self._resources = scaling, resources
        self._columns, self._dtype = scaling.columns, scaling.problem.dtype
        self.inverses = NormalInverses(self.F, scaling, null_spaces, resources, record)
        self._toeplitz: tuple[int, ToeplitzInverses] | None = None
        self._last_end: Array | None = None
        """Of the best descent at the last degree."""

    def allows(self, degree: int) -> bool:
        """Whether the fixed coefficients leave room for every coefficient of x."""
        return all(
            space is None or space.dimension >= self._columns for space in self.inverses.subspaces(degree)
        )

    def fits(self, degree: int) -> bool:
        """Whether this degree leaves half of the memory to the preconditioners and to L-BFGS."""
        needed = stage_memory(self._scaling.K, (degree + 1) * self._columns, self._dtype)
        return 2 * needed <= self._resources.memory_limit

    def offer_given(self, kernel: Array) -> None:
        """One in the variable of the input."""
        self._record.turn_to(self.F)
        if self.allows(kernel.shape[1] // self._columns - 1):
            self._offer(self._change_for(self._scaling.rescaled(kernel, 1)))

    def try_degree(self, degree: int, seconds: float) -> Stage[None]:
        """Minima lie at several scales of λ, and each kind of start finds some that the others miss."""
        F, ends = self.F, []
        began = F.work

        def give_up(history: list[float]) -> bool:
            if len(history) <= _LEAST_STEPS:
                return False
            is_hopeless = _TREND.extrapolated(history, _TRENDS_TO_GO) > self._misfit_to_beat(degree)
            return is_hopeless or len(history) > STEPS_PER_DEGREE or F.work > began + seconds

        def descend_from(guess: Array, by_toeplitz: bool = False) -> Stage[None]:
            if self._record.misfit > KERNEL_FLOOR and (start := self._start_near(guess)) is not None:
                ends.append((yield from self._minimize(start, _ROUGH, give_up, by_toeplitz)))

        yield from descend_from(self._least_polynomial(self.inverses, degree))
        is_cheap = F.work < began + _CHEAP_SECONDS
        identity = np.eye(F.degree + degree + 1)
        shifts = [identity[k : k + degree + 1] for k in range(F.degree + 1)]
        # Without this start a mechanism can end twice as far away.
        if inverse := self._toeplitz_inverses(degree).inverse(
            shifts, _FACTORS_SHARE * (began + seconds - F.work)
        ):
            yield from descend_from(self._least_polynomial(inverse, degree), by_toeplitz=True)
        if is_cheap and (lower := self._last_end) is not None and lower.shape[1] <= degree * self._columns:
            yield from descend_from(lifted(lower, (degree + 1) * self._columns - lower.shape[1]))
        if ends:
            self._last_end = min(ends, key=lambda end: end[1])[0]

    def polish(self, tol: float, seconds: float) -> Stage[bool]:
        """Descend from the best kernel, and return whether it settled."""
        best, deadline = self._record.best, self.F.work + seconds
        assert isinstance(best, LeastChange)
        start = best.vectors
        if not best.degree:  # eigenvectors can be a saddle point of the misfit
            start = self.inverses(random_block(self._resources.rng, start.shape, self._dtype))
            start *= _NOISES[0] * frobenius_norm(best.basis) / frobenius_norm(start)
            start += best.basis
        del best  # a better one will need its memory

        def give_up(history: list[float]) -> bool:
            return len(history) > _LEAST_STEPS and self.F.work > deadline

        return (yield from self._minimize(start, tol, give_up))[2]

    def _change_for(self, vectors: Array, tolerance: float = PRODUCT_ROUNDING) -> LeastChange:
        confined = vectors.astype(self._dtype, order="C")
        blocks = np.hsplit(confined, confined.shape[1] // self._columns)
        for block, subspace in zip(blocks, self.inverses.subspaces(len(blocks) - 1), strict=True):
            if subspace is not None:
                block[:] = subspace.project(block)
        return least_change(self.F, self._scaling, confined, tolerance)

    def _misfit_to_beat(self, degree: int) -> float:
        best, kind = self._record.best, MirroredChange if self._scaling.mirror else OneSidedChange
        gain = kind.clear_gain if best and degree > best.degree else 0
        return min((1 - gain) * self._record.misfit, self._scaling.largest_misfit if degree else np.inf)

    def _offer(self, found: LeastChange, is_rough: bool = False) -> None:
        if is_rough and self._scaling.mirror and found.misfit < self._record.misfit:
            found = self._change_for(found.vectors)
        is_better = found.misfit < self._misfit_to_beat(found.degree)
        if is_better and (self._columns == 1 or has_independent_columns(found.coordinates, self._columns)):
            self._record.best = found
            self._record.preconditioner = self.inverses.name or self._record.preconditioner

    def _least_polynomial(self, inverse: BlockMap, degree: int) -> Array:
        """A few steps of LOBPCG on ‖Fx‖. With A⁻¹ they favour an x for which each Fₖx is small too."""
        F, history, shape = self.F, [], (self.F.size * (degree + 1), self._columns)

        def precondition(block: Array) -> Array:
            if block.shape != shape:  # LOBPCG may have dropped a column
                return precondition(np.pad(block, [(0, 0), (0, shape[1] - block.shape[1])]))[
                    :, : block.shape[1]
                ]
            return inverse(block.reshape(F.size, -1)).reshape(shape)

        start = precondition(random_block(self._resources.rng, shape, self._dtype))
        for pairs in lobpcg(F.forward, F.adjoint, precondition, start):
            F.iterations += 1
            history.append(float(pairs.values.sum()))
            is_nearly_null = history[-1] < _NEARLY_NULL * history[0]
            if has_settled(history, _ROUGH_START) or len(history) >= _START_STEPS * (1 + is_nearly_null):
                break
        return pairs.vectors.reshape(F.size, -1).copy()

    def _start_near(self, vectors: Array) -> Array | None:
        """Off any saddle point, and off the common factor that a kernel of lower degree would give it."""
        vectors = vectors / frobenius_norm(vectors)
        if self._change_for(vectors, _INNER_TOLERANCE).misfit < _NEARLY_EXACT * self._record.misfit < np.inf:
            return vectors
        main = combine([(vectors, np.linalg.eigh(gram(vectors, vectors))[1][:, -1:])])
        main /= frobenius_norm(main)
        noise = self.inverses(random_block(self._resources.rng, vectors.shape, self._dtype))
        noise /= np.linalg.norm(noise, axis=0)
        noise -= combine([(main, gram(main, noise))])  # A⁻¹ may favour nothing else
        noise /= frobenius_norm(noise) or 1
        # The short coefficients of a graded x matter as much as the long ones, so at first they are spared.
        starts = (
            vectors + share * noise for share in (_NOISES[0] * np.linalg.norm(vectors, axis=0), *_NOISES)
        )
        changes = (self._change_for(start, _INNER_TOLERANCE) for start in starts)
        return next((change.vectors for change in changes if change.misfit < np.inf), None)

    def _minimize(
        self, start: Array, tol: float, give_up: Callable[[list[float]], bool], by_toeplitz: bool = False
    ) -> Stage[tuple[Array, float, bool]]:
        """Descend, and offer the end point. Return it, its misfit, and whether the misfit had settled."""
        pairs = affordable_history(self._scaling.K, start.shape[1], self._dtype, self._resources.memory_limit)
        inverse: Callable[[LeastChange, Array], Array] = partial(model_inverse, self.inverses)
        if self._columns == 1 and start.shape[1] > 1:
            inverse = GaussNewton(self._toeplitz_inverses(start.shape[1] - 1), inverse, by_toeplitz)
        points = descend(self.F, start, partial(self._change_for, tolerance=_INNER_TOLERANCE), inverse, pairs)
        return followed(points, self._record, partial(self._offer, is_rough=True), tol, give_up)

    def _toeplitz_inverses(self, degree: int) -> ToeplitzInverses:
        if self._toeplitz is None or self._toeplitz[0] != degree:  # it remembers what a factorization costs
            self._toeplitz = (
                degree,
                ToeplitzInverses(self.F, self.inverses.subspaces(degree), self._resources),
            )
        return self._toeplitz[1]
