"""The set of singular polynomials as one run sees it: linearized at nodes, which wear out as S moves."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...runtime.types import Array
from .effort import linearization_seconds, node_seconds, run_seconds
from .linearization import Linearization
from .nodes import guards_for, nodes_for
from .scaled import ScaledProblem
from .singular_vectors import NodeVectors, iterated, random_vectors
from .structures import Structure

_GUARDS = 5  # one where the coefficients weigh alike, and two to each side
_LINEARIZATIONS_A_STEP = 1.5  # in a run that goes well
_WEAR = 256  # by which G's least pivot may fall; new nodes cost three or four linearizations


@dataclass
class Surface:
    scaled: ScaledProblem
    rng: np.random.Generator
    before_work: Callable[[], None]
    """Called before each linearization, which cannot be interrupted. It may raise, to end the run."""
    is_wary: bool = False
    """Whether the run keeps very near the set. Light damping makes points off it look singular to 10⁻⁸."""
    linearizations: int = 0
    steps: int = 0
    seconds: float = 0.0
    """Modelled."""
    _new_pivot: float = 0.0
    _counted: int = 0

    @cached_property
    def usual_seconds(self) -> float:
        """Of a whole run."""
        return run_seconds(*self._shape)

    @cached_property
    def linearization_seconds(self) -> float:
        return linearization_seconds(*self._shape)

    @property
    def wasted_seconds(self) -> float:
        return self.seconds - self.steps * _LINEARIZATIONS_A_STEP * self.linearization_seconds

    @property
    def _shape(self) -> tuple[int, int, Structure, np.dtype]:
        return self.scaled.size, self.scaled.degree, self.scaled.structure, self.scaled.X.dtype

    def at_new_nodes(self, D: Array) -> Linearization:
        scaled = self.scaled
        self.before_work()
        self.seconds += node_seconds(scaled.size, scaled.degree, scaled.X.dtype)
        guards = guards_for(scaled, scaled.polynomial(D), _GUARDS)
        points = np.vstack([guards, nodes_for(scaled, D, self.rng)])
        nodes = random_vectors(scaled, points, self.rng)._replace(guards=len(guards))
        linearization = self._linearized(D, nodes, rounds=2)
        self._new_pivot = linearization.least_pivot
        return linearization

    def at_same_nodes(self, D: Array, earlier: Linearization) -> Linearization:
        return self._linearized(D, earlier.nodes)

    def at_more_nodes(self, D: Array, earlier: Linearization, points: Array) -> Linearization:
        old, new = earlier.nodes, random_vectors(self.scaled, points, self.rng)
        points, powers = np.vstack([old.points, new.points]), np.vstack([old.powers, new.powers])
        vectors = np.dstack([old.vectors, new.vectors])
        return self._linearized(D, NodeVectors(points, powers, vectors, old.guards), rounds=2)

    def has_worn(self, linearization: Linearization) -> bool:
        return _WEAR * linearization.least_pivot < self._new_pivot

    def count_step(self) -> int:
        """Returns the linearizations since the last step."""
        since, self._counted = self.linearizations - self._counted, self.linearizations
        self.steps += 1
        return since

    def _linearized(self, D: Array, nodes: NodeVectors, rounds: int = 1) -> Linearization:
        scaled = self.scaled
        self.before_work()
        self.linearizations += 1
        self.seconds += self.linearization_seconds
        S = scaled.polynomial(D)
        return Linearization(scaled, S, iterated(scaled, S, nodes, self.rng, rounds))
