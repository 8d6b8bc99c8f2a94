"""Solving with S(ω) at all nodes ω from one Hessenberg form, in O((dm)³) for all of them together.

S is singular or nearly so, and has no companion matrix. So rotate the sphere until no node is at infinity,
and add a random term to the leading coefficient: R(μ) = S(μ) + μᵈLMᵀ is regular. With the Hessenberg form
C = QHQᴴ of its companion matrix,

    R(μ)⁻¹ = `out_of` (H − μI)⁻¹ `into`,

and Woodbury's identity takes the term out again:

    S⁻¹b = R⁻¹b + R⁻¹L (I − μᵈMᵀR⁻¹L)⁻¹ μᵈMᵀR⁻¹b.

The small matrix in brackets vanishes where S is singular. That is harmless, as in any inverse iteration: the
solution is then huge, and lies in the kernel.
"""

import numpy as np
import scipy.linalg

from ...linalg.lanes import in_lanes
from ...linalg.products import times
from ...linalg.shifted_hessenberg import solve_shifted
from ...runtime.rounding import EPSILON
from ...runtime.types import Array
from .companion import companion, equilibration
from .cost import lapack_threads
from .scaled import ScaledProblem
from .sphere import rotated_points, rotated_polynomial, rotation_angle

_TRIED_ROTATIONS = 4  # the one that keeps the nodes furthest from infinity is taken


class ShiftedInverse:
    def __init__(self, scaled: ScaledProblem, S: Array, points: Array, rng: np.random.Generator) -> None:
        size, structure = scaled.size, scaled.structure
        angles = [rotation_angle(scaled.degree, fraction) for fraction in rng.random(_TRIED_ROTATIONS)]
        angle = max(angles, key=lambda angle: abs(rotated_points(points, -angle)[:, 0]).min())
        alpha, beta = rotated_points(points, -angle).T
        self._shifts, self._degree = in_lanes(beta / alpha), scaled.degree

        self._rows, self._columns = equilibration(S)
        R = rotated_polynomial(S * np.outer(self._rows, self._columns), angle)
        self._L, random = scaled.random(rng, 2, size, structure.nullity)
        # Random vectors have only 1/√m of their length in the kernel, so the term must be that much longer.
        self._M = structure.partner(self._L, random) * (np.linalg.norm(R[-1]) / size)
        R[-1] += self._L @ self._M.T
        matrix, leading_inverse = companion(R)
        with lapack_threads(len(matrix)):
            H, Q = scipy.linalg.hessenberg(matrix, calc_q=True, overwrite_a=True, check_finite=False)
        self._H = np.ascontiguousarray(H)
        self._into = times(Q[-size:].conj().T, -leading_inverse)
        self._out_of = np.ascontiguousarray(Q[:size])

    def solve(self, sides: Array, transposed: bool = False) -> Array:
        """S(ω)⁻¹b or S(ω)⁻ᵀb, for `sides` of shape `(m, nullity, nodes)`."""
        H, into, out_of, L, M = self._H, self._into, self._out_of, self._L, self._M
        before, after = self._rows, self._columns
        if transposed:  # Hᵀ is upper Hessenberg again when read backwards
            H, into, out_of = map(np.ascontiguousarray, (H.T[::-1, ::-1], out_of.T[::-1], into.T[:, ::-1]))
            L, M, before, after = M, L, after, before
        size, width, nodes = sides.shape
        sides = in_lanes(sides * before[:, None, None])
        y = np.empty((len(H), 2 * width, *self._shifts.shape), complex)  # for each b, then each column of L
        y[:, :width] = times(into, sides.reshape(size, -1)).reshape(len(H), *sides.shape[1:])
        y[:, width:] = (into @ L)[:, :, None, None]
        solve_shifted(H, self._shifts, y)

        y = y.reshape(len(H), 2 * width, -1)
        small = times(M.T @ out_of, y.reshape(len(H), -1)).reshape(width, 2 * width, -1)
        small = np.moveaxis(small * self._shifts.ravel() ** self._degree, 2, 0)
        bracket = np.eye(width) - small[:, :, width:]
        bracket += EPSILON**2 * np.eye(width)  # it can cancel to an exact zero
        mixing = np.moveaxis(np.linalg.solve(bracket, small[:, :, :width]), 0, 2).copy()
        x = y[:, :width].copy()
        for i in range(width):
            x += y[:, width + i, None] * mixing[i]
        return (
            times(out_of, x.reshape(len(H), -1)).reshape(size, width, -1)[..., :nodes] * after[:, None, None]
        )
