"""Writing a singular skew S as U∧V, in the paper's degrees t = ⌊d/2⌋ and d − t.

Add a random a∧b of those degrees and of the rank that S lacks, so that R = S + a∧b is regular. Its
eigenvalues ωᵢ are double, and the kernel of each R(ωᵢ) holds a vector zᵢ that a(ωᵢ) and b(ωᵢ) both
annihilate. The polynomial vectors w with zᵢᵀw(ωᵢ) = 0 for all i include a and b. Those of the lowest degrees
are the columns of an m×m matrix W(λ) with

    S = W C Wᵀ.

For even d they all have degree t, and C is a constant skew matrix of the rank of S. For odd d half of them
have degree t and half t + 1, and C = [[A(λ), B], [−Bᵀ, 0]] with a pencil A and a constant B of half that
rank.

No rank is decided on the way, so this also holds up where S has eigenvalues of its own, or nearly so. It
loses digits where those are multiple, and the factors do not exist where S is at a pole of the factorization.
So several attempts are made, on S and on polynomials near it, and GEARS wins back the rest.
"""

import math
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np
import scipy.linalg

from ...core.mirror import SKEW
from ...linalg.products import times
from ...linalg.tall import frobenius_norm
from ...polynomials.polynomial import Polynomial, WedgePolynomial
from ...runtime.rounding import SOLVE_ROUNDING
from ...runtime.types import Array
from .companion import equilibration
from .cost import CostModel
from .nodes import eigenvalues
from .scaled import ScaledProblem, balancing_scales
from .singular_vectors import iterated, random_vectors
from .sphere import powers_at
from .structures import Structure

_TRIED_POINTS = 4  # real points, of which C is read where W is furthest from singular
_PERTURBATIONS = 0, 1e-4, 1e-3, 1e-2  # of the distance


def factors_near(
    polynomial: Polynomial, rank: int, distance: float, memory_limit: int
) -> WedgePolynomial | None:
    """Factors of about this skew S of that rank, which lies `distance` from the input.

    None if every attempt fails, or if they do not fit in memory.
    """
    size, rng = polynomial.size, np.random.default_rng(0)
    if CostModel(size, polynomial.degree, Structure(SKEW, 2), polynomial.dtype).memory > memory_limit:
        return None
    S = polynomial.toarray(np.inf)
    if rank >= size or not S.any():
        return None
    padding, distance = size % 2, max(distance, SOLVE_ROUNDING * frobenius_norm(S))
    scales = balancing_scales(np.array([frobenius_norm(coefficient) for coefficient in S]))
    X = np.pad(S, [(0, 0), (0, padding), (0, padding)]) * scales[:, None, None]
    scaled = ScaledProblem(X, scales * distance, scales, Structure(SKEW, size + padding - rank), 1.0)
    growth = (scales[0] / scales)[:, None, None]  # It undoes the scaling of λ.

    best, least_error = None, math.inf
    for length, equilibrate in product(_PERTURBATIONS, (True, False)):
        nearby = scaled.polynomial(scaled.random_change(rng, length))
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            found = wedge_factors(scaled, nearby, rng, equilibrate)
            U, V = (factor[:, :size] * growth[: len(factor)] for factor in (found.U, found.V))
            found = WedgePolynomial(U, V / scales[0], found.degree)
            error = frobenius_norm(found.toarray(np.inf) - S)
            if error < least_error:
                best, least_error = found, error
        if least_error <= _PERTURBATIONS[1] * distance:
            break
    return best


