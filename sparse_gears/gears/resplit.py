"""Lowering the degree split of a run that crawls towards a lower one.

A polynomial whose column has degrees (a, b) is a limit of ones with (a+1, b−1). With v's top coefficient t,

    (u + ε λᵃ⁺¹ t) ∧ (v − λᵇ t − λᵇ⁻ᵃ⁻¹ u/ε) = u∧v + ε λᵃ⁺¹ t∧(v − λᵇ t).

A run whose minimum lies at ε = 0 crawls towards it with diverging factors. The factors then hide u, but the
range of S(λ) nearly contains it. Let Π(ω) project on that range. The *defect* of a polynomial unit vector x,

    δ(x) = mean of ‖(I − Π(ω)) x(ω)‖² over the unit circle = 1 − Σᵢⱼ xᵢᴴ Mⱼ₋ᵢ xⱼ,    Mₖ = mean of ωᵏΠ(ω),

is a quadratic form in the coefficients xᵢ. `lowered` takes its eigenvectors of small defect as the columns of
a new U, degree by degree from 0, leaving out the multiples of those that it has. All of this happens in
coordinates of the span of U and V.

For S = LRᵀ the same holds with the range of L(λ): columns of degrees (a − 1, b + 1) are a limit of (a, b).
"""

import numpy as np

from ..linalg.tall import combine, householder_qr
from ..polynomials.layout import layout
from ..runtime.types import Array
from .factors import Factor, Factors, start_from

_NEAR = 3e-2  # a defect below it, an angle of about 10°, is worth a run
_GAP = 8  # how much nearer than all other vectors those must be that are taken
_ZERO_DEFECT = 1e-6  # smaller ones count as equal, so that no gap is seen among them
_LARGEST_WORK = 1e8  # flops of a look, so that it costs no more than a round of the race
_POINTS_AT_ONCE = 16  # bounds the memory of the projectors


def lowered(factors: Factors) -> Factors | None:
    """A start with the vectors of lower degree that the range of U∧V nearly contains, if it does."""
    top = factors.degree // 2
    if max(factors.split) > top:
        return None
    return _lowered(factors, [factors.U, factors.V], top, has_pairs_at_top=factors.degree % 2 == 0)


def lowered_product(factors: Factors) -> Factors | None:
    """The same for LRᵀ."""
    return _lowered(factors, [factors.U], factors.degree, has_pairs_at_top=False)


def lowering_numbers(size: int, degree: int) -> int:
    """At most the small arrays of a look, in a span of that size: its quadratic form, and the projectors."""
    size = min(size, int(_LARGEST_WORK ** (1 / 3)) // (degree + 1))
    return (6 * (degree + 1) ** 2 + 6 * _POINTS_AT_ONCE) * size**2


def _lowered(factors: Factors, spanning: list[Factor], top: int, has_pairs_at_top: bool) -> Factors | None:
    """The range of S(λ) is that of the `spanning` factors. No column gets a degree above `top`."""
    if factors.has_constant_U:
        return None
    count, widths = len(factors.split), [factor.layout.width for factor in spanning]
    size, rank = min(len(factors.U.block), sum(widths)), count * len(spanning)
    # Each point sets size − rank conditions on size·(top + 1) unknowns. With twice as many conditions, and a
    # few points for each power, no vector meets them all by chance.
    points = 2 * size * (top + 1) // (size - rank) + 3 * (factors.degree + 1)
    moment_flops, eigenvector_flops = points * size**2 * count, ((top + 1) * size) ** 3
    if moment_flops + eigenvector_flops > _LARGEST_WORK:
        return None
    basis, coordinates = householder_qr(np.hstack([factor.block for factor in spanning]))
    blocks = np.hsplit(coordinates, np.cumsum(widths[:-1], dtype=int))
    stacks = [factor.layout.padded(block) for factor, block in zip(spanning, blocks, strict=True)]
    columns = _lowest_columns(stacks[0], _range_moments(stacks, top, points), has_pairs_at_top)
    split = tuple(len(column) - 1 for column in columns)
    if len(split) < count or split >= tuple(sorted(factors.split)):
        return None
    small = np.stack([_shifted(column, 0, max(split)) for column in columns], axis=2)
    new_U = Factor(combine([(basis, layout(split).flat(small))]), split)
    return start_from(new_U, len(factors.V.block), factors.degree)


def _range_moments(stacks: list[Array], top: int, count: int) -> Array:
    """M₀, …, M_top from `count` points, for the range of the `stacks` side by side."""
    U = stacks[0]
    moments = np.zeros((top + 1, U.shape[1], U.shape[1]), complex)
    for first in range(0, count, _POINTS_AT_ONCE):
        points = np.exp(2j * np.pi * (np.arange(count)[first : first + _POINTS_AT_ONCE, None] + 0.5) / count)
        values = [np.tensordot(points ** np.arange(len(stack)), stack, 1) for stack in stacks]
        bases = np.linalg.qr(np.concatenate(values, axis=2))[0]
        projectors = bases @ bases.conj().transpose(0, 2, 1)
        moments += np.tensordot((points ** np.arange(top + 1)).T / count, projectors, 1)
    return moments if U.dtype.kind == "c" else moments.real


def _lowest_columns(U: Array, M: Array, has_pairs_at_top: bool) -> list[Array]:
    """As many columns as U has, each as an array `(degree + 1, size)`, of ascending degree."""
    (_, size, count), top = U.shape, len(M) - 1
    columns: list[Array] = []
    for degree in range(top + 1):
        free, missing = _complement_of_multiples(columns, degree, size, U.dtype), count - len(columns)
        if degree == top and has_pairs_at_top:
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
