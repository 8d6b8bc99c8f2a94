"""How near a skew-symmetric polynomial of bounded rank can be at best."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..coefficients.intake import as_coefficients
from ..runtime.memory import MemoryLimit, resolve_limit
from ..solvers.bounds import best_bound
from .checks import even_rank, random_generator

# Where a bound is attained, these keep it under a distance that was computed, and rounded, another way.
_SKEW_MARGIN = 1e-9
_NORM_MARGIN = 1e-13


@dataclass(frozen=True)
class Bound:
    """A lower bound on the distance to every skew-symmetric S of bounded rank, real or complex."""

    distance: float
    """At most ‖P − S‖."""
    skew_distance: float
    """At most ‖K − S‖, for K = (P − Pᵀ)/2."""
    rigorous: bool
    """False if the bound assumes that an iteration from a random start missed no singular value."""
    method: str
    """Where the bound comes from, in words."""


def lower_bound(
    P: Any,
    rank: int,
    *,
    rng: int | np.random.Generator | None = 0,
    memory_limit: MemoryLimit = None,
    norm: Any = None,
) -> float:
    """No skew-symmetric polynomial of P's grade and of at most this rank, real or complex, is nearer to P.

    The bound comes from the singular values of K = (P − Pᵀ)/2 on the unit circle and of its coefficients
    side by side, and includes P's symmetric part. It is attained if K = p(λ)K₀, and for pencils at rank 2.
    Small problems are decomposed densely, which is rigorous. On large ones the singular values are
    estimated from a random start, drawn from `rng`, with a margin that lowers the bound; `bound_details`
    says which it was. A low `memory_limit` weakens the bound rather than raising an error.

    >>> J = np.array([[0, 1], [-1, 0]])
    >>> round(lower_bound(np.kron(np.diag([4, 3]), J), rank=2) ** 2, 6)
    18.0
    """
    return bound_details(P, rank, rng=rng, memory_limit=memory_limit, norm=norm).distance


def bound_details(
    P: Any,
    rank: int,
    *,
    rng: int | np.random.Generator | None = 0,
    memory_limit: MemoryLimit = None,
    norm: Any = None,
) -> Bound:
    """`lower_bound`, with the skew part's share, where it comes from, and whether it is rigorous."""
    rank, generator = even_rank(rank), random_generator(rng)
    K = as_coefficients(P, memory_limit=memory_limit, norm=norm)
    bound = best_bound(K, rank, generator, resolve_limit(memory_limit))
    skew_distance = (1 - _SKEW_MARGIN) * K.norm * math.sqrt(bound.misfit)
    distance = math.hypot((1 - _NORM_MARGIN) * K.symmetric_norm, skew_distance)
    return Bound(distance, skew_distance, bound.rigorous, bound.method)
