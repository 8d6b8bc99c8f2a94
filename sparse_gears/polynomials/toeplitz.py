"""The block-Toeplitz matrix that multiplies by a matrix polynomial.

For C(λ) = Σ λⁱCᵢ, the coefficients of X(λ)C(λ) side by side are [X₀ X₁ …] T, with

        ⎡ C₀  C₁  …  C_g          ⎤
    T = ⎢     C₀  C₁  …   C_g     ⎥
        ⎣         ⋱           ⋱   ⎦
"""

import numpy as np

from ..runtime.types import Array


def block_toeplitz(coefficients: Array, block_rows: int) -> Array:
    """T for `coefficients` of shape `(g + 1, p, q)`, as an array `(block_rows, p, block_rows + g, q)`.

    Merging the first two axes and the last two gives the matrix. `block_rows` is X's degree plus one.
    """
    grades, height, width = coefficients.shape
    toeplitz = np.zeros((block_rows, height, block_rows + grades - 1, width), coefficients.dtype)
    side_by_side = coefficients.transpose(1, 0, 2)
    for power in range(block_rows):
        toeplitz[power, :, power : power + grades] = side_by_side
    return toeplitz
