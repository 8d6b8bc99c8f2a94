"""Changes of the factors that leave U∧V as it is."""

import numpy as np

from ...arithmetic.tall import combine, gram
from ...operators.layout import Degrees
from ...runtime.types import Array
from .factors import Factor, Factors

_GAUGE_CONDITION = 1e3  # of the scaled Gram matrix; products with K lose about its square root
_SHEAR_ROUNDS, _WORTHWHILE_SHEAR = 12, 0.02


def orthogonalizing_rotation(factor: Factor) -> Array | None:
    """A unitary matrix that makes the factor's columns orthogonal, if they are nearly dependent.

    Its conjugate turns the partner, whose columns stay as independent as they were.
    """
    root, _, condition = _column_root(factor, 1e-16)
    if condition < _GAUGE_CONDITION:
        return None
    rotation = np.zeros_like(root)
    for group in _groups(factor.degrees):
        rotation[group] = np.linalg.svd(root[group])[2].conj().T
    return rotation


def balanced(factors: Factors) -> Factors:
    """The same U∧V with short, orthogonal columns, each as long in U as in V."""
    U, V = _equalized(factors.U, factors.V)
    for _ in range(_SHEAR_ROUNDS):
        shorter_V = _sheared(V, U)
        shorter_U = _sheared(U, shorter_V)
        if shorter_V is V and shorter_U is U:
            break
        U, V = _equalized(shorter_U, shorter_V)
    return Factors(U, V)


def _sheared(factor: Factor, partner: Factor) -> Factor:
    """W + λᵏ·partner·Σ, with symmetric matrices Σ that shorten it, or W itself if none does by much.

    The step is the best one for a partner with orthogonal columns.
    """
    squares = partner.column_norms**2
    room = np.subtract.outer(factor.degrees, partner.degrees)
    for shift in range(room.max() + 1):
        meets = np.equal.outer(partner.layout.power + shift, factor.layout.power)
        where = np.ix_(partner.layout.column, factor.layout.column)
        overlap = np.zeros(room.shape, factor.block.dtype)
        np.add.at(overlap, where, gram(partner.block, factor.block) * meets)
        weights = np.add.outer(squares, squares) + np.finfo(float).tiny
        symmetric = (overlap + overlap.T) / weights * ((room >= shift) & (shift <= room.T))
        if np.sum(abs(symmetric) ** 2 * weights) > _WORTHWHILE_SHEAR * squares.sum():
            terms = [(factor.block, np.eye(factor.layout.width)), (partner.block, -symmetric[where] * meets)]
            factor = Factor(combine(terms), factor.degrees)
    return factor


def _equalized(U: Factor, V: Factor) -> tuple[Factor, Factor]:
    for _ in range(2):  # Gram matrices resolve eight orders of magnitude at a time
        left, right = _column_root(U, 1e-8), _column_root(V, 1e-8)
        U_mixing, V_mixing = np.zeros((2, *left[0].shape), U.block.dtype)
        for group in _groups(U.degrees):
            outer, weights, inner = np.linalg.svd(left[0][group] @ right[0][group].T)
            U_mixing[group] = left[1][group] @ outer * np.sqrt(weights)
            V_mixing[group] = right[1][group] @ inner.T * np.sqrt(weights)
        U, V = U.mixed(U_mixing), V.mixed(V_mixing)
        norms = U.column_norms
        if norms.min() > 1e-2 * norms.max():
            break
    return U, V


def _column_root(factor: Factor, floor: float) -> tuple[Array, Array, float]:
    """R and R⁻¹ such that W R⁻¹ has about orthonormal columns, and the scaled Gram matrix's condition."""
    norms = factor.column_norms
    scales = np.where(norms > 0, norms, 1)
    values, vectors = _eigh_by_degree(factor.column_gram / np.outer(scales, scales), factor.degrees)
    values = np.maximum(values, floor)
    roots = np.sqrt(values)
    return (
        roots[:, None] * vectors.conj().T * norms,
        vectors / roots / scales[:, None],
        values.max() / values.min(),
    )


def _groups(degrees: Degrees) -> list[tuple[Array, ...]]:
    members = [np.flatnonzero(np.equal(degrees, degree)) for degree in sorted(set(degrees))]
    return [np.ix_(columns, columns) for columns in members]


def _eigh_by_degree(hermitian: Array, degrees: Degrees) -> tuple[Array, Array]:
    if min(degrees) == max(degrees):
        return np.linalg.eigh(hermitian)
    values, vectors = np.empty(len(degrees)), np.zeros_like(hermitian)
    for group in _groups(degrees):
        values[group[1].ravel()], vectors[group] = np.linalg.eigh(hermitian[group])
    return values, vectors
