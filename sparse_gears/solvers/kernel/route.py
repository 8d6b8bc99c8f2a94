"""The route through a prescribed kernel, as the planner sees it.

Weights. The search runs on the polynomial with coefficients wₖKₖ, and its Δₖ are divided by wₖ. A constant
kernel of that polynomial is one of K too. So is a kernel x(λ) of a pencil, once λ is replaced by λw₀/w₁.
At higher grades, weights are no change of variable, and the kernel stays constant.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...coefficients.views import general_part, skew_part, weighted
from ...operators.polynomial import CorrectedPolynomial, GeneralPolynomial, Polynomial, WedgePolynomial
from ...runtime.errors import InputError
from ...runtime.threads import blas_threads
from ...runtime.types import Array
from ..cost import CALL_SECONDS
from ..history import history_from, history_table
from ..misfit import rounded
from ..monitor import CutOff, Monitor, Step
from ..options import Options, Start
from ..question import Question
from ..route import Cost, Outcome, Route, State
from .constant import Resources, constant_iterates
from .effort import MeteredCoefficients, Side, product_seconds
from .fixed import Subspace, null_space
from .iterate import Candidate, KernelIterate
from .least_vectors import eigh_seconds
from .one_sided import OneSidedProjection
from .projection import has_independent_columns
from .stages import RAISING_SECONDS, STEPS_PER_DEGREE, generic_degree, kernel_iterates
from .workspace import is_dense_problem, kernel_memory

_GRACE = 2.0  # seconds past the time limit at which a factorization may end
_FIXED_CALLS = 6  # around a dense decomposition: the projection, the iterate, the answer
_DESCENT_STEPS = 40  # in a usual descent among constant kernels
_STEPS_IN_MEMORY = 80  # multigrid takes some forty, and a factorization about as long
_STEPS_ELSEWHERE = 1000  # with the diagonal, on a mesh
_STEP_PRODUCTS = 3  # what a step costs in products: two passes, and the preconditioner


class KernelRoute(Route):
    name = "kernel"
    methods = ("kernel",)

    def __init__(self, question: Question, options: Options) -> None:
        super().__init__(question, options)
        self._last: KernelIterate | None = None
        self._history: list[Step] = []
        self._restored: Array | None = None
        self._is_skew = question.structure == "skew"
        # Of the kernel. A skew S needs one fewer than m − rank, since its rank cannot be odd.
        self._columns = question.size - question.rank - self._is_skew

    def objection(self) -> str:
        if self.options.max_kernel_degree and (reason := self._why_only_constant):
            return f"max_kernel_degree={self.options.max_kernel_degree} cannot be honoured: {reason}"
        if not self._subspaces:
            return (
                f"with fixed={self._fixed.tolist()} it needs a constant kernel of those coefficients, and "
                "found none; on a large input it looks only for empty rows and columns of sparse matrices"
            )
        return ""

    def cost(self) -> Cost:
        question, columns = self.question, self._columns
        K, size = question.K, question.size
        step = _STEP_PRODUCTS * (product_seconds(K, columns, question.dtype) + CALL_SECONDS)
        if is_dense_problem(size, columns):
            seconds = product_seconds(K, size, K.dtype) + eigh_seconds((K.degree + 1) * size, size, K.dtype)
            seconds += _FIXED_CALLS * CALL_SECONDS
        else:
            seconds = step * (_STEPS_IN_MEMORY if K.matrices() is not None else _STEPS_ELSEWHERE)
        if not self._is_skew:
            seconds *= 2
        elif columns > 1:
            seconds += _DESCENT_STEPS * step
        if not self._why_only_constant and self.options.max_kernel_degree != 0:
            degrees = min(generic_degree(K, question.rank), self.options.max_kernel_degree or size)
            seconds += min(RAISING_SECONDS, degrees * STEPS_PER_DEGREE * step)
        # Entries in memory are copied with their weights, and a sparse side is copied with its indices.
        copies = (question.weights is not None) + (not self._is_skew) if K.matrices() is not None else 0
        entries = copies * K.entry_count * K.dtype.itemsize
        return Cost(seconds, entries + kernel_memory(K, columns, question.dtype))

    def run(self, monitor: Monitor) -> None:
        history = self._history
        monitor.continue_after(history)

        def has_time_for(seconds: float) -> bool:
            now, limit = monitor.clock()
            return now + seconds <= limit + _GRACE

        resources = Resources(self.options.rng, self.options.memory_limit, has_time_for)
        with blas_threads(1):
            for taken, last in enumerate(self._iterates(resources), 1):
                self._last = last
                step = monitor.step(
                    len(history) + 1, last.misfit, last.inner_iterations, last.passes, "kernel", 0
                )
                history.append(step)
                monitor.report(step)
                if taken == self.options.max_iter and not last.converged:
                    raise CutOff(f"reached max_iter = {taken}")

    def outcome(self, cut_off: str) -> Outcome | None:
        if (last := self._last) is None:
            return None
        reason = cut_off or last.note
        if isinstance(last.best, OneSidedProjection):
            reason += f"; the kernel is on the {last.best.side}"
        return Outcome(
            method="kernel",
            polynomial=self._polynomial(last.best),
            misfit=rounded(last.misfit),
            converged=last.converged and not cut_off,
            stop_reason=f"{reason} (preconditioner: {last.preconditioner})",
            history=self._history,
            starts=1,
            kernel=self._in_other_variable(last.kernel, -1),
            kernel_degree=last.kernel_degree,
        )

    def state(self) -> State | None:
        if self._last is None:
            return None
        return State({}, {"kernel": self._last.kernel, "history": history_table(self._history)})

    def restore(self, state: State) -> None:
        self._restored, self._history = state.arrays["kernel"], history_from(state.arrays["history"])

    def _iterates(self, resources: Resources) -> Iterator[KernelIterate]:
        question, options, start = self.question, self.options, self._start()
        K, dtype, tol = weighted(question.K, question.free_weights), question.dtype, options.tolerance
        if self._is_skew and not len(self._fixed):
            highest = 0 if self._why_only_constant else options.max_kernel_degree
            return kernel_iterates(
                K, question.rank, dtype=dtype, tol=tol, resources=resources, max_degree=highest, start=start
            )
        return constant_iterates(
            K, self._columns, self._subspaces, dtype=dtype, tol=tol, resources=resources, start=start
        )

    @property
    def _why_only_constant(self) -> str:
        """Empty if the kernel may have any degree."""
        weights = self.question.weights
        if not self._is_skew:
            return "for structure='general' the kernel is constant"
        if self.question.has_fixed:
            return "with a fixed coefficient the kernel is constant"
        if weights is not None and self.question.degree > 1 and np.ptp(weights):
            return "with weights the kernel is constant, unless P is a pencil"
        return ""

    @cached_property
    def _fixed(self) -> Array:
        """The powers of the fixed coefficients that are not zero. A zero one has every kernel."""
        if (weights := self.question.weights) is None:
            return np.zeros(0, int)
        return np.flatnonzero(np.isinf(weights) & (self.question.coefficient_norms > 0))

    @cached_property
    def _subspaces(self) -> dict[Side | None, Subspace | None]:
        """The sides that can have a kernel, each with the subspace that it must lie in, if any."""
        sides: list[Side | None] = [None] if self._is_skew else ["right", "left"]
        if not len(self._fixed):
            return dict.fromkeys(sides)
        spaces = {side: null_space(MeteredCoefficients(self.question.K, side), self._fixed) for side in sides}
        return {side: space for side, space in spaces.items() if space and space.dimension >= self._columns}

    def _polynomial(self, best: Candidate) -> Polynomial:
        K, weights = self.question.K, self.question.weights
        inverse_weights = np.ones((1, 1, 1)) if weights is None else 1 / weights[:, None, None]
        if isinstance(best, OneSidedProjection):
            left, right = (correction := best.correction()).left, correction.right
            if best.side == "right":
                return GeneralPolynomial(general_part(K), left * inverse_weights, right)
            return GeneralPolynomial(general_part(K), left, right * inverse_weights)
        wedge = best.correction()
        return CorrectedPolynomial(
            skew_part(K), WedgePolynomial(wedge.U * inverse_weights, wedge.V, K.degree)
        )

    def _in_other_variable(self, kernel: Array, direction: int) -> Array:
        """x(λ(w₁/w₀)^`direction`), scaled so that nothing overflows: 1 leads to the weighted pencil."""
        weights, grades = self.question.weights, kernel.shape[1] // self._columns
        if weights is None or grades == 1:
            return kernel
        exponents = direction * np.log(weights[1] / weights[0]) * np.arange(grades)
        return kernel * np.repeat(np.exp(exponents - exponents.max()), self._columns)

    def _start(self) -> Array | None:
        start = self.options.start
        if self._restored is not None:
            return self._checked(self._restored)
        if not isinstance(start, Start):
            return None
        if start.polynomial is None:
            raise InputError("the kernel route starts from an earlier result, not from factors")
        kernel = start.kernel
        if kernel is None or not np.can_cast(kernel.dtype, self.question.dtype):
            return None
        if self._why_only_constant and kernel.shape[1] != self._columns:
            return None
        kernel = self._in_other_variable(self._checked(kernel), 1)
        return kernel if has_independent_columns(kernel, self._columns) else None

    def _checked(self, kernel: Array) -> Array:
        size, columns = self.question.size, self._columns
        if kernel.ndim != 2 or len(kernel) != size or not kernel.size or kernel.shape[1] % columns:
            raise InputError(
                f"start has shape {kernel.shape}, but a kernel for this rank has {size} rows"
                f" and a multiple of {columns} columns"
            )
        if not np.can_cast(kernel.dtype, self.question.dtype):
            raise InputError("start is complex, but the answer is to be real; pass field='complex'")
        if not (np.isfinite(kernel).all() and has_independent_columns(kernel, columns)):
            raise InputError("the columns of the kernel in start must be finite and linearly independent")
        return kernel
