"""All that differs between the sets in which S is sought.

At a node, S(φ) has the wanted rank if wₐᵀS(φ)w_b = 0 for all a < b, where the wₐ are its least singular
vectors. For a skew S they are an orthonormal basis of what is to be the kernel. For any other there are two
of them, the left and the right one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

from ...core.mirror import SKEW, Mirror
from ...runtime.types import Array

Pair = tuple[int, int]


@dataclass(frozen=True)
class Structure:
    mirror: Mirror | None
    nullity: int = 1
    """m less the rank of S."""

    @property
    def is_skew(self) -> bool:
        return self.mirror is SKEW

    @property
    def multiplicity(self) -> int:
        """Of each eigenvalue and singular value, for a generic regular polynomial."""
        return 1 + self.is_skew

    @property
    def vector_count(self) -> int:
        return max(self.nullity, 2)

    @cached_property
    def pairs(self) -> list[Pair]:
        """The (a, b) of the constraints at one node."""
        return list(combinations(range(self.vector_count), 2))

    def codimension(self, size: int, degree: int) -> int:
        """At most so many constraints are independent: the determinant's or Pfaffian's coefficients."""
        if self.is_skew:
            return (self.nullity - 1) * (degree * size + self.nullity) // 2
        is_paired = self.mirror and (self.mirror.step < 0 or self.mirror.sign_ratio < 0)  # ω with 1/ω or −ω
        return degree * size // (2 if is_paired else 1) + 1

    def project(self, coefficients: Array) -> Array:
        return self.mirror.project(coefficients) if self.mirror else coefficients

    def power_products(self, powers: Array, others: Array) -> tuple[Array, Array | None]:
        """Between the rows φ of both: ⟨φᵢ, φⱼ⟩, and ⟨φᵢ, sπφⱼ⟩ if there is a mirror."""
        if not self.mirror:
            return powers @ others.T, None
        return powers @ others.T, powers @ (
            others[:, :: self.mirror.step] * self.mirror.signs(len(others.T))
        ).T

    def gram(
        self,
        of_powers: tuple[Array, Array | None],
        inner: Callable[[int, int], Array],
        left: Pair,
        right: Pair,
    ) -> Array:
        """The inner products between the projected φwₐw_bᵀ of two pairs, from those between their factors."""
        (a, b), (c, d), (direct, mirrored) = left, right, of_powers
        products = direct * inner(a, c) * inner(b, d)
        return products if mirrored is None else 0.5 * (products + mirrored * inner(a, d) * inner(b, c))

    def partner(self, L: Array, random: Array) -> Array:
        """An M for which LMᵀ has L's rank, and is skew if S is. `random` has the shape of L."""
        return L[:, ::-1] * ([1, -1] * (self.nullity // 2)) if self.is_skew else random
