"""Points of the Riemann sphere, so that infinity is a point like any other.

A point ω = β/α is a unit row (α, β). A polynomial of grade d takes there the value S(φ) = Σ φₖSₖ, where φ is
the unit vector along (αᵈ, αᵈ⁻¹β, …, βᵈ).
"""

from functools import reduce

import numpy as np

from ...runtime.types import Array


def points_from(alpha: Array, beta: Array) -> Array:
    """Unit rows whose α is real. Where α = β = 0, as a singular pencil can give, the point is 0."""
    points = np.stack([alpha, beta], axis=1).astype(complex)
    points[~points.any(axis=1), 0] = 1
    points /= abs(points).max(axis=1, keepdims=True)
    phases = np.sign(np.where(points[:, 0] == 0, points[:, 1], points[:, 0])).conj()
    points *= (phases / np.linalg.norm(points, axis=1))[:, None]
    return points


def powers_at(points: Array, degree: int) -> Array:
    """A row φ for each point."""
    powers = np.arange(degree + 1)
    alpha, beta = (points / abs(points).max(axis=1, keepdims=True)).T[:, :, None]
    rows = alpha ** powers[::-1] * beta**powers
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def chordal_distances(points: Array, others: Array) -> Array:
    return abs(np.outer(points[:, 0], others[:, 1]) - np.outer(points[:, 1], others[:, 0]))


def rotated_points(points: Array, angle: float) -> Array:
    """Rotate the sphere so that the real line stays in place."""
    cosine, sine = np.cos(angle), np.sin(angle)
    return points @ np.array([[cosine, sine], [-sine, cosine]])


def rotated_polynomial(S: Array, angle: float) -> Array:
    """The polynomial that takes at each point p the value of S at `rotated_points(p, angle)`."""
    cosine, sine, degree = np.cos(angle), np.sin(angle), len(S) - 1
    alpha, beta = np.array([cosine, -sine]), np.array([sine, cosine])
    terms = [reduce(np.convolve, [alpha] * (degree - k) + [beta] * k, np.ones(1)) for k in range(degree + 1)]
    return np.tensordot(np.transpose(terms), S, 1)


def rotation_angle(degree: int, fraction: float) -> float:
    """An angle that takes infinity away from 0 and infinity, where eigenvalues tend to gather.

    A rotation can magnify errors in the coefficients by (1 + angle)ᵈ, so high degrees rotate less.
    """
    return (0.3 + fraction) * min(1, 3 / max(degree, 1))
