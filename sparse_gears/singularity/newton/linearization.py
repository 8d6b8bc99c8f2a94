"""The constraints at the nodes, to first order in a change E of D.

With u and v a pair of least singular vectors at the node φ, a constraint is σ = uᵀS(φ)v = 0, and

    J(E)ⱼ = uⱼᵀ (c·E)(φⱼ) vⱼ,        Jᴴ(μ)ₖ = cₖ Σⱼ μⱼ conj(φⱼₖ uⱼvⱼᵀ), projected on the structure,
    G = JJᴴ,                         Gᵢⱼ = ⟨cφᵢ, cφⱼ⟩ ⟨uᵢvᵢᵀ, uⱼvⱼᵀ⟩, with both products projected.

J is never formed: each of the three is a few matrix products. The Newton step onto the set is −JᴴG⁻¹σ, and
E − JᴴG⁻¹J(E) is the part of E along the set. For a real problem each constraint is two real ones, its real
and its imaginary part, and these stand for the conjugate node as well.

With a pattern or entrywise weights, each column of J is multiplied by its entry's inverse weight. G is then
no product of three small matrices, so it is computed from the columns of J that remain.

There are more constraints than the set has codimensions. Cholesky's factorization with pivoting chooses the
most independent ones, and the others only enter `least_gap`.
"""

from functools import partial, reduce
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import get_lapack_funcs

from ...core.changes import Entries
from ...linalg.products import times
from ...runtime.types import Array
from .scaled import ScaledProblem
from .singular_vectors import NodeVectors, forms, residuals

_DEPENDENT = 1e-14  # a pivot of G, whose diagonal is 1, that is mostly rounding error
_LEAST_PRIORITY = 1e-4  # with less, rounding errors at the nodes would crowd out a guard that is needed


