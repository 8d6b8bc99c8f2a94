"""All that a solver may ask of the skew polynomial K that stands for the input P.

For the structure "skew", K = (P − Pᵀ)/2. For "general", K is the embedding E = [[0, P], [−Pᵀ, 0]] of twice
the size, which has each singular value of P twice.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..linalg.csr_product import as_operand
from ..runtime.recycling import empty
from ..runtime.types import Array, Matrix

Structure: TypeAlias = Literal["skew", "general"]


class Coefficients(ABC):
    """The coefficients K₀, …, K_d, each m×m.

    Products are with K/‖K‖, so that solvers are free of the input's scale. Entries, where a back end has
    them, come unscaled, so that they need no copy. Several threads may multiply at once.
    """

    size: int
    degree: int
    dtype: np.dtype[Any]
    """float64 or complex128."""
    norm: float
    """‖K‖."""
    symmetric_norm: float
    """‖P − K‖; 0 for E, which discards nothing."""
    structure: Structure = "skew"
    entry_count: int
    """Numbers that a pass over all coefficients reads; an estimate for an operator."""
    latency: float = 0.0
    """Roughly the seconds that a pass takes however little it computes."""
    has_entries: bool = True
    """Whether `row_blocks` works."""
    labels: tuple[list[str] | None, list[str] | None] = None, None
    """Of the input's rows and columns."""

    @property
    def scale(self) -> float:
        """What products multiply K by."""
        return 1 / self.norm if self.norm else 1.0

    @property
    def copies(self) -> int:
        """E holds P twice, so its size and squared norm are that many times the input's."""
        return 2 if self.structure == "general" else 1

    @property
    def input_size(self) -> int:
        return self.size // self.copies

    @property
    def input_norm(self) -> float:
        """‖K‖, or ‖P‖ for E."""
        return self.norm / math.sqrt(self.copies)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    @cached_property
    def plain(self) -> "Coefficients":
        """K if it is a skew part, and P itself if this is its embedding."""
        return self if self.structure == "skew" else _Unembedded(self)

    def multiply_transposed(self, block: Array, spans: Sequence[slice] | None = None) -> Array:
        """As `multiply`, with each Kₖᵀ. That is a plain transpose, also over ℂ."""
        product = self.multiply(block, spans)
        return np.negative(product, out=product)

    def coefficient_norms(self) -> tuple[Array, Array]:
        """‖Kₖ‖ and ‖Pₖ − Kₖ‖ for each power k. Operators given with `norm` take m products, once."""
        skew_norms, symmetric_norms = self._norms.T.copy()
        return skew_norms, symmetric_norms

    def _set_norms(self, pairs: ArrayLike) -> None:
        """Set all the norms, from the pair (‖Kₖ‖, ‖Pₖ − Kₖ‖) of each power."""
        self._norms = np.array(pairs, float)
        self.norm, self.symmetric_norm = (math.hypot(*column) for column in self._norms.T)

    def multiply(self, block: Array, spans: Sequence[slice] | None = None) -> Array:
        """One pass: the products Kₖ @ block[:, spans[k]] / ‖K‖, side by side in a new C-ordered array.

        Without `spans` each coefficient takes the whole block. A span may be empty.
        """
        block = as_operand(block, self.dtype)
        if block.ndim != 2 or len(block) != self.size:
            raise ValueError(f"a block of shape {block.shape} does not fit coefficients of size {self.size}")
        bounds = [span.indices(block.shape[1])[:2] for span in spans or [slice(None)] * (self.degree + 1)]
        sources = [slice(first, max(first, last)) for first, last in bounds]
        edges = [0, *accumulate(span.stop - span.start for span in sources)]
        out = empty((self.size, edges[-1]), block.dtype)
        self._multiply(block, sources, out, list(map(slice, edges, edges[1:])))
        return out

    def multiply_one(self, power: int, block: Array) -> Array:
        """Kₖ @ block / ‖K‖ for k = `power`."""
        return self.multiply(block, [slice(None) if k == power else slice(0) for k in range(self.degree + 1)])

    @abstractmethod
    def _multiply(self, block: Array, sources: list[slice], out: Array, targets: list[slice]) -> None:
        """Set `out[:, targets[k]] = scale * Kₖ @ block[:, sources[k]]`; both are C-ordered, of one dtype."""

    def matrices(self) -> list[Matrix] | None:
        """The Kₖ as canonical CSR arrays or as dense arrays, if they are in memory. Not to be modified."""
        return None

    def row_blocks(self, power: int) -> Iterator[tuple[int, Matrix]]:
        """Consecutive blocks of rows of one coefficient, CSR or dense, each with its first row's index."""
        matrices = self.matrices()
        if matrices is None:
            raise NotImplementedError(f"{type(self).__name__} has no entries to give")
        yield 0, matrices[power]

    def close(self) -> None:  # noqa: B027  (most back ends hold nothing)
        """Release what is held outside this process."""


class _Unembedded(Coefficients):
    """P, by way of its embedding."""

    structure: Structure = "general"
    copies = 1

    def __init__(self, E: Coefficients) -> None:
        self._E, self.size, self.degree, self.dtype = E, E.input_size, E.degree, E.dtype
        self.norm, self.symmetric_norm, self.labels = E.input_norm, 0.0, E.labels
        self.entry_count, self.latency, self.has_entries = E.entry_count // 2, E.latency, E.has_entries
        self.plain = self

    def coefficient_norms(self) -> tuple[Array, Array]:
        norms, zeros = self._E.coefficient_norms()
        return norms / math.sqrt(2), zeros

    def _multiply(self, block: Array, sources: list[slice], out: Array, targets: list[slice]) -> None:
        out[:] = self._E.multiply(np.vstack([np.zeros_like(block), block]), sources)[: self.size] * math.sqrt(
            2
        )

    def multiply_transposed(self, block: Array, spans: Sequence[slice] | None = None) -> Array:
        return self._E.multiply(np.vstack([block, np.zeros_like(block)]), spans)[self.size :] * -math.sqrt(2)

    def matrices(self) -> list[Matrix] | None:
        matrices = self._E.matrices()
        return None if matrices is None else [matrix[: self.size, self.size :] for matrix in matrices]

    def row_blocks(self, power: int) -> Iterator[tuple[int, Matrix]]:
        for first, rows in self._E.row_blocks(power):
            if first < self.size:
                rows = sp.csr_array(rows) if sp.issparse(rows) else rows
                yield first, rows[: self.size - first, self.size :]


class Relayed(Coefficients):
    """The same K as `source`, for a subclass that changes only how products are made."""

    def __init__(self, source: Coefficients) -> None:
        self._source = source
        self.size, self.degree, self.dtype = source.size, source.degree, source.dtype
        self.norm, self.symmetric_norm, self.structure = source.norm, source.symmetric_norm, source.structure
        self.entry_count, self.has_entries = source.entry_count, source.has_entries

    def coefficient_norms(self) -> tuple[Array, Array]:
        return self._source.coefficient_norms()

    def matrices(self) -> list[Matrix] | None:
        return self._source.matrices()

    def row_blocks(self, power: int) -> Iterator[tuple[int, Matrix]]:
        return self._source.row_blocks(power)
