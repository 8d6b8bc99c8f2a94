"""The least Δ(λ) with (F − Δ)x = 0, for a given m×c polynomial x(λ) of degree e.

`scaling.py` has the symbols. With x = Qw for an orthonormal Q, the constraint on the row D = [D₀Q … D_dQ] is

    D T = R,    R = the coefficients of F(λ)x(λ),    T = the block-Toeplitz matrix of w, block row k times cₖ.

If B = TC is an orthonormal basis of T's range, that is DB = RC. Without a structure the least solution is
D = ZBᴴ with Z = RC, so weights and fixed coefficients cost nothing but the cₖ. Where no free coefficient
reaches a power of F(λ)x(λ), that column of T is zero, and x must make R's vanish: see
`Scaling.confining_powers`. `mirrored_change.py` solves the same constraint within a structure.
"""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from ...linalg.cost import CALL_SECONDS
from ...linalg.tall import combine, frobenius_norm, gram, householder_qr
from ...polynomials.polynomial import GeneralPolynomial, Polynomial
from ...polynomials.toeplitz import block_toeplitz
from ...polynomials.views import general_part
from ...runtime.rounding import EPSILON, PRODUCT_ROUNDING
from ...runtime.types import Array
from ...spectrum.metered import MeteredCoefficients
from .scaling import Scaling

_INDEPENDENT = 1e-4  # x(λ) with this inverse condition number lifts rounding in Sx to 10⁻¹² in S at most
_SAMPLE_POINT = np.exp(1j)  # no root of unity, so no structured x is likely to lose rank just there
_CALLS = 2  # in a change and its gradient, beside their passes


def has_independent_columns(vectors: Array, columns: int) -> bool:
    """Whether x(λ) has full rank by a safe margin, without which it does not bound the rank of S."""
    blocks = vectors.reshape(len(vectors), -1, columns)
    value = np.tensordot(blocks, _SAMPLE_POINT ** np.arange(blocks.shape[1]), axes=(1, 0))
    return bool(np.linalg.norm(value, -2) > _INDEPENDENT * np.linalg.norm(blocks.reshape(-1, columns), 2))