class Linearization:
    def __init__(self, scaled: ScaledProblem, S: Array, nodes: NodeVectors) -> None:
        self._scaled, self.nodes = scaled, nodes
        self._powers = nodes.powers * scaled.inverse_weights
        self._sigma = forms(scaled, S, nodes.vectors, nodes.powers)
        self._sizes, self._rounding = residuals(scaled, S, self._sigma, nodes.powers)
        self._effects = np.sqrt(np.vecdot(self._powers, self._powers).real)
        self._conjugates = nodes.vectors.conj()

        G, priorities = self._gram(), self._priorities()
        scales = self._unit_scales(G) * priorities
        G *= scales
        G *= scales[:, None]
        factorize, self._solve = get_lapack_funcs(("pstrf", "potrs"), (G,))
        factor, order, rank, _ = factorize(G, tol=_DEPENDENT)  # `info` only says that the rank is not full
        rank = max(1, min(rank, scaled.codimension))
        self._chosen = order[:rank] - 1
        self._factor, self._scales = np.asfortranarray(factor[:rank, :rank]), scales[self._chosen]
        self.least_pivot = float((self._factor.diagonal().real / priorities[self._chosen]).min()) ** 2
        """It falls as S moves away from the polynomial that the nodes were made for."""

    def newton_step(self) -> Array:
        return self._least_change(-self._sigma)

    def tangent_part(self, E: Array) -> Array:
        scaled = self._scaled
        part = self._least_change(-forms(scaled, scaled.times_freedom(E), self.nodes.vectors, self._powers))
        part += E
        return part

    def least_gap(self) -> float:
        """The set is at least this far away: what it takes to lower the rank at the worst single node."""
        excess = np.maximum(self._sizes - self._rounding, 0)
        return float((excess / self._effects).max())

    def _least_change(self, values: Array) -> Array:
        """JᴴG⁻¹ values, for the chosen constraints."""
        scaled, w, pairs = self._scaled, self.nodes.vectors, self._scaled.structure.pairs
        conjugates, powers = self._conjugates, self._powers.conj().T[:, None, :]
        mu = np.zeros(values.shape, complex)
        chosen = values.ravel().view(scaled.X.dtype)[self._chosen] * self._scales
        mu.ravel().view(scaled.X.dtype)[self._chosen] = self._solve(self._factor, chosen)[0] * self._scales

        def along(b: int) -> Array:
            partners = reduce(np.add, [conjugates[a] * mu[pairs.index((a, b))] for a in range(b)])
            left = np.multiply(partners, powers, order="C").reshape(-1, len(mu.T))
            if scaled.is_real:  # Re Σ x·conj(w) is a real inner product
                return times(left.view(float), w[b].view(float).T)
            return times(left, conjugates[b].T)

        change = reduce(np.add, map(along, range(1, len(w))))
        return scaled.times_freedom(scaled.structure.project(change.reshape(scaled.X.shape)))

    def _unit_scales(self, G: Array) -> Array:
        """What gives the rows of J length 1 before projection, so one that nearly vanishes stays small."""
        if not (self._effects.all() and np.isfinite(G.trace()) and self.nodes.vectors.any(axis=1).all()):
            raise np.linalg.LinAlgError("inverse iteration broke down")
        return self._for_each_row(self._scaled.structure.multiplicity**0.5 / self._effects)

    def _priorities(self) -> Array:
        """Where S is nearly even, so are the eigenvalues, and half of their constraints have tiny pivots.

        Off the set, the guards would seem more independent than that, and would crowd those constraints out.
        """
        priorities = np.ones(len(self._effects))
        priorities[: self.nodes.guards] = max(self._scaled.oddness**2, _LEAST_PRIORITY)
        return self._for_each_row(priorities)

    def _for_each_row(self, of_nodes: Array) -> Array:
        return np.concatenate([of_nodes.repeat(1 + self._scaled.is_real)] * len(self._scaled.structure.pairs))

    def _gram(self) -> Array:
        """For a real problem, the rows of a constraint's real and imaginary part follow each other."""
        if self._scaled.W is not None:
            J = self._jacobian()
            if self._scaled.is_real:
                J = np.stack([J.real, J.imag], axis=1).reshape(2 * len(J), -1)
            return J @ J.conj().T
        G = self._products(conjugated=True)
        if not self._scaled.is_real:
            return G
        H, real = self._products(conjugated=False), np.empty((len(G), 2, len(G), 2))
        real[:, 0, :, 0], real[:, 0, :, 1] = G.real + H.real, H.imag - G.imag
        real[:, 1, :, 0], real[:, 1, :, 1] = H.imag + G.imag, G.real - H.real
        real *= 0.5
        return real.reshape(2 * len(G), -1)

    def _jacobian(self) -> Array:
        """J, with a column for each free entry. There is one pair of vectors at each node."""
        entries, mirror = self._scaled.free_entries, self._scaled.structure.mirror
        (u, v), grades = self.nodes.vectors, len(self._scaled.X)

        def derivatives(at: Entries) -> Array:
            return self._powers.T[at.powers] * u[at.rows] * v[at.columns]

        columns = derivatives(entries)
        if mirror:
            columns += (
                derivatives(entries.mirrored(mirror, grades)) * mirror.signs(grades)[entries.powers, None]
            )
            columns /= 2
        columns *= entries.values[:, None]
        return columns.T

    def _products(self, conjugated: bool) -> Array:
        """JJᴴ over the complex numbers, or JJᵀ."""
        structure, w = self._scaled.structure, self.nodes.vectors
        mirror, others = (np.conj, self._conjugates) if conjugated else (np.asarray, w)
        wanted = combinations_with_replacement(range(len(w)), 2) if structure.mirror else [(0, 0), (1, 1)]
        upper = {(a, b): times(w[a].T, others[b]) for a, b in wanted}
        of_powers = structure.power_products(self._powers, mirror(self._powers))
        gram = partial(
            structure.gram, of_powers, lambda a, b: upper[a, b] if a <= b else mirror(upper[b, a]).T
        )
        blocks = [[gram(left, right) for right in structure.pairs] for left in structure.pairs]
        return blocks[0][0] if len(blocks) == 1 else np.block(blocks)
