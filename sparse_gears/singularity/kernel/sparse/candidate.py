"""A kernel on a few columns, and the δ that gives it."""

from dataclasses import dataclass

import numpy as np

from ....core.problem import Problem
from ....polynomials.polynomial import PatchedPolynomial
from ....polynomials.views import structured_part
from ....runtime.types import Array
from ....spectrum.side import Side
from ...patching import patched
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
        if changes.kind == "basis":
            return PatchedPolynomial(structured_part(problem.K), change, delta)
        return patched(problem.K, change)

    def size_of_terms(self) -> float:
        return self.misfit**0.5
