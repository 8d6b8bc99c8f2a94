"""Bounds for a large K at a low rank: ‖K‖² less the largest squared singular values, which are overestimated.

The inequalities are those of `bound.py`, and the cheapest come first. An iteration is given up as soon as its
Ritz values show that it cannot raise the bound.

The points are those of the unit circle, which suits only equal weights. But if vₖ = aρᵏ ≤ wₖ for all k, then
Σ wₖ²‖Δₖ‖² ≥ Σ vₖ²‖Δₖ‖², which is the plain squared distance between the polynomials aK(ρλ) and aS(ρλ); and
the second still has the rank of S.
"""

from itertools import combinations

import numpy as np

from ..core.budget import Budget
from ..core.problem import Problem
from ..linalg.tall import row_chunks
from ..polynomials.protocol import Coefficients
from ..polynomials.views import weighted
from ..runtime.rounding import FACTOR_ROUNDING
from ..runtime.types import Array
from ..spectrum.side import SIDES, OneSide, product_seconds
from .bound import COEFFICIENTS, PARSEVAL, UNFOLDING, BestBound, MisfitBound, circle_points, unfolding_count
from .combination import Combination
from .leading import TOLERANCE, leading_values

_SECONDS = 20  # modelled, for each inequality; at a million rows and rank 10, that is a dozen steps


def offer_low_rank_bounds(
    problem: Problem, best: BestBound, rng: np.random.Generator, budget: Budget
) -> bool:
    """Return whether they are about as high as exact singular values would make them."""
    K = problem.K
    if not problem.rank:
        best.offer(MisfitBound(_share(problem, problem.free_weights), True, "only zero has rank 0"))
        return False
    if K.has_entries and product_seconds(K, 1, K.dtype) <= budget.allowance:
        best.offer(_row_sum_bound(problem, budget))
        # S = 0 has the misfit 1, so no bound could be much higher than this.
        if best.bound.misfit >= 1 - TOLERANCE / 2:
            return True
    # An operator takes m products to tell the norms of its coefficients.
    if K.has_entries and K.degree:
        _offer_coefficients(problem, best, rng, budget)
    is_accurate = _offer_circle(problem, best, rng, budget)
    if K.degree:
        _offer_unfolding(problem, best, rng, budget)
    budget.check()  # The time limit may have ended the last iteration.
    return is_accurate


def _row_sum_bound(problem: Problem, budget: Budget) -> MisfitBound:
    """On the unit circle, ‖K(φ)‖₂² is at most the largest row sum of Σ |Kₖ| times its largest column sum."""
    K, share = _with_geometric_weights(problem)
    row_sums, column_sums = np.zeros(K.shape[0]), np.zeros(K.shape[1])
    for power in range(K.degree + 1):
        for first, block in K.row_blocks(power):
            budget.check()
            for rows in row_chunks(*block.shape) if isinstance(block, np.ndarray) else [slice(None)]:
                sizes = abs(block[rows])
                row_sums[first : first + block.shape[0]][rows] += sizes.sum(axis=1)
                column_sums += sizes.sum(axis=0)
    largest_square = float(row_sums.max() * K.scale) * float(column_sums.max() * K.scale)
    misfit = share * (1 - problem.rank * largest_square - FACTOR_ROUNDING)
    return MisfitBound(misfit, True, f"{PARSEVAL}, bounded by row sums")


def _offer_coefficients(problem: Problem, best: BestBound, rng: np.random.Generator, budget: Budget) -> None:
    """Each coefficient adds to the bound by itself, so a cut-off keeps what the largest ones have given."""
    K, degree, misfit = problem.K, problem.degree, 0.0
    sizes = problem.free_weights * problem.coefficient_norms / problem.norm
    for power in np.argsort(-sizes)[: np.count_nonzero(sizes)]:
        count = problem.rank * (min(power, degree - power) + 1)
        # Scaled to the norm of K, so that its products have the norm 1.
        F = OneSide(Combination(K, np.eye(degree + 1)[power] * (K.norm / problem.coefficient_norms[power])))
        found = leading_values(F, count, rng, budget, _SECONDS / (degree + 1))
        misfit += sizes[power] ** 2 * max(1 - found.at_most.sum() - FACTOR_ROUNDING, found.rest)
        best.offer(MisfitBound(float(misfit), False, f"{COEFFICIENTS}, the largest estimated by iteration"))


