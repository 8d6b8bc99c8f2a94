"""The best answer so far, and how near any answer can be.

Only here is an S accepted. A minimum is called global only on proof, by a rigorous lower bound that meets it.
A distance that is small against ‖P‖ proves nothing, since the parts of a model can differ by more than the
precision.
"""

import math
from dataclasses import dataclass, field, replace

from ..bounds.gain import GLOBAL_GAP, least_misfit, misfit_worth_seeking
from ..core.budget import Budget
from ..core.problem import Problem
from ..core.solution import LeastMisfit, Solution
from ..verification.acceptance import is_acceptable

_TIE = 1e-6  # of the misfit; between answers that are this close, one that has converged is preferred
_SAME_MINIMUM = 3e-3  # of the misfit; distinct local minima are mostly further apart
_BOUND_SHARE = 0.1  # of a descent's modelled seconds, for the lower bound that may save them
_LEAST_BOUND_SECONDS = 0.05  # unless S is skew, since the starts of any other search take a second in all


def closes(bound: float, distance: float) -> bool:
    """Whether that lower bound, if it is rigorous, proves the distance to be the least."""
    return bound >= (1 - GLOBAL_GAP / 2) * distance


@dataclass
class Incumbent:
    problem: Problem
    budget: Budget
    solution: Solution | None = None
    least: LeastMisfit = field(default_factory=LeastMisfit)
    is_confirmed: bool = False
    """Whether a descent among all S has converged to this minimum."""
    _has_sought_bound: bool = False

    @property
    def misfit(self) -> float:
        return self.solution.misfit.value if self.solution else math.inf

    @property
    def is_global(self) -> bool:
        return self.misfit > 0 and closes(math.sqrt(self.least.proven), math.sqrt(self.misfit))

    @property
    def is_final(self) -> bool:
        """Whether no other method could be expected to come nearer."""
        return self.is_confirmed or self.is_global or self.problem.is_negligible(self.misfit)

    def offer(self, found: Solution | None) -> None:
        """Keep it if it is the nearest so far, unless `verify` would reject it."""
        if found is None:
            return
        self._raise_bounds(found.least)
        tie = _TIE if found.converged else -_TIE
        is_nearer = found.misfit.value <= (1 + tie) * self.misfit
        if is_nearer and is_acceptable(self.problem, found, self.budget.memory_limit):
            self.solution = replace(found, least=self.least)
        # A sparse change has minima that only the kernel route finds, so a descent confirms nothing there.
        is_dense = self.problem.changes is None or self.problem.changes.is_full
        if found.converged and found.kernel is None and is_dense:
            self.is_confirmed |= math.isclose(found.misfit.value, self.misfit, rel_tol=_SAME_MINIMUM)

    def can_improve(self, seconds: float) -> bool:
        """Whether a lower bound leaves enough to gain for a descent of that many modelled seconds."""
        if self.solution is None:
            return True
        goal = misfit_worth_seeking(self.misfit, seconds)
        if not self._has_sought_bound and self.least.estimated < goal:
            least_seconds = 0.0 if self.problem.structure == "skew" else _LEAST_BOUND_SECONDS
            share = self.budget.share(max(_BOUND_SHARE * seconds, least_seconds))
            with self.budget.until_stopped():
                self._raise_bounds(least_misfit(self.problem, goal, share))
            self._has_sought_bound = True
        return self.least.estimated < goal

    def _raise_bounds(self, least: LeastMisfit) -> None:
        self.least = LeastMisfit(*map(max, self.least, least))
        if self.solution:  # A method that starts from it then need not seek them again.
            self.solution = replace(self.solution, least=self.least)
