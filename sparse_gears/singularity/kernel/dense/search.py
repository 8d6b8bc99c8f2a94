"""The search among kernels x(λ) on one side, for dense changes.

An x with a small ‖F(λ)x(λ)‖ is cheap to find, and is the kernel itself if F has one of that degree. Otherwise
it starts a descent on the misfit, which `least_change.py` gives for each x.
"""

import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ....core.options import Options
from ....core.problem import Problem
from ....core.starts import ONE_START, StartCounts, start_numbers
from ....linalg.cost import CALL_SECONDS
from ....linalg.gaussian import random_block
from ....linalg.lbfgs import LBFGS
from ....linalg.lobpcg import BlockMap, has_settled, lobpcg
from ....linalg.stagnation import Window
from ....linalg.tall import combine, frobenius_norm, gram
from ....runtime.rounding import KERNEL_ROUNDING, PRODUCT_ROUNDING
from ....runtime.types import Array
from ....spectrum.side import OneSide, Side, product_seconds
from ....verification.acceptance import is_acceptable
from ..best import BestKernel, Ending, steps_between_reports
from ..columns import Columns
from ..constant import ROUGH_EIGENVECTORS, LeastEigenvectors, is_eigenvector
from ..memory import search_memory
from ..null_spaces import FixedNullSpace, FixedNullSpaces
from ..search import DescentEnd
from ..shape import has_independent_columns, kernel_columns
from ..windows import WINDOW_SECONDS, search_windows, support_of, widen
from .gauss_newton import ToeplitzInverses
from .hessian import InverseHessian
from .inverses import NormalInverses
from .least_change import LeastChange, OneSidedChange
from .mirrored_change import MirroredChange
from .scaling import scaling_for
from .window import first_window, has_windows, window_problem

MOST_STEPS = 400
"""Of a descent that a higher degree may yet outdo."""

_LEAST_STEPS = 25  # of a descent, allowed whatever they cost: it has made most of its gain by then
_RECENT_STEPS, _GAINS_TO_COME = Window(least=10), 5  # It then gains at most so many times its recent gain.
_ROUGH = 1e-4  # the tolerance for comparing degrees; at ten times this, a descent can end on a plateau
_INNER_TOLERANCE = 1e-6  # of a mirrored change in a descent; it leaves the misfit right to about its square
_START_STEPS = 50  # of LOBPCG, which only has to find the right region
_NOISE = 0.01  # of a start; it takes that off a saddle point, and keeps it in its region
_MOST_PAIRS = 12  # of L-BFGS; more save too few steps to repay their arithmetic
_LOCAL_GAIN = 1e-4  # No kernel in a window is expected under this share of the misfit of clearing a column.
_QUICK_FACTORIZATION = 0.25  # modelled seconds, which nobody waits for


def step_seconds(problem: Problem, degree: int) -> float:
    """Modelled, for a step of LOBPCG or L-BFGS: two passes, and as much as a third for small algebra."""
    K, width = problem.K, (degree + 1) * kernel_columns(problem)
    return 3 * (product_seconds(K, width, problem.dtype) + CALL_SECONDS + K.latency)


def _has_stagnated(history: list[float], tol: float, to_beat: float) -> bool:
    """Whether a descent has converged, or falls too slowly to get under `to_beat`."""
    if history[-1] <= KERNEL_ROUNDING or has_settled(history, tol):
        return True
    return len(history) > _LEAST_STEPS and _RECENT_STEPS.extrapolated(history, _GAINS_TO_COME) > to_beat


