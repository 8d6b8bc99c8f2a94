"""Changes of the factors that leave U∧V as it is. There are two kinds:

- *mixing*, (U, V) → (UG, VG⁻ᵀ), for a constant G that only mixes columns of equal degree;
- *shearing*, V → V + λᵏUΣ or U → U + λᵏVΣ, for a symmetric Σ, where the degrees leave room.

Descent drifts along both, to long and nearly dependent columns, whose product then loses digits.
"""

import numpy as np

from ..linalg.tall import combine, gram
from ..polynomials.layout import Layout
from ..runtime.rounding import EPSILON
from ..runtime.types import Array
from .factors import Factor, Factors

_GAUGE_CONDITION = 1e3  # of the scaled Gram matrix; products with K lose about its square root
_SHEAR_ROUNDS = 12  # a guard: a shear is exact only for an orthogonal partner, but two or three rounds do
_WORTHWHILE_SHEAR = 0.02  # of the factor's squared norm
_EQUALIZING_FLOOR = 1e-8  # one round stretches a column by at most the root of its inverse
_ONE_ROUND = 1e-2  # if the shortest column is this much of the longest, a second round would change nothing


def orthogonalizing_rotation(factor: Factor) -> Array | None:
    """A unitary matrix that makes the factor's columns orthogonal, if they are nearly dependent.

    Its conjugate turns the partner, whose columns stay as independent as they were.
    """
    root, _, condition = _column_root(factor, EPSILON)
    if condition < _GAUGE_CONDITION:
        return None
    rotation = np.zeros_like(root)
    for group in factor.layout.groups:
        rotation[group] = np.linalg.svd(root[group])[2].conj().T
    return rotation


def balanced(factors: Factors) -> Factors:
    """The same U∧V with short, orthogonal columns, each as long in U as in V."""
    U, V = equalized(factors.U, factors.V)
    for _ in range(_SHEAR_ROUNDS):
        shorter_V = _sheared(V, U)
        shorter_U = _sheared(U, shorter_V)
        if shorter_V is V and shorter_U is U:
            break
        U, V = equalized(shorter_U, shorter_V)
    return Factors(U, V)


def _sheared(factor: Factor, partner: Factor) -> Factor:
    """W + λᵏ·partner·Σ, with symmetric matrices Σ that shorten it, or W itself if none does by much.

    For a partner with orthogonal columns pᵢ the best Σᵢⱼ is −(⟨λᵏpᵢ, wⱼ⟩ + ⟨λᵏpⱼ, wᵢ⟩)/(‖pᵢ‖² + ‖pⱼ‖²).
    """
    squares = partner.column_norms**2
    room = np.subtract.outer(factor.degrees, partner.degrees)
    where = partner.layout.column[:, None], factor.layout.column
    for shift in range(room.max() + 1):
        meets = np.equal.outer(partner.layout.power + shift, factor.layout.power)
        overlap = np.zeros(room.shape, factor.block.dtype)
        np.add.at(overlap, where, gram(partner.block, factor.block) * meets)
        weights = np.add.outer(squares, squares) + np.finfo(float).tiny
        symmetric = (overlap + overlap.T) / weights * ((room >= shift) & (shift <= room.T))
        if np.sum(abs(symmetric) ** 2 * weights) > _WORTHWHILE_SHEAR * squares.sum():
            terms = [(factor.block, np.eye(factor.layout.width)), (partner.block, -symmetric[where] * meets)]
            factor = Factor(combine(terms), factor.degrees)
    return factor


def equalized(U: Factor, V: Factor) -> tuple[Factor, Factor]:
    """With U = QᵤRᵤ, V = QᵥRᵥ and the SVD RᵤRᵥᵀ = LΣNᴴ, the factors QᵤL√Σ and Qᵥ conj(N)√Σ."""
    for _round in range(2):  # Gram matrices resolve eight orders of magnitude at a time
        R_U, R_U_inverse, _ = _column_root(U, _EQUALIZING_FLOOR)
        R_V, R_V_inverse, _ = _column_root(V, _EQUALIZING_FLOOR)
        U_mixing, V_mixing = np.zeros((2, *R_U.shape), U.block.dtype)
        for group in U.layout.groups:
            L, values, NH = np.linalg.svd(R_U[group] @ R_V[group].T)
            U_mixing[group] = R_U_inverse[group] @ L * np.sqrt(values)
            V_mixing[group] = R_V_inverse[group] @ NH.T * np.sqrt(values)
        U, V = U.mixed(U_mixing), V.mixed(V_mixing)
        norms = U.column_norms
        if norms.min() > _ONE_ROUND * norms.max():
            break
    return U, V


def _column_root(factor: Factor, floor: float) -> tuple[Array, Array, float]:
    """R and R⁻¹ such that W R⁻¹ has about orthonormal columns, and the scaled Gram matrix's condition."""
    norms = factor.column_norms
    scales = np.where(norms > 0, norms, 1)
    values, vectors = _eigh_by_degree(factor.column_gram / (scales[:, None] * scales), factor.layout)
    values = np.maximum(values, floor)
    roots = np.sqrt(values)
    return (
        roots[:, None] * vectors.conj().T * norms,
        vectors / roots / scales[:, None],
        values.max() / values.min(),
    )


def _eigh_by_degree(hermitian: Array, layout: Layout) -> tuple[Array, Array]:
    if len(layout.groups) == 1:
        return np.linalg.eigh(hermitian)
    values, vectors = np.empty(len(hermitian)), np.zeros_like(hermitian)
    for group in layout.groups:
        values[group[1].ravel()], vectors[group] = np.linalg.eigh(hermitian[group])
    return values, vectors
