"""Structures in which each coefficient mirrors another, or itself: Sₖ = sₖ S_π(k)ᵀ."""

from dataclasses import dataclass

import numpy as np

from ..runtime.types import Array


@dataclass(frozen=True)
class Mirror:
    name: str
    first_sign: float
    """s₀."""
    sign_ratio: float = 1.0
    """sₖ₊₁/sₖ."""
    step: int = 1
    """1 if π(k) = k, and −1 if π(k) = d − k. So `stack[::step]` applies π."""

    def signs(self, grades: int) -> Array:
        return self.first_sign * self.sign_ratio ** np.arange(grades)

    def project(self, coefficients: Array) -> Array:
        """The nearest polynomial of the structure, for an array `(d+1, m, m)`."""
        signs = self.signs(len(coefficients))[:, None, None]
        total = np.multiply(coefficients[:: self.step].mT, signs, order="C")
        total += coefficients
        total *= 0.5
        return total


SKEW = Mirror("skew", -1.0)
MIRRORS = {
    mirror.name: mirror
    for mirror in (
        SKEW,
        Mirror("symmetric", 1.0),
        Mirror("even", 1.0, sign_ratio=-1.0),
        Mirror("odd", -1.0, sign_ratio=-1.0),
        Mirror("palindromic", 1.0, step=-1),
    )
}
