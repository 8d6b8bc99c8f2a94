"""Lowering the degree split of a run that crawls towards a lower one.

A polynomial whose column has degrees (a, b) is a limit of ones with (a+1, b−1). With v's top coefficient t,

    (u + ε λᵃ⁺¹ t) ∧ (v − λᵇ t − λᵇ⁻ᵃ⁻¹ u/ε) = u∧v + ε λᵃ⁺¹ t∧(v − λᵇ t).

A run whose minimum lies at ε = 0 crawls towards it with diverging factors. The factors then hide u, but the
range of S(λ) nearly contains it. Let Π(ω) project on that range. The *defect* of a polynomial unit vector x,

    δ(x) = mean of ‖(I − Π(ω)) x(ω)‖² over the unit circle = 1 − Σᵢⱼ xᵢᴴ Mⱼ₋ᵢ xⱼ,    Mₖ = mean of ωᵏΠ(ω),

is a quadratic form in the coefficients xᵢ. `lowered` takes its eigenvectors of small defect as the columns of
a new U, degree by degree from 0, leaving out the multiples of those that it has. All of this happens in
coordinates of the span of U and V.
"""

import numpy as np

from ..linalg.tall import combine, householder_qr
from ..runtime.types import Array
from .factors import Factors, factors_from

_NEAR = 3e-2  # a defect below it, an angle of about 10°, is worth a run
_GAP = 8  # how much nearer than all other vectors those must be that are taken
_ZERO_DEFECT = 1e-6  # smaller ones count as equal, so that no gap is seen among them
_LARGEST_WORK = 1e8  # flops of a look, so that it costs no more than a round of the race
_POINTS_AT_ONCE = 16  # bounds the memory of the projectors


def lowered(factors: Factors) -> Factors | None:
    """A start with the vectors of lower degree that the range of S(λ) nearly contains, if it does."""
    grade, count = factors.degree, len(factors.split)
    top, U_width = grade // 2, factors.U.layout.width
    if factors.has_constant_U or max(factors.split) > top:
        return None
    size = min(len(factors.U.block), U_width + factors.V.layout.width)
    # Each point sets size − 2r conditions on size·(top + 1) unknowns. With twice as many conditions, and a
    # few points for each power, no vector meets them all by chance.
    points = 2 * size * (top + 1) // (size - 2 * count) + 3 * (grade + 1)
    if (
        points * size**2 * count + ((top + 1) * size) ** 3 > _LARGEST_WORK
    ):  # the moments, and the eigenvectors
        return None
    basis, coordinates = householder_qr(np.hstack([factors.U.block, factors.V.block]))
    U = factors.U.layout.padded(coordinates[:, :U_width])
    V = factors.V.layout.padded(coordinates[:, U_width:])
    columns = _lowest_columns(U, _range_moments(U, V, top, points), grade)
    split = tuple(len(column) - 1 for column in columns)
    if len(split) < count or split >= tuple(sorted(factors.split)):
        return None
    small = np.stack([_shifted(column, 0, max(split)) for column in columns], axis=2)
    new_U = np.array([combine([(basis, coefficient)]) for coefficient in small])
    return factors_from(new_U, None, split, grade)


def _range_moments(U: Array, V: Array, top: int, count: int) -> Array:
    """M₀, …, M_top from `count` points. The range of S(ω) is that of [U(ω) V(ω)]."""
    moments = np.zeros((top + 1, U.shape[1], U.shape[1]), complex)
    for first in range(0, count, _POINTS_AT_ONCE):
        points = np.exp(2j * np.pi * (np.arange(count)[first : first + _POINTS_AT_ONCE, None] + 0.5) / count)
        values = [np.tensordot(points ** np.arange(len(stack)), stack, 1) for stack in (U, V)]
        bases = np.linalg.qr(np.concatenate(values, axis=2))[0]
        projectors = bases @ bases.conj().transpose(0, 2, 1)
        moments += np.tensordot((points ** np.arange(top + 1)).T / count, projectors, 1)
    return moments if U.dtype.kind == "c" else moments.real


def _lowest_columns(U: Array, M: Array, grade: int) -> list[Array]:
    """As many columns as U has, each as an array `(degree + 1, size)`, of ascending degree."""
    (_, size, count), top = U.shape, len(M) - 1
    columns: list[Array] = []
    for degree in range(top + 1):
        free, missing = _complement_of_multiples(columns, degree, size, U.dtype), count - len(columns)
        if degree == top and grade % 2 == 0:
            # Twice as many vectors of this degree lie in the range; U's own are known to pair with V.
            own = np.linalg.qr(np.pad(U, [(0, top + 1 - len(U)), (0, 0), (0, 0)]).reshape(-1, count))[0]
            found = np.linalg.svd(free.conj().T @ own, full_matrices=False)[0][:, :missing]
        else:
            powers = range(degree + 1)
            form = np.block([[M[j - i] if j >= i else M[i - j].conj().T for j in powers] for i in powers])
            defects, vectors = np.linalg.eigh(np.eye(free.shape[1]) - free.conj().T @ form @ free)
            found = vectors[:, : missing if degree == top else _count_below_gap(defects[: missing + 1])]
        columns += list((free @ found).T.reshape(-1, degree + 1, size))
    return columns


def _count_below_gap(defects: Array) -> int:
    """How many of the ascending defects are small, and set apart from the next."""
    defects = np.maximum(defects, _ZERO_DEFECT)
    gaps = np.where(defects[:-1] < _NEAR, defects[1:] / defects[:-1], 0)
    return int(gaps.argmax()) + 1 if gaps.size and gaps.max() > _GAP else 0


def _complement_of_multiples(columns: list[Array], degree: int, size: int, dtype: np.dtype) -> Array:
    """An orthonormal basis of the vectors of `degree` that are orthogonal to every λᵏ·column."""
    multiples = [
        _shifted(column, shift, degree).ravel()
        for column in columns
        for shift in range(degree + 2 - len(column))
    ]
    if not multiples:
        return np.eye((degree + 1) * size, dtype=dtype)
    return np.linalg.qr(np.array(multiples).T, mode="complete")[0][:, len(multiples) :]


def _shifted(column: Array, shift: int, degree: int) -> Array:
    """λ^`shift` times the column, padded to `degree`."""
    return np.pad(column, [(shift, degree + 1 - len(column) - shift), (0, 0)])
