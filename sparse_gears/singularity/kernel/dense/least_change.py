"""The least Δ(λ) with (F − Δ)x = 0, for a given m×c polynomial x(λ) of degree e.

`scaling.py` has the symbols. With x = Qw for an orthonormal Q, the constraint on the row D = [D₀Q … D_dQ] is

    D T = R,    R = the coefficients of F(λ)x(λ),    T = the block-Toeplitz matrix of w, block row k times cₖ.

If B = TC is an orthonormal basis of T's range, that is DB = RC. Without a structure the least solution is
D = ZBᴴ with Z = RC, so weights and fixed coefficients cost nothing but the cₖ. Where no free coefficient
reaches a power of F(λ)x(λ), that column of T is zero, and x must make R's vanish: see
`KernelScaling.confining_powers`. `mirrored_change.py` solves the same constraint within a structure.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np

from ....linalg.tall import combine, frobenius_norm, gram, householder_qr
from ....polynomials.polynomial import GeneralPolynomial, Polynomial
from ....polynomials.toeplitz import block_toeplitz
from ....polynomials.views import structured_part
from ....runtime.rounding import EPSILON, PRODUCT_ROUNDING
from ....runtime.types import Array
from ....spectrum.side import OneSide
from .scaling import KernelScaling


class LeastChange(ABC):
    """For the kernel x. If there is none, `misfit` is infinite. It is also a point for L-BFGS."""

    copies: ClassVar[int]
    """How often ‖RC‖² counts in the misfit, but for a term of the size of w."""
    worst_condition: ClassVar[float]
    """Of T with unit columns. It grows without limit near a common factor of x."""
    inner_seconds = 0.0
    """Modelled, for the iteration that it took, if any."""

    def __init__(self, F: OneSide, scaling: KernelScaling, x: Array) -> None:
        self._F, self._scaling, self.x, self._columns = F, scaling, x, scaling.columns
        self.side, self.degree, self.misfit = F.side, x.shape[1] // self._columns - 1, math.inf
        if x.shape[1] > 1:
            self.basis, self.coordinates = householder_qr(x)
        else:  # a reflection would spoil the tiny entries that meet the huge columns of P
            self.coordinates = np.full((1, 1), frobenius_norm(x))
            self.basis = x / self.coordinates
        factors = self._toeplitz_factors()
        if factors is not None:
            self._B, self._C = factors
            self.misfit = self._solve()

    @abstractmethod
    def _solve(self) -> float:
        """Find D, and return ‖D‖²."""

    @abstractmethod
    def _gradient(self) -> Array:
        """Twice the correlation of F − cD with the Lagrange multiplier."""

    @abstractmethod
    def polynomial(self) -> Polynomial:
        """S, in the scale and variable of the input."""

    @property
    def value(self) -> float:
        return self.misfit

    @cached_property
    def gradient(self) -> Array:
        """Of `misfit` with respect to x."""
        return self._gradient()

    @property
    def kernel(self) -> Array:
        """x in the variable of the input. Orthonormal if it is constant."""
        if not self.degree:
            return self.basis
        kernel = self._scaling.in_input_variable(self.x)
        return kernel / frobenius_norm(kernel)

    def arrays(self) -> dict[str, Array]:
        return {"kernel": self.kernel}

    def size_of_terms(self) -> float:
        """Of the sums in Fx, in units of D. In mixed units the huge entries may meet only tiny ones of x."""
        matrices = self._F.matrices() if self.degree == 0 and self.misfit <= EPSILON else None
        if matrices is None:
            return 1.0  # No digit depends on it, or it is not known.
        terms = zip(matrices, self._scaling.inverse_weights, strict=True)
        return math.hypot(
            *(frobenius_norm(abs(P) @ abs(self.basis)) * self._F.K.scale / c for P, c in terms if c)
        )

    def column_weights(self) -> Array:
        """H such that a step δx adds about 2·tr(δxᴴ A δx H) to `misfit`, with A = Σ FₖᴴFₖ."""
        H = self.copies / 2 * self._by_coefficient(self._C @ self._C.conj().T).mean(axis=0)
        powers = np.arange(len(H)) // self._columns
        is_confined = any(self._scaling.confining_powers(self.degree))  # then a step must not mix powers
        return H * np.equal.outer(powers, powers) if is_confined else H

    def mixings(self) -> list[Array]:
        """The Cₖ for which ‖Σ FₖxCₖ‖² is about the misfit."""
        return [self.copies**0.5 * self._C[span] for span in self._spans()]

    def _spans(self) -> list[slice]:
        """For each Fₖ, the columns of F(λ)x(λ) that it reaches."""
        firsts = self._columns * np.arange(self._F.degree + 1)
        return [slice(first, first + self.x.shape[1]) for first in firsts]

    def _by_coefficient(self, matrix: Array) -> Array:
        return np.array([matrix[span, span] for span in self._spans()])

    def _toeplitz(self) -> Array:
        """T without the cₖ, as an array with a block row for each k."""
        w = np.stack(np.hsplit(self.coordinates, self.degree + 1))
        return block_toeplitz(w, self._F.degree + 1).reshape(self._F.degree + 1, w.shape[1], -1)

    def _toeplitz_factors(self) -> tuple[Array, Array] | None:
        """B and C, or None if T is too near to losing rank."""
        c = self._scaling.inverse_weights
        is_reached = np.repeat(self._scaling.reached_powers(self.degree), self._columns)
        if not self.degree:  # T is block diagonal
            weights = np.divide(1, c, out=np.zeros(len(c)), where=c > 0)
            C = np.kron(np.diag(weights), np.linalg.inv(self.coordinates))
            return np.eye(len(C))[:, is_reached], C[:, is_reached]
        with np.errstate(all="ignore"):
            T = (self._toeplitz() * c[:, None, None]).reshape(-1, len(is_reached))[:, is_reached]
            lengths = np.linalg.norm(T, axis=0)
            T /= np.where(lengths, lengths, np.inf)
        if not (np.isfinite(T).all() and np.isfinite(lengths).all() and lengths.any()):
            return None
        B, values, right = np.linalg.svd(T, full_matrices=False)
        is_kept = values > PRODUCT_ROUNDING * values[0]
        condition = values[0] / values[-1] if is_kept.sum() == T.shape[1] else math.inf
        if condition > self.worst_condition:
            return None
        C = np.zeros((len(is_reached), is_kept.sum()), B.dtype)
        C[is_reached] = right[is_kept].conj().T / values[is_kept] / np.where(lengths, lengths, 1)[:, None]
        return B[:, is_kept], C


class OneSidedChange(LeastChange):
    """For the general structure."""

    copies = 1
    # T's condition lifts the rounding in Sx. This keeps S singular to 10⁻¹³, and a kernel of lower degree is
    # about as near as any that it rules out.
    worst_condition = 300

    LEAST_GAIN = 1e-2
    """Of the misfit, to replace a kernel of lower degree. One that gains less is mostly the lower one times a
    common factor, and its descent would stagnate."""

    def _solve(self) -> float:
        self._Z = combine([(self._F.convolve(self.x, self._columns), self._C)])
        return frobenius_norm(self._Z) ** 2

    def _gradient(self) -> Array:
        Y = combine([(self._Z, self._C.conj().T)])
        through_D = np.tensordot(self._scaling.inverse_weights**2, self._by_coefficient(gram(Y, Y)), 1)
        gradient = self._F.correlate(Y, self._columns) - combine([(self.x, through_D)])
        gradient *= 2
        return gradient

    def polynomial(self) -> Polynomial:
        units, shared = self._scaling.units, self.basis.conj()[None]
        blocks, P = np.vsplit(self._B, len(units)), structured_part(self._scaling.problem.K)
        images = np.stack([self._Z @ (unit * B.conj().T) for unit, B in zip(units, blocks, strict=True)])
        if self.side == "right":
            return GeneralPolynomial(P, images, shared)
        return GeneralPolynomial(P, shared, images)
