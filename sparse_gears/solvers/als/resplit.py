"""Moving between degree splits, column by column.

A polynomial whose column has degrees (a, b) is a limit of ones with (a+1, b−1):

    (u + ε λᵃ⁺¹ v_b) ∧ (v − λᵇ v_b − λᵇ⁻ᵃ⁻¹ u/ε) = u∧v + ε λᵃ⁺¹ v_b∧(v − λᵇ v_b).

A run whose minimum lies at ε = 0 crawls towards it with diverging factors, and over the reals it cannot
pass to the other sign of ε. `lowered` jumps to ε = 0, and `raised` leaves it on the better side.
"""

import numpy as np

from ...arithmetic.tall import combine, householder_qr
from ...runtime.types import Array
from .factors import Factors, factors_from
from .problem import Problem

_NEAR = 3e-2  # mean squared sine of the angle to the range of S
_GAP = 8  # how much nearer than all other vectors those must be that are taken
_LARGEST_WORK, _POINTS_AT_ONCE = 1e8, 16
_LEAST_TILT = 0.03


def lowered(factors: Factors) -> Factors | None:
    """A start with the vectors of lower degree that the range of S(λ) nearly contains, if it does."""
    grade, count = factors.U.degrees[0] + factors.V.degrees[0], len(factors.split)
    top, low_width = grade // 2, factors.U.layout.width
    size = min(len(factors.U.block), low_width + factors.V.layout.width)
    # Enough points that no polynomial vector lies in the range at all of them by chance.
    points = 3 * (grade + 1) + 2 * size * (top + 1) // (size - 2 * count) if top else 0
    if not any(factors.split) or max(factors.split) > top or points * size**2 * count > _LARGEST_WORK:
        return None
    basis, coordinates = householder_qr(np.hstack([factors.U.block, factors.V.block]))
    U, V = (
        factors.U.layout.padded(coordinates[:, :low_width]),
        factors.V.layout.padded(coordinates[:, low_width:]),
    )
    moments = _range_moments(U, V, top, points)
    columns: list[Array] = []
    for degree in range(top + 1):
        free, wanted = _complement_of_shifts(columns, degree, size, U.dtype), count - len(columns)
        if degree == top and grade % 2 == 0:
            # Twice as many vectors of this degree lie in the range; U's own are known to pair with V.
            own = np.linalg.qr(np.pad(U, [(0, top + 1 - len(U)), (0, 0), (0, 0)]).reshape(-1, count))[0]
            found = np.linalg.svd(free.conj().T @ own, full_matrices=False)[0][:, :wanted]
        else:
            powers = range(degree + 1)
            in_range = np.block(
                [[moments[j - i] if j >= i else moments[i - j].conj().T for j in powers] for i in powers]
            )
            defects, vectors = np.linalg.eigh(np.eye(free.shape[1]) - free.conj().T @ in_range @ free)
            found = vectors[:, : wanted if degree == top else _count_below_gap(defects[: wanted + 1])]
        columns += list((free @ found).T.reshape(-1, degree + 1, size))
    split = tuple(len(column) - 1 for column in columns)
    if len(split) < count or split >= tuple(sorted(factors.split)):
        return None
    small = np.stack(
        [np.pad(column, [(0, max(split) + 1 - len(column)), (0, 0)]) for column in columns], axis=2
    )
    return factors_from(
        np.array([combine([(basis, coefficient)]) for coefficient in small]), None, split, grade
    )


def raised(problem: Problem, factors: Factors, least_gain: float) -> Factors | None:
    """A start with a more even split in each column where a small ε promises `least_gain` of misfit."""
    grade, split = problem.K.degree, list(factors.split)
    uneven = [column for column, low in enumerate(split) if low < grade // 2]
    if not uneven:
        return None
    S = factors.polynomial()
    tops = np.stack([S.V[grade - split[column], :, column] for column in uneven], axis=1)
    products = np.split(problem.multiply(tops.conj()), grade + 1, axis=1)
    residuals = [
        product - S.apply(unit, tops.conj())
        for product, unit in zip(products, np.eye(grade + 1), strict=True)
    ]
    U, V = np.pad(S.U, [(0, 1), (0, 0), (0, 0)]), S.V.copy()
    for index, column in enumerate(uneven):
        low, high = split[column], grade - split[column]
        u, rest, top = S.U[: low + 1, :, column], S.V[:high, :, column], tops[:, index]
        slope = -2 * sum(np.vdot(rest[i], residuals[low + 1 + i][:, index]) for i in range(high))
        curvature = 2 * (np.linalg.norm(top) * np.linalg.norm(rest)) ** 2
        if not abs(slope) ** 2 > least_gain * curvature > 0:
            continue
        least = _LEAST_TILT * np.linalg.norm(u) / np.linalg.norm(top)
        epsilon = slope / abs(slope) * max(abs(slope) / curvature, least)
        U[low + 1, :, column] = epsilon * top
        V[high - low - 1 : high, :, column] -= u / epsilon
        split[column] += 1
    return factors_from(U, V, tuple(split), grade) if tuple(split) != factors.split else None


def _range_moments(U: Array, V: Array, top: int, count: int) -> Array:
    """Means of ωᵏ Π(ω) on the unit circle for k ≤ `top`, where Π projects on the range of [U(ω) V(ω)]."""
    moments = np.zeros((top + 1, U.shape[1], U.shape[1]), complex)
    for first in range(0, count, _POINTS_AT_ONCE):
        points = np.exp(2j * np.pi * (np.arange(count)[first : first + _POINTS_AT_ONCE, None] + 0.5) / count)
        values = [np.tensordot(points ** np.arange(len(stack)), stack, 1) for stack in (U, V)]
        bases = np.linalg.qr(np.concatenate(values, axis=2))[0]
        projectors = bases @ bases.conj().transpose(0, 2, 1)
        moments += np.tensordot((points ** np.arange(top + 1)).T / count, projectors, 1)
    return moments if U.dtype.kind == "c" else moments.real


def _count_below_gap(defects: Array) -> int:
    defects = np.maximum(defects, 1e-6)
    gaps = np.where(defects[:-1] < _NEAR, defects[1:] / defects[:-1], 0)
    return int(gaps.argmax()) + 1 if gaps.size and gaps.max() > _GAP else 0


def _complement_of_shifts(columns: list[Array], degree: int, size: int, dtype: np.dtype) -> Array:
    """An orthonormal basis of the vectors of `degree` that are orthogonal to every λᵏ·column."""
    shifts = [
        np.pad(column, [(shift, degree + 1 - len(column) - shift), (0, 0)]).ravel()
        for column in columns
        for shift in range(degree + 2 - len(column))
    ]
    if not shifts:
        return np.eye((degree + 1) * size, dtype=dtype)
    return np.linalg.qr(np.array(shifts).T, mode="complete")[0][:, len(shifts) :]
