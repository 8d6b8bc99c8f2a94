"""Small models from mechanics, acoustics and flow, as users bring them: structured, and in mixed units."""

import numpy as np
import scipy.sparse as sp


def damped_beam(elements: int) -> list:
    """K + λC + λ²M for a steel cantilever of cubic elements, in SI units, with a dashpot at its tip."""
    h = 1 / elements
    units = np.outer([1, h, 1, h], [1, h, 1, h])
    bending = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    inertia = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]])
    K, C, M = np.zeros((3, 2 * elements + 2, 2 * elements + 2))
    for element in range(elements):
        own = slice(2 * element, 2 * element + 4)
        K[own, own] += 175 / h**3 * bending * units
        M[own, own] += 0.785 * h / 420 * inertia * units
    C[-2, -2] = 3
    return [sp.csr_array(matrix[2:, 2:]) for matrix in (K, C, M)]


def spinning_membrane(side: int) -> list:
    """A gyroscopic quadratic, with a follower force that makes its stiffness unsymmetric."""
    stiffness, drift, identity = _grid(side)
    return [stiffness + 0.4 * drift, 0.05 * stiffness + 1.5 * drift, identity - stiffness / 12]


def absorbing_room(side: int) -> list:
    """Helmholtz's equation in the wave number, with an impedance on one wall."""
    stiffness, _, identity = _grid(side)
    wall = sp.diags_array(np.arange(side**2) < side, dtype=float, format="csr")
    return [stiffness, (0.3 + 1j) / side * wall, (stiffness / 12 - identity) / side**2]


def alternating_quartic(side: int) -> list:
    """Symmetric and skew coefficients in turn, as in the corner singularities of elastic bodies."""
    stiffness, drift, identity = _grid(side)
    return [identity - stiffness / 10, 1.1 * drift, 0.3 * stiffness, 0.9 * drift, stiffness + identity]


def channel_flow(points: int) -> list:
    """Orr and Sommerfeld's equation in the wave number, for Poiseuille flow at Re = 2000 and ω = 0.3."""
    y, h = np.linspace(-1, 1, points + 2)[1:-1], 2 / (points + 1)
    second = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(points, points)).toarray() / h**2
    fourth, identity, U, reynolds, omega = second @ second, np.eye(points), np.diag(1 - y**2), 2000, 0.3
    fourth[[0, -1], [0, -1]] += 2 / h**4  # clamped walls
    return [
        fourth + 1j * reynolds * omega * second,
        -1j * reynolds * (U @ second + 2 * identity),
        -2 * second - 1j * reynolds * omega * identity,
        1j * reynolds * U,
        identity,
    ]


def rlc_ladder(sections: int) -> list:
    """G + λC by modified nodal analysis: ohms, nanohenries and picofarads, driven by a voltage source."""
    rng, step = np.random.default_rng(0), sp.eye_array(sections) - sp.eye_array(sections, k=1)
    source, (R, L, C) = sp.eye_array(sections, 1), 10 ** rng.uniform(-1, 1, (3, sections))
    G = sp.block_array([[None, step, source], [-step.T, sp.diags_array(R), None], [-source.T, None, None]])
    return [sp.csr_array(G), sp.diags_array(np.r_[1e-12 * C, 1e-9 * L, 0], format="csr")]


def _grid(side: int) -> tuple[sp.csr_array, sp.csr_array, sp.csr_array]:
    """−Δ, a skew first derivative, and the identity."""
    second = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    first = sp.diags_array([-1.0, 1], offsets=[-1, 1], shape=(side, side))
    matrices = sp.kronsum(second, 0.8 * second), sp.kronsum(first, 0.6 * first), sp.eye_array(side**2)
    return tuple(map(sp.csr_array, matrices))
