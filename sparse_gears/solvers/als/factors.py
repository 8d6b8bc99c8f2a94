"""The iterate (U, V), and the changes of it that leave U∧V as it is."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...kernels.tall import combine, gram
from ...operators.layout import Degrees, Layout, layout
from ...operators.polynomial import WedgePolynomial
from ...runtime.types import Array

_GAUGE_CONDITION = 1e3  # of the scaled Gram matrix; products with K lose about its square root


@dataclass(frozen=True)
class Factor:
    """U or V, as one tall block of its coefficients."""

    block: Array
    degrees: Degrees

    @property
    def layout(self) -> Layout:
        return layout(self.degrees)

    @cached_property
    def gram(self) -> Array:
        return gram(self.block, self.block)

    @property
    def column_gram(self) -> Array:
        """The Gram matrix of the polynomial's columns, between those of equal degree."""
        return self.layout.stacked_gram(self.gram) * np.equal.outer(self.degrees, self.degrees)

    @property
    def column_norms(self) -> Array:
        return np.sqrt(np.bincount(self.layout.column, self.gram.diagonal().real))

    def mixed(self, mixing: Array) -> "Factor":
        """W(λ) @ mixing, for a matrix that only mixes columns of equal degree."""
        return Factor(combine([(self.block, self.layout.spread(mixing))]), self.degrees)

    def padded(self) -> Array:
        return self.layout.padded(self.block)


@dataclass(frozen=True)
class Factors:
    """S/‖K‖ = U∧V. Column j of U and column j of V have degrees that add up to the grade of K."""

    U: Factor
    V: Factor

    @property
    def split(self) -> Degrees:
        return self.U.degrees

    def polynomial(self, norm: float = 1.0) -> WedgePolynomial:
        """U∧V times `norm`."""
        U, V = self.U.padded(), self.V.padded()
        if norm != 1:
            U, V = U * norm**0.5, V * norm**0.5
        return WedgePolynomial(U, V, self.U.degrees[0] + self.V.degrees[0])


def factors_from(U: Array, V: Array | None, split: Degrees, degree: int) -> Factors:
    """From arrays `(n, m, r)`; without V, it is zero."""
    other = tuple(degree - low for low in split)
    second = np.zeros((U.shape[1], layout(other).width), U.dtype) if V is None else layout(other).flat(V)
    return Factors(Factor(layout(split).flat(U), split), Factor(second, other))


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
    """The same U∧V with orthogonal columns, heaviest first, and each as long in U as in V."""
    U, V = factors.U, factors.V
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
    return Factors(U, V)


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
