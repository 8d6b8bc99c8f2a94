"""How a factor's coefficients lie side by side in one tall block, and which of them meet in X∧W."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..runtime.types import Array
from .toeplitz import block_toeplitz

Degrees = tuple[int, ...]


@dataclass(frozen=True)
class Layout:
    """A polynomial matrix whose column j has degree `degrees[j]`, as a block [W₀ W₁ …].

    Column c of the block is the coefficient of λ^`power[c]` in column `column[c]` of the polynomial.
    """

    degrees: Degrees
    power: Array
    column: Array

    @property
    def width(self) -> int:
        return len(self.power)

    def padded(self, block: Array) -> Array:
        """The block as an array `(n, m, r)`, with zeros above each column's degree."""
        grades, count = max(self.degrees) + 1, len(self.degrees)
        if self.width == grades * count:
            return np.ascontiguousarray(block.reshape(len(block), grades, count).transpose(1, 0, 2))
        stack = np.zeros((grades, len(block), count), block.dtype)
        stack[self.power, :, self.column] = block.T
        return stack

    def flat(self, stack: Array) -> Array:
        """The inverse of `padded`."""
        return np.ascontiguousarray(stack[self.power, :, self.column].T)

    def column_gram(self, gram: Array) -> Array:
        """Σ WᵢᴴWᵢ between columns of equal degree and zero between others, from the block's Gram matrix."""
        return self._select.T @ (gram * self._mixable) @ self._select

    def spread(self, mixing: Array) -> Array:
        """What the block is multiplied by when W(λ) becomes W(λ) @ mixing, which must keep the degrees."""
        return mixing[self.column[:, None], self.column] * self._mixable

    # These are kept, since on small problems making them would take longer than using them.

    @cached_property
    def groups(self) -> list[tuple[Array, ...]]:
        """For each degree, the index of its columns' part of a matrix between all columns."""
        members = [np.flatnonzero(np.equal(self.degrees, degree)) for degree in sorted(set(self.degrees))]
        return [np.ix_(columns, columns) for columns in members]

    @cached_property
    def _select(self) -> Array:
        return np.eye(len(self.degrees))[self.column]

    @cached_property
    def _mixable(self) -> Array:
        """Which pairs of the block's columns have one power, and belong to columns of one degree."""
        degree = np.array(self.degrees)[self.column]
        return np.equal.outer(self.power, self.power) & np.equal.outer(degree, degree)


@dataclass(frozen=True)
class Pairing:
    """Which coefficients meet in X(λ)W(λ)ᵀ, for a `free` factor X and a `fixed` one W.

    A half-step needs Gⱼ = Σᵢ Kᵢ₊ⱼ conj(Wᵢ) for each coefficient Xⱼ. One pass over K makes all the terms:
    the *products* Kₖ conj(W[:, spans[k]]), side by side.
    """

    free: Layout
    fixed: Layout
    degree: int
    spans: list[slice]
    """For each power, the columns of W's block that take part in it."""
    product_source: Array
    """For each column of the products, the column of W's block that it comes from."""
    product_target: Array
    """And the column of G that it is added to; −1 for none, where columns differ in degree."""

    def spread_over_products(self, small: Array) -> Array:
        """The matrix B with `products` @ B = G @ `small`."""
        return small[self.product_target] * (self.product_target >= 0)[:, None]

    def toeplitz(self, fixed: Array) -> Array:
        """The matrices Tₖ with (X(λ)W(λ)ᵀ)ₖ = X Tₖ, as an array `(d+1, X's width, W's rows)`."""
        padded = block_toeplitz(self.fixed.padded(fixed).transpose(0, 2, 1), max(self.free.degrees) + 1)
        rows = padded[self.free.power, self.free.column, : self.degree + 1]
        return np.ascontiguousarray(rows.transpose(1, 0, 2))


@lru_cache(maxsize=64)
def layout(degrees: Degrees) -> Layout:
    power, column = np.nonzero(np.arange(max(degrees) + 1)[:, None] <= np.array(degrees))
    return Layout(degrees, power, column)


@lru_cache(maxsize=16)  # both half-steps of the few runs that race
def pairing(free_degrees: Degrees, fixed_degrees: Degrees) -> Pairing:
    """For columns whose two degrees all have the same sum."""
    free, fixed = layout(free_degrees), layout(fixed_degrees)
    degree = free_degrees[0] + fixed_degrees[0]
    free_index, fixed_index = np.nonzero(np.equal.outer(free.column, fixed.column))
    power = free.power[free_index] + fixed.power[fixed_index]
    used = [fixed_index[power == k] for k in range(degree + 1)]
    spans = [slice(int(columns.min()), int(columns.max()) + 1) for columns in used]
    starts, widths = np.array([(span.start, span.stop - span.start) for span in spans]).T
    source = np.concatenate([np.arange(span.start, span.stop) for span in spans])
    target = np.full(len(source), -1)
    target[(np.cumsum(widths) - widths - starts)[power] + fixed_index] = free_index
    return Pairing(free, fixed, degree, spans, source, target)
