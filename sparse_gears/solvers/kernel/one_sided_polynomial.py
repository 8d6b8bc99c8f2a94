"""The least Δ(λ), of any structure, that gives P − Δ a null vector x(λ) of degree e on one side.

The work is done on F (see `effort.py`), in a variable λ/γ that levels the weights. Dₖ is the weighted change
of the input over `Question.norm`, and the *freedom* cₖ is what a unit of Dₖ does to Fₖ. It is zero for a
fixed coefficient. With x = Qw for an orthonormal Q, the constraint on the row D = [D₀Q … D_dQ] is

    D T = R,    R = the coefficients of F(λ)x(λ),    T = the block-Toeplitz matrix of w, block row k times cₖ.

If B = TC is an orthonormal basis of T's range, the least solution is D = ZBᴴ with Z = RC. So the misfit is
‖Z‖², and weights and fixed coefficients cost nothing but the cₖ. Where no free coefficient reaches a power
of F(λ)x(λ), that column of T is zero, and x must make R's vanish: see `Scaling.confining_powers`.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...arithmetic.tall import combine, frobenius_norm, gram, householder_qr
from ...coefficients.protocol import Coefficients
from ...coefficients.views import weighted
from ...operators.polynomial import LowRankPolynomial
from ...operators.toeplitz import block_toeplitz
from ...runtime.types import Array
from ..cost import CALL_SECONDS
from ..question import Question
from ..variable import levelling, rescaled
from .effort import MeteredCoefficients

# Of T with unit columns. Near a common factor of x it grows without limit, and lifts rounding in Sx by as
# much. This keeps S singular to 10⁻¹³. A kernel of lower degree is about as near as any that it rules out.
_WORST_CONDITION = 300
_MOST_MAGNIFIED = 1e3  # the same for weights that are far apart
_CALLS = 2  # in a projection and its gradient, beside their passes


@dataclass(frozen=True)
class Scaling:
    """A question in the variable λ/γ."""

    K: Coefficients
    """The input with coefficients γᵏPₖ, up to a common factor."""
    log_gamma: float
    freedom: Array
    units: Array
    """What a unit of Dₖ does to Pₖ."""
    largest_misfit: float
    """Past it, the rounding error of D would be far above that of P in the lightest coefficient."""
    fixed: tuple[int, ...]
    """The powers of the fixed coefficients that are not zero."""

    def reached_powers(self, degree: int) -> Array:
        """Whether some free coefficient adds to each power of F(λ)x(λ)."""
        return np.convolve(self.units > 0, np.ones(degree + 1)) > 0

    def confining_powers(self, degree: int) -> list[tuple[int, ...]]:
        """For each coefficient of x, the fixed Fₖ whose product with it no Δ can make up for."""
        is_reached = self.reached_powers(degree)
        return [tuple(k for k in self.fixed if not is_reached[k + i]) for i in range(degree + 1)]

    def rescaled(self, vectors: Array, direction: int) -> Array:
        """x(λγ^`direction`), scaled so that nothing overflows: 1 leads from the input's variable to F's."""
        return rescaled(vectors, direction * self.log_gamma)


def scaling_for(question: Question) -> Scaling:
    """γ levels the weights of the first and last free coefficient; if they are one, the outermost norms."""
    K, weights = question.K, question.weights
    if weights is None:  # an operator's norms are not asked for, since they can take m products
        units = np.full(K.degree + 1, question.norm)
        return Scaling(K, 0.0, units / K.norm, units, _MOST_MAGNIFIED**2, ())
    norms, free = question.coefficient_norms, question.free_weights
    log_gamma = -levelling(free) if np.count_nonzero(free) > 1 else levelling(norms)
    factors = np.exp(log_gamma * np.arange(K.degree + 1))
    factors /= np.max(factors * (norms / norms.max()))
    scaled, units = weighted(K, factors), question.norm / weights
    with np.errstate(over="ignore"):
        freedom = units / scaled.norm * factors
        largest = (_MOST_MAGNIFIED * (K.input_norm / units.max())) ** 2
    return Scaling(scaled, log_gamma, freedom, units, largest, question.fixed_powers)


class PolynomialProjection:
    """Δ for the kernel `vectors`, a column for each power. `misfit` is infinite if rounding would spoil S."""

    def __init__(self, F: MeteredCoefficients, scaling: Scaling, vectors: Array) -> None:
        self._F, self._scaling, self.vectors = F, scaling, vectors
        self.side, self.degree, self.misfit = F.side, vectors.shape[1] - 1, math.inf
        self._Q, w = householder_qr(vectors)
        F.work += _CALLS * CALL_SECONDS
        if (factors := _toeplitz_factors(scaling, w)) is not None:
            self._B, self._C = factors
            self._Z = combine([(F.convolve(vectors, 1), self._C)])
            self.misfit = frobenius_norm(self._Z) ** 2

    @property
    def kernel(self) -> Array:
        """x in the variable of the input."""
        kernel = self._scaling.rescaled(self.vectors, -1)
        return kernel / frobenius_norm(kernel)

    def correction(self) -> LowRankPolynomial:
        """Δ, in the scale of the input and with its weights taken out."""
        units, shared = self._scaling.units, self._Q.conj()[None]
        blocks = np.vsplit(self._B, len(units))
        images = np.stack([unit * (self._Z @ B.conj().T) for unit, B in zip(units, blocks, strict=True)])
        if self.side == "right":
            return LowRankPolynomial(images, shared, len(units) - 1)
        return LowRankPolynomial(shared, -images, len(units) - 1)  # F is −Pᵀ

    def gradient(self) -> Array:
        """Of `misfit` with respect to x: twice the correlation of F − cD with the multiplier Y = ZCᴴ."""
        Y = combine([(self._Z, self._C.conj().T)])
        through_D = np.tensordot(self._scaling.freedom**2, self._windows(gram(Y, Y)), 1)
        gradient = self._F.correlate(Y, 1) - combine([(self.vectors, through_D)])
        gradient *= 2
        return gradient

    def column_weights(self) -> Array:
        """H such that a step δx adds about 2·tr(δxᴴ A δx H) to `misfit`, with A = Σ FₖᴴFₖ."""
        H = self._windows(self._C @ self._C.conj().T).mean(axis=0) / 2
        if any(self._scaling.confining_powers(self.degree)):  # then the columns of a step must not mix
            return np.diag(H.diagonal())
        return H

    def row_mixings(self) -> list[Array]:
        """The Cₖ with Z = Σ FₖxCₖ, for the coefficients of x side by side."""
        return [self._C[k : k + self.degree + 1] for k in range(self._F.degree + 1)]

    def _windows(self, matrix: Array) -> Array:
        """For each Fₖ, the rows and columns of `matrix` for the powers of F(λ)x(λ) that it reaches."""
        width = self.degree + 1
        return np.array([matrix[k : k + width, k : k + width] for k in range(self._F.degree + 1)])


def _toeplitz_factors(scaling: Scaling, w: Array) -> tuple[Array, Array] | None:
    """B and C, or None if T is too near to losing rank."""
    toeplitz = block_toeplitz(w.T[:, :, None], len(scaling.freedom))[..., 0]
    is_reached = scaling.reached_powers(w.shape[1] - 1)
    with np.errstate(all="ignore"):
        T = (toeplitz * scaling.freedom[:, None, None]).reshape(-1, len(is_reached))[:, is_reached]
        lengths = np.linalg.norm(T, axis=0)
        T /= lengths
    if len(T) < T.shape[1] or not (np.isfinite(T).all() and np.isfinite(lengths).all()):
        return None
    B, values, right = np.linalg.svd(T, full_matrices=False)
    if values[0] > _WORST_CONDITION * values[-1]:
        return None
    C = np.zeros((len(is_reached), len(values)), B.dtype)
    C[is_reached] = right.conj().T / values / lengths[:, None]
    return B, C