class DenseKernelSearch:
    """A `KernelSearch`. Kernels that are called x are in the variable of `scaling.py`."""

    IDLE_SECONDS = 0.2  # A degree that gains nothing is seldom followed by one that does.

    def __init__(
        self, best: BestKernel, side: Side | None, null_spaces: FixedNullSpaces, options: Options
    ) -> None:
        self.side, self._best, self._null_spaces, self._options = side, best, null_spaces, options
        self._problem, self._scaling = best.problem, scaling_for(best.problem)
        self._F = OneSide(self._scaling.K, side)
        self._inverses = NormalInverses(self._F, self._scaling, null_spaces, best, options)
        self._seed = int(options.rng.integers(2**63))

    def allows(self, degree: int) -> bool:
        return all(
            space is None or space.dimension >= self._scaling.columns for space in self._spaces(degree)
        )

    def take(self, kernel: Array) -> None:
        if self.allows(self._degree_of(kernel)):
            self._offer(self._change_for(self._scaling.in_own_variable(kernel)))

    def try_constant(self, eigenvectors: LeastEigenvectors, seconds: float) -> bool:
        """Find the best constant kernel, and return whether it converged."""
        if not self.allows(0):
            return True
        best, tol, counts = self._best, self._options.tolerance, StartCounts(self._seed)
        needs_descent = not is_eigenvector(self._problem)

        def offer(vectors: Array) -> None:
            self._offer(self._change_for(vectors))
            best.report()

        own_tol = max(tol, ROUGH_EIGENVECTORS) if needs_descent else tol
        (space,) = self._spaces(0)
        x, has_converged = eigenvectors.on_side(self.side, space, counts.rng(), own_tol, offer)
        offer(x)
        for number in start_numbers(counts, self._options.n_starts, lambda: ONE_START):
            if (needs_descent or number > 0) and not best.is_at_rounding:
                noise = self._smooth_noise(0, counts.rng(0, number))
                start = x + _NOISE * frobenius_norm(x) * noise if number == 0 else noise
                has_converged &= self._descend(start, tol, seconds / 2).converged
                best.report()
        best.starts = max(best.starts, counts.starts)
        return has_converged

    def try_degree(self, degree: int, seconds: float) -> float:
        """Minima lie at several scales of λ, and each kind of start finds some that the others miss.

        The first starts are the least vectors of x ↦ Fx, as far as a few steps find them with each inverse
        that is at hand. Further ones, which only `n_starts` asks for, are random.
        """
        best, counts = self._best, StartCounts(self._seed)
        toeplitz = self._toeplitz_inverses(degree, seconds)
        inverses = [self._inverses.for_degree(degree)]
        if product_inverse := toeplitz.of_product():  # Without this start a mechanism can end twice as far.
            inverses.insert(0, product_inverse)
            counts.seconds += 2 * toeplitz.seconds  # The descent from it factorizes again at once.
        limits = ONE_START._replace(least_starts=len(inverses))

        for number in start_numbers(counts, self._options.n_starts, lambda: limits):
            rng = counts.rng(degree, number)
            if number < len(inverses):
                x, steps = self._least_vector(inverses[number], degree, rng)
                counts.seconds += steps * self._step_seconds(degree)
                self._offer(self._change_for(x, _INNER_TOLERANCE), is_rough=True)
            else:
                x = self._smooth_noise(degree, rng)
            if best.is_at_rounding:
                break
            at_once = number == 0 and product_inverse is not None
            start = self._perturbed(x, rng)
            counts.seconds += self._descend(
                start, _ROUGH, seconds - counts.seconds, toeplitz, at_once
            ).seconds
            best.report_gain()
        best.starts = max(best.starts, counts.starts)
        return counts.seconds

    def refine(self, tol: float, seconds: float) -> bool:
        if self._has_local_best():
            return widen(self._columns, self._solve_in_window, self._best, tol, seconds)
        assert isinstance(self._best.candidate, LeastChange)
        x = self._best.candidate.x
        toeplitz = self._toeplitz_inverses(self._degree_of(x), seconds)
        # Without the factors, the first steps can gain so little that they pass for convergence.
        at_once = toeplitz.seconds <= _QUICK_FACTORIZATION
        return self._descend(x, tol, seconds, toeplitz, at_once, most_steps=math.inf).converged

    # The windows.

    def try_windows(self, highest_degree: int) -> None:
        best = self._best
        if highest_degree == 0 or not has_windows(self._problem, best.budget.memory_limit):
            return
        if best.to_beat < _LOCAL_GAIN * self._columns.least_cost:
            return
        window, earlier = first_window(self._columns), best.candidate
        for degree in range(1, highest_degree + 1):
            search_windows([window], degree, self._solve_in_window, best)
        if best.candidate is not earlier:  # so that no descent in all of P beats it by mere accuracy
            widen(self._columns, self._solve_in_window, best, self._options.tolerance, math.inf)

    @cached_property
    def _columns(self) -> Columns:
        return Columns(self._problem, self.side)

    def _has_local_best(self) -> bool:
        """Whether the best kernel lies in a window."""
        if self._best.candidate is None or not has_windows(self._problem, self._best.budget.memory_limit):
            return False
        return 2 * len(support_of(self._best.candidate.kernel)) < self._problem.size

    def _solve_in_window(self, window: Array, degree: int, start: Array | None) -> DescentEnd:
        """The same search, on the window as a problem of its own."""
        small = window_problem(self._problem, self._columns, window)
        if small is None:
            return DescentEnd(0.0, True)
        budget, options = replace(self._best.budget, observers=()), self._options
        best = BestKernel(small, budget, self._best.to_beat * (self._problem.norm / small.norm) ** 2)
        null_spaces = FixedNullSpaces(small, budget, options.rng, len(window))
        search = DenseKernelSearch(best, self.side and "right", null_spaces, options)
        has_converged = True
        if start is not None:
            search.take(np.pad(start, [(0, small.size - len(window)), (0, 0)]))
            has_converged = best.candidate is None or search.refine(options.tolerance, WINDOW_SECONDS)
        elif search.allows(degree):
            search.try_degree(degree, WINDOW_SECONDS)
        if best.candidate:
            kernel = np.zeros((self._problem.size, best.candidate.kernel.shape[1]), self._problem.dtype)
            kernel[window] = best.candidate.kernel[: len(window)]
            self.take(kernel)
        return DescentEnd(WINDOW_SECONDS, has_converged)

    # The starts.

    def _least_vector(self, inverse: BlockMap, degree: int, rng: np.random.Generator) -> tuple[Array, int]:
        """Roughly that of x ↦ Fx, and the steps taken. With A⁻¹ they favour an x with each Fₖx small too."""
        F, history = self._F, []
        start = inverse(
            random_block(rng, (F.size * (degree + 1), self._scaling.columns), self._problem.dtype)
        )
        for pairs in lobpcg(F.forward, F.adjoint, inverse, start):
            F.iterations += 1
            self._best.budget.check()
            history.append(float(pairs.values.sum()))
            if has_settled(history, _NOISE) or len(history) >= _START_STEPS:
                break
        return pairs.vectors.reshape(F.size, -1).copy(), len(history)

    def _smooth_noise(self, degree: int, rng: np.random.Generator) -> Array:
        """A random x of norm 1 that F shrinks. White noise would swamp the misfit of a smooth kernel."""
        shape = self._F.size, (degree + 1) * self._scaling.columns
        noise = self._inverses.for_degree(degree)(random_block(rng, shape, self._problem.dtype))
        return noise / frobenius_norm(noise)

    def _perturbed(self, x: Array, rng: np.random.Generator) -> Array:
        """Off any saddle point, and off the common factor that a kernel of lower degree would give it."""
        x = x / frobenius_norm(x)
        main = combine([(x, np.linalg.eigh(gram(x, x))[1][:, -1:])])
        main /= frobenius_norm(main)
        noise = self._smooth_noise(self._degree_of(x), rng)
        noise /= np.linalg.norm(noise, axis=0)
        noise -= combine([(main, gram(main, noise))])  # A⁻¹ may favour nothing but that direction.
        noise /= frobenius_norm(noise) or 1
        # The short coefficients of a graded x matter as much as the long ones, so at first they are spared.
        for size in _NOISE * np.linalg.norm(x, axis=0), _NOISE, _NOISE**0.5:
            if self._change_for(x + size * noise, _INNER_TOLERANCE).misfit < math.inf:
                return x + size * noise
        return x + noise

    # The descent.

    def _descend(
        self,
        start: Array,
        tol: float,
        seconds: float,
        toeplitz: ToeplitzInverses | None = None,
        factorize_at_once: bool = False,
        most_steps: float = MOST_STEPS,
    ) -> DescentEnd:
        """L-BFGS from that start. Its end is offered."""
        best, degree = self._best, self._degree_of(start)
        evaluate = partial(self._change_for, tolerance=_INNER_TOLERANCE)
        first = evaluate(start)
        if first.misfit == math.inf:
            return DescentEnd(0.0, True)
        normal_inverse = self._inverses.for_degree(degree)
        one_step = self._step_seconds(degree) + first.inner_seconds
        most_steps = max(min(seconds / one_step, most_steps if degree else math.inf), _LEAST_STEPS)
        toeplitz = toeplitz if self._scaling.columns == 1 else None
        lbfgs = LBFGS(
            first,
            lambda point, move: evaluate(point.x + move),
            InverseHessian(normal_inverse, toeplitz, one_step, factorize_at_once),
            pairs=self._affordable_pairs(start),
            longest=0.5,  # A longer step could cancel x.
        )
        history, to_beat, has_converged = [first.misfit], self._misfit_to_beat(degree, best.to_beat), True
        del first  # The later points need its memory.

        while not _has_stagnated(history, tol, to_beat):
            best.budget.check()
            if len(history) > most_steps:
                has_converged = False
                break
            if not lbfgs.step():
                break
            self._F.iterations += 1
            history.append(lbfgs.point.misfit)
            if len(history) % steps_between_reports(one_step) == 0:
                self._offer(lbfgs.point, is_rough=True)
                best.report()
        self._offer(lbfgs.point, is_rough=True)
        return DescentEnd(len(history) * one_step, has_converged)

    def _step_seconds(self, degree: int) -> float:
        width = (degree + 1) * self._scaling.columns
        return step_seconds(self._problem, degree) + width * self._inverses.column_seconds

    def _affordable_pairs(self, x: Array) -> int:
        """L-BFGS gets half of the memory that the search leaves, and the preconditioners the rest."""
        spare_memory = self._best.budget.memory_limit - search_memory(self._problem, x.shape[1])
        pair_bytes = 2 * x.size * self._problem.dtype.itemsize
        return int(np.clip(spare_memory / 2 / pair_bytes, 1, _MOST_PAIRS))

    def _toeplitz_inverses(self, degree: int, seconds: float) -> ToeplitzInverses:
        """A factorization may take a quarter of the seconds, so that it can be renewed.

        A quick one is always allowed. Without it, a first answer misses the kernel of degree 1 of a circuit.
        """
        budget = self._best.strict_budget.share(max(seconds / 4, _QUICK_FACTORIZATION))
        return ToeplitzInverses(self._F, self._spaces(degree), budget)

    # The candidates.

    def _change_for(self, x: Array, tolerance: float = PRODUCT_ROUNDING) -> LeastChange:
        """With a `tolerance` above the default, the misfit will do to descend on, but S is not singular."""
        x = x.astype(self._problem.dtype, order="C")
        degree = self._degree_of(x)
        for coefficient, space in zip(np.hsplit(x, degree + 1), self._spaces(degree), strict=True):
            if space is not None:
                coefficient[:] = space.project(coefficient)
        if self._problem.mirror:
            return MirroredChange(self._F, self._scaling, x, tolerance)
        return OneSidedChange(self._F, self._scaling, x)

    def _offer(self, found: LeastChange, is_rough: bool = False) -> None:
        """Make it the best kernel if it is nearer, and its S has the rank."""
        best, columns = self._best, self._scaling.columns
        to_beat = self._misfit_to_beat(found.degree, best.misfit)
        if is_rough and self._problem.mirror and found.misfit < to_beat:
            found = self._change_for(found.x)
        best.take_counts(self._F)
        if not found.misfit < to_beat or not has_independent_columns(found.coordinates, columns):
            return
        # Rounding can spoil the S of an x(λ) that nearly has a common factor.
        if found.degree == 0 or is_acceptable(
            self._problem, best.solution(found, Ending("", False)), best.budget.memory_limit
        ):
            best.candidate = found

    def _misfit_to_beat(self, degree: int, misfit: float) -> float:
        """What a kernel of that degree must get under, to replace an answer of that misfit."""
        if degree == 0:
            return misfit
        if self._best.candidate and degree > self._best.candidate.degree and not self._problem.mirror:
            misfit *= 1 - OneSidedChange.LEAST_GAIN
        return min(misfit, self._scaling.largest_misfit)

    def _spaces(self, degree: int) -> list[FixedNullSpace | None]:
        """Where each coefficient of x must lie."""
        return [self._null_spaces.of(self.side, powers) for powers in self._scaling.confining_powers(degree)]

    def _degree_of(self, x: Array) -> int:
        return x.shape[1] // self._scaling.columns - 1
