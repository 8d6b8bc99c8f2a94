"""An orthonormal basis Q for all the coefficients of a tall factor: W = Qw.

Let D hold the norms of W's columns, and let D⁻¹WᴴWD⁻¹ = EΛEᴴ. If Λ is well conditioned, Q = WD⁻¹EΛ^(−1/2)
is orthonormal, and need not be formed. If not, WD⁻¹E has the same span and more nearly orthogonal columns,
and takes the place of W. Such a turn is stable at any rank, since E is unitary, and costs a tenth of
Householder's QR. Factors of meshes and chains need it at every step: their coefficients are nearly parallel.
"""

from typing import NamedTuple

import numpy as np

from ..linalg.tall import combine, gram, householder_qr
from ..runtime.rounding import EPSILON
from ..runtime.types import Array

_GRAM_CONDITION = 1e4  # of Λ; QᴴQ differs from I by so many rounding errors
_TURNS = 2  # each resolves eight orders of magnitude
_NOISE = 4 * EPSILON  # a turned column this short is rounding error: the columns before had length 1
_GRAM_ROWS = 500  # below it, Householder QR costs no more


class Basis(NamedTuple):
    """Q = tall @ mixing."""

    tall: Array
    mixing: Array
    coordinates: Array
    """w."""
    condition: float
    """By which rounding errors in products with Q are magnified."""

    def project(self, block: Array) -> Array:
        """Qᴴ block."""
        return self.mixing.conj().T @ gram(self.tall, block)


def orthonormal_basis(W: Array, W_gram: Array) -> Basis:
    """For a block W with the Gram matrix WᴴW."""
    basis = _from_gram_matrices(W, W_gram) if len(W) > _GRAM_ROWS else None
    if basis is not None:
        return basis
    Q, w = householder_qr(W)
    return Basis(Q, np.eye(len(w)), w, 1.0)


def _from_gram_matrices(tall: Array, products: Array) -> Basis | None:
    negligible = 0.0
    coordinates = np.eye(len(products))  # W = tall @ coordinates throughout
    for turn in range(_TURNS + 1):
        norms = np.sqrt(products.diagonal().real)
        kept = np.flatnonzero(norms > negligible)
        if len(kept) == 0:
            return None
        values, E = np.linalg.eigh(products[kept][:, kept] / np.outer(norms[kept], norms[kept]))
        mixing = np.zeros((len(norms), len(kept)), E.dtype)
        mixing[kept] = E / norms[kept, None]
        coordinates = (E.conj().T * norms[kept]) @ coordinates[kept]
        if values[0] * _GRAM_CONDITION > values[-1]:
            roots = np.sqrt(values)
            return Basis(tall, mixing / roots, roots[:, None] * coordinates, values[-1] / values[0])
        if turn < _TURNS:
            tall = combine([(tall, mixing)])
            products, negligible = gram(tall, tall), _NOISE
    return None
