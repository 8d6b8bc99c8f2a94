"""All that differs between the sets in which S is sought.

At a node, S(φ) has the wanted rank if wₐᵀS(φ)w_b = 0 for all a < b, where the wₐ are its least singular
vectors. For a general S there are two of those, the left and the right one. For a skew S they are an
orthonormal basis of what is to be the kernel.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import ClassVar

from ...runtime.types import Array

Pair = tuple[int, int]


@dataclass(frozen=True)
class Structure(ABC):
    nullity: int
    """m less the rank of S."""
    is_skew: ClassVar[bool]
    multiplicity: ClassVar[int]
    """Of each eigenvalue and singular value, for a generic regular polynomial."""

    @property
    def vector_count(self) -> int:
        return max(self.nullity, 2)

    @property
    def pairs(self) -> list[Pair]:
        """The (a, b) of the constraints at one node."""
        return list(combinations(range(self.vector_count), 2))

    @abstractmethod
    def codimension(self, size: int, degree: int) -> int:
        """How many of the constraints are independent."""

    @abstractmethod
    def project(self, coefficients: Array) -> Array:
        """The orthogonal projection of each matrix on the structure."""

    @abstractmethod
    def gram(self, inner: Callable[[int, int], Array], left: Pair, right: Pair) -> Array:
        """The inner products between the projected wₐw_bᵀ of two pairs, from those between the vectors."""

    @abstractmethod
    def partner(self, L: Array, random: Array) -> Array:
        """An M for which LMᵀ has the structure and L's rank. `random` has the shape of L."""


class General(Structure):
    is_skew, multiplicity = False, 1

    def codimension(self, size: int, degree: int) -> int:
        return degree * size + 1  # the coefficients of the determinant

    def project(self, coefficients: Array) -> Array:
        return coefficients

    def gram(self, inner: Callable[[int, int], Array], left: Pair, right: Pair) -> Array:
        return inner(0, 0) * inner(1, 1)

    def partner(self, L: Array, random: Array) -> Array:
        return random


class Skew(Structure):
    is_skew, multiplicity = True, 2

    def codimension(self, size: int, degree: int) -> int:
        return (self.nullity - 1) * (degree * size + self.nullity) // 2  # at nullity 2, those of the Pfaffian

    def project(self, coefficients: Array) -> Array:
        difference = coefficients - coefficients.mT
        difference *= 0.5
        return difference

    def gram(self, inner: Callable[[int, int], Array], left: Pair, right: Pair) -> Array:
        (a, b), (c, d) = left, right
        return 0.5 * (inner(a, c) * inner(b, d) - inner(a, d) * inner(b, c))

    def partner(self, L: Array, random: Array) -> Array:
        return L[:, ::-1] * ([1, -1] * (self.nullity // 2))
