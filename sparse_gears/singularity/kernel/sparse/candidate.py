"""A kernel on a few columns, and the δ that gives it."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ....core.problem import Problem
from ....polynomials.polynomial import PatchedPolynomial
from ....polynomials.views import structured_part
from ....runtime.rounding import FACTOR_ROUNDING
from ....runtime.types import Array, Matrix
from ....spectrum.side import Side
from ..shape import sides_of
from ..windows import support_of


@dataclass
class SparseChange:
    problem: Problem
    side: Side | None
    columns: Array
    x: Array
    """On those columns."""
    parameters: Array
    delta: Array
    """Of those parameters."""

    def __post_init__(self) -> None:
        self.degree = self.x.shape[1] - 1
        self.misfit = float(np.linalg.norm(self.delta / self.problem.norm)) ** 2

    @classmethod
    def from_arrays(cls, problem: Problem, side: Side | None, arrays: dict[str, Array]) -> "SparseChange":
        """The inverse of `arrays`. Parts that do not fit the problem raise a LookupError or ValueError."""
        if side not in sides_of(problem) or not problem.changes:
            raise ValueError("its change is not for this problem")
        support, parameters = support_of(arrays["kernel"]), arrays["parameters"].astype(int)
        change = cls(problem, side, support, arrays["kernel"][support], parameters, arrays["delta"])
        change.polynomial()
        return change

    def arrays(self) -> dict[str, Array]:
        """δ is among them, since the least δ for an x that dies away is not found again from x alone."""
        return {"kernel": self.kernel, "parameters": self.parameters, "delta": self.delta}

    @property
    def kernel(self) -> Array:
        kernel = np.zeros((self.problem.size, self.degree + 1), self.x.dtype)
        kernel[self.columns] = self.x / np.linalg.norm(self.x)
        return kernel

    def polynomial(self) -> PatchedPolynomial:
        problem, changes = self.problem, self.problem.changes
        assert changes is not None
        delta = np.zeros(changes.count, problem.dtype)
        delta[self.parameters] = self.delta
        change = changes.combined(delta).matrices(problem.degree + 1, problem.size)
        K = [sp.csr_array(matrix) for matrix in structured_part(problem.K)]
        if changes.kind == "basis":
            return PatchedPolynomial(K, change, delta)
        return PatchedPolynomial(K, list(map(_clearing_exactly, K, change)))

    def size_of_terms(self) -> float:
        return self.misfit**0.5


def _clearing_exactly(K: Matrix, change: Matrix) -> Matrix:
    """Rounding error in the place of a cleared entry would make S regular, to one who does not know P."""
    if change.nnz:
        entries = K[np.repeat(np.arange(K.shape[0]), np.diff(change.indptr)), change.indices]
        is_cleared = abs(entries + change.data) <= FACTOR_ROUNDING / 2 * abs(entries)
        change.data[is_cleared] = -entries[is_cleared]
    return change
