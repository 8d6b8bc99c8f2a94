"""X ↦ X∧W and its adjoint, on vectors in the paper's ordering.

`toeplitz[k]` is the matrix Tₖ with (X(λ)W(λ)ᵀ)ₖ = [X₀ X₁ …] Tₖ. A matrix stacked by columns is its
transpose in C order, which is how the jitted loops read and write it.
"""

from ..linalg.gemm import gemm
from ..linalg.jit import jit
from ..runtime.types import Array


@jit
def wedge_forward(toeplitz: Array, unknown: Array, out: Array) -> None:
    """out[k] = (XTₖ − (XTₖ)ᵀ)ᵀ, where `unknown` is Xᵀ."""
    size = out.shape[1]
    for power in range(len(toeplitz)):
        product = out[power]
        gemm(toeplitz[power].T, unknown, product)
        for row in range(size):
            for column in range(row + 1):
                difference = product[row, column] - product[column, row]
                product[column, row] = -difference
                product[row, column] = difference


@jit
def wedge_adjoint(toeplitz: Array, residual: Array, skew: Array, term: Array, out: Array) -> None:
    """out = (Σ (Rₖ − Rₖᵀ) Tₖᴴ)ᵀ, where `residual[k]` is Rₖᵀ and `out` is zero; the rest is scratch."""
    size = len(skew)
    for power in range(len(toeplitz)):
        for row in range(size):
            for column in range(size):
                skew[row, column] = (residual[power, row, column] - residual[power, column, row]).conjugate()
        gemm(toeplitz[power], skew, term)
        for row in range(len(out)):
            for column in range(size):
                out[row, column] += term[row, column].conjugate()
