"""ALS sweeps, plain or with momentum."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...arithmetic.tall import combine
from ..misfit import Misfit
from .balance import orthogonalizing_rotation
from .core import CoreSolver
from .factors import Factor, Factors
from .half_step import half_step
from .problem import Problem

_GAUGE_ROUNDS = 2  # a Gram matrix resolves eight orders of magnitude


class Sweep(NamedTuple):
    factors: Factors
    misfit: Misfit
    inner_iterations: int


@dataclass
class Sweeper:
    """Solves for V, then for U. It remembers the U before the last, to extrapolate from."""

    problem: Problem
    solver: CoreSolver
    use_closed_form: bool
    rng: np.random.Generator
    streak: int = 0
    """Sweeps since momentum last started."""
    _earlier: Factor | None = None

    def sweep(self, factors: Factors, momentum: bool, exactly: bool = False) -> Sweep:
        """With `exactly`, V is solved for to rounding level."""
        U, V = factors.U, factors.V
        earlier, self._earlier = self._earlier, U if momentum else None
        self.streak = self.streak + 1 if momentum and earlier is not None else 0
        if self.streak and earlier is not None:
            weight, identity = self.streak / (self.streak + 3), np.eye(U.layout.width)  # Nesterov's sequence
            terms = [(earlier.block, -weight * identity), (U.block, (1 + weight) * identity)]
            U = Factor(combine(terms), U.degrees)
        del earlier
        U, V = self._regauged(U, V)
        V, _, first_count = half_step(self.problem, U, V, -1, self._solver_for(U, exactly))
        V, U = self._regauged(V, U)
        U, estimate, second_count = half_step(self.problem, V, U, 1, self._solver_for(V))
        factors = Factors(U, V)
        return Sweep(factors, self.problem.refined(factors, estimate), first_count + second_count)

    def restart(self) -> None:
        self._earlier, self.streak = None, 0

    def _solver_for(self, fixed: Factor, exactly: bool = False) -> CoreSolver | None:
        if self.use_closed_form and not any(fixed.degrees):
            return None
        return replace(self.solver, reduction=min(self.solver.reduction, 1e-13)) if exactly else self.solver

    def _regauged(self, fixed: Factor, free: Factor) -> tuple[Factor, Factor]:
        """The same product, with independent columns in `fixed`, so that none is lost to rounding."""
        if not (norms := fixed.column_norms).min() > 1e-100:
            # ALS never leaves a zero column, so give it a direction; its partner starts at zero.
            dead = norms <= 1e-100
            block, columns = fixed.block.copy(), dead[fixed.layout.column]
            block[:, columns] = self.problem.random(self.rng, len(block), int(columns.sum()))
            fixed, free = Factor(block, fixed.degrees), free.mixed(np.diag(1.0 - dead))
            self.restart()
        for _ in range(_GAUGE_ROUNDS):
            if (rotation := orthogonalizing_rotation(fixed)) is None:
                break
            fixed, free = fixed.mixed(rotation), free.mixed(rotation.conj())
            self._earlier = None
        return fixed, free
