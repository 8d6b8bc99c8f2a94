"""The least skew Δ(λ) with (K − Δ)x = 0, for a given m×c polynomial x(λ) of degree e.

Let Q be an orthonormal basis of x's coefficients, x = Qw. The constraint says that the row
[Δ₀Q … Δ_dQ] agrees with that of K on the range of the block-Toeplitz matrix T(w). Outside conj(Q) this
is an orthogonal projection of each row, and counts twice in the norm. Inside it is a problem of the size
of w, where Δ must also be skew. For e = 0 this gives ‖Δ‖² = Σ 2‖KₖQ‖² − ‖QᵀKₖQ‖², as a sum of squares.

With B an orthonormal basis of the range of T(w), the code's symbols are

    core    = [QᵀK₀Q … QᵀK_dQ]
    outside = ([K₀Q … K_dQ] − conj(Q)·core) B
    inside  = the least row D of skew blocks with DB = core·B
    ‖Δ‖²    = 2‖outside‖² + ‖inside‖²,    Δ = U ∧ conj(Q)  with  [U₀ … U_d] = outside·Bᴴ + conj(Q)·inside/2.
"""

import numpy as np

from ...arithmetic.tall import combine, frobenius_norm, gram, householder_qr
from ...operators.polynomial import WedgePolynomial
from ...operators.toeplitz import block_toeplitz
from ...runtime.rounding import PRODUCT_ROUNDING
from ...runtime.types import Array
from ..cost import CALL_SECONDS, flop_seconds
from .effort import MeteredCoefficients

_INDEPENDENT = 1e-4  # x(λ) with this inverse condition number lifts rounding in Sx to 10⁻¹² in S at most
_SAMPLE_POINT = np.exp(1j)  # no root of unity, so no structured x is likely to lose rank just there
_CALLS = 3  # in a projection, beside its pass
_STEP_CALLS = 0.2  # in a step of conjugate gradients
_CYCLES = 4, 20  # conjugate gradients end in n steps without rounding; with it they get 4n + 20
_MOST_STEPS = 10_000  # an x(λ) that needs more nearly has a common factor, and a wide one would take minutes


def has_independent_columns(vectors: Array, columns: int) -> bool:
    """Whether x(λ) has full rank by a safe margin, without which it does not bound the rank of K − Δ."""
    blocks = vectors.reshape(len(vectors), -1, columns)
    value = np.tensordot(blocks, _SAMPLE_POINT ** np.arange(blocks.shape[1]), axes=(1, 0))
    return bool(np.linalg.norm(value, -2) > _INDEPENDENT * np.linalg.norm(blocks.reshape(-1, columns), 2))


