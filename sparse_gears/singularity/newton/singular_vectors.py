"""The least singular vectors of S at every node, by inverse iteration from those of the last S.

For a general S they are unit vectors with uᵀS(φ)v = σ_min, and a round is v ← S⁻¹conj(u), u ← S⁻ᵀconj(v).
For a skew S they are an orthonormal basis W, and a round is W ← S⁻¹conj(W).

An LU at each of the dm nodes costs O(dm⁴), and is the fastest for small m. Otherwise one Hessenberg form
serves all nodes.
"""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from ...linalg.inverse_iteration import iterate_at_nodes
from ...linalg.lanes import in_lanes
from ...linalg.products import times
from ...runtime.rounding import EPSILON
from ...runtime.threads import thread_map, use_threads
from ...runtime.types import Array
from .scaled import ScaledProblem
from .shifted_inverse import ShiftedInverse
from .sphere import powers_at

_LU_ROUNDS = 2  # for each round asked for: they cost little beside the LU
_TINY = 8  # rows, up to which NumPy is nearly as fast as the compiled LU, and spares a first solve 3 s
_LEAST_SHARED_WORK = 3e5  # groups of nodes × m³: about 0.6 ms, against 0.1 ms to hand work to a thread


class NodeVectors(NamedTuple):
    points: Array
    powers: Array
    """A row φ for each node."""
    vectors: Array
    """Of shape `(vectors, m, nodes)`. At a real node of a real problem they are real."""
    guards: int = 0
    """So many of the first points are no eigenvalues."""


def random_vectors(scaled: ScaledProblem, points: Array, rng: np.random.Generator) -> NodeVectors:
    vectors = scaled.random(rng, scaled.structure.vector_count, scaled.size, len(points))
    return NodeVectors(points, powers_at(points, scaled.degree), vectors.astype(complex))


def iterated(
    scaled: ScaledProblem, S: Array, nodes: NodeVectors, rng: np.random.Generator, rounds: int = 1
) -> NodeVectors:
    """One round suffices after a step of S. Random vectors need two."""
    if scaled.size <= _TINY and not scaled.structure.is_skew:
        return nodes._replace(vectors=_by_inverses(S, nodes, rounds * _LU_ROUNDS))
    if not scaled.cost.prefers_hessenberg(len(nodes.points)):
        return nodes._replace(vectors=_by_lu(scaled, S, nodes, rounds * _LU_ROUNDS))
    inverse, vectors = ShiftedInverse(scaled, S, nodes.points, rng), nodes.vectors
    for _ in range(rounds):
        if scaled.structure.is_skew:
            vectors = _orthonormal(inverse.solve(vectors.conj().transpose(1, 0, 2)))
        else:
            v = _orthonormal(inverse.solve(vectors[0].conj()[:, None]))
            u = _orthonormal(inverse.solve(v[0].conj()[:, None], transposed=True))
            vectors = np.concatenate([u, v])
    return nodes._replace(vectors=vectors)


def forms(scaled: ScaledProblem, E: Array, vectors: Array, powers: Array) -> Array:
    """wₐᵀ E(φ) w_b, with a row for each pair (a, b) and a column for each row φ of `powers`."""
    images = [times(E.reshape(-1, E.shape[2]), w).reshape(len(E), *w.shape) for w in vectors[1:]]
    by_power = [np.einsum("kmj,mj->jk", images[b - 1], vectors[a]) for a, b in scaled.structure.pairs]
    return (np.array(by_power) * powers).sum(axis=2)


def residuals(scaled: ScaledProblem, S: Array, sigma: Array, powers: Array) -> tuple[Array, Array]:
    """How far each S(φ) is from the wanted rank, given its `forms`, and the rounding error in S(φ)."""
    sizes = np.sqrt(scaled.structure.multiplicity * (abs(sigma) ** 2).sum(axis=0))
    return sizes, EPSILON * (abs(powers) @ scaled.magnitudes(S))


def _by_inverses(S: Array, nodes: NodeVectors, rounds: int) -> Array:
    matrices = (nodes.powers @ S.reshape(len(S), -1)).reshape(-1, *S.shape[1:])
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        inverses, v = np.linalg.inv(matrices), nodes.vectors[1].T[:, :, None]
        inverses /= abs(inverses).max(axis=(1, 2), keepdims=True)
        for _ in range(rounds):
            u = inverses.mT @ v.conj()
            v = inverses @ u.conj()
        vectors = np.concatenate([u.T, v.T])
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        if np.isfinite(vectors).all():
            return np.ascontiguousarray(vectors)
    left, _, right = np.linalg.svd(matrices)  # one of them is exactly singular
    return np.array([left[:, :, -1].T, right[:, -1].T]).conj()


def _by_lu(scaled: ScaledProblem, S: Array, nodes: NodeVectors, rounds: int) -> Array:
    powers, vectors = in_lanes(nodes.powers.T), in_lanes(nodes.vectors)
    iterate = partial(
        iterate_at_nodes, S.astype(complex, order="C"), powers, vectors, scaled.structure.is_skew, rounds
    )
    groups = range(powers.shape[1])
    with use_threads(None if len(groups) * scaled.size**3 > _LEAST_SHARED_WORK else 1):
        thread_map(iterate, groups)
    return np.ascontiguousarray(vectors.reshape(*vectors.shape[:2], -1)[:, :, : len(nodes.points)])


def _orthonormal(solutions: Array) -> Array:
    """Gram and Schmidt at every node, twice, from shape `(m, vectors, nodes)` to that of `NodeVectors`."""
    basis = np.ascontiguousarray(solutions.transpose(1, 0, 2))
    for index, vector in enumerate(basis):
        for earlier in 2 * list(basis[:index]):
            vector -= earlier * np.einsum("mj,mj->j", earlier.conj(), vector)
        parts = vector.view(float)
        vector *= 1 / np.sqrt(np.einsum("mj,mj->j", parts, parts).reshape(-1, 2).sum(axis=1))
    return basis
