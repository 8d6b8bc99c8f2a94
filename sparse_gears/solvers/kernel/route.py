"""The route through a prescribed kernel, as the driver sees it.

Weights. Constant kernels are sought for the polynomial with coefficients wₖKₖ, whose Δₖ are then divided by
wₖ. So are the kernels x(λ) of a skew pencil, once λ is replaced by λw₀/w₁. At higher grades, weights are no
change of variable, and a skew kernel stays constant. A general one takes any weights at any degree.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ...coefficients.views import general_part, skew_part, weighted
from ...operators.polynomial import CorrectedPolynomial, GeneralPolynomial, Polynomial, WedgePolynomial
from ...runtime.errors import InputError
from ...runtime.threads import blas_threads
from ...runtime.types import Array
from ..cost import CALL_SECONDS
from ..history import history_from, history_table
from ..misfit import rounded
from ..monitor import Monitor, Step
from ..options import Options, Start
from ..question import Question
from ..route import Briefing, Cost, Outcome, Pause, Route, State
from ..variable import rescaled
from .constant import Resources, conclusion, constant_stage, kernel_columns
from .effort import product_seconds, watched_by
from .iterate import Candidate, KernelIterate, Record
from .least_vectors import eigh_seconds
from .null_spaces import NullSpaces
from .one_sided import OneSidedProjection
from .one_sided_polynomial import PolynomialProjection
from .one_sided_stages import Raising, one_sided_iterates
from .projection import Projection, has_independent_columns
from .stages import RAISING_SECONDS, STEPS_PER_DEGREE, generic_degree, kernel_iterates
from .workspace import LARGEST_DENSE, is_dense_problem, kernel_memory

_FIXED_CALLS = 6  # around a dense decomposition: the projection, the iterate, the answer
_DESCENT_STEPS = 40  # in a usual descent among constant kernels
_STEPS_IN_MEMORY = 80  # multigrid takes some forty, and a factorization about as long
_STEPS_ELSEWHERE = 1000  # with the diagonal, on a mesh
_STEP_PRODUCTS = 3  # what a step costs in products: two passes, and the preconditioner


class KernelRoute(Route):
    name, title = "kernel", "the kernel route"
    methods = ("kernel",)

    def __init__(self, question: Question, options: Options, raising: Raising | None = None) -> None:
        """`raising` is for a general kernel."""
        super().__init__(question, options)
        self._last: KernelIterate | None = None
        self._history: list[Step] = []
        self._restored: Array | None = None
        self._is_skew, self._columns = question.structure == "skew", kernel_columns(question)
        highest = options.max_kernel_degree
        # Callers who name this route, and no degree, count on a general `kernel` being one constant vector.
        is_named = options.method == "kernel" and highest is None
        self._raising = raising or Raising(highest, RAISING_SECONDS, prefers_constant=is_named)
        self._pending: Iterator[tuple[int, KernelIterate]] | None = None
        self._monitor = Monitor(question.norm, question.symmetric_norm)
        self._resources = Resources(
            options.rng, options.memory_limit, lambda seconds: self._monitor.has_time_for(seconds)
        )
        self._null_spaces = NullSpaces(question, self._resources)
        self._found_nothing = self._is_answered = False

    def objection(self) -> str:
        """Whether large fixed coefficients leave a kernel is known only after it has run."""
        question, highest = self.question, self.options.max_kernel_degree
        if isinstance(start := self.options.start, Start) and start.polynomial is None:
            return "it starts from an earlier result, not from factors"
        if highest and (reason := self._why_only_constant):
            return f"max_kernel_degree={highest} cannot be honoured: {reason}"
        is_known = self._is_constant and question.size <= LARGEST_DENSE
        if self._found_nothing or (is_known and not self._null_spaces.for_constant_kernels()):
            kind = "constant kernel" if self._is_constant else "kernel of low degree"
            return (
                f"with fixed={list(question.fixed_powers)} it found no {kind} that those coefficients allow"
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
        if not self._is_constant:
            generic = generic_degree(K, question.rank) if self._is_skew else K.degree * question.rank
            degrees = min(generic, self.options.max_kernel_degree or size)
            seconds += min(self._raising.seconds, degrees * STEPS_PER_DEGREE * step)
        # Entries in memory are copied with their weights, and a sparse side is copied with its indices.
        copies = (question.weights is not None) + (not self._is_skew) if K.matrices() is not None else 0
        entries = copies * K.entry_count * K.dtype.itemsize
        return Cost(seconds, entries + kernel_memory(K, columns, question.dtype))

    @contextmanager
    def setting(self) -> Iterator[None]:
        with blas_threads(1), watched_by(self._check_the_clock):
            yield

    def first_start(self, monitor: Monitor, briefing: Briefing) -> Iterator[Pause]:
        """If it was left at a pause, it goes on from there."""
        self._monitor, history = monitor, self._history
        if self._pending is None:
            monitor.continue_after(history)
            self._pending = enumerate(self._accurate(self._iterates(briefing), briefing), 1)
        for taken, last in self._pending:
            self._last = last
            step = monitor.step(
                len(history) + 1, last.misfit, last.inner_iterations, last.passes, "kernel", 0
            )
            history.append(step)
            monitor.report(step)
            if taken == self.options.max_iter and not last.converged:
                self._last, self._pending = replace(last, note=f"reached max_iter = {taken}"), iter(())
                return
            yield Pause(last.seconds)
        if self._last is None:
            monitor.check()
            self._found_nothing = True

    def outcome(self, closing: Monitor) -> Outcome | None:
        return self._outcome_of(self._last) if self._last else None

    def _outcome_of(self, last: KernelIterate) -> Outcome:
        side = None if isinstance(last.best, Projection) else last.best.side
        where = f"; the kernel is on the {side}" if side else ""
        return Outcome(
            method="kernel",
            polynomial=self._polynomial(last.best),
            misfit=rounded(
                last.misfit, last.best.size_of_terms() if isinstance(last.best, OneSidedProjection) else 1
            ),
            converged=last.converged,
            note=last.note,
            remark=f"{where} (preconditioner: {last.preconditioner})",
            history=list(self._history),
            starts=1,
            kernel=self._in_other_variable(last.kernel, -1),
            kernel_degree=last.kernel_degree,
            kernel_side=side or "right",
        )

    def state(self) -> State | None:
        if self._last is None:
            return None
        return State({}, {"kernel": self._last.kernel, "history": history_table(self._history)})

    def restore(self, state: State) -> None:
        self._restored, self._history = state.arrays["kernel"], history_from(state.arrays["history"])

    def _accurate(self, iterates: Iterator[KernelIterate], briefing: Briefing) -> Iterator[KernelIterate]:
        """Rounding can spoil the S of an x(λ) with nearly a common factor. The one before it then stays."""
        for last in iterates:
            is_new = self._last is None or last.best is not self._last.best
            if not (is_new and last.kernel_degree) or briefing.accepts(self._outcome_of(last)):
                yield last
            elif self._last:
                yield replace(last, best=self._last.best)

    def _iterates(self, briefing: Briefing) -> Iterator[KernelIterate]:
        question, tol = self.question, self.options.tolerance
        resources, start = replace(self._resources, briefing=briefing), self._start(briefing.rival)
        self._is_answered = briefing.rival is not None
        self._null_spaces.require_singular_ends()
        if not self._is_skew:
            yield from one_sided_iterates(question, self._null_spaces, self._raising, tol, resources, start)
        elif not question.fixed_powers:
            yield from kernel_iterates(
                weighted(question.K, question.free_weights),
                question.rank,
                dtype=question.dtype,
                tol=tol,
                resources=resources,
                max_degree=0 if self._is_constant else self.options.max_kernel_degree,
                start=start,
            )
        elif subspaces := self._null_spaces.for_constant_kernels():
            record = Record()
            settled = yield from constant_stage(question, subspaces, tol, resources, record)
            yield record.report(conclusion(record, settled), settled)

    def _check_the_clock(self) -> None:
        """The time limit waits until there is something to return."""
        if self._last or self._is_answered:
            self._monitor.check()

    @property
    def _is_constant(self) -> bool:
        return self.options.max_kernel_degree == 0 or bool(self._why_only_constant)

    @property
    def _why_only_constant(self) -> str:
        """Empty if the kernel may have any degree."""
        weights = self.question.weights
        if not self._is_skew:
            return ""
        if self.question.has_fixed:
            return "with a fixed coefficient a skew kernel is constant"
        if weights is not None and self.question.degree > 1 and np.ptp(weights):
            return "with weights a skew kernel is constant, unless P is a pencil"
        return ""

    def _polynomial(self, best: Candidate) -> Polynomial:
        K, weights = self.question.K, self.question.weights
        if isinstance(best, PolynomialProjection):
            return GeneralPolynomial(general_part(K), (change := best.correction()).left, change.right)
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
        if weights is None or grades == 1 or not self._is_skew:  # a general search has its own `Scaling`
            return kernel
        return rescaled(kernel, direction * np.log(weights[1] / weights[0]), self._columns)

    def _start(self, rival: Outcome | None) -> Array | None:
        start = self.options.start
        if self._restored is not None:
            return self._checked(self._restored)
        if not isinstance(start, Start):
            return rival.kernel if rival and rival.kernel_degree else None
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