class Projection:
    """Δ for the kernel `vectors`, whose coefficients of `columns` columns each stand side by side.

    With a `tolerance` above the default, `misfit` is good enough to descend on, but K − Δ is not singular.
    """

    def __init__(
        self, K: MeteredCoefficients, vectors: Array, columns: int, tolerance: float = PRODUCT_ROUNDING
    ) -> None:
        self._K, self.columns = K, columns
        self.degree = vectors.shape[1] // columns - 1
        self.basis, self.coordinates = householder_qr(vectors)
        self.vectors = vectors
        self._range, self._inverse = self._toeplitz_factors()

        product = K.multiply(self.basis)
        conjugate = self.basis.conj()
        core = _skew(gram(conjugate, product))
        self._outside = combine([(product, self._range), (conjugate, -core @ self._range)])
        self._inside, self._inside_multiplier = _least_core(K, core, self._range, tolerance)
        K.spend(_CALLS * CALL_SECONDS)
        self.misfit = 2 * frobenius_norm(self._outside) ** 2 + frobenius_norm(self._inside) ** 2

    def correction(self) -> WedgePolynomial:
        """Δ in the scale of the input, as U(λ) ∧ conj(Q)."""
        scale = self._K.coefficients.norm
        factor = self._factor().reshape(len(self.basis), self._K.degree + 1, -1).transpose(1, 0, 2)
        return WedgePolynomial(np.multiply(factor, scale, order="C"), self.basis.conj()[None], self._K.degree)

    def gradient(self) -> Array:
        """Of `misfit` with respect to x: twice the correlation of K − Δ with the Lagrange multiplier."""
        conjugate, factor, rank = self.basis.conj(), self._factor(), self.basis.shape[1]
        multiplier = combine(
            [(self._outside, 4 * self._inverse), (conjugate, 2 * self._inside_multiplier @ self._inverse)]
        )
        on_factor, on_basis = gram(factor, multiplier), gram(conjugate, multiplier)
        windows = self._windows()
        along_basis = sum(on_factor[k * rank : (k + 1) * rank, window] for k, window in enumerate(windows))
        along_factor = np.vstack([on_basis[:, window] for window in windows])
        gradient = self._K.correlate(multiplier, self.columns)
        gradient += combine([(factor.conj(), along_factor), (self.basis, -np.asarray(along_basis))])
        return gradient

    def column_weights(self) -> Array:
        """H such that a step δx adds about 2·tr(δxᴴ A δx H) to `misfit`, with A = Σ KₖᴴKₖ."""
        weights = self._inverse.conj().T @ self._inverse
        return np.sum([weights[window, window] for window in self._windows()], axis=0)

    def _factor(self) -> Array:
        """[U₀ … U_d] in Δ = U ∧ conj(Q)."""
        return combine([(self._outside, self._range.conj().T), (self.basis.conj(), self._inside / 2)])

    def _windows(self) -> list[slice]:
        """For each Kₖ, the columns of K(λ)x(λ) that it reaches."""
        width = self.vectors.shape[1]
        return [slice(k * self.columns, k * self.columns + width) for k in range(self._K.degree + 1)]

    def _toeplitz_factors(self) -> tuple[Array, Array]:
        """An orthonormal basis B of the range of T(w), and C with T(w) Cᴴ = B."""
        if not self.degree:  # T(w) is block diagonal
            blocks = np.eye(self._K.degree + 1)
            return np.eye(len(blocks) * self.columns), np.kron(
                blocks, np.linalg.inv(self.coordinates).conj().T
            )
        w = np.stack(np.hsplit(self.coordinates, self.degree + 1))
        toeplitz = block_toeplitz(w, self._K.degree + 1)
        left, values, right = np.linalg.svd(
            toeplitz.reshape(len(toeplitz) * w.shape[1], -1), full_matrices=False
        )
        kept = values > PRODUCT_ROUNDING * values[0]
        return left[:, kept], right[kept] / values[kept, None]


def _skew(row: Array) -> Array:
    """The skew part of each square block in a row of them."""
    blocks = row.reshape(len(row), -1, len(row))
    return (0.5 * (blocks - blocks.T)).reshape(row.shape)


def _least_core(K: MeteredCoefficients, core: Array, span: Array, tolerance: float) -> tuple[Array, Array]:
    """The least skew D with D span = core span, and Y with D = skew(Y spanᴴ).

    Conjugate gradients for Y, written out because a step of SciPy's costs several times this arithmetic.
    """
    residual = core @ span
    if span.shape[0] == span.shape[1]:
        return core, residual
    adjoint, multiplier, direction = span.conj().T.copy(), np.zeros_like(residual), residual.copy()
    square = np.vdot(residual, residual).real
    goal = max(tolerance**2 * square, PRODUCT_ROUNDING**2 * np.vdot(core, core).real)
    seconds = _STEP_CALLS * CALL_SECONDS + flop_seconds(2 * core.size * span.shape[1], core.dtype)
    for _ in range(min(_CYCLES[0] * residual.size + _CYCLES[1], _MOST_STEPS)):
        if square <= goal:
            return _skew(multiplier @ adjoint), multiplier
        K.spend(seconds)
        change = _skew(direction @ adjoint)
        curvature = np.vdot(change, change).real
        if not curvature > 0:
            break
        multiplier += square / curvature * direction
        residual -= square / curvature * (change @ span)
        square, previous = np.vdot(residual, residual).real, square
        direction *= square / previous
        direction += residual
    return core, multiplier  # removing the whole core always meets the constraint
