"""The route through a prescribed kernel, as the driver sees it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ...core.method import Cost
from ...core.misfit import rounded
from ...core.monitor import Monitor
from ...core.options import Guess, Options
from ...core.problem import Problem
from ...core.route import Briefing, Pause, Route
from ...core.solution import Solution
from ...core.state import State
from ...core.step import Step, history_from, history_table
from ...linalg.cost import CALL_SECONDS, LARGEST_DENSE
from ...runtime.errors import InputError
from ...runtime.threads import blas_threads
from ...runtime.types import Array
from ...spectrum.least_vectors import eigh_seconds
from ...spectrum.metered import product_seconds, watched_by
from ...spectrum.workspace import is_dense_problem, kernel_memory, window_memory
from .climb import RAISING_SECONDS, Climb, Raising, generic_degree
from .constant import Resources
from .iterate import KernelIterate
from .least_change import has_independent_columns
from .null_spaces import NullSpaces
from .scaling import kernel_columns, scaling_for
from .search import STEPS_PER_DEGREE

_FIXED_CALLS = 6  # around a dense decomposition: the projection, the iterate, the answer
_DESCENT_STEPS = 40  # in a usual descent among constant kernels
_STEPS_IN_MEMORY = 80  # multigrid takes some forty, and a factorization about as long
_STEPS_ELSEWHERE = 1000  # with the diagonal, on a mesh
_STEP_PRODUCTS = 3  # what a step costs in products: two passes, and the preconditioner


class KernelRoute(Route):
    name, title = "kernel", "the kernel route"
    methods = ("kernel",)

    def __init__(self, problem: Problem, options: Options, raising: Raising | None = None) -> None:
        super().__init__(problem, options)
        self._last: KernelIterate | None = None
        self._history: list[Step] = []
        self._restored: Array | None = None
        self._is_skew, self._columns = problem.structure == "skew", kernel_columns(problem)
        highest = options.max_kernel_degree
        # Callers who name this route, and no degree, count on a general `kernel` being one constant vector.
        is_named = options.method == "kernel" and highest is None and not problem.mirror
        self._raising = raising or Raising(highest, RAISING_SECONDS, prefers_constant=is_named)
        self._pending: Iterator[tuple[int, KernelIterate]] | None = None
        self._monitor = Monitor(problem.norm, problem.symmetric_norm)
        self._resources = Resources(
            options.rng, options.memory_limit, lambda seconds: self._monitor.has_time_for(seconds)
        )
        self._null_spaces = NullSpaces(problem, self._resources)
        self._found_nothing = self._is_answered = False

    def objection(self) -> str:
        """Whether large fixed coefficients leave a kernel is known only after it has run."""
        problem = self.problem
        if isinstance(start := self.options.start, Guess) and start.polynomial is None:
            return "it starts from an earlier result, not from factors"
        if problem.changes:
            return "it found no singular polynomial that the allowed changes reach" * self._found_nothing
        is_known = self._is_constant and problem.size <= LARGEST_DENSE
        if self._found_nothing or (is_known and not self._null_spaces.for_constant_kernels()):
            kind = "constant kernel" if self._is_constant else "kernel of low degree"
            return f"with fixed={list(problem.fixed_powers)} it found no {kind} that those coefficients allow"
        return ""

    def cost(self) -> Cost:
        problem, columns = self.problem, self._columns
        K, size = problem.K, problem.size
        step = _STEP_PRODUCTS * (product_seconds(K, columns, problem.dtype) + CALL_SECONDS)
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
            degrees = min(generic_degree(problem), self.options.max_kernel_degree or size)
            seconds += min(self._raising.seconds, degrees * STEPS_PER_DEGREE * step)
        # Entries in memory are copied with their weights, and a sparse side is copied with its indices.
        copies = (problem.weights is not None) + (not self._is_skew) if K.matrices() is not None else 0
        entries = copies * K.entry_count * K.dtype.itemsize
        if problem.changes:
            return Cost(self._raising.seconds, window_memory(problem))
        return Cost(seconds, entries + kernel_memory(K, columns, problem.dtype))

    @contextmanager
    def setting(self) -> Iterator[None]:
        with blas_threads(1), watched_by(self._check_the_clock):
            yield

    def first_start(self, monitor: Monitor, briefing: Briefing) -> Iterator[Pause]:
        """If it was left at a pause, it goes on from there."""
        self._monitor, history = monitor, self._history
        if self._pending is None:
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

    def solution(self, closing: Monitor) -> Solution | None:
        return self._outcome_of(self._last) if self._last else None

    def _outcome_of(self, last: KernelIterate) -> Solution:
        side = last.best.side or "right"
        where = "" if self.problem.mirror else f"; the kernel is on the {side}"
        how = "" if self.problem.changes else f" (preconditioner: {last.preconditioner})"
        return Solution(
            method="kernel",
            polynomial=last.best.polynomial(),
            misfit=rounded(last.misfit, last.best.size_of_terms()),
            converged=last.converged,
            note=last.note,
            remark=where + how,
            history=list(self._history),
            starts=1,
            kernel=last.kernel,
            kernel_degree=last.kernel_degree,
            kernel_side=side,
        )

    def state(self) -> State | None:
        if self._last is None:
            return None
        kernel = self._as_stored(self._last.kernel, 1)
        return State({}, {"kernel": kernel, "history": history_table(self._history)})

    def restore(self, state: State) -> None:
        self._restored, self._history = state.arrays["kernel"], history_from(state.arrays["history"])

    def _accurate(self, iterates: Iterator[KernelIterate], briefing: Briefing) -> Iterator[KernelIterate]:
        """Rounding can spoil the S of an x(λ) with nearly a common factor. The one before it then stays."""
        for last in iterates:
            is_new = self._last is None or last.best is not self._last.best
            is_tested = self.problem.changes or not (is_new and last.kernel_degree)
            if is_tested or briefing.accepts(self._outcome_of(last)):
                yield last
            elif self._last:
                yield replace(last, best=self._last.best)

    def _iterates(self, briefing: Briefing) -> Iterator[KernelIterate]:
        resources, start = replace(self._resources, briefing=briefing), self._start(briefing.rival)
        self._is_answered = briefing.rival is not None
        self._null_spaces.require_singular_ends()
        climb = Climb(self.problem, self._null_spaces, self._raising, self.options.tolerance, resources)
        yield from climb.iterates(start)

    def _check_the_clock(self) -> None:
        """The time limit waits until there is something to return."""
        if self._last or self._is_answered:
            self._monitor.check()

    @property
    def _is_constant(self) -> bool:
        return self.options.max_kernel_degree == 0

    def _as_stored(self, kernel: Array, direction: int) -> Array:
        """A checkpoint has the kernel of a skew pencil in the variable that levels its weights."""
        is_levelled = self._is_skew and self.problem.degree == 1 and not self.problem.has_fixed
        return scaling_for(self.problem).rescaled(kernel, direction) if is_levelled else kernel

    def _start(self, rival: Solution | None) -> Array | None:
        start = self.options.start
        if self._restored is not None:
            return self._as_stored(self._checked(self._restored), -1)
        if not isinstance(start, Guess):
            return rival.kernel if rival and rival.kernel_degree else None
        kernel = start.kernel
        if kernel is None or not np.can_cast(kernel.dtype, self.problem.dtype):
            return None
        return self._checked(kernel)

    def _checked(self, kernel: Array) -> Array:
        size, columns = self.problem.size, self._columns
        if kernel.ndim != 2 or len(kernel) != size or not kernel.size or kernel.shape[1] % columns:
            raise InputError(
                f"start has shape {kernel.shape}, but a kernel for this rank has {size} rows"
                f" and a multiple of {columns} columns"
            )
        if not np.can_cast(kernel.dtype, self.problem.dtype):
            raise InputError("start is complex, but the answer is to be real; pass field='complex'")
        if not (np.isfinite(kernel).all() and has_independent_columns(kernel, columns)):
            raise InputError("the columns of the kernel in start must be finite and linearly independent")
        return kernel
