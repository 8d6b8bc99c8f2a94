"""The inverse of WᴴW, for W = Σ Fₖ ⊗ Cₖᵀ, which takes the coefficients of x to Z = Σ FₖxCₖ.

With C held still, ‖Wx‖² is the misfit of `least_change.py`, so 2WᴴW is a model of its Hessian. The
simpler model A ⊗ H misses that the terms of W can cancel, and a good kernel is one for which they do. With
WᴴW, LOBPCG finds starts that A hides, and a descent can take a tenth of the steps. But it has e + 1 times the
rows of A and changes with x, so it is factorized only where that is cheap, or the steps have cost as much.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from ...linalg.cost import flop_seconds
from ...linalg.lobpcg import BlockMap
from ...linalg.sparse_lu import SOLVE_SECONDS, SparseLU, ordering_seconds
from ...runtime.rounding import KERNEL_FLOOR
from ...runtime.types import Array, Matrix
from ...spectrum.factorizations import Inverse, Plan, augmented_plan, cholesky_plan, dense_inverse
from ...spectrum.metered import MeteredCoefficients
from ...spectrum.normal_matrix import SHIFT
from ...spectrum.preconditioner import BLURRED, LONGEST_FOR_SPEED
from .constant import Resources
from .fixed import Subspace
from .least_change import LeastChange

_LEAST_STEPS = 20  # between factorizations; many a descent is over by then
_OPTIMISM = 0.25  # of the bound on the entries of WᴴW, most of which coincide
_MEMORY_SHARE = 1 / 16  # for the factors, and as much for each of the few copies of W and WᴴW before them


class ToeplitzInverses:
    """For kernels of one degree, with a subspace or None for each coefficient."""

    def __init__(
        self, F: MeteredCoefficients, subspaces: Sequence[Subspace | None], resources: Resources
    ) -> None:
        self.F, self._subspaces, self._resources = F, subspaces, resources
        self._most_entries = _MEMORY_SHARE * resources.memory_limit / (np.dtype(complex).itemsize + 4)
        self._matrices = F.matrices()
        entries = self._normal_entries()
        self.price = _OPTIMISM * ordering_seconds(entries) if entries <= self._most_entries else math.inf
        """Modelled seconds for one of them, as far as is known."""

    def inverse(
        self, mixings: Sequence[Array], affordable: float, at: LeastChange | None = None
    ) -> BlockMap | None:
        """For these Cₖ, on x of any shape. None if it takes over `affordable` modelled seconds.

        A point `at` which it is to be used shows whether forming WᴴW would round its misfit away.
        """
        F, has_time_for = self.F, self._resources.has_time_for
        if not self.price < affordable or not has_time_for(self.price):
            return None
        N = self._coordinates()
        W = self._weighted_toeplitz(mixings) @ N
        began = F.work
        try:
            plan = self._sparse_plan(W, N, at) if sp.issparse(W) else _qr_plan(W)
        except np.linalg.LinAlgError:
            self.price = math.inf
            return None
        is_possible = plan.entry_count <= self._most_entries and plan.seconds <= LONGEST_FOR_SPEED
        self.price = F.work - began + plan.seconds if is_possible else math.inf
        if not self.price < affordable or not has_time_for(plan.seconds):
            return None
        F.work += plan.seconds
        try:
            solve = plan.carry_out().solve
        except np.linalg.LinAlgError:
            self.price = math.inf
            return None
        is_real, seconds = W.dtype.kind != "c", SOLVE_SECONDS * plan.entry_count

        def apply(x: Array) -> Array:
            F.work += seconds * x.nbytes / (8 * N.shape[0])
            column = N.conj().T @ x.reshape(N.shape[0], -1)
            if is_real and column.dtype.kind == "c":
                return (N @ (solve(column.real) + 1j * solve(column.imag))).reshape(x.shape)
            return (N @ solve(column)).reshape(x.shape)

        return apply

    def _weighted_toeplitz(self, mixings: Sequence[Array]) -> Matrix:
        """W."""
        assert self._matrices is not None
        kron, scale = sp.kron if sp.issparse(self._matrices[0]) else np.kron, self.F.coefficients.scale
        terms = (kron(F_k * scale, C_k.T) for F_k, C_k in zip(self._matrices, mixings, strict=True))
        return sum(terms, next(terms))

    def _coordinates(self) -> Matrix:
        """N, whose orthonormal columns span the x that the fixed coefficients allow."""
        size, units = self.F.size, np.eye(len(self._subspaces))
        bases = [sp.eye_array(size) if space is None else space.sparse_basis() for space in self._subspaces]
        return sp.hstack([sp.kron(basis, units[:, [i]], "csr") for i, basis in enumerate(bases)], "csr")

    def _sparse_plan(self, W: Matrix, N: Matrix, at: LeastChange | None) -> Plan:
        W = sp.csr_array(W)
        diagonal = abs(W).power(2).sum(axis=0)
        if at and at.misfit < BLURRED * SHIFT * (diagonal @ abs(N.conj().T @ at.vectors.ravel()) ** 2):
            norm = diagonal.sum() ** 0.5
            self.F.work += ordering_seconds(2 * W.nnz)
            return _scaled(augmented_plan([W], 1 / norm, self._most_entries), norm)
        normal, shifts = W.conj().T @ W, SHIFT * diagonal + KERNEL_FLOOR
        dense = cholesky_plan(normal, shifts)
        if dense.seconds < ordering_seconds(normal.nnz) and dense.entry_count <= self._most_entries:
            return dense  # LAPACK is done before SuperLU would have its order
        normal = normal + sp.diags_array(shifts)
        self.F.work += ordering_seconds(normal.nnz)
        factors = SparseLU(normal, self._most_entries, on_diagonal=True, is_mesh=False)

        def carry_out() -> Inverse:
            factors.factorize()
            return Inverse(factors.solve, False)

        return Plan(factors.entry_count, factors.seconds, carry_out)

    def _normal_entries(self) -> float:
        """Of WᴴW or W, at most; infinite if F is not in memory."""
        if self._matrices is None:
            return math.inf
        entries, width = float(self.F.size**2), len(self._subspaces)
        if not sp.issparse(self._matrices[0]):
            return entries * width * (width + self.F.degree)
        lengths = np.diff(sum(map(abs, self._matrices[1:]), abs(self._matrices[0])).indptr).astype(float)
        return max(min(entries, lengths @ lengths) * width, lengths.sum() * (width + self.F.degree)) * width


class GaussNewton:
    """Applies the inverse of a model Hessian: that of `simple`, until WᴴW has earned its factorization."""

    def __init__(
        self,
        inverses: ToeplitzInverses,
        simple: Callable[[LeastChange, Array], Array],
        at_once: bool,
    ) -> None:
        self._inverses, self._simple = inverses, simple
        self._inverse: BlockMap | None = None
        self._steps, self._renewed = 0, inverses.F.work
        if at_once:
            self._steps, self._renewed = _LEAST_STEPS, -math.inf

    def __call__(self, at: LeastChange, block: Array) -> Array:
        self._steps += 1
        earned = self._inverses.F.work - self._renewed
        if self._steps >= _LEAST_STEPS and self._inverses.price < earned:
            self._inverse = None  # the new factors need the memory of the old
            self._inverse = self._inverses.inverse(at.row_mixings(), earned, at)
            if self._inverse:
                self._steps, self._renewed = 0, self._inverses.F.work
        return self._inverse(block) / 2 if self._inverse else self._simple(at, block)


def _qr_plan(W: Array) -> Plan:
    seconds = flop_seconds(4 * W.size * W.shape[1], W.dtype)
    return Plan(W.shape[1] ** 2, seconds, lambda: Inverse(dense_inverse([W], 1.0, KERNEL_FLOOR), True))


def _scaled(plan: Plan, norm: float) -> Plan:
    """The plan for W, from that for W/`norm`."""

    def carry_out() -> Inverse:
        inverse = plan.carry_out()
        return inverse._replace(solve=lambda block: inverse.solve(block) / norm**2)

    return plan._replace(carry_out=carry_out)
