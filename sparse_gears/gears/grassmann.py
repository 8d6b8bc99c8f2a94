"""The misfit as a function of the span of a constant U alone, for L-BFGS on the Grassmann manifold.

Let X = conj(U) be orthonormal, and let Zₖ = KₖX, Cₖ = XᵀZₖ and A = Σ KₖᴴKₖ. The best V is then known:

    Vₖ = conj(X)Cₖ/2 − Zₖ,        and it captures  f(X) = 2 tr(XᴴAX) − Σ‖Cₖ‖²  of ‖K‖².

The second term keeps U from holding both vectors of a singular pair. The gradient of f is

    4(I − XXᴴ)H(X)X,        where H(X) = A − Σ conj(Zₖ)Zₖᵀ.

If X is confined to a subspace, the same holds in its coordinates, with A and the Kₖ projected on it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from ..core.misfit import Misfit
from ..linalg.definite import definite_inverse
from ..linalg.lbfgs import LBFGS
from ..linalg.products import times
from ..linalg.stagnation import Window
from ..runtime.rounding import PRODUCT_ROUNDING
from ..runtime.types import Array
from .factors import Iterate, factors_from

LONGEST_MOVE = 0.5  # against ‖X‖; a longer one would leave the region where the tangent space means much
_PAIRS = 12  # of L-BFGS; in a subspace they cost little beside Python's share of a step
_WINDOW = Window(least=20, most=100)
_LONGEST_CHASE = 300  # steps, after which any start is within about 10⁻⁵ of its maximum
_WINDOW_SHARE = 0.1  # of the tolerance, since about ten more such windows are left to gain in a flat valley


class Span(NamedTuple):
    x: Array
    """X."""
    value: float
    """1 − f(X), which is the misfit if ‖K‖ = 1."""
    gradient: Array
    Z: Array
    C: Array


class Grassmann:
    def __init__(self, A: Array, K: Array) -> None:
        self._stacked = np.vstack([A, *K])

    def at(self, X: Array) -> Span:
        """For an orthonormal X."""
        products = times(self._stacked, X).reshape(-1, *X.shape)
        AX, Z = products[0], products[1:]
        C = np.array([times(X.T, Zk) for Zk in Z])
        captured = 2 * np.vdot(X, AX).real - np.vdot(C, C).real
        HX = AX + sum(times(Zk.conj(), Ck) for Zk, Ck in zip(Z, C, strict=True))  # ZₖᵀX = −Cₖ
        ascent = HX - times(X, times(X.conj().T, HX))
        return Span(X, 1 - float(captured), -4 * ascent, Z, C)

    def moved(self, point: Span, move: Array) -> Span:
        """Cholesky's QR turns the columns only to second order, so the pairs of L-BFGS stay comparable."""
        X = point.x + move
        triangle = np.linalg.cholesky(times(X.conj().T, X), upper=True)
        inverse, _ = get_lapack_funcs("trtri", (X,))(triangle)
        return self.at(times(X, inverse))

    def preconditioner(self, point: Span) -> Callable[[Array], Array]:
        """The inverse of the matrix that a half-step would solve with. It holds for the whole space only."""
        outside = (point.Z - point.x.conj() @ point.C).reshape(-1, point.x.shape[1])
        inverse = definite_inverse(4 * times(outside.conj().T, outside))
        return lambda gradient: times(gradient, inverse)

    def iterate(self, point: Span) -> Iterate:
        U = point.x.conj()
        factors = factors_from(U[None], U @ point.C / 2 - point.Z, (0,) * U.shape[1], len(point.Z) - 1)
        return Iterate(factors, Misfit(point.value, PRODUCT_ROUNDING))


def best_span(
    theta: Array,
    K: Array,
    count: int,
    tolerance: float,
    check: Callable[[], None],
    other: Array | None = None,
) -> Array:
    """The X of `count` columns that maximizes f to about `tolerance`, in a subspace where A = diag(theta).

    On meshes f has long, flat valleys. The greedy X is often the answer, which L-BFGS would take a thousand
    steps to reach from any other start. But on triangular meshes it can be a saddle, or lead to a lesser
    maximum, so the start `other` gets some steps to overtake it.
    """
    # With ‖A‖ = 1, the first step of L-BFGS has a fitting length.
    A = np.diag(theta / theta[0]).astype(K.dtype)
    K = K / np.sqrt(theta[0])
    tolerance /= theta[0]
    f = Grassmann(A, K)

    def descended(X: Array, to_beat: float) -> Span:
        descent = LBFGS(f.at(X), f.moved, pairs=_PAIRS, longest=LONGEST_MOVE)
        values = [descent.point.value]
        while _WINDOW.gain(values) > _WINDOW_SHARE * tolerance and descent.step():
            check()
            values.append(descent.point.value)
            if len(values) > _LONGEST_CHASE and values[-1] > to_beat:
                break
        return descent.point

    found = [descended(_greedy(A, K, count), np.inf)]
    if other is not None:
        found.append(descended(np.linalg.qr(other)[0], found[0].value))
    return min(found, key=lambda span: span.value).x


def _greedy(A: Array, K: Array, count: int) -> Array:
    """X built column by column. The best next column is the leading eigenvector of H(X) outside X.

    That gives the maximum if the Kₖ commute with A, as for K = p(λ)K₀, and nearly so on most meshes.
    """
    H, outside = A.copy(), np.eye(len(A), dtype=A.dtype)
    columns = []
    for _ in range(count):
        directions = outside @ np.linalg.eigh(outside.conj().T @ H @ outside)[1]
        x, outside = directions[:, -1], directions[:, :-1]
        partners = K @ x
        H -= partners.conj().T @ partners
        columns.append(x)
    return np.stack(columns, axis=1)
