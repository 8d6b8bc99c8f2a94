"""The model of the Hessian that preconditions L-BFGS.

A step δx adds about 2·tr(δxᴴ A δx H) to the misfit, with A = Σ FₖᴴFₖ and the small matrix H of
`LeastChange.column_weights`. So the Hessian is modelled by 4·A ⊗ H, or better by `gauss_newton.py`.
"""

import math

import numpy as np

from ....linalg.lobpcg import BlockMap
from ....linalg.tall import combine
from ....runtime.rounding import STEP_ROUNDING
from ....runtime.types import Array
from .gauss_newton import ToeplitzInverses
from .least_change import LeastChange

_LEAST_INTERVAL = 20  # steps between factorizations; a descent gets one renewal before it is given up


class InverseHessian:
    """The preconditioner of one descent. It counts its calls as steps.

    It factorizes the Gauss–Newton Hessian whenever the steps since the last time have cost as much as that,
    so that needless factors at most double the work. Until the first time it uses A ⊗ H.
    """

    def __init__(
        self, normal_inverse: BlockMap, toeplitz: ToeplitzInverses | None, step_seconds: float, at_once: bool
    ) -> None:
        self._normal_inverse, self._toeplitz, self._step_seconds = normal_inverse, toeplitz, step_seconds
        self._gauss_newton: BlockMap | None = None
        self._steps_to_wait = 0 if at_once else self._interval()

    def __call__(self, point: LeastChange, block: Array) -> Array:
        if self._toeplitz and self._steps_to_wait <= 0:
            self._gauss_newton = None  # The new factors need the memory of the old.
            self._gauss_newton = self._toeplitz.at(point)
            self._steps_to_wait = self._interval()
        self._steps_to_wait -= 1
        if self._gauss_newton:
            return self._gauss_newton(block) / 2
        values, vectors = np.linalg.eigh(point.column_weights())
        H_inverse = (vectors / np.maximum(values, STEP_ROUNDING * values[-1])) @ vectors.conj().T
        return combine([(self._normal_inverse(block), H_inverse / 4)])

    def _interval(self) -> float:
        if self._toeplitz is None:
            return math.inf
        return max(_LEAST_INTERVAL, self._toeplitz.seconds / self._step_seconds)
