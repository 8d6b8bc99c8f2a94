"""The single matrices Σ cₖKₖ whose singular values the iterative bounds estimate."""

from functools import cached_property

import numpy as np

from ..core.separable import dominant_combination
from ..linalg.tall import combine
from ..polynomials.protocol import Coefficients
from ..runtime.types import Array, Matrix
from .bound import circle_points


class Combination(Coefficients):
    """Σ `factors`[k] Kₖ as a polynomial of degree 0. Its `norm` is K's, so that products keep K's scale."""

    def __init__(self, K: Coefficients, factors: Array, weight: float = 1.0) -> None:
        self._K, self._factors = K, factors
        self.weight = weight
        """Its share in the mean over the unit circle."""
        self.size, self.degree, self.dtype = K.size, 0, np.result_type(K.dtype, factors)
        self.norm, self.symmetric_norm, self.entry_count = K.norm, 0.0, K.entry_count
        self.structure = K.structure
        self.has_entries = K.matrices() is not None

    def _multiply(self, block: Array, sources: list[slice], out: Array, targets: list[slice]) -> None:
        mixing = np.kron(self._factors[:, None], np.eye(out.shape[1], dtype=out.dtype))
        combine([(self._K.multiply(block, sources * len(self._factors)), mixing)], out=out)

    def matrices(self) -> list[Matrix] | None:
        return self._sum

    def forget_entries(self) -> None:
        """Free what `matrices` has formed. Products do not need it."""
        self.__dict__.pop("_sum", None)

    @cached_property
    def _sum(self) -> list[Matrix] | None:
        matrices = self._K.matrices()
        if matrices is None:
            return None
        terms = (factor * matrix for factor, matrix in zip(self._factors, matrices, strict=True))
        return [sum(terms, next(terms))]


def circle_values(K: Coefficients, turn: float) -> list[Combination]:
    """K at the points of `circle_points`."""
    points = circle_points(K.degree, turn, K.dtype.kind != "c")
    return [Combination(K, point ** np.arange(K.degree + 1), weight) for point, weight in points]


def common_matrix(K: Coefficients, rng: np.random.Generator) -> Combination | None:
    """‖p‖K₀ if K = p(λ)K₀ to rounding, as a random probe tells. It then stands for every point."""
    factors, is_separable = dominant_combination(K, rng, K.dtype)
    return Combination(K, factors) if is_separable else None
