"""The set of singular polynomials as one run sees it: through linearizations at nodes, which it counts."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...runtime.types import Array
from .linearization import Linearization
from .nodes import guards_for, nodes_for
from .scaled import ScaledProblem
from .singular_vectors import NodeVectors, iterated, random_vectors

_GUARDS = 5  # one where the coefficients weigh alike, and two to each side
_PIVOT_FALL = 256  # by which G's least pivot may fall before new nodes are worth three linearizations


@dataclass
class SingularSet:
    scaled: ScaledProblem
    rng: np.random.Generator
    before_work: Callable[[], None]
    """Called before each piece of work that cannot be interrupted. It may raise, to end the run."""
    tolerance: float
    """The infeasibility, over ‖D‖, up to which a point counts as near the set."""
    linearizations: int = 0
    node_sets: int = 0
    _pivot_at_new_nodes: float = 0.0

    def at_new_nodes(self, D: Array) -> Linearization:
        self.before_work()
        self.node_sets += 1
        guards = guards_for(self.scaled, self.scaled.polynomial(D), _GUARDS)
        points = np.vstack([guards, nodes_for(self.scaled, D, self.rng)])
        nodes = random_vectors(self.scaled, points, self.rng)._replace(guards=len(guards))
        linearization = self._linearized(D, nodes, rounds=2)
        self._pivot_at_new_nodes = linearization.least_pivot
        return linearization

    def at_same_nodes(self, D: Array, earlier: Linearization) -> Linearization:
        return self._linearized(D, earlier.nodes, rounds=1)

    def at_more_nodes(self, D: Array, earlier: Linearization, points: Array) -> Linearization:
        old, new = earlier.nodes, random_vectors(self.scaled, points, self.rng)
        points, powers = np.vstack([old.points, new.points]), np.vstack([old.powers, new.powers])
        vectors = np.dstack([old.vectors, new.vectors])
        return self._linearized(D, NodeVectors(points, powers, vectors, old.guards), rounds=2)

    def is_ill_conditioned(self, linearization: Linearization) -> bool:
        """Whether S has moved too far from the polynomial that the nodes were made for."""
        return _PIVOT_FALL * linearization.least_pivot < self._pivot_at_new_nodes

    def _linearized(self, D: Array, nodes: NodeVectors, rounds: int) -> Linearization:
        self.before_work()
        self.linearizations += 1
        S = self.scaled.polynomial(D)
        return Linearization(self.scaled, S, iterated(self.scaled, S, nodes, self.rng, rounds))