class LeastChange(ABC):
    """For the kernel `vectors`, with its coefficients side by side. If there is none, `misfit` is inf."""

    copies: ClassVar[int]
    """How often ‖RC‖² counts in the misfit, but for a term of the size of w."""
    worst_condition: ClassVar[float]
    """Of T with unit columns. It grows without limit near a common factor of x."""
    clear_gain: ClassVar[float]
    """The share of the misfit that a kernel must gain to replace one of lower degree."""

    def __init__(self, F: MeteredCoefficients, scaling: Scaling, vectors: Array) -> None:
        self._F, self._scaling, self.vectors, self._columns = F, scaling, vectors, scaling.columns
        self.side, self.degree, self.misfit = F.side, vectors.shape[1] // self._columns - 1, math.inf
        if vectors.shape[1] > 1:
            self.basis, self.coordinates = householder_qr(vectors)
        else:  # a reflection would spoil the tiny entries that meet the huge columns of P
            self.coordinates = np.full((1, 1), frobenius_norm(vectors))
            self.basis = vectors / self.coordinates
        F.spend(_CALLS * CALL_SECONDS)
        if (factors := self._toeplitz_factors()) is not None:
            self._B, self._C = factors
            self.misfit = self._solve()

    @abstractmethod
    def _solve(self) -> float:
        """Find D, and return ‖D‖²."""

    @abstractmethod
    def gradient(self) -> Array:
        """Of `misfit` with respect to x: twice the correlation of F − cD with the Lagrange multiplier."""

    @abstractmethod
    def polynomial(self) -> Polynomial:
        """S, in the scale and variable of the input."""

    @property
    def kernel(self) -> Array:
        """x in the variable of the input. Orthonormal if it is constant."""
        if not self.degree:
            return self.basis
        kernel = self._scaling.rescaled(self.vectors, -1)
        return kernel / frobenius_norm(kernel)

    def size_of_terms(self) -> float:
        """Of the sums in Fx, against ‖P‖. In mixed units the huge entries may meet only tiny ones of x."""
        if self.degree or self.misfit > EPSILON or (matrices := self._F.matrices()) is None:
            return 1.0  # no digit depends on it, or it is not known
        sizes = (frobenius_norm(abs(matrix) @ abs(self.basis)) for matrix in matrices)
        return math.hypot(*sizes) * self._F.coefficients.scale

    def column_weights(self) -> Array:
        """H such that a step δx adds about 2·tr(δxᴴ A δx H) to `misfit`, with A = Σ FₖᴴFₖ."""
        H = self.copies / 2 * self._by_coefficient(self._C @ self._C.conj().T).mean(axis=0)
        powers = np.arange(len(H)) // self._columns
        is_confined = any(self._scaling.confining_powers(self.degree))  # then a step must not mix powers
        return H * np.equal.outer(powers, powers) if is_confined else H

    def row_mixings(self) -> list[Array]:
        """The Cₖ for which ‖Σ FₖxCₖ‖² is about the misfit."""
        return [self.copies**0.5 * self._C[span] for span in self._spans()]

    def _spans(self) -> list[slice]:
        """For each Fₖ, the columns of F(λ)x(λ) that it reaches."""
        firsts = self._columns * np.arange(self._F.degree + 1)
        return [slice(first, first + self.vectors.shape[1]) for first in firsts]

    def _by_coefficient(self, matrix: Array) -> Array:
        return np.array([matrix[span, span] for span in self._spans()])

    def _toeplitz(self) -> Array:
        """T without the cₖ, as an array with a block row for each k."""
        w = np.stack(np.hsplit(self.coordinates, self.degree + 1))
        return block_toeplitz(w, self._F.degree + 1).reshape(self._F.degree + 1, w.shape[1], -1)

    def _toeplitz_factors(self) -> tuple[Array, Array] | None:
        """B and C, or None if T is too near to losing rank."""
        freedom = self._scaling.freedom
        is_reached = np.repeat(self._scaling.reached_powers(self.degree), self._columns)
        if not self.degree:  # T is block diagonal
            inverses = np.divide(1, freedom, out=np.zeros(len(freedom)), where=freedom > 0)
            C = np.kron(np.diag(inverses), np.linalg.inv(self.coordinates))
            return np.eye(len(C))[:, is_reached], C[:, is_reached]
        with np.errstate(all="ignore"):
            T = (self._toeplitz() * freedom[:, None, None]).reshape(-1, len(is_reached))[:, is_reached]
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
    """Of any structure."""

    copies = 1
    # T's condition lifts the rounding in Sx. This keeps S singular to 10⁻¹³, and a kernel of lower degree is
    # about as near as any that it rules out.
    worst_condition = 300
    # One that gains less is mostly the lower one times a common factor, and its descent would creep.
    clear_gain = 1e-2

    def _solve(self) -> float:
        self._Z = combine([(self._F.convolve(self.vectors, self._columns), self._C)])
        return frobenius_norm(self._Z) ** 2

    def gradient(self) -> Array:
        Y = combine([(self._Z, self._C.conj().T)])
        through_D = np.tensordot(self._scaling.freedom**2, self._by_coefficient(gram(Y, Y)), 1)
        gradient = self._F.correlate(Y, self._columns) - combine([(self.vectors, through_D)])
        gradient *= 2
        return gradient

    def polynomial(self) -> Polynomial:
        units, shared = self._scaling.units, self.basis.conj()[None]
        blocks, P = np.vsplit(self._B, len(units)), general_part(self._scaling.problem.K)
        images = np.stack([self._Z @ (unit * B.conj().T) for unit, B in zip(units, blocks, strict=True)])
        if self.side == "right":
            return GeneralPolynomial(P, images, shared)
        return GeneralPolynomial(P, shared, -images)  # F is −Pᵀ
