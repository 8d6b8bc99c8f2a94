"""The route through a prescribed kernel, as the planner sees it."""

import numpy as np

from ...coefficients.views import skew_part
from ...operators.polynomial import CorrectedPolynomial
from ...runtime.errors import InputError
from ...runtime.threads import blas_threads
from ...runtime.types import Array
from ..history import history_from, history_table
from ..misfit import rounded
from ..monitor import CutOff, Monitor, Step
from ..options import Options, Start
from ..question import Question
from ..route import Cost, Outcome, Route, State
from .iterate import KernelIterate
from .stages import RAISING_WORK, kernel_iterates
from .workspace import kernel_memory


class KernelRoute(Route):
    name = "kernel"
    methods = ("kernel",)

    def __init__(self, question: Question, options: Options) -> None:
        super().__init__(question, options)
        self._last: KernelIterate | None = None
        self._history: list[Step] = []
        self._restored: Array | None = None

    def objection(self) -> str:
        return ""

    def cost(self) -> Cost:
        question = self.question
        return Cost(RAISING_WORK, kernel_memory(question.K, question.rank, question.dtype))

    def run(self, monitor: Monitor) -> None:
        question, options, history = self.question, self.options, self._history
        monitor.continue_after(history)
        iterates = kernel_iterates(
            question.K,
            question.rank,
            dtype=question.dtype,
            tol=options.tolerance,
            rng=options.rng,
            memory_limit=options.memory_limit,
            max_degree=options.max_kernel_degree,
            start=self._start(),
        )
        with blas_threads(1):
            for taken, last in enumerate(iterates, 1):
                self._last = last
                history.append(
                    monitor.step(
                        len(history) + 1, last.misfit, last.inner_iterations, last.passes, "kernel", 0
                    )
                )
                monitor.report(history[-1])
                if taken == options.max_iter and not last.converged:
                    raise CutOff(f"reached max_iter = {taken}")

    def outcome(self, cut_off: str) -> Outcome | None:
        if (last := self._last) is None:
            return None
        return Outcome(
            method="kernel",
            polynomial=CorrectedPolynomial(skew_part(self.question.K), last.correction()),
            misfit=rounded(last.misfit),
            converged=last.converged and not cut_off,
            stop_reason=f"{cut_off or last.note} (preconditioner: {last.preconditioner})",
            history=self._history,
            starts=1,
            kernel=last.kernel,
            kernel_degree=last.kernel_degree,
        )

    def state(self) -> State | None:
        if self._last is None:
            return None
        return State({}, {"kernel": self._last.kernel, "history": history_table(self._history)})

    def restore(self, state: State) -> None:
        self._restored, self._history = state.arrays["kernel"], history_from(state.arrays["history"])

    def _start(self) -> Array | None:
        start = self.options.start
        if self._restored is not None or not isinstance(start, Start):
            return self._restored
        if start.polynomial is None:
            raise InputError("the kernel route starts from an earlier result, not from factors")
        is_usable = start.kernel is not None and np.can_cast(start.kernel.dtype, self.question.dtype)
        return start.kernel if is_usable else None