def wedge_factors(
    scaled: ScaledProblem, S: Array, rng: np.random.Generator, equilibrate: bool
) -> WedgePolynomial:
    """U∧V with arrays of shapes `(t+1, m, r)` and `(d−t+1, m, r)`, where 2r is the rank of S.

    To `equilibrate` saves the digits of graded rows, but blows up a row that is only rounding error.
    """
    size, degree, low = scaled.size, scaled.degree, scaled.degree // 2
    missing = scaled.structure.nullity // 2
    scales = np.sqrt(np.prod(equilibration(S), axis=0))[:, None] if equilibrate else np.ones((size, 1))
    S = S * scales * scales.T
    a, b = (scaled.random(rng, grade + 1, size, missing) for grade in (low, degree - low))
    term = WedgePolynomial(a, b * (np.linalg.norm(S) / size), degree).toarray(np.inf)
    points, z = _annihilated_eigenvectors(scaled, S + term, a, b, rng)
    W = _annihilating(scaled, points, z, low)
    if degree % 2:
        U, V = _odd_factors(S, W, _annihilating(scaled, points, z, low + 1), size // 2 - missing, rng)
    else:
        U, V = _even_factors(S, W, size // 2 - missing, rng)
    return WedgePolynomial(U / scales, V / scales, degree)


def _annihilated_eigenvectors(
    scaled: ScaledProblem, R: Array, a: Array, b: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The points ωᵢ, and the zᵢ as columns."""
    regular = replace(scaled, structure=Structure(SKEW, 2))  # whose kernels at the ωᵢ have two dimensions
    nodes = iterated(regular, R, random_vectors(regular, eigenvalues(scaled, R, rng), rng), rng, rounds=2)
    values = np.concatenate([np.tensordot(powers_at(nodes.points, len(w) - 1), w, 1) for w in (a, b)], axis=2)
    mixing = np.linalg.svd(values.mT @ nodes.vectors.T)[2][:, -1].conj()
    return nodes.points, np.einsum("imj,ji->mj", nodes.vectors, mixing)


def _annihilating(scaled: ScaledProblem, points: Array, z: Array, degree: int) -> Array:
    """An orthonormal basis `(degree+1, m, n)` of the w of that degree with zᵢᵀw(ωᵢ) = 0."""
    conditions = (powers_at(points, degree).T[:, None, :] * z).reshape((degree + 1) * len(z), -1)
    if scaled.is_real:
        conditions = np.hstack([conditions.real, conditions.imag[:, points.imag.any(axis=1)]])
    count = scaled.degree * scaled.size // 2
    basis = scipy.linalg.qr(conditions.conj(), check_finite=False)[0][:, count:]
    return basis.reshape(degree + 1, scaled.size, -1)


def _even_factors(S: Array, W: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    angle = _good_angles(W, rng)[0]
    first, second = _skew_elimination(_middle(_at(S, angle), _at(W, angle)), count)
    return W @ first, W @ second


def _odd_factors(
    S: Array, lower: Array, higher: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """`higher` spans `lower`, λ·`lower`, and the columns of degree t + 1."""
    half = lower.shape[2]
    shifts = np.concatenate([np.pad(lower, [pad, (0, 0), (0, 0)]) for pad in ((0, 1), (1, 0))], axis=2)
    overlaps = times(higher.reshape(-1, 3 * half).conj().T, shifts.reshape(-1, 2 * half))
    upper = higher @ scipy.linalg.qr(overlaps, check_finite=False)[0][:, 2 * half :]
    angles = _good_angles(lower, rng, upper)[:2]
    C = np.array([_middle(_at(S, x), np.hstack([_at(lower, x), _at(upper, x)])) for x in angles])
    A = np.tensordot(np.linalg.inv([[np.cos(x), np.sin(x)] for x in angles]), C[:, :half, :half], 1)
    B = C[0, :half, half:]
    # Turn `lower` so that its columns past `count` have no partner in B, and occur in A alone.
    turn = np.linalg.svd(B)[0]
    lower, A, B = lower @ turn, turn.conj().T @ A @ turn.conj(), turn.conj().T @ B
    A[:, :, :count] /= 2
    V = upper @ B[:count].T
    for power in range(2):
        V[power : power + len(lower)] += lower @ A[power, :count].T
    return lower[:, :, :count], V


def _at(polynomial: Array, angle: float) -> Array:
    """The value at λ = tan(angle), times cos(angle) to the degree."""
    powers = np.arange(len(polynomial))
    return np.tensordot(np.cos(angle) ** powers[::-1] * np.sin(angle) ** powers, polynomial, 1)


def _good_angles(W: Array, rng: np.random.Generator, *more: Array) -> list[float]:
    angles = (np.arange(_TRIED_POINTS) + rng.random()) * np.pi / _TRIED_POINTS
    return sorted(angles, key=lambda x: np.linalg.cond(np.hstack([_at(part, x) for part in (W, *more)]), 1))


def _middle(S: Array, W: Array) -> Array:
    """W⁻¹SW⁻ᵀ."""
    C = np.linalg.solve(W, np.linalg.solve(W, S).T)
    return (C.T - C) / 2


def _skew_elimination(C: Array, count: int) -> tuple[Array, Array]:
    """F and G with C ≈ FGᵀ − GFᵀ, by that many steps of Gaussian elimination with 2×2 rook pivots."""
    F, G = np.zeros((2, count, len(C)), C.dtype)
    is_left = np.ones(len(C))

    def row(step: int, index: int) -> Array:
        return (C[index] - F[:step, index] @ G[:step] + G[:step, index] @ F[:step]) * is_left

    # Rows that the kernel depends on most are kept for last, since what is left of them is dropped.
    order = iter(scipy.linalg.qr(C, mode="r", pivoting=True, check_finite=False)[1])
    for step in range(count):
        p = next(index for index in order if is_left[index])
        order = iter([p, *order])
        first = row(step, p)
        while True:
            q = int(abs(first).argmax())
            second = row(step, q)
            if not abs(second).max() > 2 * abs(first[q]):
                break
            p, first = q, second
        F[step], G[step] = first / (first[q] or 1), second
        is_left[[p, q]] = 0
    return F.T, G.T
