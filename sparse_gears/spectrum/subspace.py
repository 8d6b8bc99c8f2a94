"""Filtered subspace iteration for the leading eigenvectors of A = Σ KₖᴴKₖ/‖K‖².

X is an orthonormal block of Ritz vectors with values θ₁ ≥ … ≥ θₙ, somewhat more than are wanted. A round
replaces X by p(A)X, for a function p that is small on [0, θₙ] and large above, and takes Ritz vectors again:

    p(A) = T_q(2B/b − 1),    with B = A and b = θₙ,    or B = (σI − A)⁻¹ and b = 1/(σ − θₙ).

T_q is Chebyshev's polynomial. With B = A it needs only products, with no dense algebra between them, and
each degree amplifies an eigenvector at a relative gap γ above θₙ by a factor of about e^(2√γ). Meshes have γ
near 10⁻², but chains near 10⁻⁶. There a shift σ just above the eigenvalues turns γ into about 1. Each round
takes the B that is modelled to finish sooner.

Leading vectors that have converged are *locked*: they are no longer filtered, and are projected out of the
others. So a few large values above a cluster neither swamp it nor keep σ away from it.

ARPACK works on one vector at a time, so it would read K once for each column, and it misses copies of the
multiple eigenvalues that skew matrices have.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..linalg.cost import CALL_SECONDS, flop_seconds, streaming_seconds
from ..linalg.tall import combine, gram, householder_qr
from ..polynomials.protocol import Coefficients
from ..runtime.rounding import PRODUCT_ROUNDING
from ..runtime.types import Array
from .normal import forming_bytes, normal_operator, recur_seconds
from .shift_invert import Factorizer, Resolvent

_PANEL = 8  # widths are multiples of it, since the product is compiled anew for each width
_LEAST_ROWS = 4  # for each column of the subspace; with fewer it is no reduction
_BLOCKS = 5  # held at once: X, the recurrence's two, and two in a solve or a projection
_STALLED = 1e-2  # of the tolerance: a round that gains less has met rounding errors
_GRAM_CONDITION = 1e13  # up to here a Gram matrix gives a basis that is well conditioned

_FIRST_DEGREE, _DEGREE_FACTOR = 4, 2  # the latter against all earlier rounds: θₙ is a poor b until X settles
_SPARE_GROWTH = 2  # aim past the tolerance, since one more round costs more than a few more degrees
_LARGEST_GROWTH = 1e6  # of one filtered vector against another; beyond it their Gram matrix loses the weaker
_LOCKED_GROWTH = 1e4  # how far locked vectors may grow back before they are projected out again
_TYPICAL_DEGREE, _TYPICAL_ROUNDS = 45, 6  # in all, on meshes in two and three dimensions

_DEGREE_BEFORE_SHIFT = 10  # below it the Ritz values of a chain and of a mesh look alike
_UNDERESTIMATE = 2  # while θₙ still rises, polynomials need about so many times the degree that γ promises
_SHIFTED_ROUNDS, _SHIFTED_DEGREE = 3, 4  # what a chain needs; after such a round σ can move much nearer
_NEAREST_SHIFT = 0.05  # of θ − θₙ; nearer, it would only raise one vector far above the others
_SHIFT_BACKOFF, _SHIFT_TRIES = 4, 6  # a σ that proves too low moves so many times as far up, so many times


class _Filter(NamedTuple):
    """T_q(2B/b − 1)."""

    recur: Callable[[float, float, Array, Array], None]
    """Called with α, β, Y and Z, it sets Z ← (αB + β)Y − Z."""
    b: float
    q: int
    outliers: int
    """How many of the locked vectors it would amplify too far."""
    interval: int
    """Those are projected out after every so many degrees."""


def block_width(count: int) -> int:
    """Columns for `count` wanted vectors. The others widen the gap γ, which saves more than they cost."""
    return _padded(count + max(_PANEL, count // 3))


def subspace_bytes(K: Coefficients, width: int, is_formed: bool = False) -> int:
    """Peak memory, but for a formed A and its factors. Passes over K hold two products for each power."""
    blocks = _BLOCKS if is_formed else _BLOCKS + 2 * K.degree
    return blocks * max(K.shape) * width * K.dtype.itemsize


def subspace_fits(K: Coefficients, width: int, memory_limit: int) -> bool:
    """Whether a subspace that wide is small beside K's columns, and fits in memory."""
    return _LEAST_ROWS * width <= K.shape[1] and subspace_bytes(K, width) <= memory_limit


