"""Coefficients that are each stored in a way of their own."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ..runtime.types import Array
from .protocol import Coefficients, RowBlocks, Structure


class Part(ABC):
    """One coefficient Kₖ, in the input's scale. Only a general one is asked for its transpose."""

    dtype: np.dtype
    entry_count: int
    has_entries: bool = True

    @abstractmethod
    def norms(self) -> tuple[float, float]:
        """‖Kₖ‖ and ‖Pₖ − Kₖ‖."""

    @abstractmethod
    def product(self, block: Array, transposed: bool) -> Array:
        """Kₖ @ block or Kₖᵀ @ block, for a C-ordered block of this part's dtype."""

    @abstractmethod
    def row_blocks(self, transposed: bool) -> RowBlocks:
        """The entries of Kₖ or of Kₖᵀ."""


class FormedPart(Part):
    """A back end of degree 0, as a part."""

    def __init__(self, formed: Coefficients) -> None:
        self._formed, self.dtype, self.entry_count = formed, formed.dtype, formed.entry_count

    def norms(self) -> tuple[float, float]:
        return self._formed.norm, self._formed.symmetric_norm

    def product(self, block: Array, transposed: bool) -> Array:
        out = self._formed.multiply_transposed(block) if transposed else self._formed.multiply(block)
        out *= self._formed.norm
        return out

    def row_blocks(self, transposed: bool) -> RowBlocks:
        return self._formed.transposed_row_blocks(0) if transposed else self._formed.row_blocks(0)


class ComposedCoefficients(Coefficients):
    """`norms` are ‖K‖ and ‖P − K‖. They are passed in, since an operator's own take m products."""

    def __init__(
        self, parts: Sequence[Part], shape: tuple[int, int], norms: tuple[float, float], structure: Structure
    ) -> None:
        self._parts, self.shape, self.degree, self.structure = list(parts), shape, len(parts) - 1, structure
        self.norm, self.symmetric_norm = norms
        self.dtype = np.result_type(*(part.dtype for part in parts))
        self.entry_count = sum(part.entry_count for part in parts)
        self.has_entries = all(part.has_entries for part in parts)

    def coefficient_norms(self) -> tuple[Array, Array]:
        norms, symmetric_norms = np.transpose([part.norms() for part in self._parts])
        return norms, symmetric_norms

    def row_blocks(self, power: int) -> RowBlocks:
        return self._parts[power].row_blocks(transposed=False)

    def transposed_row_blocks(self, power: int) -> RowBlocks:
        return self._parts[power].row_blocks(transposed=True)

    def _multiply(
        self, block: Array, sources: list[slice], out: Array, targets: list[slice], transposed: bool = False
    ) -> None:
        for part, source, target in zip(self._parts, sources, targets, strict=True):
            if source.stop > source.start:
                # A real part takes real and imaginary parts as columns of their own.
                columns = np.ascontiguousarray(block[:, source]).view(part.dtype)
                product = np.ascontiguousarray(part.product(columns, transposed)).view(block.dtype)
                np.multiply(product, self.scale, out=out[:, target])

    def _multiply_transposed(
        self, block: Array, sources: list[slice], out: Array, targets: list[slice]
    ) -> None:
        self._multiply(block, sources, out, targets, transposed=True)
