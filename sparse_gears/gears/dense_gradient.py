"""The misfit f = ‖K − U∧V‖² for a dense K, and its gradient.

A *point* is a matrix whose rows are the columns of the factors' coefficients: first U's `count` columns, each
with its powers in a run, and then V's. So its two parts, reshaped to `count` rows, are Uᵀ = [U₀ᵀ U₁ᵀ …] and
Vᵀ = [V₀ᵀ V₁ᵀ …]. With the residual Rₖ = Σᵢ₊ⱼ₌ₖ (UᵢVⱼᵀ − VⱼUᵢᵀ) − Kₖ, a quarter of the gradient is

    gUᵢ = Σⱼ Rᵢ₊ⱼ conj(Vⱼ),    gVⱼ = Σᵢ Rᵢ₊ⱼᵀ conj(Uᵢ).

Each is one product with the block-Hankel matrix H, whose block (i, j) is conj(Rᵢ₊ⱼ). The array `hankel` is
room for H, and its shape tells the degrees. All products are SciPy's BLAS, which Numba calls.
Python reshapes, and `min` and `max` are written out: each would add a tenth of a second to a first solve.
"""

from functools import partial

import numpy as np

from ..linalg.gemm import gemm
from ..linalg.jit import jit_helper, jit_reordered
from ..runtime.types import Array

_TILE = 16  # columns at a time, so that the transposed reads stay in the cache


def misfit_and_gradient(K: Array, point: Array, count: int, hankel: Array, gradient: Array) -> float:
    """f at `point`. A quarter of its gradient is written to `gradient`."""
    border = count * len(hankel) // K.shape[1]
    UT, VT = point[:border].reshape(count, -1), point[border:].reshape(count, -1)
    gUT, gVT = gradient[:border].reshape(count, -1), gradient[border:].reshape(count, -1)
    misfit = _misfit_and_conjugate_gradient(K, UT, VT, hankel, gUT, gVT)
    if gradient.dtype.kind == "c":
        np.conjugate(gradient, out=gradient)
    return misfit


@jit_reordered
def _misfit_and_conjugate_gradient(
    K: Array, UT: Array, VT: Array, hankel: Array, gUT: Array, gVT: Array
) -> float:
    size = K.shape[1]
    U_grades, V_grades = hankel.shape[0] // size, hankel.shape[1] // size
    gemm(UT.T, VT, hankel)  # block (i, j) is UᵢVⱼᵀ
    misfit = 0.0
    for power in range(len(K)):
        # Sum the blocks with i + j = power in the first of them, form conj(R) there, and copy it back.
        first = power - V_grades + 1 if power >= V_grades else 0
        others = (power if power < U_grades else U_grades - 1) - first
        top, left = first * size, (power - first) * size
        _pass_along(hankel, top, left, size, others, np.bool_(False))  # a literal would compile it twice
        misfit += _form_residual(K[power], hankel, top, left)
        _pass_along(hankel, top, left, size, others, np.bool_(True))
    gemm(VT, hankel.T, gUT)
    gemm(UT, hankel, gVT)
    return misfit


@jit_helper
def _pass_along(hankel: Array, top: int, left: int, size: int, others: int, copies: np.bool_) -> None:
    """Add to the block at (top, left) so many others on its antidiagonal, or copy it to them."""
    for shift in range(size, (others + 1) * size, size):
        for row in range(top, top + size):
            for column in range(left, left + size):
                own = np.uint64(row), np.uint64(column)  # unsigned: no wrap-around
                other = np.uint64(row + shift), np.uint64(column - shift)
                if copies:
                    hankel[other] = hankel[own]
                else:
                    hankel[own] += hankel[other]


@partial(jit_helper, reordered=True)
def _form_residual(K: Array, hankel: Array, top: int, left: int) -> float:
    """Replace the block B at (top, left) by conj(B − Bᵀ − K), and return its squared norm."""
    size, total = len(K), 0.0
    for tile in range(0, size, _TILE):
        for row in range(tile, size):
            lower, data = hankel[top + row, left + tile :], K[row, tile:]
            for column in range(row - tile + 1 if row - tile < _TILE else _TILE):
                mirrored = np.uint64(top + tile + column), np.uint64(left + row)  # unsigned: no wrap-around
                entry = (lower[column] - hankel[mirrored] - data[column]).conjugate()
                total += entry.real * entry.real + entry.imag * entry.imag
                lower[column] = entry
                hankel[mirrored] = -entry
    return 2 * total
