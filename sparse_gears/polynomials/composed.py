"""Coefficients that are each stored in a way of their own."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from ..runtime.types import Array, Matrix
from .protocol import Coefficients, Structure


class SkewPart(ABC):
    """The Kₖ of one coefficient Pₖ: its skew part, or its embedding."""

    dtype: np.dtype
    entry_count: int
    has_entries: bool = True

    @abstractmethod
    def norms(self) -> tuple[float, float]:
        """‖Kₖ‖ and ‖Pₖ − Kₖ‖."""

    @abstractmethod
    def product(self, block: Array) -> Array:
        """Kₖ @ block, for a C-ordered block of this part's dtype."""

    @abstractmethod
    def row_blocks(self) -> Iterator[tuple[int, Matrix]]:
        """As `Coefficients.row_blocks`."""


class FormedPart(SkewPart):
    """A back end of degree 0, as a part."""

    def __init__(self, formed: Coefficients) -> None:
        self._formed, self.dtype, self.entry_count = formed, formed.dtype, formed.entry_count

    def norms(self) -> tuple[float, float]:
        return self._formed.norm, self._formed.symmetric_norm

    def product(self, block: Array) -> Array:
        out = self._formed.multiply(block)
        out *= self._formed.norm
        return out

    def row_blocks(self) -> Iterator[tuple[int, Matrix]]:
        return self._formed.row_blocks(0)


class ComposedCoefficients(Coefficients):
    def __init__(
        self, parts: Sequence[SkewPart], size: int, norms: tuple[float, float], structure: Structure
    ) -> None:
        self.structure = structure
        self.parts, self.size, self.degree = list(parts), size, len(parts) - 1
        self.norm, self.symmetric_norm = norms
        self.dtype = np.result_type(*(part.dtype for part in parts))
        self.entry_count = sum(part.entry_count for part in parts)
        self.has_entries = all(part.has_entries for part in parts)

    def coefficient_norms(self) -> tuple[Array, Array]:
        skew_norms, symmetric_norms = np.transpose([part.norms() for part in self.parts])
        return skew_norms, symmetric_norms

    def _multiply(self, block: Array, sources: list[slice], out: Array, targets: list[slice]) -> None:
        for part, source, target in zip(self.parts, sources, targets, strict=True):
            if source.stop > source.start:
                # A real part takes real and imaginary parts as columns of their own.
                columns = np.ascontiguousarray(block[:, source]).view(part.dtype)
                product = np.ascontiguousarray(part.product(columns)).view(block.dtype)
                np.multiply(product, self.scale, out=out[:, target])

    def row_blocks(self, power: int) -> Iterator[tuple[int, Matrix]]:
        return self.parts[power].row_blocks()
