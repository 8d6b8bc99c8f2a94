"""The inverse of WᴴW, for the block Toeplitz matrix W = Σ Fₖ ⊗ Cₖᵀ, which takes x to Z = Σ FₖxCₖ.

With C held still, ‖Wx‖² is the misfit of `least_change.py`, so 2WᴴW is its Gauss–Newton Hessian. The simpler
model A ⊗ H misses that the terms of W can cancel, and a good kernel is one for which they do. With WᴴW,
LOBPCG finds starts that A hides, and a descent can take a tenth of the steps. But it has e + 1 times the rows
of A and changes with x, so it is factorized only where that is cheap, and not at every step.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ....core.budget import Budget
from ....linalg.lobpcg import BlockMap
from ....linalg.normal_factors import normal_inverse_plan
from ....linalg.sparse_lu import ordering_seconds
from ....runtime.types import Array, Matrix
from ....spectrum.side import OneSide
from ..null_spaces import FixedNullSpace
from .least_change import LeastChange

_MEMORY_SHARE = 1 / 16  # for the factors, and as much for each of the few copies of W and WᴴW before them


class ToeplitzInverses:
    """For kernels of one degree, with a null space or None for each coefficient.

    The budget must admit each factorization. Once one is refused or fails, no other is tried.
    """

    def __init__(self, F: OneSide, null_spaces: Sequence[FixedNullSpace | None], budget: Budget) -> None:
        self._F, self._null_spaces, self._budget = F, null_spaces, budget
        self._most_entries = _MEMORY_SHARE * budget.memory_limit / (np.dtype(complex).itemsize + 4)
        self._matrices = F.matrices()
        entries = self._most_normal_entries()
        # To form WᴴW and order it. That bound is several times too high, since many products share an entry.
        self._setup_seconds = ordering_seconds(entries / 4) if entries <= self._most_entries else math.inf
        self.seconds = self._setup_seconds
        """Modelled, for one inverse, as far as is known."""

    def of_product(self) -> BlockMap | None:
        """For the W that multiplies x(λ) by F(λ)."""
        grades, width = self._F.degree + 1, len(self._null_spaces)
        return self._inverse([np.eye(width, width + grades - 1, k) for k in range(grades)])

    def at(self, point: LeastChange) -> BlockMap | None:
        """For the W of the misfit at that point."""
        return self._inverse(point.mixings())

    def _inverse(self, mixings: Sequence[Array]) -> BlockMap | None:
        seconds, self.seconds = self.seconds, math.inf
        if not self._budget.admits(seconds) or seconds == math.inf:
            return None
        N = self._coordinates()
        W = self._toeplitz(mixings) @ N
        try:
            plan = normal_inverse_plan(W, self._most_entries)
            if plan.entry_count > self._most_entries or not self._budget.admits(plan.seconds):
                return None
            solve = plan.factorize()
        except np.linalg.LinAlgError:
            return None
        self.seconds, is_real = self._setup_seconds + plan.seconds, W.dtype.kind != "c"

        def apply(x: Array) -> Array:
            column = N.conj().T @ x.reshape(N.shape[0], -1)
            if is_real and column.dtype.kind == "c":
                return (N @ (solve(column.real) + 1j * solve(column.imag))).reshape(x.shape)
            return (N @ solve(column)).reshape(x.shape)

        return apply

    def _toeplitz(self, mixings: Sequence[Array]) -> Matrix:
        """W, for these Cₖ."""
        assert self._matrices is not None
        kron = sp.kron if sp.issparse(self._matrices[0]) else np.kron
        first, *others = (
            kron(P * self._F.K.scale, C.T) for P, C in zip(self._matrices, mixings, strict=True)
        )
        return sum(others, first)

    def _coordinates(self) -> Matrix:
        """N, whose orthonormal columns span the x that the fixed coefficients allow."""
        size, units = self._F.size, np.eye(len(self._null_spaces))
        bases = [space.sparse_basis() if space else sp.eye_array(size) for space in self._null_spaces]
        return sp.hstack([sp.kron(basis, units[:, [i]], "csr") for i, basis in enumerate(bases)], "csr")

    def _most_normal_entries(self) -> float:
        """Of WᴴW or W, whichever has more; infinite if F is not in memory."""
        if self._matrices is None:
            return math.inf
        full, width = float(self._F.size**2), len(self._null_spaces)
        height = width + self._F.degree
        if not sp.issparse(self._matrices[0]):
            return full * width * height
        first, *others = map(abs, self._matrices)
        row_lengths = np.diff(sum(others, first).indptr).astype(float)
        return max(min(full, row_lengths @ row_lengths) * width**2, row_lengths.sum() * height * width)
