"""The best weights for given points: a small semidefinite program, and its dual.

With Aⱼ = ψⱼψⱼᴴ (its real part if each point stands for its conjugate too),

    maximize tᵀc   subject to  Z = I − Σ cⱼAⱼ ⪰ 0  and  c ≥ 0,
    minimize tr Y  subject to  sⱼ = ψⱼᴴYψⱼ − tⱼ ≥ 0  and  Y ⪰ 0.

The two values are equal. So the function ψᴴYψ is the lowest *cover* of the tails, and a further point can
raise the bound only if its tail lies above the cover.

SciPy has no such solver, and its linear programs, with cuts, would need one solve for each digit. This is a
primal-dual interior-point method, with Newton steps towards YZ = μI and cⱼsⱼ = μ. Its accuracy affects only
how high the bound is: `feasible_value` makes any c rigorous.
"""

import numpy as np

from ..linalg.cost import CALL_SECONDS, flop_seconds
from ..runtime.types import Array

_GAP = 1e-9  # between the two values, relatively; the Newton system is singular to rounding soon after
_MOST_STEPS = 40  # it usually takes 16
_TO_BOUNDARY = 0.95  # of the longest step that stays feasible
_LEAST_CENTRING = 0.03  # μ over the mean of cⱼsⱼ after a full step; lower values lead to short steps
_RIDGE = 1e-14  # on the Newton matrix's diagonal, since more points may touch the cover than Y has entries


def packing_seconds(count: int, dimension: int, is_real: bool) -> float:
    """Modelled, for the usual 16 steps on that many points."""
    flops = 2 * count * dimension**2 * (2 * dimension + count)
    forming = flop_seconds(flops, np.dtype(float if is_real else complex))
    solving = flop_seconds(4 * count**3, np.dtype(float))
    return 16 * (2 * CALL_SECONDS + forming + solving)


def packing_memory(count: int, dimension: int) -> int:
    """Bytes for five complex copies of the Aⱼ: three in a step, and the room that a lattice's ψ take."""
    return 5 * count * dimension**2 * 16


def feasible_value(psi: Array, tails: Array, c: Array, is_real: bool) -> float:
    """tᵀc, after scaling c ≥ 0 so that the largest eigenvalue of Σ cⱼAⱼ is 1."""
    total = (psi.T * c) @ psi.conj()
    return float(tails @ c / np.linalg.eigvalsh(total.real if is_real else total)[-1])


def cover(Y: Array, psi: Array) -> Array:
    """ψᴴYψ for each row ψ."""
    return np.sum((psi.conj() @ Y) * psi, axis=1).real


def best_weights(psi: Array, tails: Array, is_real: bool) -> tuple[Array, Array]:
    """c and Y for the unit rows of `psi`. Some tail must be positive."""
    count, n = psi.shape
    A = psi[:, :, None] * psi.conj()[:, None, :]
    A = np.ascontiguousarray(A.real) if is_real else A
    flat, identity = A.reshape(count, -1), np.eye(n)

    def combination(c: Array) -> Array:
        return (c @ flat).reshape(n, n)

    def traces(X: Array) -> Array:
        """tr(AⱼX) for each j."""
        return (flat @ X.T.ravel()).real

    t = tails / tails.max()
    c, Y, centring = np.full(count, 0.5 / count), 2 * identity, 0.5
    for _ in range(_MOST_STEPS):
        Z, s = identity - combination(c), traces(Y) - t
        values, vectors = np.linalg.eigh([Z, Y])
        gap = np.trace(Y).real - t @ c
        if gap <= _GAP * (t @ c) or min(values.min(), s.min()) <= 0:
            break
        roots = vectors / np.sqrt(values)[:, None, :]  # R with RRᴴ = Z⁻¹, and the same for Y
        inverse, mu = roots[0] @ roots[0].conj().T, centring * gap / (count + n)
        newton = (flat.conj() @ (Y @ A @ inverse).reshape(count, -1).T).real  # tr(AᵢYAⱼZ⁻¹)
        newton.flat[:: count + 1] += s / c + _RIDGE * newton.diagonal()
        dc = np.linalg.solve(newton, t + mu * (1 / c - traces(inverse)))
        dZ = -combination(dc)
        dY = mu * inverse - Y - Y @ dZ @ inverse
        dY = (dY + dY.conj().T) / 2
        # A step of length α keeps Z + α·dZ positive while α·λ_min(Rᴴ dZ R) > −1.
        least = np.linalg.eigvalsh(roots.conj().mT @ np.array([dZ, dY]) @ roots)[:, 0]
        least = np.minimum(least, [(dc / c).min(), (traces(dY) / s).min()])
        primal, dual = _TO_BOUNDARY / np.maximum(-least, _TO_BOUNDARY)
        c, Y = c + primal * dc, Y + dual * dY
        centring = max(_LEAST_CENTRING, (1 - min(primal, dual)) ** 2)
    return c, tails.max() * Y