def typical_seconds(K: Coefficients, width: int) -> float:
    """The modelled time to converge, before anything is known of the eigenvalues."""
    step = recur_seconds(K, width, is_formed=forming_bytes(K) < math.inf)
    return _TYPICAL_DEGREE * step + _TYPICAL_ROUNDS * _ritz_seconds(K, width)


class LeadingSubspace:
    """Ritz pairs of A = Σ KₖᴴKₖ/‖K‖², which `converge` brings nearer to the leading eigenpairs."""

    vectors: Array
    values: Array
    """Descending. Each is at most the eigenvalue of its place."""
    residual_norms: Array

    def __init__(self, K: Coefficients, width: int, rng: np.random.Generator, memory_limit: int) -> None:
        """X begins as random vectors. `memory_limit` must hold `subspace_bytes`."""
        self._K = K
        spare_bytes = memory_limit - subspace_bytes(K, width, is_formed=True)
        self._A = normal_operator(K, spare_bytes)
        self._factor_bytes = spare_bytes - forming_bytes(K)
        self._may_shift = self._A.matrix is not None
        self._degree = 0
        """Of all the polynomials in A so far."""
        self._shifted_rounds = 0
        block = (rng.random((K.shape[1], width * K.dtype.itemsize // 8)) - 0.5).view(K.dtype)
        self._take_ritz_vectors(block)

    @property
    def passes(self) -> int:
        """Over K, or over A if it was formed."""
        return self._A.passes

    def _errors(self) -> Array:
        """Estimates of how far each value is below its eigenvalue: ‖r‖²/(θ − θₙ), and at most ‖r‖."""
        norms = np.where(self.residual_norms > PRODUCT_ROUNDING * self.values[0], self.residual_norms, 0)
        gaps = np.maximum(self.values - self.values[-1], norms)
        return np.divide(norms**2, gaps, out=np.zeros_like(norms), where=norms > 0)

    def converge(self, count: int, tolerance: float, check: Callable[[], None]) -> None:
        """Improve until the sum of the first `count` values is within about `tolerance` of its limit.

        `check` is called after each product, and may raise.
        """
        tolerance = max(tolerance, PRODUCT_ROUNDING * self.values[0])
        while self._errors()[:count].sum() > tolerance:
            before = self.values[:count].sum()
            self._improve(count, tolerance, check)
            if self.values[:count].sum() - before < _STALLED * tolerance:
                break

    def _improve(self, count: int, tolerance: float, check: Callable[[], None]) -> None:
        """One round towards the goal of `converge`."""
        errors = self._errors()[:count]
        is_open = errors > tolerance / count / _SPARE_GROWTH**2
        locked = int(np.argmax(is_open)) if is_open.any() else count - 1
        growth = _SPARE_GROWTH * math.sqrt(max(errors.sum() / tolerance, 1))  # errors go like 1/growth²
        chosen = self._shifted(count, locked, growth) or self._polynomial(count, locked, growth)
        block = self._filtered(chosen, locked, check)
        del chosen  # a factorization serves one round, after which a better σ is known
        self._take_ritz_vectors(block)

    @property
    def _cut(self) -> float:
        """θₙ, kept positive where A has a rank below n."""
        return float(max(self.values[-1], PRODUCT_ROUNDING * self.values[0]))

    def _polynomial(self, count: int, locked: int, growth: float) -> _Filter:
        """The filter in A that amplifies vector number `count` by `growth`, or as far as is safe."""
        values, b = self.values, self._cut
        highest = values[locked] + self.residual_norms[locked]
        safe = min(
            _degree_for(_LARGEST_GROWTH, highest / b), max(_FIRST_DEGREE, _DEGREE_FACTOR * self._degree)
        )
        q = math.ceil(min(_degree_for(growth, values[count - 1] / b), safe))
        outliers = len([value for value in values[:locked] if _degree_for(_LOCKED_GROWTH, value / b) < q])
        interval = max(int(_degree_for(_LOCKED_GROWTH, values[0] / b)), 1) if outliers else q
        self._degree += q
        return _Filter(self._A.recur, b, q, outliers, interval)

    def _shifted(self, count: int, locked: int, growth: float) -> _Filter | None:
        """The same in (σI − A)⁻¹, if that is modelled to converge sooner and a σ is found."""
        if not self._may_shift or self._degree < _DEGREE_BEFORE_SHIFT:
            return None
        values, cut, active = self.values, self._cut, len(self.values) - locked
        degrees_left = _UNDERESTIMATE * _degree_for(growth, values[count - 1] / cut)
        if degrees_left < _TYPICAL_DEGREE:  # not worth ordering A
            return None
        has_outliers = locked > 0 and _degree_for(_LOCKED_GROWTH, values[0] / cut) < degrees_left
        solve_seconds = _padded(active) * self._factorizer.column_seconds
        round_seconds = self._factorizer.factor_seconds + _SHIFTED_DEGREE * solve_seconds
        rounds_left = max(_SHIFTED_ROUNDS - self._shifted_rounds, 1)
        if not rounds_left * round_seconds < degrees_left * self._step_seconds(active, has_outliers):
            return None
        if (inverse := self._inverse_above(locked)) is None:
            self._may_shift = False
            return None
        b, highest, wanted = (
            1 / (inverse.shift - value) for value in (cut, values[locked], values[count - 1])
        )
        q = math.ceil(
            min(_degree_for(growth, wanted / b), _degree_for(_LARGEST_GROWTH, highest / b), _SHIFTED_DEGREE)
        )
        return _Filter(inverse.recur, b, q, locked, 1)

    @cached_property
    def _factorizer(self) -> Factorizer:
        return Factorizer(self._A.matrix, self._factor_bytes)

    def _inverse_above(self, locked: int) -> Resolvent | None:
        """With σ just above all the eigenvalues that are not locked."""
        top = self.values[locked]
        distance = max(
            self.residual_norms[locked],
            _NEAREST_SHIFT * (top - self.values[-1]),
            PRODUCT_ROUNDING * self.values[0],
        )
        for _ in range(_SHIFT_TRIES):
            inverse = self._factorizer.inverse(top + distance)
            if inverse and inverse.count_above <= locked:
                self._shifted_rounds += 1
                return inverse
            del inverse
            distance *= _SHIFT_BACKOFF
        return None

    def _filtered(self, p: _Filter, locked: int, check: Callable[[], None]) -> Array:
        """X with p applied to the columns that are not locked."""
        X, active = self.vectors, len(self.values) - locked
        outliers = np.ascontiguousarray(X[:, : p.outliers])
        current, previous = (np.zeros((len(X), _padded(active)), X.dtype) for _ in range(2))
        current[:, :active] = X[:, locked:]
        for degree in range(1, p.q + 1):
            factor = 1 if degree == 1 else 2  # T₁(x) = x, and Tⱼ(x) = 2x Tⱼ₋₁(x) − Tⱼ₋₂(x)
            p.recur(2 * factor / p.b, -factor, current, previous)
            current, previous = previous, current
            if p.outliers and degree % p.interval == 0:
                for block in [current] if p.interval == 1 else [current, previous]:
                    block -= combine([(outliers, gram(outliers, block))])
            check()
        return np.hstack([X[:, :locked], current[:, :active]]) if locked else current

    def _take_ritz_vectors(self, block: Array) -> None:
        basis = _well_conditioned(block)
        image = self._A.apply(basis)
        values, rotation = scipy.linalg.eigh(gram(basis, image), gram(basis, basis))
        values, rotation = np.maximum(values[::-1], 0), np.ascontiguousarray(rotation[:, ::-1])
        residuals = combine([(image, rotation), (basis, -rotation * values)], out=image)
        norms = np.sqrt(np.einsum("ij,ij->j", residuals.conj(), residuals).real)
        self.vectors = combine([(basis, rotation)], out=basis)
        self.values, self.residual_norms = values, norms

    def _step_seconds(self, active: int, projects: bool) -> float:
        """Of one degree in A."""
        projection = streaming_seconds(self._A.size * active, self._K.dtype) / 2 if projects else 0
        return self._A.seconds(_padded(active)) + projection


def _degree_for(growth: float, ratio: float) -> float:
    """The q for which T_q(2·ratio − 1) = growth."""
    rate = math.acosh(max(2 * ratio - 1, 1))
    return math.acosh(growth) / rate if rate else math.inf


def _padded(width: int) -> int:
    return -(-width // _PANEL) * _PANEL


def _ritz_seconds(K: Coefficients, width: int) -> float:
    """Of `_take_ritz_vectors`, which makes seven products of a tall block and a square one."""
    numbers = K.shape[1] * width
    dense = flop_seconds(7 * 2 * numbers * width, K.dtype) + streaming_seconds(numbers, K.dtype)
    return 5 * CALL_SECONDS + dense


def _well_conditioned(block: Array) -> Array:
    """A nearly orthonormal basis of the columns, which overwrites them if it can."""
    products = gram(block, block)
    norms = np.sqrt(products.diagonal().real)
    if norms.all():
        values, vectors = np.linalg.eigh(products / np.outer(norms, norms))
        if values[0] * _GRAM_CONDITION > values[-1]:
            return combine([(block, vectors / np.sqrt(values) / norms[:, None])], out=block)
    return householder_qr(block)[0]
