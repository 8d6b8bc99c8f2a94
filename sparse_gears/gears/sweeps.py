"""ALS sweeps: V is solved for with U fixed, and then U with V fixed.

With momentum, the sweep starts not from U but from U + β(U − U'), where U' is the U before it. In the n-th
sweep of a *streak* β = n/(n + 3), which is Nesterov's sequence. A streak ends when the misfit would rise.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.misfit import Misfit
from ..linalg.tall import combine
from .balance import orthogonalizing_rotation
from .core import CoreSolver, InnerWork
from .deadline import Deadline
from .factors import Factor, Factors
from .half_step import HalfStep, half_step
from .progress import Progress, shaped_like
from .target import Target

_GAUGE_ROUNDS = 2  # a Gram matrix resolves eight orders of magnitude
_DEAD = 1e-100  # a column this short is zero: its squares are near underflow


class Sweep(NamedTuple):
    factors: Factors
    misfit: Misfit
    inner: InnerWork


@dataclass
class Sweeper:
    target: Target
    solver: CoreSolver
    use_closed_form: bool
    """Where the fixed factor is constant."""
    rng: np.random.Generator
    streak: int = 0
    _earlier: Factor | None = None
    """U'."""

    def sweep(self, factors: Factors, momentum: bool, deadline: Deadline) -> Sweep:
        """If the deadline passes, or Ctrl-C comes once there is a new V, the result is what there is."""
        U, V = self._regauged(self._extrapolated(factors.U, momentum), factors.V)
        V, misfit, work = self._half_step(U, V, -1, deadline)  # U∧V = −V∧U
        with deadline.holding_interrupt():
            if deadline.allows_half_step():
                V, U = self._regauged(V, U)
                U, misfit, more_work = self._half_step(V, U, 1, deadline)
                work += more_work
        factors = Factors(U, V)
        return Sweep(factors, self.target.refined(factors, misfit), work)

    def end_streak(self) -> None:
        self._earlier, self.streak = None, 0

    def progress(self) -> Progress:
        earlier = None if self._earlier is None else self._earlier.block
        return {"streak": self.streak, "earlier": earlier, "rng": dict(self.rng.bit_generator.state)}

    def resume(self, saved: Progress, U: Factor) -> None:
        self.streak, self.rng.bit_generator.state = saved["streak"], saved["rng"]
        if saved["earlier"] is not None:
            self._earlier = Factor(shaped_like(saved["earlier"], U.block.shape, U.block.dtype), U.degrees)

    def _extrapolated(self, U: Factor, momentum: bool) -> Factor:
        earlier, self._earlier = self._earlier, U if momentum else None
        if earlier is None or not momentum:
            self.streak = 0
            return U
        self.streak += 1
        beta, identity = self.streak / (self.streak + 3), np.eye(U.layout.width)
        return Factor(
            combine([(earlier.block, -beta * identity), (U.block, (1 + beta) * identity)]), U.degrees
        )

    def _half_step(self, fixed: Factor, previous: Factor, sign: int, deadline: Deadline) -> HalfStep:
        has_closed_form = self.use_closed_form and not any(fixed.degrees)
        return half_step(
            self.target, fixed, previous, sign, None if has_closed_form else self.solver, deadline
        )

    def _regauged(self, fixed: Factor, free: Factor) -> tuple[Factor, Factor]:
        """The same product, with independent columns in `fixed`, so that none is lost to rounding.

        The *gauge* is the freedom in U and V that leaves U∧V as it is; see `balance.py`.
        """
        if (is_dead := fixed.column_norms <= _DEAD).any():
            # ALS never leaves a zero column, so give it a direction; its partner starts at zero.
            block, columns = fixed.block.copy(), is_dead[fixed.layout.column]
            block[:, columns] = self.target.random(self.rng, len(block), int(columns.sum()))
            fixed, free = Factor(block, fixed.degrees), free.mixed(np.diag(1.0 - is_dead))
            self.end_streak()
        for _ in range(_GAUGE_ROUNDS):
            if (rotation := orthogonalizing_rotation(fixed)) is None:
                break
            fixed, free = fixed.mixed(rotation), free.mixed(rotation.conj())
            self._earlier = None  # its columns no longer match
        return fixed, free
