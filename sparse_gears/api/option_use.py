"""The warning for keywords of a solver that no step used, lest an experiment measure nothing."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from ..core.options import Options
from ..core.solution import Solution
from ..core.step import Step
from ..runtime.errors import warn

_ALS_KINDS = "als", "momentum", "quasi-newton"


@dataclass
class OptionUse:
    """Goes by the steps of all runs: the one that wins need not be the one that used a keyword."""

    options: Options
    has_als_step: bool = False
    has_inner_iteration: bool = False
    has_kernel_preconditioner: bool = False

    def watched_options(self) -> Options:
        """The same, but a call of the caller's `kernel_preconditioner` is noted."""
        build = self.options.kernel_preconditioner
        if build is None:
            return self.options

        def noting(matrix: Any) -> Any:
            self.has_kernel_preconditioner = True
            return build(matrix)

        return replace(self.options, kernel_preconditioner=noting)

    def watching(self, callback: Callable[[Step], Any] | None) -> Callable[[Step], Any] | None:
        """A callback that notes each step before the caller's own sees it."""

        def noting(step: Step) -> Any:
            self._note(step)
            return callback(step) if callback else None

        return noting if self.options.als_keywords else callback

    def warn_of_unused(self, solution: Solution) -> None:
        if self.options.kernel_preconditioner and not self.has_kernel_preconditioner:
            warn("kernel_preconditioner= had no effect: no large eigenproblem was solved by iteration")
        for step in solution.history:  # a resumed run has steps that no callback saw
            self._note(step)
        if not self.has_als_step:
            unused = list(self.options.als_keywords)
            reason = f"ALS took no step, and the answer is from the route {solution.method!r}"
            advice = "" if solution.method == "exact" else '; method="gears" asks for ALS'
        else:
            unused = [] if self.has_inner_iteration else self.options.inner_keywords
            reason = "no half-step needed the inner solver"
            advice = '; with method="gears" and accelerate=False each does, unless it starts at its solution'
        if unused:
            warn(f"{', '.join(f'{name}=' for name in unused)} had no effect: {reason}{advice}")

    def _note(self, step: Step) -> None:
        if step.kind in _ALS_KINDS:
            self.has_als_step = True
            self.has_inner_iteration |= step.inner_iterations > 0