def _offer_circle(problem: Problem, best: BestBound, rng: np.random.Generator, budget: Budget) -> bool:
    """Return whether exact singular values would give no more than the best bound."""
    K, share = _with_geometric_weights(problem)
    if not share:
        return False
    useless_above = _useless_capture(best.bound.misfit / share)
    at_least = at_most = rest = 0.0
    is_accurate = True
    for point, weight in circle_points(K.degree, 0, K.dtype.kind != "c"):
        F = OneSide(Combination(K, point ** np.arange(K.degree + 1)))
        found = leading_values(
            F, problem.rank, rng, budget, weight * _SECONDS, (useless_above - at_least) / weight
        )
        at_least += weight * float(found.at_least.sum())
        if at_least > useless_above:
            return True
        at_most += weight * float(found.at_most.sum())
        rest += weight * found.rest
        is_accurate &= found.is_accurate
    estimate = share * (1 - at_most - FACTOR_ROUNDING)
    best.offer(MisfitBound(estimate, False, f"{PARSEVAL}, the largest estimated by iteration"))
    best.offer(MisfitBound(share * rest, True, f"{PARSEVAL}, bounded by Ritz values"))
    return is_accurate


def _offer_unfolding(problem: Problem, best: BestBound, rng: np.random.Generator, budget: Budget) -> None:
    share = _share(problem, problem.free_weights)
    if not share:
        return
    K, count = weighted(problem.K, problem.free_weights), unfolding_count(problem.degree, problem.rank)
    useless_above = _useless_capture(best.bound.misfit / share)
    if problem.structure == "skew":
        captured = (
            2 * leading_values(OneSide(K), count // 2, rng, budget, _SECONDS, useless_above / 2).at_most
        )
    else:
        sides = [
            leading_values(OneSide(K, side), count, rng, budget, _SECONDS / 2, useless_above)
            for side in SIDES
        ]
        captured = np.sort(np.concatenate([side.at_most for side in sides]))[-count:]
    misfit = share * (1 - float(captured.sum()) - FACTOR_ROUNDING)
    best.offer(MisfitBound(misfit, False, f"{UNFOLDING}, estimated by iteration"))


def _useless_capture(misfit: float) -> float:
    """If the singular values capture more than this, the bound cannot come out clearly above that misfit."""
    return 1 - (1 + TOLERANCE / 2) * misfit + FACTOR_ROUNDING


def _share(problem: Problem, weights: Array) -> float:
    """The misfit of S = 0 under these weights."""
    if problem.weights is None:
        return 1.0
    return float(np.hypot.reduce(weights * problem.coefficient_norms) / problem.norm) ** 2


def _with_geometric_weights(problem: Problem) -> tuple[Coefficients, float]:
    """The vₖKₖ, and the factor from a misfit against them to one of the problem.

    Among the vₖ = aρᵏ ≤ wₖ that equal w at two powers, or are constant, these keep the most of K.
    """
    if problem.weights is None:
        return problem.K, 1.0
    logs, powers = np.log(problem.weights), np.arange(problem.degree + 1)
    pairs = combinations(np.flatnonzero(np.isfinite(logs)), 2)
    slopes = [0.0, *((logs[high] - logs[low]) / (high - low) for low, high in pairs)]
    lines = [slope * powers + np.min(logs - slope * powers) for slope in slopes]
    candidates = [
        np.exp(line) for line in lines if np.ptp(line) < np.log(1e100)
    ]  # The others could overflow.
    chosen = max(candidates, key=lambda weights: _share(problem, weights))
    return weighted(problem.K, chosen), _share(problem, chosen)
