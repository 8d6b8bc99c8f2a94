"""The skew part of a LinearOperator, and its embedding."""

import math
import time
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..linalg.tall import frobenius_norm
from ..runtime.errors import InputWarning, warn
from ..runtime.types import Array, Matrix
from .checked_operator import CheckedOperator
from .composed import SkewPart
from .streaming import slices

_BLOCK_ENTRIES = 1 << 20  # 8 MB: far above Python's cost for a call, so wider blocks only take memory
_COPIES = 6  # of a block: it, the operator's copy, both products, and one of those as given and as cast
_ENTRIES_PER_ROW = 16  # a guess at what a product costs: that of a typical sparse matrix
_BLOCKS_TIMED = 3  # before the time for all is foretold; the first may compile or fill caches
_PATIENCE_SECONDS = 60  # a longer silence looks like a hang


class OperatorPart(SkewPart):
    """Kx = (Px − Pᵀx)/2, or Px alone if P is skew."""

    has_entries = False

    def __init__(self, operator: LinearOperator, power: int, limit: int) -> None:
        self.P = CheckedOperator(operator, power)
        self.dtype, m = self.P.dtype, self.P.size
        self.entry_count = m * min(m, _ENTRIES_PER_ROW)
        self.block_width = max(1, min(_BLOCK_ENTRIES, limit // (_COPIES * self.dtype.itemsize)) // m)

    def product(self, block: Array) -> Array:
        return self.P.times(block) if self.P.is_skew else self.measured_images(block)[0]

    def measured_images(self, block: Array) -> tuple[Array, Array]:
        """The products with the two m×m matrices whose norms `norms` gives: here K and P − K."""
        image = self.P.times(block)
        if self.P.is_skew:
            return image, np.zeros_like(image)
        mirrored = self.P.transpose_times(block)
        image *= 0.5
        mirrored *= 0.5
        return image - mirrored, np.add(image, mirrored, out=image)

    def norms(self) -> tuple[float, float]:
        return self._norms

    @cached_property
    def _norms(self) -> tuple[float, float]:
        """From the products with all m columns of the identity."""
        m, total, began = self.P.size, np.zeros(2), time.monotonic()
        blocks = slices(m, self.block_width)
        for done, columns in enumerate(blocks, 1):
            identity = np.eye(m, columns.stop - columns.start, -columns.start, self.dtype)
            total = np.hypot(total, [frobenius_norm(image) for image in self.measured_images(identity)])
            if done == _BLOCKS_TIMED:
                self._announce((time.monotonic() - began) * len(blocks) / done)
        return float(total[0]), float(total[1])

    def _announce(self, seconds: float) -> None:
        if seconds > _PATIENCE_SECONDS:
            warn(
                f"the norm of coefficient {self.P.power} takes {self.P.size} products with it, about "
                f"{seconds / 60:.0f} min; pass norm= to skip them (relative weights need them all the same)",
                InputWarning,
            )

    def row_blocks(self) -> Iterator[tuple[int, Matrix]]:
        raise NotImplementedError(f"coefficient {self.P.power} is an operator, and has no entries to give")


class EmbeddedOperatorPart(OperatorPart):
    """E [y; x] = [Px; −Pᵀy]."""

    def __init__(self, operator: LinearOperator, power: int, limit: int) -> None:
        super().__init__(operator, power, limit)
        self.entry_count *= 2

    def product(self, block: Array) -> Array:
        out, m = np.zeros_like(block), self.P.size
        if block[m:].any():
            out[:m] = self.P.times(block[m:])
        if block[:m].any():
            out[m:] = -self.P.transpose_times(block[:m])
        return out

    def measured_images(self, block: Array) -> tuple[Array, Array]:
        """√2·P has the norm of E for half the products, and E has no symmetric part."""
        return math.sqrt(2) * self.P.times(block), np.zeros_like(block)
