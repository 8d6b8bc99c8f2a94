"""The shape of a kernel x(λ): its side, its columns and its degree.

A kernel of c columns and degree e is stored as an m×c(e + 1) array, with its coefficients side by side in
ascending powers.
"""

import numpy as np

from ...core.mirror import MIRRORS
from ...core.problem import Problem
from ...linalg.gaussian import random_block
from ...linalg.tall import frobenius_norm
from ...runtime.rounding import PRODUCT_ROUNDING
from ...runtime.types import Array
from ...spectrum.side import SIDES, Side

MECHANISM_DEGREE = 2
"""A constrained mechanism, of index 3, first gains at this degree. So it is always tried."""

_INDEPENDENT = 1e-4  # x(λ) with this inverse condition number lifts rounding in Sx to 10⁻¹² in S at most


def kernel_columns(problem: Problem) -> int:
    """A skew S needs one fewer than m − rank, since its rank cannot be odd."""
    nullity = problem.size - problem.rank
    return nullity - 1 if problem.structure == "skew" else nullity


def generic_degree(problem: Problem) -> int:
    """The highest degree that is needed, from what the minimal indices of S add up to at most."""
    total = problem.degree * problem.rank
    if problem.structure == "skew":  # All but one of the m − rank indices must be covered.
        degree, higher_indices = divmod(total // 2, problem.size - problem.rank)
        return degree + 1 if higher_indices > 1 else degree
    if not problem.asks_singularity:
        return 0
    return total // 2 if problem.mirror else total


def sides_of(problem: Problem) -> tuple[Side | None, ...]:
    """Where a kernel may lie. A mirrored S that has one on the right has one on the left too."""
    if problem.structure == "skew":
        return (None,)
    return SIDES[:1] if problem.mirror else SIDES


def distinct_sides(problem: Problem, rng: np.random.Generator) -> tuple[Side | None, ...]:
    """Those that must be searched. One is enough if any entry may change, and P(λ)ᵀ = ±P(±λ)."""
    sides, P = sides_of(problem), problem.K
    if len(sides) == 1 or problem.changes:
        return sides
    probe = random_block(rng, (P.size, 1), P.dtype)
    direct, transposed = P.multiply(probe), P.multiply_transposed(probe)
    rounding = PRODUCT_ROUNDING * np.array([frobenius_norm(column) for column in direct.T])
    for mirror in MIRRORS.values():
        difference = direct - transposed * mirror.signs(P.degree + 1)
        if np.all([frobenius_norm(column) for column in difference.T] <= rounding):
            return sides[:1]
    return sides


def has_independent_columns(kernel: Array, columns: int) -> bool:
    """Whether x(λ) has full rank by a safe margin, without which it does not bound the rank of S."""
    blocks = kernel.reshape(len(kernel), -1, columns)
    point = np.exp(1j)  # It is no root of unity, so no structured x is likely to lose rank just there.
    value = np.tensordot(blocks, point ** np.arange(blocks.shape[1]), axes=(1, 0))
    return bool(np.linalg.norm(value, -2) > _INDEPENDENT * np.linalg.norm(blocks.reshape(-1, columns), 2))
