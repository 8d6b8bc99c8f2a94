"""Products with the polynomial F whose kernel is sought, and a count of the work done on them.

F is K/‖K‖, or for the general structure one block of E/‖E‖ with E = [[0, P], [−Pᵀ, 0]]: P for a kernel on
the right, −Pᵀ for one on the left. So F = K[outputs, inputs]/‖K‖, and as K is skew, Fᵀ is
−K[inputs, outputs]/‖K‖. Work is counted in modelled seconds, so that no budget depends on a clock.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, TypeAlias

import numpy as np

from ..linalg.cost import flop_seconds, pass_seconds, streaming_seconds
from ..polynomials.protocol import Coefficients
from ..runtime.types import Array, Matrix

Side: TypeAlias = Literal["right", "left"]
SIDES: tuple[Side, ...] = "right", "left"

_FLOPS_PER_COLUMN = 5  # that a step spends on each number of a product, for each column of the block

_watch: ContextVar[Callable[[], None]] = ContextVar("watch", default=lambda: None)


@contextmanager
def watched_by(watch: Callable[[], None]) -> Iterator[None]:
    """Call `watch` whenever work is counted, so that it can end a search between two of its iterates."""
    token = _watch.set(watch)
    try:
        yield
    finally:
        _watch.reset(token)


def product_seconds(K: Coefficients, width: float, dtype: np.dtype) -> float:
    """A pass with that many columns, and the dense algebra that an iteration does on its result."""
    numbers = K.size * (K.degree + 1) * width
    algebra = streaming_seconds(numbers, dtype) + flop_seconds(_FLOPS_PER_COLUMN * numbers * width, dtype)
    return pass_seconds(K.entry_count, width, dtype) + algebra


class MeteredCoefficients:
    """F. Without a `side` it is all of K."""

    def __init__(self, K: Coefficients, side: Side | None = None) -> None:
        self.coefficients, self.side = K, side
        self.size, self.degree = K.size // 2 if side else K.size, K.degree
        first, last = slice(0, self.size), slice(K.size - self.size, K.size)
        self.outputs, self.inputs = (last, first) if side == "left" else (first, last)
        self.passes = self.iterations = 0
        self.work = 0.0

    def spend(self, seconds: float) -> None:
        self.work += seconds
        _watch.get()()

    def matrices(self) -> list[Matrix] | None:
        """The coefficients of ‖K‖·F, if they are in memory. For a side, sparse ones are copied."""
        matrices = self.coefficients.matrices()
        if matrices is None or self.side is None:
            return matrices
        return [matrix[self.outputs, self.inputs] for matrix in matrices]

    def multiply(self, block: Array) -> Array:
        """[F₀X … F_dX]."""
        return self._pass(block, None, self.inputs, self.outputs)

    def convolve(self, vectors: Array, columns: int) -> Array:
        """F(λ)x(λ) for x with that many columns. Coefficients stand side by side in ascending powers."""
        product, width = self.multiply(vectors), vectors.shape[1]
        if width == columns:
            return product
        image = np.zeros((self.size, width + self.degree * columns), product.dtype)
        for power in range(self.degree + 1):
            image[:, power * columns :][:, :width] += product[:, power * width :][:, :width]
        return image

    def correlate(self, image: Array, columns: int) -> Array:
        """The adjoint of `convolve`."""
        width = image.shape[1] - self.degree * columns
        spans = [slice(power * columns, power * columns + width) for power in range(self.degree + 1)]
        product = self._pass(image.conj(), spans, self.outputs, self.inputs)  # with −Fᵀ
        total = -product[:, :width]
        for power in range(1, self.degree + 1):
            total -= product[:, power * width :][:, :width]
        return total.conj()

    def forward(self, block: Array) -> Array:
        """`convolve` as a matrix: each column of `block` holds all coefficients of one vector."""
        return self.convolve(block.reshape(self.size, -1), block.shape[1]).reshape(-1, block.shape[1])

    def adjoint(self, block: Array) -> Array:
        return self.correlate(block.reshape(self.size, -1), block.shape[1]).reshape(-1, block.shape[1])

    def _pass(self, block: Array, spans: Sequence[slice] | None, columns: slice, rows: slice) -> Array:
        """The products with K[rows, columns]/‖K‖."""
        if self.side:
            padded = np.zeros((self.coefficients.size, block.shape[1]), block.dtype)
            padded[columns] = block
            block = padded
        product = self.coefficients.multiply(block, spans)
        self.passes += 1
        self.spend(product_seconds(self.coefficients, product.shape[1] / (self.degree + 1), product.dtype))
        return product[rows]
