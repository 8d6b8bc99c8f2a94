"""The best kernel so far, and the steps that the caller sees of the search."""

import math
from dataclasses import replace
from typing import NamedTuple, Protocol

from ...core.budget import Budget, CutOff, Stop
from ...core.misfit import rounded
from ...core.problem import Problem
from ...core.solution import LeastMisfit, Solution
from ...core.state import State
from ...core.step import Step, history_table
from ...polynomials.polynomial import Polynomial
from ...runtime.types import Array
from ...spectrum.side import OneSide, Side


class Candidate(Protocol):
    """A kernel, with the least change that gives it."""

    misfit: float
    degree: int
    side: Side | None

    @property
    def kernel(self) -> Array:
        """x, in the variable of the input."""

    def polynomial(self) -> Polynomial:
        """S."""

    def size_of_terms(self) -> float:
        """Of the sums that the misfit comes from, which sets its rounding error."""

    def arrays(self) -> dict[str, Array]:
        """What a checkpoint needs to give the same S again."""


class Ending(NamedTuple):
    note: str
    converged: bool
    least: LeastMisfit = LeastMisfit()


def steps_between_reports(step_seconds: float) -> int:
    """A long iteration offers its iterate about once a second. A cut-off loses what was gained since."""
    return math.ceil(1 / step_seconds)


class BestKernel:
    """`incumbent` is the misfit of an answer that the caller has. At most `max_iter` steps are shown."""

    def __init__(
        self, problem: Problem, budget: Budget, incumbent: float = math.inf, max_iter: int | None = None
    ) -> None:
        self.problem, self._incumbent, self._steps_left = problem, incumbent, max_iter or math.inf
        self.candidate: Candidate | None = None
        self.history: list[Step] = []
        self.starts = 1
        """The most that were tried at one degree, on one side."""
        self.preconditioner = "none, since a dense decomposition is cheap"
        self.iterations = self.passes = 0
        """Since the last step."""
        self._reported = math.inf

        def clock() -> float:
            has_answer = min(incumbent, self._reported) < math.inf
            return budget.clock() if has_answer else -math.inf

        self.budget = replace(budget, clock=clock)
        """Its time limit waits until there is an S to return."""
        self.strict_budget = budget
        """Its time limit holds from the start. It admits the work that an S can be had without."""

    @property
    def misfit(self) -> float:
        return self.candidate.misfit if self.candidate else math.inf

    @property
    def to_beat(self) -> float:
        """The misfit that further work must get under to be of any use."""
        return min(self.misfit, self._incumbent)

    @property
    def is_first_answer(self) -> bool:
        """Whether the driver wants a quick and rough one, which it shows by a finite allowance."""
        return self.budget.allowance < math.inf

    @property
    def is_at_rounding(self) -> bool:
        return self.misfit == 0 or self.problem.is_negligible(self.misfit)

    def take_counts(self, F: OneSide) -> None:
        self.iterations += F.iterations
        self.passes += F.passes
        F.iterations = F.passes = 0

    def report_gain(self) -> None:
        """Report a step if the candidate is nearer than at the last one."""
        if self.misfit < self._reported:
            self.report()

    def report(self) -> None:
        """Show the candidate to the observers, if there is one. Raises CutOff if the search is to end."""
        if self.candidate is None:
            return
        self._reported = self.misfit
        step = self.budget.step(len(self.history) + 1, self.misfit, self.iterations, self.passes, "kernel", 0)
        self.history.append(step)
        self.iterations = self.passes = 0
        self.budget.report(step, self._state)
        self._steps_left -= 1
        if self._steps_left <= 0:
            raise CutOff(Stop.EFFORT)

    def solution(self, candidate: Candidate, ending: Ending) -> Solution:
        side, remark = candidate.side or "right", ""
        if not self.problem.mirror:
            remark += f"; the kernel is on the {side}"
        if not self.problem.changes:
            remark += f" (preconditioner: {self.preconditioner})"
        return Solution(
            method="kernel",
            polynomial=candidate.polynomial(),
            misfit=rounded(candidate.misfit, candidate.size_of_terms()),
            converged=ending.converged,
            note=ending.note,
            remark=remark,
            history=list(self.history),
            starts=self.starts,
            kernel=candidate.kernel,
            kernel_degree=candidate.degree,
            kernel_side=side,
            least=ending.least,
        )

    def _state(self) -> State:
        assert self.candidate is not None
        arrays = self.candidate.arrays() | {"history": history_table(self.history)}
        return State({"side": self.candidate.side}, arrays)
