"""‖rₖ‖ and ‖Mᴴrₖ‖ at each iteration of LSQR or LSMR, of which SciPy reports only the last.

Both methods work in the Krylov spaces of the Golub–Kahan process

    β₁u₁ = b,    αₖvₖ = Mᴴuₖ − βₖvₖ₋₁,    βₖ₊₁uₖ₊₁ = Mvₖ − αₖuₖ,

and its numbers α and β fix the norms. LSQR's follow from the rotations (cₖ, sₖ) that make the bidiagonal
matrix triangular: ‖rₖ‖ = sₖ‖rₖ₋₁‖ and ‖Mᴴrₖ‖ = αₖ₊₁cₖ‖rₖ‖. Its gradients Mᴴrⱼ are orthogonal, so LSMR's
iterate, which has the least gradient, is the mean of LSQR's with the weights ‖Mᴴrⱼ‖⁻².

Like the solvers' own estimates, these go on falling once the true norms have reached rounding level.
"""

import math

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..runtime.types import Array


def residual_norms(solver: str, M: LinearOperator, b: Array, iterations: int) -> Array:
    """A row (‖rₖ‖, ‖Mᴴrₖ‖) for k = 0, …, `iterations`, from x = 0. It takes as many products as the solve."""
    norms = _of_lsqr(M, b, iterations)
    return np.array(norms if solver == "lsqr" else _of_lsmr(norms))


def _of_lsqr(M: LinearOperator, b: Array, iterations: int) -> list[tuple[float, float]]:
    u, residual = _normalized(b)
    v, alpha = _normalized(M.rmatvec(u))
    norms, cosine = [(residual, alpha * residual)], 1.0
    for _ in range(iterations):
        diagonal = cosine * alpha
        u, beta = _normalized(M.matvec(v) - alpha * u)
        v, alpha = _normalized(M.rmatvec(u) - beta * v)
        if length := math.hypot(diagonal, beta):
            cosine, residual = diagonal / length, residual * beta / length
        norms.append((residual, alpha * cosine * residual))
    return norms


def _of_lsmr(of_lsqr: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """Each iterate keeps a share of the one before, and takes the rest from LSQR's.

    LSQR's residual is orthogonal to the difference between the two, which gives ‖rₖ‖.
    """
    norms = of_lsqr[:1]
    for residual, gradient in of_lsqr[1:]:
        last_residual, last_gradient = norms[-1]
        root = gradient / (math.hypot(gradient, last_gradient) or 1)  # the share is its square
        square = residual**2 + root**4 * (last_residual**2 - residual**2)
        norms.append((math.sqrt(square), root * last_gradient))
    return norms


def _normalized(vector: Array) -> tuple[Array, float]:
    length = float(np.linalg.norm(vector))
    return vector * (1 / (length or 1)), length
