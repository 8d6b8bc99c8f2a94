"""A coefficient that is given as a LinearOperator."""

import time
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..linalg.tall import frobenius_norm
from ..runtime.errors import InputWarning, warn
from ..runtime.types import Array
from .checked_operator import CheckedOperator
from .composed import Part
from .protocol import RowBlocks, Structure
from .streaming import slices

_BLOCK_ENTRIES = 1 << 20  # 8 MB: far above Python's cost for a call, so wider blocks only take memory
_BLOCKS_HELD = 6  # a block, the operator's copy, both products, and one of those as given and as cast
_ENTRIES_PER_ROW = 16  # a guess at what a product costs: that of a typical sparse matrix
_BLOCKS_TIMED = 3  # before the time for all is estimated; the first may compile or fill caches
_LONG_WAIT_SECONDS = 60  # a longer silence looks like a hang


class OperatorPart(Part):
    """Kx = (Px − Pᵀx)/2 where the skew part must be taken, and otherwise Kx = Px."""

    has_entries = False

    def __init__(self, operator: LinearOperator, power: int, structure: Structure, limit: int) -> None:
        self.P = CheckedOperator(operator, power)
        self._is_whole = structure == "general" or self.P.is_skew
        self.dtype, (shorter, longer) = self.P.dtype, sorted(self.P.shape)
        self.entry_count = longer * min(shorter, _ENTRIES_PER_ROW)
        block_entries = min(_BLOCK_ENTRIES, limit // (_BLOCKS_HELD * self.dtype.itemsize))
        self.block_width = max(1, block_entries // longer)
        self.probe_length = shorter
        """Of the vectors that `split_product` takes."""

    def product(self, block: Array, transposed: bool) -> Array:
        if transposed:
            return self.P.transpose_times(block)
        return self.P.times(block) if self._is_whole else self.split_product(block)[0]

    def split_product(self, block: Array) -> tuple[Array, Array]:
        """The products with K and with P − K, which tell their norms. A wide P is transposed for this."""
        image = self.P.times(block) if len(block) == self.P.shape[1] else self.P.transpose_times(block)
        if self._is_whole:
            return image, np.zeros_like(image)
        mirrored = self.P.transpose_times(block)
        image *= 0.5
        mirrored *= 0.5
        return image - mirrored, np.add(image, mirrored, out=image)

    def row_blocks(self, transposed: bool) -> RowBlocks:
        raise NotImplementedError(f"coefficient {self.P.power} is an operator, and has no entries to give")

    def norms(self) -> tuple[float, float]:
        return self._norms

    @cached_property
    def _norms(self) -> tuple[float, float]:
        """From the products with all columns of the identity."""
        m, total, began = self.probe_length, np.zeros(2), time.monotonic()
        blocks = slices(m, self.block_width)
        for done, columns in enumerate(blocks, 1):
            identity = np.eye(m, columns.stop - columns.start, -columns.start, self.dtype)
            total = np.hypot(total, [frobenius_norm(image) for image in self.split_product(identity)])
            if done == _BLOCKS_TIMED:
                self._announce((time.monotonic() - began) * len(blocks) / done)
        return float(total[0]), float(total[1])

    def _announce(self, seconds: float) -> None:
        if seconds > _LONG_WAIT_SECONDS:
            warn(
                f"the norm of coefficient {self.P.power} takes {self.probe_length} products with it, about "
                f"{seconds / 60:.0f} min; pass norm= to skip them (relative weights need them all the same)",
                InputWarning,
            )
