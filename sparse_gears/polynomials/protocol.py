"""All that a solver may ask of the polynomial K that stands for the input P.

For the structure "skew", K = (P − Pᵀ)/2. For "general", K = P, which may be rectangular. Transposes are plain
ones, also over ℂ.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..linalg.csr_product import as_operand
from ..runtime.types import Array, Matrix

Structure: TypeAlias = Literal["skew", "general"]
RowBlocks: TypeAlias = Iterator[tuple[int, Matrix]]
"""Consecutive blocks of rows of one matrix, CSR or dense, each with the index of its first row."""


class Coefficients(ABC):
    """The coefficients K₀, …, K_d, all of one `shape`.

    Products are with K/‖K‖, so that solvers are free of the input's scale. Entries, where a back end has
    them, come unscaled, so that they need no copy. Several threads may multiply at once.
    """

    shape: tuple[int, int]
    degree: int
    dtype: np.dtype[Any]
    """float64 or complex128."""
    norm: float
    """‖K‖."""
    symmetric_norm: float
    """‖P − K‖, which is 0 for the general structure."""
    structure: Structure = "skew"
    entry_count: int
    """Numbers that a pass over all coefficients reads; an estimate for an operator."""
    latency: float = 0.0
    """Roughly the seconds that a pass takes however little it computes."""
    has_entries: bool = True
    """Whether `row_blocks` works."""
    labels: tuple[list[str] | None, list[str] | None] = None, None
    """Of the input's rows and columns."""
    roundings: Sequence[float] = ()
    """For each coefficient of a user's input, `symmetry.rounding_of` the type that it came in."""

    @property
    def size(self) -> int:
        """The number of rows, which is m if K is square."""
        return self.shape[0]

    @property
    def scale(self) -> float:
        """What products multiply K by."""
        return 1 / self.norm if self.norm else 1.0

    def coefficient_norms(self) -> tuple[Array, Array]:
        """‖Kₖ‖ and ‖Pₖ − Kₖ‖ for each power k. Operators given with `norm` take m products, once."""
        norms, symmetric_norms = self._norms.T.copy()
        return norms, symmetric_norms

    def multiply(self, block: Array, spans: Sequence[slice] | None = None) -> Array:
        """One pass: the products Kₖ @ block[:, spans[k]] / ‖K‖, side by side in a new C-ordered array.

        Without `spans` each coefficient takes the whole block. A span may be empty.
        """
        return self._side_by_side(self._multiply, self.shape, block, spans)

    def multiply_transposed(self, block: Array, spans: Sequence[slice] | None = None) -> Array:
        """As `multiply`, with each Kₖᵀ."""
        if self.structure == "skew":
            product = self.multiply(block, spans)
            return np.negative(product, out=product)
        return self._side_by_side(self._multiply_transposed, self.shape[::-1], block, spans)

    def multiply_one(self, power: int, block: Array) -> Array:
        """Kₖ @ block / ‖K‖ for k = `power`."""
        return self.multiply(block, [slice(None) if k == power else slice(0) for k in range(self.degree + 1)])

    def matrices(self) -> list[Matrix] | None:
        """The Kₖ as canonical CSR arrays or as dense arrays, if they are in memory. Not to be modified."""
        return None

    def row_blocks(self, power: int) -> RowBlocks:
        """The entries of one coefficient."""
        matrices = self.matrices()
        if matrices is None:
            raise NotImplementedError(f"{type(self).__name__} has no entries to give")
        yield 0, matrices[power]

    def transposed_row_blocks(self, power: int) -> RowBlocks:
        """The entries of Kₖᵀ, for a general K. A back end that streams its entries overrides this."""
        ((_, matrix),) = self.row_blocks(power)
        yield 0, matrix.T.tocsr() if sp.issparse(matrix) else matrix.T

    def close(self) -> None:  # noqa: B027  (most back ends hold nothing)
        """Release what is held outside this process."""

    # What a back end supplies. Only a general one is asked for `_multiply_transposed`.

    @abstractmethod
    def _multiply(self, block: Array, sources: list[slice], out: Array, targets: list[slice]) -> None:
        """Set `out[:, targets[k]] = scale * Kₖ @ block[:, sources[k]]`; both are C-ordered, of one dtype."""

    def _multiply_transposed(
        self, block: Array, sources: list[slice], out: Array, targets: list[slice]
    ) -> None:
        """As `_multiply`, with each Kₖᵀ."""
        raise NotImplementedError(f"{type(self).__name__} has no transposed product")

    def _set_norms(self, pairs: ArrayLike) -> None:
        """Set all the norms, from the pair (‖Kₖ‖, ‖Pₖ − Kₖ‖) of each power."""
        self._norms = np.array(pairs, float)
        self.norm, self.symmetric_norm = (math.hypot(*column) for column in self._norms.T)

    def _side_by_side(
        self, fill: Callable[..., None], shape: tuple[int, int], block: Array, spans: Sequence[slice] | None
    ) -> Array:
        block = as_operand(block, self.dtype)
        if block.ndim != 2 or len(block) != shape[1]:
            raise ValueError(f"a block of shape {block.shape} does not fit coefficients of shape {shape}")
        bounds = [span.indices(block.shape[1])[:2] for span in spans or [slice(None)] * (self.degree + 1)]
        sources = [slice(first, max(first, last)) for first, last in bounds]
        edges = [0, *accumulate(span.stop - span.start for span in sources)]
        out = np.empty((shape[0], edges[-1]), block.dtype)
        fill(block, sources, out, list(map(slice, edges, edges[1:])))
        return out


class Relayed(Coefficients):
    """The same K as `source`. A subclass overrides what it changes."""

    def __init__(self, source: Coefficients) -> None:
        self._source = source
        self.shape, self.degree, self.dtype = source.shape, source.degree, source.dtype
        self.norm, self.symmetric_norm, self.structure = source.norm, source.symmetric_norm, source.structure
        self.entry_count, self.has_entries = source.entry_count, source.has_entries
        self.latency, self.labels, self.roundings = source.latency, source.labels, source.roundings

    def coefficient_norms(self) -> tuple[Array, Array]:
        return self._source.coefficient_norms()

    def matrices(self) -> list[Matrix] | None:
        return self._source.matrices()

    def row_blocks(self, power: int) -> RowBlocks:
        return self._source.row_blocks(power)

    def transposed_row_blocks(self, power: int) -> RowBlocks:
        return self._source.transposed_row_blocks(power)

    def _multiply(self, block: Array, sources: list[slice], out: Array, targets: list[slice]) -> None:
        self._source._multiply(block, sources, out, targets)

    def _multiply_transposed(
        self, block: Array, sources: list[slice], out: Array, targets: list[slice]
    ) -> None:
        self._source._multiply_transposed(block, sources, out, targets)
