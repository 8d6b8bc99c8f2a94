"""A kernel on a few columns, and the δ that gives it."""

from dataclasses import dataclass

import numpy as np

from ....coefficients.views import structured_part
from ....operators.polynomial import PatchedPolynomial
from ....runtime.types import Array
from ...question import Question
from ..effort import Side


@dataclass
class SparseChange:
    question: Question
    side: Side | None
    columns: Array
    x: Array
    """On those columns."""
    parameters: Array
    delta: Array
    """Of those parameters."""

    def __post_init__(self) -> None:
        self.degree = self.x.shape[1] - 1
        self.misfit = float(np.linalg.norm(self.delta / self.question.norm)) ** 2

    @property
    def kernel(self) -> Array:
        kernel = np.zeros((self.question.size, self.degree + 1), self.x.dtype)
        kernel[self.columns] = self.x / np.linalg.norm(self.x)
        return kernel

    def polynomial(self) -> PatchedPolynomial:
        question, changes = self.question, self.question.changes
        assert changes is not None
        delta = np.zeros(changes.count, question.dtype)
        delta[self.parameters] = self.delta
        change = changes.combined(delta).matrices(question.degree + 1, question.size)
        return PatchedPolynomial(
            structured_part(question.K), change, delta if changes.kind == "basis" else None
        )

    def size_of_terms(self) -> float:
        return self.misfit**0.5
