"""Products with the polynomial F whose kernel is sought: F(λ)x(λ) = 0.

F is K/‖K‖ for a kernel on the right, and Kᵀ/‖K‖ for one on the left. A skew K has the same kernel on both
sides, and its side is None.
"""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np
import scipy.sparse as sp

from ..linalg.cost import flop_seconds, pass_seconds, streaming_seconds
from ..linalg.tall import row_chunks
from ..polynomials.protocol import Coefficients
from ..runtime.types import Array, Matrix

Side: TypeAlias = Literal["right", "left"]
SIDES: tuple[Side, ...] = "right", "left"

_FLOPS_PER_COLUMN = 5  # that an iteration spends on each number of a product, for each column of the block


def product_seconds(K: Coefficients, width: float, dtype: np.dtype) -> float:
    """Modelled seconds for a pass with that many columns, and for an iteration's algebra on its result."""
    numbers = K.size * (K.degree + 1) * width
    algebra = streaming_seconds(numbers, dtype) + flop_seconds(_FLOPS_PER_COLUMN * numbers * width, dtype)
    return pass_seconds(K.entry_count, width, dtype) + algebra


class OneSide:
    """F, with `size` columns. It counts its `passes` over K; whoever iterates on it adds to `iterations`."""

    def __init__(self, K: Coefficients, side: Side | None = None) -> None:
        self.K, self.side = K, side
        self._height, self.size = K.shape[::-1] if side == "left" else K.shape
        self.degree, self.dtype = K.degree, K.dtype
        self.passes = self.iterations = 0

    # Products. The coefficients of a polynomial stand side by side, in ascending powers.

    def multiply(self, block: Array) -> Array:
        """[F₀X … F_dX]."""
        return self._pass(block, None, is_transposed=self.side == "left")

    def convolve(self, vectors: Array, columns: int) -> Array:
        """F(λ)x(λ), for an x with that many columns."""
        product, width = self.multiply(vectors), vectors.shape[1]
        if width == columns:
            return product
        image = np.zeros((self._height, width + self.degree * columns), product.dtype)
        for power in range(self.degree + 1):
            image[:, power * columns :][:, :width] += product[:, power * width :][:, :width]
        return image

    def correlate(self, image: Array, columns: int) -> Array:
        """The adjoint of `convolve`."""
        width = image.shape[1] - self.degree * columns
        spans = [slice(power * columns, power * columns + width) for power in range(self.degree + 1)]
        product = self._pass(image.conj(), spans, is_transposed=self.side != "left")
        first, *others = np.hsplit(product, self.degree + 1)
        return sum(others, first).conj()

    def forward(self, block: Array) -> Array:
        """`convolve` as a matrix: each column of `block` holds all coefficients of one vector."""
        return self.convolve(block.reshape(self.size, -1), block.shape[1]).reshape(-1, block.shape[1])

    def adjoint(self, block: Array) -> Array:
        """The adjoint of `forward`."""
        return self.correlate(block.reshape(self._height, -1), block.shape[1]).reshape(-1, block.shape[1])

    def _pass(self, block: Array, spans: Sequence[slice] | None, is_transposed: bool) -> Array:
        self.passes += 1
        return self.K.multiply_transposed(block, spans) if is_transposed else self.K.multiply(block, spans)

    # Entries.

    def matrices(self) -> list[Matrix] | None:
        """The coefficients of ‖K‖·F, as CSR or dense arrays, if they are in memory."""
        matrices = self.K.matrices()
        if matrices is None or self.side != "left":
            return matrices
        return [matrix.T.tocsr() if sp.issparse(matrix) else matrix.T for matrix in matrices]

    def to_dense(self) -> Array:
        """F as an array `(d + 1, m, m)`."""
        return self.multiply(np.eye(self.size)).reshape(self._height, -1, self.size).transpose(1, 0, 2)

    def squared_column_norms(self) -> Array:
        """The diagonal of Σ FₖᴴFₖ. K must have entries, but they need not be in memory."""
        of_rows, of_columns = np.zeros(self.K.shape[0]), np.zeros(self.K.shape[1])
        for power in range(self.degree + 1):
            for first, block in self.K.row_blocks(power):
                for rows in row_chunks(*block.shape) if isinstance(block, np.ndarray) else [slice(None)]:
                    squares = abs(block[rows] * self.K.scale) ** 2
                    of_rows[first : first + block.shape[0]][rows] += squares.sum(axis=1)
                    of_columns += squares.sum(axis=0)
        return of_rows if self.side == "left" else of_columns
