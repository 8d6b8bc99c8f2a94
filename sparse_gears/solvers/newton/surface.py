"""The set of singular polynomials as one run sees it: linearized at nodes, which wear out as S moves."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...runtime.types import Array
from .effort import linearization_seconds, node_seconds
from .linearization import Linearization
from .nodes import guards_for, nodes_for
from .problem import Problem
from .singular_vectors import NodeVectors, iterated, random_vectors

_GUARDS = 5  # one where the coefficients weigh alike, and two to each side
_WEAR = 256  # by which G's least pivot may fall; new nodes cost three or four linearizations


@dataclass
class Surface:
    problem: Problem
    rng: np.random.Generator
    before_work: Callable[[], None]
    """Called before each linearization. It may raise, to end the run."""
    linearizations: int = 0
    steps: int = 0
    seconds: float = 0.0
    """Modelled."""
    _new_pivot: float = 0.0
    _counted: int = 0

    def at_new_nodes(self, D: Array) -> Linearization:
        problem = self.problem
        self.before_work()
        self.seconds += node_seconds(problem.size, problem.degree, problem.X.dtype)
        points = np.vstack([guards_for(problem, _GUARDS), nodes_for(problem, D, self.rng)])
        linearization = self._linearized(D, random_vectors(problem, points, self.rng), rounds=2)
        self._new_pivot = linearization.least_pivot
        return linearization

    def at_same_nodes(self, D: Array, earlier: Linearization) -> Linearization:
        return self._linearized(D, earlier.nodes)

    def has_worn(self, linearization: Linearization) -> bool:
        return _WEAR * linearization.least_pivot < self._new_pivot

    def count_step(self) -> int:
        """Returns the linearizations since the last step."""
        since, self._counted = self.linearizations - self._counted, self.linearizations
        self.steps += 1
        return since

    def _linearized(self, D: Array, nodes: NodeVectors, rounds: int = 1) -> Linearization:
        problem = self.problem
        self.before_work()
        self.linearizations += 1
        self.seconds += linearization_seconds(
            problem.size, problem.degree, problem.structure, problem.X.dtype
        )
        S = problem.polynomial(D)
        return Linearization(problem, S, iterated(problem, S, nodes, self.rng, rounds))
